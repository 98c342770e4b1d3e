// SPDX-License-Identifier: GPL-2.0

//! `AMFS_IOC_COMMIT`: commits the sections of several files as one step.

use super::args;
use crate::{
    cache::{commit_together, InvalidateGuard, Keeper, RegularFile, ALL_PAGES},
    state::{Ending, Locked},
    Amfs, Open,
};
use amfs_vfs::{
    descriptor::Descriptor,
    new_rwsem,
    uapi::{amfs_commit, AMFS_COMMIT_MAX},
};
use kernel::{
    prelude::*,
    uaccess::{UserPtr, UserSlice},
};
use pin_init::stack_pin_init;

kernel::static_assert!(AMFS_COMMIT_MAX as usize == amfs_core::MAX_COMMIT_FILES);

pub(super) fn commit(through: &Open, argument: UserPtr) -> Result {
    let request: amfs_commit = args::request(argument)?;
    if request.flags != 0 || request.reserved != [0; 5] || request.count == 0 {
        return Err(EINVAL);
    }
    if request.count > AMFS_COMMIT_MAX.into() {
        return Err(E2BIG);
    }
    let address = UserPtr::from_addr(request.fds as usize);
    let mut numbers = UserSlice::new(address, request.count as usize * size_of::<u32>()).reader();
    let mut next_file = || {
        let open = Descriptor::get(numbers.read()?, through)?;
        open.is_writable().then_some(open).ok_or(EBADF)
    };
    match request.count {
        1 => commit_one(&*next_file()?),
        count => commit_several(through, &in_lock_order(count as usize, next_file)?),
    }
}

/// As [`commit_several`], with no allocation.
fn commit_one(open: &Open) -> Result {
    let _thawed = open.inode().super_block().start_intwrite();
    let file = RegularFile::of(open).lock_invalidate();
    let own = file.drop_expired_section(open.data(), true);
    if file.take_loss(open.data(), true) {
        return Err(EIO);
    }
    if own.is_none() {
        check_section(open, &file)?;
    }
    if file.is_in_section() {
        file.commit_section(Keeper::of_section(open, own).as_ref())?;
    }
    report(open)
}

#[inline(never)]
fn commit_several(through: &Open, files: &[Descriptor<Amfs>]) -> Result {
    let _thawed = through.inode().super_block().start_intwrite();
    // Lockdep accepts any number of locks of one class under another lock, which need not be shared.
    stack_pin_init!(let nest = new_rwsem!((), "amfs_commit"));
    let nest = nest.write();
    let mut keepers = KVec::with_capacity(files.len(), GFP_KERNEL)?;
    let mut guards = KVec::with_capacity(files.len(), GFP_KERNEL)?;
    let mut trees = KVec::with_capacity(files.len(), GFP_KERNEL)?;
    for open in files {
        guards.push_within_capacity(RegularFile::of(open).lock_invalidate_under(&nest))?;
    }
    check_sections(files, &guards)?;
    // An atomic file that has not been changed since its last commit has no section.
    guards.retain(|file| file.is_in_section());
    for file in &guards {
        trees.push_within_capacity(Locked::under(file.inode, &nest))?;
    }

    let with_section = files
        .iter()
        .filter(|open| RegularFile::of(open).is_in_section());
    for (open, later) in with_section.zip((0..guards.len()).rev()) {
        let may_keep = RegularFile::of(open).has_section(|it| it.is_begun_here(open.data()));
        keepers.push_within_capacity(match later {
            0 => Keeper::of(open, may_keep).map(Keeper::after_others),
            _ => Keeper::of(open, may_keep).map(Keeper::before_others),
        })?;
    }
    if !guards.is_empty() {
        commit_together(&guards, &mut trees, &keepers)?;
    }
    for (file, tree) in guards.iter().zip(&mut trees) {
        file.finish_section(tree, Ending::Committed);
    }
    files.iter().try_for_each(|open| report(open))
}

/// Follows a commit, and gives any earlier error of the file.
fn report(open: &Open) -> Result {
    open.data().acknowledge(RegularFile::of(open).state());
    open.take_error()
}

/// Looks up the descriptors. Whatever their order, all callers lock by inode number.
fn in_lock_order(
    count: usize,
    mut next_file: impl FnMut() -> Result<Descriptor<Amfs>>,
) -> Result<KVec<Descriptor<Amfs>>> {
    let mut files = KVec::<Descriptor<Amfs>>::with_capacity(count, GFP_KERNEL)?;
    let mut has_twins = false;
    for _ in 0..count {
        let open = next_file()?;
        // The library's sort has a way to panic that objtool does not know.
        let place = files.binary_search_by_key(&open.inode().number(), |it| it.inode().number());
        match place {
            Ok(_) => has_twins = true,
            Err(index) => files.insert_within_capacity(index, open)?,
        }
    }
    (!has_twins).then_some(files).ok_or(EINVAL)
}

/// Fails unless each description owns a section that has lost nothing.
fn check_sections(files: &[Descriptor<Amfs>], guards: &[InvalidateGuard<'_>]) -> Result {
    let mut has_lost_changes = false;
    for (open, file) in files.iter().zip(guards) {
        file.drop_expired_section(open.data(), true);
        has_lost_changes |= file.take_loss(open.data(), true);
    }
    if has_lost_changes {
        return Err(EIO);
    }
    (files.iter().zip(guards)).try_for_each(|(open, file)| check_section(open, file))
}

/// Fails unless `open` may commit the file's section. An atomic file that needs none is written back.
fn check_section(open: &Open, file: &InvalidateGuard<'_>) -> Result {
    if file.is_unchanged_for(open.data()) {
        return file.write_back(ALL_PAGES);
    }
    if !file.is_in_section() {
        return Err(EINVAL);
    }
    let may_commit = file.has_section(|section| section.may_commit(open.data()));
    may_commit.then_some(()).ok_or(EBUSY)
}
