//! Outside a section: what is durable when it returns, and when stores become so.

use std::io;
use std::os::unix::fs::{chown, symlink};
use std::thread;

use crate::support::kernel::{await_writeback, tune_vm};
use crate::support::prelude::*;
use crate::support::process::eventually;
use crate::support::transfers::TRANSFERS;

pub const TESTS: &[Test] = &[
    amfs!(a_long_flush_lets_others_go_on).mebibytes(192),
    amfs!(writes_with_unaligned_edges),
    amfs!(write_to_a_cached_page),
    amfs!(write_of_16_mebibytes).mebibytes(64),
    amfs!(every_transfer),
    amfs!(changes_of_size_and_allocation),
    amfs!(metadata_operations),
    portable!(stores_after_fsync),
    portable!(stores_after_msync),
    portable!(stores_after_syncfs),
    amfs!(stores_after_background_writeback),
    portable!(stores_after_unmount),
    amfs!(first_write_to_preallocated_space_fits),
];

fn writes_with_unaligned_edges(volume: &Volume) -> Outcome {
    let mut content = Vec::new();
    create(FILE, b"")?;
    let appends = [(0, 1), (1, 8), (9, 1024), (1033, 3 * PAGE)];
    for (offset, len) in appends.into_iter().chain([(0, 1024), (4090, 13)]) {
        let (file, bytes) = (open(FILE)?, noise(len as u64, len));
        put(&file, offset, &bytes)?;
        overlay(&mut content, offset, &bytes);
        volume.cut_power(file)?;
        holds(FILE, &content)?;
    }
    Ok(())
}

fn write_to_a_cached_page(volume: &Volume) -> Outcome {
    for clean in [true, false] {
        let file = create(clean.to_string(), &[0; 2 * PAGE])?;
        let map = Mapping::shared(&file, 2 * PAGE)?;
        map.store(0, 1);
        if clean {
            map.sync()?;
        }
        put(&file, PAGE - 4, b"straddle")?;
        volume.cut_power((file, map))?;
        assert_eq!(get(&open(clean.to_string())?, PAGE - 4, 8)?, b"straddle");
    }
    Ok(())
}

fn write_of_16_mebibytes(volume: &Volume) -> Outcome {
    let (file, bytes) = (create(FILE, &vec![1; 16 * MIB])?, noise(1, 16 * MIB));
    assert_eq!(file.write_at(&bytes, 1)?, 16 * MIB);
    volume.cut_power(file)?;
    holds(FILE, &[&[1], &bytes[..]].concat())
}

fn every_transfer(volume: &Volume) -> Outcome {
    let content = noise(1, 3 * PAGE);
    for transfer in TRANSFERS {
        let file = create(transfer.name, &[0; PAGE])?;
        assert_eq!((transfer.write)(&file, 0, &content)?, content.len());
        volume.cut_power(file)?;
        holds(transfer.name, &content)?;
    }
    Ok(())
}

/// After each step, a power loss must change nothing that can be seen.
#[track_caller]
fn each_is_durable(volume: &Volume, steps: &[&dyn Fn() -> io::Result<()>]) -> Outcome {
    for (index, step) in steps.iter().enumerate() {
        println!("step {index}");
        step()?;
        let before = volume.snapshot()?;
        volume.cut_power(())?;
        before.assert_same(&volume.snapshot()?);
    }
    Ok(())
}

fn changes_of_size_and_allocation(volume: &Volume) -> Outcome {
    sample(16)?;
    let reshape = |mode, offset, len| allocate(&open(FILE)?, mode, offset, len);
    each_is_durable(
        volume,
        &[
            &|| reshape(PUNCH_HOLE, 10, 2 * PAGE),
            &|| reshape(FallocateFlags::ZERO_RANGE, 3 * PAGE + 10, 2 * PAGE),
            &|| reshape(FallocateFlags::COLLAPSE_RANGE, 6 * PAGE, PAGE),
            &|| reshape(FallocateFlags::INSERT_RANGE, 8 * PAGE, PAGE),
            &|| reshape(FallocateFlags::empty(), 0, 20 * PAGE),
            &|| resize(&open(FILE)?, 9 * PAGE + 4),
            &|| resize(&open(FILE)?, 1 << 40),
        ],
    )
}

fn metadata_operations(volume: &Volume) -> Outcome {
    each_is_durable(
        volume,
        &[
            &|| create("a", b"").map(drop),
            &|| fs::rename("a", "b"),
            &|| fs::create_dir("directory"),
            &|| fs::rename("b", "directory/b"),
            &|| fs::hard_link("directory/b", "link"),
            &|| fs::remove_file("directory/b"),
            &|| symlink("t".repeat(3000), "symlink"),
            &|| chmod("link", 0o600),
            &|| chown("link", Some(5), Some(6)),
            &|| set_xattr("link", "user.name", &[7; 5000]),
            &|| open("link")?.set_modified(std::time::UNIX_EPOCH),
            &|| fs::rename("symlink", "link"),
            &|| fs::remove_dir("directory"),
        ],
    )
}

/// Stores to a written page and to a hole, calls `flush`, and then loses power.
#[track_caller]
fn stores_survive(volume: &Volume, flush: impl FnOnce(&File, &Mapping) -> Outcome) -> Outcome {
    let (file, mut content) = sample(1)?;
    resize(&file, PAGE + 10)?;
    let map = Mapping::shared(&file, 2 * PAGE)?;
    map.write(PAGE - 10, &[7; 20]);
    overlay(&mut content, PAGE - 10, &[7; 20]);
    flush(&file, &map)?;
    volume.cut_power((file, map))?;
    holds(FILE, &content)
}

fn stores_after_fsync(volume: &Volume) -> Outcome {
    stores_survive(volume, |_, _| Ok(File::open(FILE)?.sync_all()?))
}

fn stores_after_msync(volume: &Volume) -> Outcome {
    stores_survive(volume, |_, map| Ok(map.sync()?))
}

fn stores_after_syncfs(volume: &Volume) -> Outcome {
    stores_survive(volume, |_, _| Ok(volume.sync()?))
}

fn stores_after_background_writeback(volume: &Volume) -> Outcome {
    stores_survive(volume, |file, _| await_writeback(file))
}

fn stores_after_unmount(volume: &Volume) -> Outcome {
    Mapping::shared(create(FILE, b"old")?, PAGE)?.write(0, b"new");
    volume.remount()?;
    holds(FILE, b"new")
}

fn first_write_to_preallocated_space_fits(volume: &Volume) -> Outcome {
    let (file, content) = (create(FILE, b"")?, noise(1, 4 * MIB));
    allocate(&file, FallocateFlags::empty(), 0, 4 * MIB)?;
    fill_volume()?;
    put(&file, 0, &content[..2 * MIB])?;
    let map = Mapping::shared(&file, 4 * MIB)?;
    map.write(2 * MIB, &content[2 * MIB..]);
    map.sync()?;
    volume.cut_power((file, map))?;
    holds(FILE, &content)
}

/// The count of flushed bytes shows that an access has begun and ended in the middle of the flush.
fn a_long_flush_lets_others_go_on(_: &Volume) -> Outcome {
    const LEN: usize = 64 * MIB;
    let file = create(FILE, b"")?;
    resize(&file, LEN)?;
    let map = Mapping::shared(&file, LEN)?;
    let flushes: [&(dyn Fn() -> io::Result<()> + Sync); 2] =
        [&|| file.sync_all(), &|| Ok(rustix::fs::syncfs(&file)?)];
    let accesses: [&dyn Fn() -> Outcome; 3] = [
        &|| Ok(Mapping::shared(&file, PAGE).map(|fresh| fresh.store(0, 1))?),
        &|| Ok(get(&file, 0, PAGE).map(drop)?),
        &|| Ok(put(&file, 0, b"written")?),
    ];
    let _no_flusher = tune_vm("dirty_writeback_centisecs", 0)?;
    let mut byte = 0u8;
    for (flush, access) in flushes
        .into_iter()
        .flat_map(|flush| accesses.map(|it| (flush, it)))
    {
        let overtakes = || {
            byte = byte.wrapping_add(1);
            map.fill(0, LEN, byte);
            let start = counters(&file)?;
            let flushed = || counters(&file).map(|now| now.since(&start).bytes_flushed as usize);
            thread::scope(|scope| {
                let flusher = scope.spawn(flush);
                while flushed()? < MIB && !flusher.is_finished() {}
                access()?;
                let when = flushed()?;
                flusher.join().expect("it only flushes")?;
                Ok(when >= MIB && when + MIB < flushed()?)
            })
        };
        assert!(eventually(overtakes)?);
    }
    Ok(())
}
