//! The exit of the process that began a section, and the order of aborts and file locks.

use std::thread;
use std::time::Duration;

use rustix::fs::{flock, FlockOperation};

use super::*;
use crate::support::calls::lock_records;
use crate::support::process::{exit, linger, Cue};

pub const TESTS: &[Test] = &[
    amfs!(aborts_and_tells_those_who_share_the_description),
    amfs!(by_a_signal_aborts),
    amfs!(of_the_last_thread_aborts),
    amfs!(of_one_thread_aborts_nothing),
    amfs!(of_a_forked_child_aborts_nothing),
    amfs!(without_a_descriptor_leaves_the_section_until_release),
    amfs!(after_a_commit_aborts_nothing),
    amfs!(abort_comes_before_flock_is_dropped),
    amfs!(abort_comes_before_a_description_lock_is_dropped),
    amfs!(abort_comes_before_a_process_lock_is_dropped),
];

/// The parent keeps the description alive, so only the exit can have caused the abort.
#[track_caller]
fn was_aborted_unasked(owner: &File) -> Outcome {
    holds(FILE, &old())?;
    fails(fabort(owner), Errno::INVAL);
    fails(owner.sync_all(), Errno::IO);
    Ok(owner.sync_all()?)
}

fn aborts_and_tells_those_who_share_the_description(_: &Volume) -> Outcome {
    let owner = old_file()?;
    fork(|| Ok(begin_and_change(&owner)?))?.join()?;
    was_aborted_unasked(&owner)
}

fn by_a_signal_aborts(_: &Volume) -> Outcome {
    let (owner, changed) = (old_file()?, Cue::new()?);
    let child = fork(|| {
        begin_and_change(&owner)?;
        changed.give()?;
        linger()
    })?;
    changed.wait()?;
    holds(FILE, &new())?;
    child.kill()?;
    was_aborted_unasked(&owner)
}

fn begin_in_a_thread(owner: &File) -> io::Result<()> {
    thread::scope(|scope| scope.spawn(|| begin_and_change(owner)).join().unwrap())
}

fn of_the_last_thread_aborts(_: &Volume) -> Outcome {
    let owner = old_file()?;
    let child = fork(|| {
        thread::spawn(|| linger());
        Ok(begin_in_a_thread(&owner)?)
    })?;
    child.join()?;
    was_aborted_unasked(&owner)
}

fn of_one_thread_aborts_nothing(volume: &Volume) -> Outcome {
    let owner = old_file()?;
    begin_in_a_thread(&owner)?;
    is_uncommitted(volume, owner)
}

fn of_a_forked_child_aborts_nothing(volume: &Volume) -> Outcome {
    let owner = old_file()?;
    fbegin(&owner)?;
    fork(|| Ok(change(&owner)?))?.join()?;
    run("true", &[""; 0])?;
    is_uncommitted(volume, owner)
}

fn without_a_descriptor_leaves_the_section_until_release(_: &Volume) -> Outcome {
    let mut owner = Some(old_file()?);
    fork(|| Ok(begin_and_change(&owner.take().unwrap())?))?.join()?;
    holds(FILE, &new())?;
    fails(fbegin(open(FILE)?), Errno::BUSY);
    drop(owner);
    holds(FILE, &old())
}

/// The process that exits began an earlier section of the description, but not this one.
fn after_a_commit_aborts_nothing(volume: &Volume) -> Outcome {
    let (owner, committed) = (old_file()?, Cue::new()?);
    let child = fork(|| {
        fbegin(&owner)?;
        owner.sync_all()?;
        committed.give()?;
        linger()
    })?;
    committed.wait()?;
    begin_and_change(&owner)?;
    child.kill()?;
    is_uncommitted(volume, owner)
}

/// Whoever waits for the owner's lock must find the committed file the moment it gets the lock.
#[track_caller]
fn abort_comes_first(lock: fn(&File) -> io::Result<()>) -> Outcome {
    // Many dirty pages make the abort slow, and so a wrong order easy to catch.
    const PAGES: usize = 512;
    let (_, content) = sample(PAGES)?;
    for by_exit in [true, false].repeat(3) {
        let changed = Cue::new()?;
        let child = fork(|| {
            let owner = open(FILE)?;
            lock(&owner)?;
            fbegin(&owner)?;
            Mapping::shared(&owner, PAGES * PAGE)?.fill(0, PAGES * PAGE, 0xdd);
            changed.give()?;
            thread::sleep(Duration::from_millis(30));
            if by_exit {
                exit(0);
            }
            drop(owner);
            linger()
        })?;
        let waiter = open(FILE)?;
        let last = (PAGES - 1) * PAGE;
        let view = Mapping::read_only(&waiter, PAGES * PAGE)?;
        changed.wait()?;
        lock(&waiter)?;
        let seen = view.bytes(last, PAGE);
        println!("by exit: {by_exit}");
        same(&seen, &content[last..]);
        fbegin(&waiter)?;
        child.kill()?;
    }
    Ok(())
}

fn abort_comes_before_flock_is_dropped(_: &Volume) -> Outcome {
    abort_comes_first(|file| Ok(flock(file, FlockOperation::LockExclusive)?))
}

fn abort_comes_before_a_description_lock_is_dropped(_: &Volume) -> Outcome {
    abort_comes_first(|file| lock_records(file, libc::F_OFD_SETLKW))
}

fn abort_comes_before_a_process_lock_is_dropped(_: &Volume) -> Outcome {
    abort_comes_first(|file| lock_records(file, libc::F_SETLKW))
}
