//! The repeating form, in which each commit or abort opens the next section.

use super::*;
use crate::support::process::lingering;

pub const TESTS: &[Test] = &[
    amfs!(commit_opens_the_next_section),
    amfs!(abort_opens_the_next_section),
    amfs!(close_keeps_the_last_commit_and_ends_it),
    amfs!(exit_with_changes_ends_it_until_the_next_fbegin),
    amfs!(fend_ends_it_for_the_owner_alone),
    amfs!(goes_on_in_a_daemon),
    amfs!(that_no_child_uses_gives_way_to_another_writer),
    amfs!(plain_begin_afterwards_does_not_repeat),
];

fn commit_opens_the_next_section(volume: &Volume) -> Outcome {
    let owner = create(FILE, b"")?;
    fbegin_repeat(&owner)?;
    put(&owner, 0, &old())?;
    owner.sync_all()?;
    fails(open(FILE)?.sync_all(), Errno::BUSY);
    change(&owner)?;
    is_uncommitted(volume, owner)
}

fn abort_opens_the_next_section(volume: &Volume) -> Outcome {
    let owner = old_file()?;
    fbegin_repeat(&owner)?;
    for _ in 0..3 {
        resize(&owner, 0)?;
        fabort(&owner)?;
    }
    change(&owner)?;
    is_uncommitted(volume, owner)
}

fn commit_and_go_on(owner: &File) -> Outcome {
    fbegin_repeat(owner)?;
    change(owner)?;
    owner.sync_all()?;
    Ok(resize(owner, 1)?)
}

fn close_keeps_the_last_commit_and_ends_it(volume: &Volume) -> Outcome {
    commit_and_go_on(&old_file()?)?;
    let file = open(FILE)?;
    file.sync_all()?;
    is_committed(volume, file)
}

fn exit_with_changes_ends_it_until_the_next_fbegin(volume: &Volume) -> Outcome {
    let owner = old_file()?;
    fork(|| commit_and_go_on(&owner))?.join()?;
    fails(owner.sync_all(), Errno::IO);
    fails(fabort(&owner), Errno::INVAL);
    fails(put(&owner, 0, b"unprotected"), Errno::IO);
    fbegin(&owner)?;
    put(&owner, 0, &new())?;
    owner.sync_all()?;
    is_committed(volume, owner)
}

fn fend_ends_it_for_the_owner_alone(volume: &Volume) -> Outcome {
    let (owner, next) = (old_file()?, open(FILE)?);
    fails(amfs_abi::fend(&owner), Errno::INVAL);
    commit_and_go_on(&owner)?;
    fails(amfs_abi::fend(&next), Errno::INVAL);
    amfs_abi::fend(&owner)?;
    fails(put(&owner, 0, b"unprotected"), Errno::IO);
    fbegin(&next)?;
    fabort(next)?;
    is_committed(volume, owner)
}

/// This process plays the child of a beginner that has exited.
fn goes_on_in_a_daemon(_: &Volume) -> Outcome {
    let owner = old_file()?;
    fork(|| Ok(fbegin_repeat(&owner)?))?.join()?;
    File::open(FILE)?.sync_all()?;
    change(&owner)?;
    fails(fbegin(open(FILE)?), Errno::BUSY);
    owner.sync_all()?;
    lingering(|| resize(&owner, 1))?.kill()?;
    holds(FILE, &new())
}

fn that_no_child_uses_gives_way_to_another_writer(volume: &Volume) -> Outcome {
    let owner = old_file()?;
    fork(|| Ok(fbegin_repeat(&owner)?))?.join()?;
    put(&open(FILE)?, 0, &new())?;
    fails(put(&owner, 0, b"unprotected"), Errno::IO);
    survives(volume, owner, &new())
}

fn plain_begin_afterwards_does_not_repeat(volume: &Volume) -> Outcome {
    let owner = old_file()?;
    fbegin_repeat(open(FILE)?)?;
    begin_and_change(&owner)?;
    owner.sync_all()?;
    is_committed(volume, owner)
}
