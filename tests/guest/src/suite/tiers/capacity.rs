//! The module keeps room in persistent memory by itself.

use std::thread;

use amfs_abi::tiers;
use rustix::mount::{mount_remount, MountFlags};

use super::{requests, residency};
use crate::support::calls::{freeze, thaw};
use crate::support::prelude::*;
use crate::support::process::{alongside, eventually};
use crate::support::volume::MOUNT_POINT;

pub const TESTS: &[Test] = &[
    amfs!(writers_are_slowed_and_never_cut_short)
        .tiered()
        .mebibytes(16),
    amfs!(stores_to_a_mapping_outgrow_it_too)
        .tiered()
        .mebibytes(16),
    amfs!(small_files_outgrow_it_too).tiered().mebibytes(16),
    amfs!(files_of_16_kibibytes_fill_both_devices)
        .tiered()
        .mebibytes(16),
    amfs!(df_offers_nothing_once_metadata_has_filled_it)
        .tiered()
        .mebibytes(16),
    amfs!(both_devices_fill_up_and_come_back)
        .tiered()
        .mebibytes(16),
    amfs!(fallocate_outgrows_it_and_keeps_its_promise)
        .tiered()
        .mebibytes(16),
    amfs!(a_section_outgrows_it_and_aborts)
        .tiered()
        .mebibytes(16),
    amfs!(a_section_outgrows_it_and_commits)
        .tiered()
        .mebibytes(16),
    amfs!(a_section_keeps_no_replaced_block_in_it)
        .tiered()
        .mebibytes(16),
    amfs!(a_section_can_fill_what_was_preallocated)
        .tiered()
        .mebibytes(16),
    amfs!(a_section_leaves_room_for_others)
        .tiered()
        .mebibytes(16),
    amfs!(a_pinned_directory_leaves_room_for_others)
        .tiered()
        .mebibytes(16),
    amfs!(a_large_writer_is_not_starved).tiered().mebibytes(16),
    amfs!(a_loop_device_outgrows_it).tiered().mebibytes(16),
    amfs!(a_snapshot_keeps_only_its_own_blocks)
        .tiered()
        .mebibytes(16),
    amfs!(the_watermark_takes_what_is_idle).tiered(),
    amfs!(nothing_moves_on_a_frozen_volume).tiered(),
];

fn set_watermark(percent: u8) -> Outcome {
    let option = format!("watermark={percent}");
    Ok(mount_remount(
        MOUNT_POINT,
        MountFlags::empty(),
        option.as_str(),
    )?)
}

fn percent_used(file: &File) -> Outcome<u64> {
    let found = tiers(file)?;
    Ok(100 - 100 * found.fast_free_bytes / found.fast_bytes)
}

fn writers_are_slowed_and_never_cut_short(_: &Volume) -> Outcome {
    // With no help from the background, each has to demote for itself.
    set_watermark(100)?;
    let write = |seed: u64| -> Outcome {
        let (file, content) = (create(seed.to_string(), b"")?, noise(seed, 20 * MIB));
        for (at, chunk) in (0..).step_by(4 * MIB).zip(content.chunks(4 * MIB)) {
            assert_eq!(file.write_at(chunk, at)?, chunk.len());
        }
        holds(seed.to_string(), &content)
    };
    thread::scope(|scope| {
        let writers = [1, 2, 3, 4].map(|seed| scope.spawn(move || write(seed)));
        writers
            .into_iter()
            .try_for_each(|writer| writer.join().unwrap())
    })?;
    assert!(tiers(File::open(".")?)?.throttles > 0);
    Ok(())
}

fn stores_to_a_mapping_outgrow_it_too(_: &Volume) -> Outcome {
    let mut maps = Vec::new();
    for name in ["first", "second"] {
        let file = create(name, b"")?;
        resize(&file, 20 * MIB)?;
        let map = Mapping::shared(&file, 20 * MIB)?;
        (0..20 * MIB)
            .step_by(PAGE)
            .for_each(|at| map.store(at, at as u64));
        maps.push((file, map));
    }
    for (file, map) in maps {
        drop(map);
        file.sync_all()?;
        drop_cache(&file)?;
        let map = Mapping::shared(&file, 20 * MIB)?;
        assert!((0..20 * MIB)
            .step_by(PAGE)
            .all(|at| map.load(at) == at as u64));
    }
    Ok(())
}

fn small_files_outgrow_it_too(_: &Volume) -> Outcome {
    let content = |index| noise(index, 12 * PAGE - 1);
    for index in 0..500 {
        create(index.to_string(), &content(index))?;
        set_xattr(index.to_string(), "user.name", b"value")?;
    }
    (0..500).try_for_each(|index| holds(index.to_string(), &content(index)))
}

/// Creates files of `len` bytes until the volume is full, and returns how many.
fn fill_with_files(len: usize) -> Outcome<usize> {
    for count in 0.. {
        match create(count.to_string(), &vec![count as u8; len]) {
            Err(error) if error.raw_os_error() == Some(Errno::NOSPC.raw_os_error()) => {
                return Ok(count)
            }
            created => drop(created?),
        }
    }
    unreachable!("the volume is finite")
}

fn files_of_16_kibibytes_fill_both_devices(volume: &Volume) -> Outcome {
    let (free, before) = (volume.free_bytes()?, requests()?.1);
    let count = fill_with_files(4 * PAGE)?;
    // Each file also takes an inode and a name.
    assert!(
        count * 4 * PAGE > free / 100 * 97,
        "{count} files fit in {free}"
    );
    assert!(volume.free_bytes()? < MIB);
    let writes = requests()?.1 - before;
    assert!(
        writes < count as u64 / 4,
        "{writes} requests for {count} files"
    );
    (0..count)
        .step_by(97)
        .try_for_each(|index| holds(index.to_string(), &[index as u8; 4 * PAGE]))
}

/// Extended attributes cannot be demoted.
fn df_offers_nothing_once_metadata_has_filled_it(volume: &Volume) -> Outcome {
    let (file, free) = (create(FILE, b"")?, volume.free_bytes()?);
    let mut names = (0..).map(|index| format!("user.{index}"));
    for len in [16 * PAGE, PAGE] {
        while set_xattr(FILE, &names.next().unwrap(), &vec![1; len]).is_ok() {}
    }
    fails(put(&file, 0, &[1; PAGE]), Errno::NOSPC);
    let usage = rustix::fs::statfs(".")?;
    assert_eq!((usage.f_bavail, usage.f_ffree), (0, 0));
    drop(file);
    fs::remove_file(FILE)?;
    volume.regains(free)
}

fn both_devices_fill_up_and_come_back(volume: &Volume) -> Outcome {
    let file = create(FILE, b"")?;
    let free = volume.free_bytes()?;
    assert!(free > tiers(&file)?.cold_bytes as usize);
    let filled = fill(&file, FILLER)?;
    assert!(filled.abs_diff(free) < MIB, "{filled} bytes fit in {free}");
    // Overwrites draw on the reserve, and give back cold blocks.
    for at in (0..4 * MIB).step_by(16 * PAGE) {
        put(&file, at, &[FILLER; 16 * PAGE])?;
    }
    let map = Mapping::shared(&file, 8 * MIB)?;
    let pages = (4 * MIB..8 * MIB).step_by(PAGE);
    pages.clone().for_each(|at| map.store(at, at as u64));
    file.sync_all()?;
    assert!(pages.clone().all(|at| map.load(at) == at as u64));
    drop(map);
    resize(&file, 0)?;
    volume.regains(free)
}

fn fallocate_outgrows_it_and_keeps_its_promise(volume: &Volume) -> Outcome {
    let file = create(FILE, b"")?;
    fails(
        allocate(
            &file,
            FallocateFlags::empty(),
            0,
            volume.free_bytes()? + MIB,
        ),
        Errno::NOSPC,
    );
    allocate(&file, FallocateFlags::empty(), 0, 40 * MIB)?;
    assert_eq!(allocated(&file)?, 40 * MIB);
    same(&get(&file, 30 * MIB, PAGE)?, &[0; PAGE]);
    fill_volume()?;
    let content = noise(1, 40 * MIB);
    for (at, chunk) in (0..).step_by(MIB).zip(content.chunks(MIB)) {
        put(&file, at, chunk)?;
    }
    holds(FILE, &content)
}

/// Overwrites and extends a file in a section, by more than persistent memory holds. Returns the
/// owner, the old content and the new.
fn large_section() -> Outcome<(File, Vec<u8>, Vec<u8>)> {
    let (old, new) = (noise(1, 8 * MIB), noise(2, 28 * MIB));
    let file = create(FILE, &old)?;
    fbegin(&file)?;
    put(&file, 0, &new[..20 * MIB])?;
    resize(&file, new.len())?;
    // The first of these pages have been demoted by now.
    let map = Mapping::shared(&file, new.len())?;
    for at in [0, 20 * MIB] {
        map.write(at, &new[at..][..8 * MIB]);
    }
    holds(FILE, &new)?;
    Ok((file, old, new))
}

fn a_section_outgrows_it_and_aborts(volume: &Volume) -> Outcome {
    // The directory's first name takes a block, which it keeps.
    create("first", b"")?;
    let free = volume.free_bytes()?;
    let (file, old, _) = large_section()?;
    fabort(&file)?;
    holds(FILE, &old)?;
    resize(&file, 0)?;
    volume.regains(free)
}

fn a_section_outgrows_it_and_commits(volume: &Volume) -> Outcome {
    let (file, _, new) = large_section()?;
    file.sync_all()?;
    volume.cut_power(file)?;
    holds(FILE, &new)
}

fn a_section_keeps_no_replaced_block_in_it(_: &Volume) -> Outcome {
    set_watermark(100)?;
    let content = noise(1, 14 * MIB);
    let file = create(FILE, &content)?;
    fbegin(&file)?;
    resize(&file, 0)?;
    assert_eq!(
        create("other", b"")?.write_at(&content[..8 * MIB], 0)?,
        8 * MIB
    );
    fabort(&file)?;
    holds(FILE, &content)
}

/// One half is preallocated before the section, and the other in it.
fn a_section_can_fill_what_was_preallocated(volume: &Volume) -> Outcome {
    let (file, content) = (create(FILE, b"")?, noise(1, 32 * MIB));
    allocate(&file, FallocateFlags::empty(), 0, 16 * MIB)?;
    fbegin(&file)?;
    allocate(&file, FallocateFlags::empty(), 16 * MIB, 16 * MIB)?;
    fill_volume()?;
    let map = Mapping::shared(&file, content.len())?;
    for at in [0, 16 * MIB] {
        put(&file, at, &content[at..][..8 * MIB])?;
        map.write(at + 8 * MIB, &content[at + 8 * MIB..][..8 * MIB]);
    }
    drop(map);
    file.sync_all()?;
    volume.cut_power(file)?;
    holds(FILE, &content)
}

fn a_section_leaves_room_for_others(_: &Volume) -> Outcome {
    let file = create(FILE, b"")?;
    fbegin(&file)?;
    assert!(fill(&file, 1)? > tiers(&file)?.cold_bytes as usize);
    create("other", &[2; 16 * PAGE])?;
    Ok(file.sync_all()?)
}

fn a_pinned_directory_leaves_room_for_others(_: &Volume) -> Outcome {
    fs::create_dir("pinned")?;
    run("amfs", &["tier", "pin", "pinned"])?;
    let file = create("pinned/file", b"")?;
    assert!(fill(&file, 1)? > 12 * MIB);
    fails(
        allocate(&file, FallocateFlags::KEEP_SIZE, 16 * MIB, MIB),
        Errno::NOSPC,
    );
    fbegin(&file)?;
    let punch = |page| allocate(&file, PUNCH_HOLE, page * PAGE, 1);
    fails((0..12 * MIB / PAGE).try_for_each(punch), Errno::NOSPC);
    let content = noise(1, 20 * MIB);
    create("other", &content)?;
    holds("other", &content)
}

fn a_large_writer_is_not_starved(_: &Volume) -> Outcome {
    set_watermark(100)?;
    let (small, large) = (create("small", &[1; 14 * MIB])?, create("large", b"")?);
    let mut end = 14 * MIB;
    let append = || {
        // It ends before it could fill the cold device, which would end the wait too.
        assert!(end < 50 * MIB, "the large write is still waiting");
        end += 16 * PAGE;
        Ok(put(&small, end - 16 * PAGE, &[1; 16 * PAGE])?)
    };
    assert_eq!(
        alongside(append, || Ok(large.write_at(&[2; 8 * MIB], 0)?))?,
        8 * MIB
    );
    Ok(())
}

fn a_loop_device_outgrows_it(_: &Volume) -> Outcome {
    set_watermark(100)?;
    resize(&create(FILE, b"")?, 40 * MIB)?;
    let name = run("losetup", &["--find", "--show", FILE])?;
    let device = open(name.trim());
    run("losetup", &["--detach", name.trim()])?;
    let (device, content) = (device?, noise(1, 40 * MIB));
    put(&device, 0, &content)?;
    device.sync_all()?;
    holds(FILE, &content)
}

fn a_snapshot_keeps_only_its_own_blocks(_: &Volume) -> Outcome {
    let (file, content) = sample(256)?;
    let (view, _) = amfs_abi::snapshot(&file)?;
    put(&file, MIB, &[1; 40 * MIB])?;
    same(&get(&view, 0, MIB)?, &content);
    Ok(())
}

fn the_watermark_takes_what_is_idle(_: &Volume) -> Outcome {
    let (busy, idle) = (
        create("busy", &[1; 4 * MIB])?,
        create("idle", &[2; 20 * MIB])?,
    );
    for at in (0..4 * MIB).step_by(PAGE) {
        get(&busy, at, 1)?;
    }
    assert_eq!(residency(&idle)?, (20 * MIB, 0));
    set_watermark(50)?;
    assert!(eventually(|| Ok(percent_used(&idle)? <= 41))?);
    assert!(percent_used(&idle)? > 30);
    assert_eq!(residency(&busy)?, (4 * MIB, 0));
    Ok(())
}

fn nothing_moves_on_a_frozen_volume(_: &Volume) -> Outcome {
    let (file, root) = (create(FILE, &[1; 24 * MIB])?, File::open(".")?);
    set_watermark(0)?;
    freeze(&root)?;
    let frozen = residency(&file);
    thread::sleep(std::time::Duration::from_millis(300));
    let later = residency(&file);
    thaw(&root)?;
    assert_eq!(frozen?, later?);
    assert!(eventually(|| Ok(residency(&file)?.0 == 0))?);
    Ok(())
}
