//! The repeating form, in which each commit or abort opens the next section.

use super::*;

pub const TESTS: &[Test] = &[
    amfs!(commit_opens_the_next_section),
    amfs!(abort_opens_the_next_section),
    amfs!(close_keeps_the_last_commit_and_ends_it),
    amfs!(exit_ends_it),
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

fn exit_ends_it(volume: &Volume) -> Outcome {
    let owner = old_file()?;
    fork(|| commit_and_go_on(&owner))?.join()?;
    fails(owner.sync_all(), Errno::IO);
    is_committed(volume, owner)
}

fn plain_begin_afterwards_does_not_repeat(volume: &Volume) -> Outcome {
    let owner = old_file()?;
    fbegin_repeat(open(FILE)?)?;
    begin_and_change(&owner)?;
    owner.sync_all()?;
    is_committed(volume, owner)
}
