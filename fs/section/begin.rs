// SPDX-License-Identifier: GPL-2.0

//! `fbegin`, `fabort` and `AMFS_IOC_FEND`.

use crate::{
    cache::{InvalidateGuard, Keeper, RegularFile, ALL_PAGES},
    state::{Changers, Ending, Owner, Style},
    Inode, Open,
};
use amfs_vfs::file_attributes::Flags;
use kernel::{prelude::*, sync::atomic::Relaxed};

pub(crate) fn begin(open: &Open, style: Style) -> Result {
    let description = open.data();
    if !open.is_writable() {
        return Err(EBADF);
    }
    description.check_may_rewrite()?;
    open.verify_write()?;
    let _thawed = open.want_write()?;
    let _no_writes = open.inode().rwsem().write();
    let file = RegularFile::of(open).lock_invalidate();
    // An abort would take back what others have appended.
    if file.flags() & (Flags::APPEND | Flags::IMMUTABLE) != 0 {
        return Err(EPERM);
    }
    if file.is_in_section() && clear_the_way(&file, open, style)? {
        return Ok(());
    }
    let keeper = Keeper::of(open, style != Style::Enclosing);
    let owner = || Some(Owner::new(description, style));
    file.open_section(owner, Changers::default(), keeper.as_ref())?;
    description.acknowledge(file.state());
    description.accept_changes(file.state());
    description.take_tear(file.state());
    Ok(())
}

/// Deals with the section that a file has already, or fails with `EBUSY`. The caller's own rewrite
/// of an atomic file is committed, like any earlier change. Returns true if instead it has become
/// the caller's new section.
fn clear_the_way(file: &InvalidateGuard<'_>, open: &Open, style: Style) -> Result<bool> {
    let description = open.data();
    file.abandon_if(|section| section.has_expired(description));
    let mut slot = file.state().section.lock();
    let Some(section) = &mut *slot else {
        return Ok(false);
    };
    // In `amfs atomic run f -- command >f`, the shell has emptied the file for the command.
    let is_callers = section.changers.rewriters().all(|changer| match style {
        Style::Enclosing => changer.process.is_current_or_ancestor(),
        _ => changer.is_caller(description),
    });
    if !section.is_rewrite() || !is_callers {
        return Err(EBUSY);
    }
    if style == Style::Enclosing {
        section.changers.enclose_rewriters();
        section.owner = Some(Owner::new(description, style));
        return Ok(true);
    }
    drop(slot);
    file.commit_section(None).map(|()| false)
}

pub(crate) fn abort(open: &Open) -> Result {
    let (file, description) = (RegularFile::of(open), open.data());
    if open.is_writable() {
        open.verify_write()?;
    }
    let outcome = file
        .abort_if(Ending::Aborted, |section| section.answers_to(description))
        // An atomic file that nobody has changed is in its committed state already.
        .or_else(|| file.is_unchanged_for(description).then_some(Ok(())));
    if outcome.is_some() {
        // The caller is among those whose changes are gone, but has asked for that.
        description.has_lost_changes.store(false, Relaxed);
        description.take_tear(file.state());
    }
    description.acknowledge(file.state());
    outcome.unwrap_or(Err(EINVAL))
}

/// Ends the section that `open` owns, as its release would. Other processes may still share the
/// description, so its changes are refused from now on.
pub(crate) fn end(open: &Open) -> Result {
    if open.is_writable() {
        open.verify_write()?;
    }
    let outcome = RegularFile::of(open).abort_if(Ending::Abandoned, |section| {
        section.owned_by(open.data()).is_some()
    });
    outcome.unwrap_or(Err(EINVAL))
}

/// Lets `set_flags` make a file immutable or append-only, once no mapping can change it unseen.
///
/// As in [`begin`], such a file cannot have a section. The caller holds `i_rwsem`.
pub(crate) fn protect(inode: &Inode, set_flags: impl FnOnce() -> Result) -> Result {
    let file = RegularFile::new(inode).lock_invalidate();
    if file.is_in_section() {
        return Err(EBUSY);
    }
    file.write_back(ALL_PAGES)?;
    set_flags()
}
