//! The order of aborts and file locks.

use std::os::unix::process::CommandExt;
use std::process::Command;
use std::thread;
use std::time::Duration;

use rustix::fs::{flock, FlockOperation};

use super::*;
use crate::support::calls::lock_records;
use crate::support::process::{exit, linger, lingering, Cue};

pub const TESTS: &[Test] = &[
    amfs!(abort_comes_before_flock_is_dropped),
    amfs!(abort_comes_before_a_description_lock_is_dropped),
    amfs!(abort_comes_before_a_process_lock_is_dropped),
    amfs!(closing_aborts_nothing_while_the_locks_are_anothers),
    amfs!(a_child_that_is_killed_under_its_lock_aborts),
    amfs!(so_does_one_that_only_stores_to_a_page_that_was_dirty),
];

/// How the owner's process comes to lose its lock.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Way {
    Exit,
    Exec,
    Release,
    /// The mapping keeps the description, and with it all but the process's own locks.
    CloseBeforeUnmapping,
    /// The lock was taken through another description.
    CloseAnother,
}

/// Those that drop every kind of lock.
const WAYS: &[Way] = &[Way::Exit, Way::Exec, Way::Release, Way::CloseAnother];

/// Whoever waits for the owner's lock must find the committed file the moment it gets the lock.
#[track_caller]
fn abort_comes_first(lock: fn(&File) -> io::Result<()>, ways: &[Way]) -> Outcome {
    // Many dirty pages make the abort slow, and so a wrong order easy to catch.
    const PAGES: usize = 512;
    let (_, content) = sample(PAGES)?;
    for way in ways.repeat(2) {
        let changed = Cue::new()?;
        let child = fork(|| {
            let owner = open(FILE)?;
            let other = open(FILE)?;
            lock(if way == Way::CloseAnother {
                &other
            } else {
                &owner
            })?;
            fbegin(&owner)?;
            let map = Mapping::shared(&owner, PAGES * PAGE)?;
            map.fill(0, PAGES * PAGE, 0xdd);
            changed.give()?;
            thread::sleep(Duration::from_millis(30));
            match way {
                Way::Exit => exit(0),
                Way::Exec => return Err(Command::new("sleep").arg("60").exec().into()),
                Way::Release => drop((map, owner)),
                Way::CloseBeforeUnmapping => drop(owner),
                Way::CloseAnother => drop(other),
            }
            linger()
        })?;
        let waiter = open(FILE)?;
        let last = (PAGES - 1) * PAGE;
        let view = Mapping::read_only(&waiter, PAGES * PAGE)?;
        changed.wait()?;
        lock(&waiter)?;
        let seen = view.bytes(last, PAGE);
        println!("{way:?}");
        same(&seen, &content[last..]);
        // Its own write must not go the way of the section.
        put(&waiter, 0, b"waiter")?;
        child.kill()?;
        same(&get(&waiter, 0, 6)?, b"waiter");
        waiter.sync_all()?;
    }
    Ok(())
}

fn abort_comes_before_flock_is_dropped(_: &Volume) -> Outcome {
    abort_comes_first(|file| Ok(flock(file, FlockOperation::LockExclusive)?), WAYS)
}

fn abort_comes_before_a_description_lock_is_dropped(_: &Volume) -> Outcome {
    abort_comes_first(|file| lock_records(file, libc::F_OFD_SETLKW), WAYS)
}

fn abort_comes_before_a_process_lock_is_dropped(_: &Volume) -> Outcome {
    abort_comes_first(
        |file| lock_records(file, libc::F_SETLKW),
        &[WAYS, &[Way::CloseBeforeUnmapping]].concat(),
    )
}

fn closing_aborts_nothing_while_the_locks_are_anothers(volume: &Volume) -> Outcome {
    let owner = changed_section()?;
    let holder =
        lingering(|| open(FILE).and_then(|own| lock_records(&own, libc::F_SETLKW).map(|()| own)))?;
    drop((open(FILE)?, owner.try_clone()?));
    holder.kill()?;
    is_uncommitted(volume, owner)
}

fn a_child_that_is_killed_under_its_lock_aborts(_: &Volume) -> Outcome {
    let owner = old_file()?;
    fbegin(&owner)?;
    lingering(|| lock_records(&owner, libc::F_SETLKW).and_then(|()| change(&owner)))?.kill()?;
    fails(owner.sync_all(), Errno::IO);
    holds(FILE, &old())
}

fn so_does_one_that_only_stores_to_a_page_that_was_dirty(_: &Volume) -> Outcome {
    let owner = old_file()?;
    let map = Mapping::shared(&owner, PAGE)?;
    fbegin(&owner)?;
    map.store(0, 1);
    lingering(|| lock_records(&owner, libc::F_SETLKW).map(|()| map.store(8, 2)))?.kill()?;
    holds(FILE, &old())
}
