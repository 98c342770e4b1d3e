//! Syncing through the owning description commits the whole file.

use rustix::mm::MsyncFlags;

use super::*;
use crate::support::transfers::{aio, uring_fsync, Aio};

pub const TESTS: &[Test] = &[
    amfs!(by_fsync),
    amfs!(by_fdatasync),
    amfs!(by_msync_of_one_untouched_page),
    amfs!(by_a_duplicate_descriptor),
    amfs!(by_a_forked_child),
    amfs!(by_aio),
    amfs!(by_io_uring),
    amfs!(of_an_empty_section),
    amfs!(ends_the_section),
    amfs!(leaves_mappings_tracked),
    amfs!(frees_what_it_replaced),
    amfs!(of_scattered_pages).mebibytes(64),
    amfs!(costs_the_same_in_a_large_file).mebibytes(128),
];

/// Data, size and times must all survive.
#[track_caller]
fn check(volume: &Volume, commit: impl FnOnce(&File) -> Outcome) -> Outcome {
    let owner = old_file()?;
    let before = times(FILE)?;
    tick();
    begin_and_change(&owner)?;
    commit(&owner)?;
    let committed = times(FILE)?;
    assert!(committed.modified > before.modified);
    is_committed(volume, owner)?;
    let recovered = times(FILE)?;
    assert_eq!(recovered.modified, committed.modified);
    assert_eq!(recovered.changed, committed.changed);
    Ok(())
}

fn by_fsync(volume: &Volume) -> Outcome {
    check(volume, |owner| Ok(owner.sync_all()?))
}

fn by_fdatasync(volume: &Volume) -> Outcome {
    check(volume, |owner| Ok(owner.sync_data()?))
}

fn by_msync_of_one_untouched_page(volume: &Volume) -> Outcome {
    check(volume, |owner| {
        Ok(Mapping::shared(owner, OLD_SIZE)?.msync(7 * PAGE, PAGE, MsyncFlags::SYNC)?)
    })
}

fn by_a_duplicate_descriptor(volume: &Volume) -> Outcome {
    check(volume, |owner| Ok(owner.try_clone()?.sync_all()?))
}

fn by_a_forked_child(volume: &Volume) -> Outcome {
    check(volume, |owner| fork(|| Ok(owner.sync_all()?))?.join())
}

fn by_aio(volume: &Volume) -> Outcome {
    check(volume, |owner| {
        Ok(aio(owner, Aio::Fsync, 0, &mut [], 0).map(drop)?)
    })
}

fn by_io_uring(volume: &Volume) -> Outcome {
    check(volume, |owner| Ok(uring_fsync(owner)?))
}

fn of_an_empty_section(volume: &Volume) -> Outcome {
    let owner = create(FILE, &new())?;
    fbegin(&owner)?;
    owner.sync_all()?;
    is_committed(volume, owner)
}

fn ends_the_section(volume: &Volume) -> Outcome {
    let owner = changed_section()?;
    owner.sync_all()?;
    put(&owner, 0, b"outside")?;
    volume.cut_power(owner)?;
    assert_eq!(get(&open(FILE)?, 0, 7)?, b"outside");
    Ok(())
}

/// A page that one commit cleaned must fault again, or the next section would miss its stores.
fn leaves_mappings_tracked(volume: &Volume) -> Outcome {
    let (owner, _) = sample(1)?;
    let map = Mapping::shared(&owner, PAGE)?;
    for round in 1..=5 {
        fbegin(&owner)?;
        map.store(0, round);
        owner.sync_all()?;
    }
    fbegin(&owner)?;
    map.store(0, 6);
    volume.cut_power((owner, map))?;
    assert_eq!(get(&open(FILE)?, 0, 8)?, 5u64.to_ne_bytes());
    Ok(())
}

fn frees_what_it_replaced(volume: &Volume) -> Outcome {
    let (owner, _) = sample(256)?;
    let free = volume.free_bytes()?;
    // In all, more than the volume holds.
    for round in 0..40 {
        fbegin(&owner)?;
        put(&owner, 0, &vec![round; MIB])?;
        owner.sync_all()?;
    }
    volume.regains(free)
}

/// Each page lies under a node of its own, so the commit is too large for one journal record.
fn of_scattered_pages(volume: &Volume) -> Outcome {
    let offsets = || (0..1500).map(|index| index * 2 * MIB);
    let owner = create(FILE, b"")?;
    for offset in offsets() {
        put(&owner, offset, b"old")?;
    }
    fbegin(&owner)?;
    for offset in offsets() {
        put(&owner, offset, &offset.to_ne_bytes())?;
    }
    owner.sync_all()?;
    volume.cut_power(owner)?;
    let file = open(FILE)?;
    for offset in offsets() {
        assert_eq!(get(&file, offset, 8)?, offset.to_ne_bytes());
    }
    Ok(())
}

fn costs_the_same_in_a_large_file(_: &Volume) -> Outcome {
    let flushed = |name, size| -> Outcome<u64> {
        let owner = create(name, &vec![1; size])?;
        let map = Mapping::shared(&owner, size)?;
        let before = counters(&owner)?;
        fbegin(&owner)?;
        map.fill(size / 2, PAGE, 2);
        owner.sync_all()?;
        Ok(counters(&owner)?.since(&before).bytes_flushed)
    };
    let (small, large) = (flushed("small", MIB)?, flushed("large", 64 * MIB)?);
    assert!(small >= PAGE as u64, "{small} bytes flushed");
    assert!(2 * large <= 3 * small, "{large} bytes against {small}");
    Ok(())
}
