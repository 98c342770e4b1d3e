//! What flushes an ordinary file, and must not commit a section.

use std::io::IoSlice;

use amfs_abi::Shutdown;
use rustix::io::{pwritev2, ReadWriteFlags};
use rustix::mm::{Advice, MsyncFlags};

use super::*;
use crate::support::calls::{cache, freeze, thaw};
use crate::support::kernel::{await_writeback, drop_all_caches, MemoryLimit};
use crate::support::transfers::{aio, uring_write, Aio, TRANSFERS};

pub const TESTS: &[Test] = &[
    amfs!(sync),
    amfs!(syncfs),
    amfs!(fsync_of_the_directory),
    amfs!(freezing),
    amfs!(sync_file_range),
    amfs!(asynchronous_msync),
    amfs!(background_writeback),
    amfs!(reclaim),
    amfs!(memory_pressure).mebibytes(160),
    amfs!(synchronous_owner),
    amfs!(synchronous_flags_of_the_owner),
    amfs!(orderly_shutdown),
];

/// After `event` the section can still be lost, aborted or committed, whole.
#[track_caller]
fn check(volume: &Volume, event: impl Fn(&File) -> Outcome) -> Outcome {
    let section = || -> Outcome<File> {
        let owner = changed_section()?;
        event(&owner)?;
        Ok(owner)
    };
    is_uncommitted(volume, section()?)?;
    fabort(section()?)?;
    holds(FILE, &old())?;
    let owner = section()?;
    owner.sync_all()?;
    is_committed(volume, owner)
}

fn sync(volume: &Volume) -> Outcome {
    check(volume, |_| {
        rustix::fs::sync();
        Ok(())
    })
}

fn syncfs(volume: &Volume) -> Outcome {
    check(volume, |owner| Ok(rustix::fs::syncfs(owner)?))
}

fn fsync_of_the_directory(volume: &Volume) -> Outcome {
    check(volume, |_| Ok(File::open(".")?.sync_all()?))
}

fn freezing(volume: &Volume) -> Outcome {
    check(volume, |owner| {
        freeze(owner)?;
        Ok(thaw(owner)?)
    })
}

fn sync_file_range(volume: &Volume) -> Outcome {
    check(volume, |owner| Ok(write_back(owner, 0, 0)?))
}

fn asynchronous_msync(volume: &Volume) -> Outcome {
    check(volume, |owner| {
        Ok(Mapping::shared(owner, OLD_SIZE)?.msync(0, OLD_SIZE, MsyncFlags::ASYNC)?)
    })
}

fn background_writeback(volume: &Volume) -> Outcome {
    check(volume, await_writeback)
}

fn reclaim(volume: &Volume) -> Outcome {
    check(volume, |owner| {
        let mut map = Mapping::shared(owner, OLD_SIZE)?;
        map.load(STORE.0 / 8 * 8);
        write_back(owner, 0, 0)?;
        map.advise(Advice::LinuxPageOut)?;
        drop(map);
        drop_all_caches()?;
        assert_eq!(cache(owner)?.pages, 0);
        Ok(())
    })
}

/// A process dirties many times the memory that its control group may use. That is so little that
/// it fills with dirty pages before throttling sets in, and faults must wait for writeback.
fn memory_pressure(volume: &Volume) -> Outcome {
    const SIZE: usize = 24 * MIB;
    let limit = MemoryLimit::new(4 * MIB)?;

    let owner = old_file()?;
    fbegin(&owner)?;
    let child = fork(|| {
        limit.enter()?;
        resize(&owner, SIZE)?;
        let map = Mapping::shared(&owner, SIZE)?;
        big::stamp(&map, 1);
        big::assert_stamped(&map, 1);
        Ok(())
    })?;
    child.join()?;
    volume.cut_power(owner)?;
    holds(FILE, &old())
}

fn synchronous_owner(volume: &Volume) -> Outcome {
    for flag in [libc::O_SYNC, libc::O_DSYNC] {
        old_file()?;
        let owner = open_with(FILE, OFlags::RDWR | OFlags::from_bits_retain(flag as u32))?;
        begin_and_change(&owner)?;
        for transfer in TRANSFERS {
            assert_eq!((transfer.write)(&owner, 0, &new()[..PAGE])?, PAGE);
        }
        is_uncommitted(volume, owner)?;
    }
    Ok(())
}

fn synchronous_flags_of_the_owner(volume: &Volume) -> Outcome {
    check(volume, |owner| {
        let mut bytes = new()[..100].to_vec();
        for flag in [ReadWriteFlags::SYNC, ReadWriteFlags::DSYNC] {
            let bits = flag.bits() as i32;
            assert_eq!(pwritev2(owner, &[IoSlice::new(&bytes)], 0, flag)?, 100);
            assert_eq!(aio(owner, Aio::Write, 0, &mut bytes, bits)?, 100);
            assert_eq!(uring_write(owner, 0, &bytes, bits)?, 100);
        }
        Ok(())
    })
}

fn orderly_shutdown(volume: &Volume) -> Outcome {
    for how in [Shutdown::Default, Shutdown::LogFlush] {
        let owner = changed_section()?;
        volume.shut_down(how)?;
        fails(owner.sync_all(), Errno::IO);
        drop(owner);
        volume.remount()?;
        holds(FILE, &old())?;
    }
    Ok(())
}
