// SPDX-License-Identifier: GPL-2.0

//! What closing a descriptor and releasing a description do to a section.
//!
//! Each of these runs before the locks that go with it are dropped, so that whoever waits for those
//! finds a committed state.

use crate::{
    cache::{RegularFile, ALL_PAGES},
    state::{Ending, FileState, Owner, Role, Section, Style},
    File, Open,
};
use kernel::{
    prelude::*,
    sync::{atomic::Relaxed, Arc},
};

/// Whether the current process began the section and ends it by its exit. A repeating section in
/// which the beginner has nothing to lose goes on for its children, as after `daemon`.
fn ends_with_current_process(owner: &Owner) -> bool {
    let goes_on = match owner.style {
        Style::Once | Style::Batch => false,
        Style::Repeating => !owner.has_beginner_changed && !owner.beginner.was_killed(),
        Style::Enclosing => true,
    };
    !goes_on && owner.beginner.is_current() && owner.beginner.has_exited()
}

/// A descriptor is being closed. Any descriptor of the file counts for the beginner's exit, since
/// closing the first drops the process's record locks.
#[inline(never)]
pub(crate) fn flush(open: &File) -> Result {
    let file = RegularFile::of(open);
    let participant = open.data().filter(|it| it.takes_part.load(Relaxed));
    if let Some(description) = participant {
        if let Some(section) = &mut *file.state().section.lock() {
            section.changers.note_close(description);
            description.last_change.store(0, Relaxed);
        }
    }
    // What the exit of the beginner does depends on whether it has stored to a kept page.
    let is_leaving = |owner: &Owner| owner.beginner.is_current() && owner.beginner.has_exited();
    if file.has_section(|section| section.owner.as_ref().is_some_and(is_leaving)) {
        file.lock_invalidate().release_kept_pages(ALL_PAGES);
    }
    file.abort_if(Ending::Abandoned, |section| {
        section
            .owner
            .as_ref()
            .is_some_and(ends_with_current_process)
            || (participant.is_some() && section.is_torn())
    });
    open.data().map_or(Ok(()), |it| it.check_complete())
}

/// A close is about to drop locks on the file. If they were taken for the section, it ends.
pub(crate) fn dropping_locks(open: &File) {
    RegularFile::of(open).abort_if(Ending::Abandoned, |section| match &section.owner {
        None => false,
        Some(owner) if owner.style == Style::Enclosing => false,
        // `flush` has decided what the beginner's exit does.
        Some(owner) if owner.beginner.is_current() => !owner.beginner.has_exited(),
        // While the beginner goes on, a child that uses the owner may finish its part and exit.
        Some(owner) => section.changers.of_current().any(|changer| {
            changer.role == Role::Member
                && (owner.beginner.has_exited() || changer.process.was_killed())
        }),
    });
}

/// A description is going away. This may be called more than once.
pub(crate) fn release(open: &Open) {
    let (file, description) = (RegularFile::of(open), open.data());
    if description.stores.has_kept_pages() && file.mapping().has_dirty() {
        file.lock_invalidate().release_kept_pages(ALL_PAGES);
    }
    if description.takes_part.load(Relaxed) {
        file.abort_if(Ending::Abandoned, |section| {
            section.owned_by(description).is_some()
        });
        if file.has_section(|section| section.changers.is_rewriting(description)) {
            finish_rewrite(file, description);
        } else {
            depart(file, description);
        }
    }
    // A guest has lost its changes and was never told, unless it looked at the result of `close`.
    if description.take_lost_changes() && !description.is_refused() {
        file.state().has_lost_orphans.store(true, Relaxed);
    }
    description.accept_changes(file.state());
}

/// Commits the rewrite of an atomic file if `rewriter` was the last at work on it. If its own work
/// is not whole, the old content stays.
fn finish_rewrite(file: RegularFile<'_>, rewriter: &Arc<FileState>) {
    let _thawed = file.inode.super_block().start_intwrite();
    let file = file.lock_invalidate();
    let is_rewriting = |section: &Section| section.changers.is_rewriting(rewriter);
    let is_last = |section: &Section| section.changers.is_only_rewriter(rewriter);
    if let Err(error) = rewriter.check_complete() {
        // The abort would hide a mere shortfall behind `EIO`.
        rewriter.set_failure(error);
        file.abandon_if(is_rewriting);
    }
    file.abandon_if(Section::is_torn);
    if !file.has_section(is_last) {
        return depart(*file, rewriter);
    }
    if let Err(error) = file.commit_section(None) {
        rewriter.set_failure(error);
        file.abandon_if(|_| true);
    }
}

/// Takes `description` out of a section that goes on, and leaves its changes there.
fn depart(file: RegularFile<'_>, description: &Arc<FileState>) {
    let mut slot = file.state().section.lock();
    let Some(section) = &mut *slot else { return };
    let owner = section.owner.as_ref();
    for changer in section.changers.through(description) {
        let is_beginner = owner.is_some_and(|owner| owner.beginner == changer.process);
        if changer.role != Role::Member && !is_beginner {
            // Without memory, only `syncfs` fails to learn of them. A release cannot fail.
            _ = section.stranded.add_orphans(file, changer.session);
        }
    }
    section.changers.remove(description);
    description.leave();
}
