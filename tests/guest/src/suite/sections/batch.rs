//! F2FS's atomic-write ioctls, with the numbers that SQLite has for them.

use amfs_abi::ioctl_without_argument as ioctl;

use super::*;
use crate::support::process::{as_user, lingering, USER};

const START: libc::Ioctl = 0xf501;
const COMMIT: libc::Ioctl = 0xf502;
const ABORT: libc::Ioctl = 0xf505;
const GET_FEATURES: libc::Ioctl = 0x8004_f50c;

pub const TESTS: &[Test] = &[
    amfs!(are_announced),
    amfs!(commit_makes_the_batch_durable),
    amfs!(fsync_commits_nothing),
    amfs!(abort_and_death_discard_it),
    amfs!(starting_again_changes_nothing),
    amfs!(without_a_batch_commit_is_fsync_and_abort_is_nothing),
    amfs!(leave_the_section_of_another_description_alone),
    amfs!(need_the_owner_and_a_writable_description),
];

fn changed_batch() -> io::Result<File> {
    let file = old_file()?;
    ioctl(&file, START)?;
    change(&file).map(|()| file)
}

fn are_announced(_: &Volume) -> Outcome {
    old_file()?;
    for path in [FILE, "."] {
        let mut features = [u32::MAX; 2];
        // SAFETY: The request fills one `u32`.
        unsafe { amfs_abi::ioctl(File::open(path)?, GET_FEATURES, &mut features)? };
        assert_eq!(features, [0x4, u32::MAX]);
    }
    Ok(())
}

fn commit_makes_the_batch_durable(volume: &Volume) -> Outcome {
    let file = changed_batch()?;
    ioctl(&file, COMMIT)?;
    is_committed(volume, file)
}

fn fsync_commits_nothing(volume: &Volume) -> Outcome {
    let file = changed_batch()?;
    file.sync_all()?;
    is_uncommitted(volume, file)
}

fn abort_and_death_discard_it(_: &Volume) -> Outcome {
    let file = changed_batch()?;
    ioctl(&file, ABORT)?;
    holds(FILE, &old())?;
    lingering(|| ioctl(&file, START).and_then(|()| change(&file)))?.kill()?;
    holds(FILE, &old())?;
    fails(ioctl(&file, COMMIT), Errno::IO);
    Ok(())
}

fn starting_again_changes_nothing(volume: &Volume) -> Outcome {
    let file = changed_batch()?;
    ioctl(&file, START)?;
    is_uncommitted(volume, file)
}

fn without_a_batch_commit_is_fsync_and_abort_is_nothing(volume: &Volume) -> Outcome {
    let file = old_file()?;
    change(&file)?;
    ioctl(&file, ABORT)?;
    ioctl(&file, COMMIT)?;
    is_committed(volume, file)
}

fn leave_the_section_of_another_description_alone(volume: &Volume) -> Outcome {
    let owner = changed_batch()?;
    for request in [START, COMMIT, ABORT] {
        fails(ioctl(open(FILE)?, request), Errno::BUSY);
    }
    is_uncommitted(volume, owner)
}

fn need_the_owner_and_a_writable_description(_: &Volume) -> Outcome {
    let file = old_file()?;
    fails(
        ioctl(open_with(FILE, OFlags::RDWR | OFlags::DIRECT)?, START),
        Errno::INVAL,
    );
    for request in [START, COMMIT, ABORT] {
        fails(ioctl(File::open(FILE)?, request), Errno::BADF);
        fails(ioctl(File::open(".")?, request), Errno::BADF);
        as_user(USER, || {
            fails(ioctl(&file, request), Errno::ACCESS);
            Ok(())
        })?;
    }
    Ok(())
}
