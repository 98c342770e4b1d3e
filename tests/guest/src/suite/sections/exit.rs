//! The exit of the process that began a section, and what becomes of its children.

use std::thread;

use super::*;
use crate::support::process::{linger, lingering, Cue};

pub const TESTS: &[Test] = &[
    amfs!(aborts_and_tells_those_who_share_the_description),
    amfs!(by_a_signal_aborts),
    amfs!(of_the_last_thread_aborts),
    amfs!(of_one_thread_aborts_nothing),
    amfs!(of_a_forked_child_aborts_nothing),
    amfs!(without_a_descriptor_leaves_the_section_until_release),
    amfs!(by_a_signal_without_a_descriptor_is_never_committed),
    amfs!(after_a_commit_aborts_nothing),
];

/// The parent keeps the description alive, so only the exit can have caused the abort.
#[track_caller]
fn was_aborted_unasked(owner: &File) -> Outcome {
    holds(FILE, &old())?;
    // The rest of its work must not be published, by any kind of change.
    fails(put(owner, 0, b"rest"), Errno::IO);
    fails(resize(owner, 0), Errno::IO);
    fails(allocate(owner, PUNCH_HOLE, 0, PAGE), Errno::IO);
    let map = Mapping::shared(owner, PAGE)?;
    assert_eq!(fatal_signal(|| map.store(0, 1))?, Some(libc::SIGBUS));
    holds(FILE, &old())?;
    fails(owner.sync_all(), Errno::IO);
    fails(fabort(owner), Errno::INVAL);
    put(owner, 0, b"afresh")?;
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

fn by_a_signal_without_a_descriptor_is_never_committed(_: &Volume) -> Outcome {
    let mut owner = Some(old_file()?);
    lingering(|| begin_and_change(&owner.take().unwrap()))?.kill()?;
    fails(owner.unwrap().sync_all(), Errno::IO);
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
