// SPDX-License-Identifier: GPL-2.0

//! Files with the `atomic` attribute, which have a write section while they have writers.

use super::{
    description::Description,
    regular::{Quiet, Regular},
    section::{Ending, Open, Owner},
};
use crate::{inode::InodeExt, Inode};
use amfs_core::format::FLAG_ATOMIC;
use amfs_vfs::{file_attributes::Flags, task};
use kernel::{prelude::*, sync::atomic::Relaxed};

impl Regular<'_> {
    /// An abort would take back what was appended to an append-only file, so that flag prevails.
    pub(super) fn is_atomic(self) -> bool {
        self.flags() & (FLAG_ATOMIC | Flags::APPEND | Flags::IMMUTABLE) == FLAG_ATOMIC
    }

    /// Whether it has a section that belongs to all of its writers.
    pub(super) fn has_shared_section(self) -> bool {
        self.has_section(|section| matches!(section.owner, Owner::File { .. }))
    }

    fn is_torn(self) -> bool {
        self.has_section(|section| matches!(section.owner, Owner::File { is_torn: true }))
    }
}

impl Quiet<'_> {
    /// If there are dirty folios, the caller keeps the volume thawed.
    fn share_section(&self) -> Result {
        if !self.is_atomic() || !self.has_writers() || self.has_section(|_| true) {
            return Ok(());
        }
        self.open_section(Owner::File { is_torn: false })
    }
}

/// Follows each open for writing, before the VFS acts on `O_TRUNC`.
pub(super) fn enter(file: Regular<'_>, writer: &Description) -> Result {
    if !file.is_atomic() {
        return Ok(());
    }
    // One that may only append must neither commit half of another's work nor take it back.
    writer.check_may_rewrite()?;
    let is_dirty = !file.has_shared_section() && file.mapping().has_dirty();
    let _thawed = is_dirty.then(|| file.0.super_block().start_internal());
    file.quiet().share_section()
}

/// Lets `set_flags` put the attribute in force, for the writers that the file has already too.
///
/// The caller holds `i_rwsem`, and keeps the volume thawed.
pub(crate) fn make_atomic(inode: &Inode, set_flags: impl FnOnce() -> Result) -> Result {
    let file = Regular(inode).quiet();
    if file.has_section(|_| true) && !file.has_shared_section() {
        return Err(EBUSY);
    }
    set_flags()?;
    file.share_section()
}

/// Precedes a link or a rename. A new file is often given its real name while it is still open, and
/// a crash must not then leave it empty in the place of another.
pub(crate) fn commit_if_new(inode: &Inode) -> Result {
    let file = Regular(inode);
    let is_wanted =
        || file.has_shared_section() && !file.is_torn() && inode.read().committed_size() == 0;
    if !is_wanted() {
        return Ok(());
    }
    let file = file.quiet();
    is_wanted()
        .then(|| file.commit_section(Ending::Committed))
        .unwrap_or(Ok(()))
}

/// The current process lets go of `open`. Its work is half done if a signal is the cause, or if it
/// has gone on after an abort took its earlier changes.
pub(super) fn note_if_torn(open: &Open) {
    let writer = open.data();
    let has_gone_on = writer.has_lost_changes.load(Relaxed) && writer.takes_part.load(Relaxed);
    if !(task::is_dying_by_signal() || has_gone_on)
        || !open.is_writable()
        || writer.check_may_rewrite().is_err()
    {
        return;
    }
    if let Some(section) = &mut *Regular::of(open).state().section.lock() {
        if let Owner::File { is_torn } = &mut section.owner {
            *is_torn = true;
        }
    }
}

/// Ends the shared section after `last`, its last writer, unless another has come since.
pub(super) fn leave(file: Regular<'_>, last: &Description) {
    let is_over = || !file.has_writers() && file.has_shared_section();
    if !is_over() {
        return;
    }
    // With nothing to write, this must not wait for a frozen volume.
    let quiet = file.quiet();
    if is_over() && !file.mapping().has_dirty() {
        let mut tree = file.0.lock();
        if !tree.has_changes() {
            return quiet.end(&mut tree, Ending::Released);
        }
    }
    drop(quiet);

    let _thawed = file.0.super_block().start_internal();
    let file = file.quiet();
    if is_over() && (file.is_torn() || file.commit_section(Ending::Released).is_err()) {
        last.has_failed_to_close.store(true, Relaxed);
        // The only error is that the new ctime is not durable.
        let _ = file.abort_section(Ending::Abandoned);
    }
}
