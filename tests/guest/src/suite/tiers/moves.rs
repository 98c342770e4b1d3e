//! The ioctls that move data and count accesses.

use amfs_abi::{generation, heat, is_pinned, set_pinned, tiers, Demote, Direction, FileId, Move};
use rustix::mount::MountFlags;

use super::{cold_file, requests, residency, send, ALL};
use crate::support::calls::{cache, lend_pages, touch};
use crate::support::prelude::*;
use crate::support::process::{alongside, as_user, USER};
use crate::support::transfers::pipe;

pub const TESTS: &[Test] = &[
    amfs!(change_nothing_but_the_tier).tiered(),
    amfs!(a_promotion_reads_in_sequence_and_restores_direct_mapping).tiered(),
    amfs!(lose_no_concurrent_change).tiered(),
    amfs!(publish_nothing_of_a_section).tiered(),
    amfs!(leave_a_holder_its_pages).tiered(),
    amfs!(respect_a_pin).tiered(),
    amfs!(keep_a_store_to_a_hot_page).tiered(),
    amfs!(leave_locked_memory_resident).tiered(),
    amfs!(small_files_go_cold_together).tiered(),
    amfs!(need_privilege_and_a_sound_request).tiered(),
    amfs!(need_a_cold_device),
    amfs!(accesses_are_counted_by_region).tiered(),
];

fn change_nothing_but_the_tier(volume: &Volume) -> Outcome {
    let (file, content) = sample(1500)?;
    let map = Mapping::shared(&file, content.len())?;
    let (before, free) = (times(FILE)?, volume.free_bytes()?);
    tick();
    assert_eq!(
        send(&file, Direction::ToCold)?.moved as usize,
        content.len()
    );
    assert_eq!((times(FILE)?, volume.free_bytes()?), (before, free));
    assert_eq!(allocated(&file)?, content.len());
    // The mapping must not be left on the old blocks, which this overwrites.
    let other = create("other", &[FILLER; 20 * MIB])?;
    same(&map.bytes(0, content.len()), &content);
    volume.cut_power((file, map, other))?;
    holds(FILE, &content)
}

fn small_files_go_cold_together(volume: &Volume) -> Outcome {
    const FILES: usize = 40;
    let id = |name: &str| -> Outcome<FileId> {
        let file = File::open(name)?;
        let (inode, generation) = (file.metadata()?.ino(), generation(&file)?);
        Ok(FileId { inode, generation })
    };
    let content = |index: usize| noise(index as u64, 3 * PAGE);
    let mut files = Vec::new();
    for index in 0..FILES {
        create(index.to_string(), &content(index))?;
        files.push(id(&index.to_string())?);
    }
    set_pinned(create("pinned", b"stays")?, true)?;
    create("gone", b"x")?;
    files.splice(1..1, [id("pinned")?, id("gone")?, id(".")?, files[0]]);
    fs::remove_file("gone")?;

    let (top, mut demote) = (File::open(".")?, Demote::default());
    let too_many = demote.issue(&top, &[files[0]; 65]).unwrap_err();
    assert_eq!(Errno::from_io_error(&too_many), Some(Errno::INVAL));
    let before = requests()?;
    demote.issue(&top, &files)?;
    assert_eq!(demote.moved as usize, FILES * 3 * PAGE);
    assert!(requests()?.1 - before.1 < 10);
    assert_eq!(residency(&File::open("pinned")?)?, (PAGE, 0));
    volume.cut_power(top)?;
    for index in 0..FILES {
        assert_eq!(residency(&File::open(index.to_string())?)?, (0, 3 * PAGE));
        holds(index.to_string(), &content(index))?;
    }
    Ok(())
}

fn a_promotion_reads_in_sequence_and_restores_direct_mapping(_: &Volume) -> Outcome {
    let (file, mut content) = cold_file(FILE, 2 * MIB)?;
    for at in (0..content.len()).step_by(8 * PAGE) {
        put(&file, at, &[7; PAGE])?;
        overlay(&mut content, at, &[7; PAGE]);
    }
    // A new folio can be dropped at once only by the CPU that has read it.
    let mut cpu = rustix::thread::CpuSet::new();
    cpu.set(0);
    rustix::thread::sched_setaffinity(None, &cpu)?;
    get(&file, 99 * PAGE, 1)?;
    let before = requests()?.0;
    assert_eq!(send(&file, Direction::ToFast)?.moved as usize, 448 * PAGE);
    // The driver splits a request that has more segments than the device takes.
    assert!((1..=4).contains(&(requests()?.0 - before)));
    assert_eq!(cache(&file)?.pages, 0);
    let map = Mapping::read_only(&file, content.len())?;
    assert_eq!(touch(&map).1, 0);
    same(&map.bytes(0, content.len()), &content);
    Ok(())
}

fn lose_no_concurrent_change(_: &Volume) -> Outcome {
    let (file, mut content) = sample(64)?;
    let map = Mapping::shared(&file, content.len())?;
    let to_and_fro = || {
        send(&file, Direction::ToCold)?;
        Ok(send(&file, Direction::ToFast).map(drop)?)
    };
    alongside(to_and_fro, || {
        let mut rng = fastrand::Rng::with_seed(1);
        while tiers(&file)?.promoted_bytes < 8 * MIB as u64 {
            let bytes = noise(rng.u64(..), [8, PAGE][rng.usize(..2)]);
            let at = rng.usize(..content.len() - PAGE);
            match rng.u8(..8) {
                0 => map.write(at, &bytes),
                _ => put(&file, at, &bytes)?,
            }
            overlay(&mut content, at, &bytes);
            file.sync_all()?;
            drop_cache(&file)?;
            same(&get(&file, at, PAGE)?, &content[at..][..PAGE]);
        }
        Ok(())
    })?;
    drop(map);
    drop_cache(&file)?;
    holds(FILE, &content)
}

fn publish_nothing_of_a_section(volume: &Volume) -> Outcome {
    let (file, committed) = sample(100)?;
    let mut visible = committed.clone();
    fbegin(&file)?;
    put(&file, 0, &[1; 40 * PAGE])?;
    overlay(&mut visible, 0, &[1; 40 * PAGE]);
    // This takes the committed blocks, also those that the section has replaced.
    assert_eq!(send(&file, Direction::ToCold)?.moved as usize, 100 * PAGE);
    holds(FILE, &visible)?;
    volume.cut_power(file)?;
    holds(FILE, &committed)
}

fn leave_a_holder_its_pages(_: &Volume) -> Outcome {
    let (file, content) = sample(4)?;
    let (mut reader, writer) = pipe()?;
    lend_pages(&writer, &Mapping::read_only(&file, content.len())?)?;
    send(&file, Direction::ToCold)?;
    fill_volume()?;
    let mut found = vec![0; content.len()];
    std::io::Read::read_exact(&mut reader, &mut found)?;
    same(&found, &content);
    Ok(())
}

fn respect_a_pin(volume: &Volume) -> Outcome {
    fs::create_dir("pinned")?;
    set_pinned(File::open("pinned")?, true)?;
    create("pinned/file", &[1; MIB])?;
    volume.remount()?;
    let file = open("pinned/file")?;
    assert!(is_pinned(&file)?);
    fails(send(&file, Direction::ToCold), Errno::BUSY);
    run("chattr", &["+d", "pinned/file"])?;
    fill_volume()?;
    assert_eq!(residency(&file)?, (MIB, 0));

    std::os::unix::fs::fchown(&file, Some(USER), None)?;
    as_user(USER, || {
        fails(set_pinned(&file, false), Errno::PERM);
        Ok(())
    })?;
    set_pinned(&file, false)?;
    fails(send(&file, Direction::ToCold), Errno::NOSPC);
    Ok(())
}

fn need_privilege_and_a_sound_request(volume: &Volume) -> Outcome {
    let (file, _) = sample(1)?;
    let (root, sound) = (File::open(".")?, Move::of(&file, ALL, Direction::ToCold)?);
    let directory = Move::of(&root, ALL, Direction::ToCold)?;
    for (mut request, error) in [
        (Move { flags: 1, ..sound }, Errno::INVAL),
        (
            Move {
                direction: 3,
                ..sound
            },
            Errno::INVAL,
        ),
        (Move { offset: 1, ..sound }, Errno::INVAL),
        (
            Move {
                reserved: [1; 7],
                ..sound
            },
            Errno::INVAL,
        ),
        (
            Move {
                inode: u64::MAX,
                ..sound
            },
            Errno::STALE,
        ),
        (
            Move {
                generation: sound.generation ^ 1,
                ..sound
            },
            Errno::STALE,
        ),
        (directory, Errno::INVAL),
    ] {
        fails(request.step(&root), error);
    }
    as_user(USER, || {
        fails(sound.finish(&root), Errno::PERM);
        fails(heat(&root), Errno::PERM);
        Ok(tiers(&root).map(drop)?)
    })?;
    drop(file);
    volume.reconfigure(MountFlags::RDONLY)?;
    fails(sound.finish(&root), Errno::ROFS);
    assert_eq!(residency(&File::open(FILE)?)?, (PAGE, 0));
    Ok(volume.reconfigure(MountFlags::empty())?)
}

fn need_a_cold_device(_: &Volume) -> Outcome {
    let (file, _) = sample(1)?;
    fails(tiers(&file), Errno::NODEV);
    fails(heat(&file), Errno::NODEV);
    fails(send(&file, Direction::ToCold), Errno::NODEV);
    Ok(())
}

fn accesses_are_counted_by_region(volume: &Volume) -> Outcome {
    create(FILE, &[1; 6 * MIB])?;
    volume.remount()?;
    let file = open(FILE)?;
    get(&file, 0, 1)?;
    get(&file, 2 * MIB - 1, 2)?;
    put(&file, 2 * MIB, b"x")?;
    // Only the store faults.
    let map = Mapping::shared(&file, 6 * MIB)?;
    map.load(4 * MIB);
    map.store(4 * MIB, 1);

    let mut found = heat(&file)?;
    found.sort_by_key(|region| region.offset);
    let identity = (file.metadata()?.ino(), generation(&file)?);
    assert!(found
        .iter()
        .all(|region| (region.inode, region.generation) == identity));
    let counts = found
        .iter()
        .map(|region| (region.offset >> 20, region.reads, region.writes));
    assert_eq!(Vec::from_iter(counts), [(0, 2, 0), (2, 1, 1), (4, 0, 1)]);
    Ok(())
}

fn keep_a_store_to_a_hot_page(volume: &Volume) -> Outcome {
    let file = create(FILE, &[0; 4 * MIB])?;
    let map = Mapping::shared(&file, 4 * MIB)?;
    for value in 1..=12 {
        fbegin(&file)?;
        map.store(PAGE, value);
        match value {
            4 | 12 => _ = send(&file, Direction::ToCold)?,
            8 => _ = send(&file, Direction::ToFast)?,
            _ => {}
        }
        if value < 12 {
            file.sync_all()?;
        }
        assert_eq!(map.load(PAGE), value);
    }
    volume.cut_power((file, map))?;
    assert_eq!(get(&open(FILE)?, PAGE, 8)?, 11u64.to_ne_bytes());
    Ok(())
}

fn leave_locked_memory_resident(_: &Volume) -> Outcome {
    const LEN: usize = 4 * MIB;
    for (file, _) in [cold_file("cold", LEN)?, sample(LEN / PAGE)?] {
        let map = Mapping::read_only(&file, LEN)?;
        // SAFETY: The range is mapped.
        unsafe { rustix::mm::mlock(map.pointer(0, LEN).cast(), LEN)? };
        send(&file, Direction::ToCold)?;
        crate::support::kernel::drop_all_caches()?;
        let before = requests()?;
        assert_eq!((touch(&map).1, requests()?), (0, before));
    }
    Ok(())
}
