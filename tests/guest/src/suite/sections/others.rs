//! Descriptions that do not own the section can neither end it nor claim durability.

use std::io::IoSlice;

use rustix::fs::{ioctl_setflags, IFlags};
use rustix::io::{pwritev2, ReadWriteFlags};
use rustix::mount::MountFlags;

use super::*;
use crate::support::transfers::{aio, uring_fsync, uring_write, Aio, TRANSFERS};

pub const TESTS: &[Test] = &[
    amfs!(read_only_fsync_succeeds),
    amfs!(writable_fsync_is_refused),
    amfs!(synchronous_descriptions_cannot_write),
    amfs!(synchronous_flags_cannot_write),
    amfs!(cannot_write_to_a_synchronous_mount_or_file),
    amfs!(no_call_says_that_their_changes_are_durable),
    amfs!(their_changes_do_not_disturb_other_programs),
    amfs!(a_loss_outlives_the_description_and_a_plain_sync),
    amfs!(close_reports_that_their_changes_are_lost),
    amfs!(cannot_abort),
    amfs!(closing_changes_nothing),
    amfs!(sync_again_after_the_commit),
];

fn read_only_fsync_succeeds(volume: &Volume) -> Outcome {
    let owner = changed_section()?;
    File::open(FILE)?.sync_all()?;
    File::open(FILE)?.sync_data()?;
    Mapping::read_only(File::open(FILE)?, OLD_SIZE)?.sync()?;
    is_uncommitted(volume, owner)
}

fn writable_fsync_is_refused(volume: &Volume) -> Outcome {
    let owner = changed_section()?;
    for other in [open(FILE)?, open_with(FILE, OFlags::WRONLY)?] {
        fails(other.sync_all(), Errno::BUSY);
        fails(other.sync_data(), Errno::BUSY);
        fails(aio(&other, Aio::Fsync, 0, &mut [], 0), Errno::BUSY);
        fails(uring_fsync(&other), Errno::BUSY);
    }
    fails(Mapping::shared(open(FILE)?, PAGE)?.sync(), Errno::BUSY);
    is_uncommitted(volume, owner)
}

/// Runs writes that must be refused, and checks that they left not even a timestamp.
#[track_caller]
fn changes_nothing(volume: &Volume, attempts: impl FnOnce() -> Outcome) -> Outcome {
    let owner = changed_section()?;
    let before = times(FILE)?;
    tick();
    attempts()?;
    assert_eq!(times(FILE)?, before);
    is_uncommitted(volume, owner)
}

fn synchronous_descriptions_cannot_write(volume: &Volume) -> Outcome {
    changes_nothing(volume, || {
        for flag in [libc::O_SYNC, libc::O_DSYNC] {
            let other = open_with(FILE, OFlags::RDWR | OFlags::from_bits_retain(flag as u32))?;
            fails(put(&other, 0, b"refused"), Errno::BUSY);
            for transfer in TRANSFERS {
                println!("{}", transfer.name);
                fails((transfer.write)(&other, 0, &[1; PAGE]), Errno::BUSY);
            }
        }
        Ok(())
    })
}

fn synchronous_flags_cannot_write(volume: &Volume) -> Outcome {
    changes_nothing(volume, || {
        let (other, bytes) = (open(FILE)?, [IoSlice::new(b"refused")]);
        for flag in [ReadWriteFlags::SYNC, ReadWriteFlags::DSYNC] {
            let bits = flag.bits() as i32;
            fails(pwritev2(&other, &bytes, 0, flag), Errno::BUSY);
            fails(aio(&other, Aio::Write, 0, &mut [1], bits), Errno::BUSY);
            fails(uring_write(&other, 0, &[1], bits), Errno::BUSY);
        }
        Ok(())
    })
}

fn cannot_write_to_a_synchronous_mount_or_file(volume: &Volume) -> Outcome {
    let owner = changed_section()?;
    volume.reconfigure(MountFlags::SYNCHRONOUS)?;
    fails(put(&open(FILE)?, 0, b"refused"), Errno::BUSY);
    volume.reconfigure(MountFlags::empty())?;
    ioctl_setflags(&owner, IFlags::SYNC)?;
    fails(put(&open(FILE)?, 0, b"refused"), Errno::BUSY);
    put(&owner, 0, &new())?;
    is_uncommitted(volume, owner)
}

/// Programs that know nothing of sections change the file and finish.
const OUTSIDERS: [[&str; 3]; 2] = [
    ["sh", "-c", "echo more >>file"],
    ["python3", "-c", "import os; os.truncate('file', 1)"],
];

fn no_call_says_that_their_changes_are_durable(volume: &Volume) -> Outcome {
    let owner = old_file()?;
    fbegin_repeat(&owner)?;
    let fsync = || File::open(FILE)?.sync_all();
    for [program, arguments @ ..] in OUTSIDERS {
        run(program, &arguments)?;
        fails(fsync(), Errno::BUSY);
        fails(volume.sync(), Errno::BUSY);
        fabort(&owner)?;
        owner.sync_all()?;
        fails(fsync(), Errno::IO);
        fails(volume.sync(), Errno::IO);

        run(program, &arguments)?;
        owner.sync_all()?;
        fsync()?;
        volume.sync()?;
    }
    Ok(())
}

fn their_changes_do_not_disturb_other_programs(volume: &Volume) -> Outcome {
    let owner = old_file()?;
    fbegin(&owner)?;
    run("setsid", &["--wait", "sh", "-c", "echo more >>file"])?;
    volume.sync()?;
    run("sh", &["-c", "echo more >>file"])?;
    volume.reconfigure(MountFlags::NOATIME)?;
    crate::support::calls::freeze(&owner)?;
    crate::support::calls::thaw(&owner)?;
    Ok(owner.sync_all()?)
}

fn close_reports_that_their_changes_are_lost(_: &Volume) -> Outcome {
    let (owner, other) = (old_file()?, open(FILE)?);
    fbegin(&owner)?;
    change(&other)?;
    close(owner)?;
    fails(close(other), Errno::IO);
    Ok(())
}

fn cannot_abort(volume: &Volume) -> Outcome {
    let owner = changed_section()?;
    fails(fabort(open(FILE)?), Errno::INVAL);
    is_uncommitted(volume, owner)
}

fn closing_changes_nothing(volume: &Volume) -> Outcome {
    let owner = old_file()?;
    fbegin(&owner)?;
    change(&open(FILE)?)?;
    is_uncommitted(volume, owner)
}

fn sync_again_after_the_commit(volume: &Volume) -> Outcome {
    let owner = old_file()?;
    let other = open(FILE)?;
    fbegin(&owner)?;
    change(&other)?;
    fails(other.sync_all(), Errno::BUSY);
    owner.sync_all()?;
    other.sync_all()?;
    drop(other);
    is_committed(volume, owner)
}

fn a_loss_outlives_the_description_and_a_plain_sync(volume: &Volume) -> Outcome {
    let (owner, guest) = (old_file()?, open(FILE)?);
    fbegin(&owner)?;
    fork(|| Ok(change(&guest)?))?.join()?;
    fabort(&owner)?;
    drop(guest);
    rustix::fs::sync();
    fails(File::open(FILE)?.sync_all(), Errno::IO);
    fails(volume.sync(), Errno::IO);
    Ok(())
}
