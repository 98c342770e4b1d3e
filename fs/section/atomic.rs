// SPDX-License-Identifier: GPL-2.0

//! The `atomic` attribute: which changes open a rewrite, and what names and locks do to one.

use crate::{
    cache::{RegularFile, ALL_PAGES},
    state::{Change, FileState, Section, Style},
    Inode, Open,
};
use amfs_core::format::FLAG_ATOMIC;
use amfs_vfs::{file_attributes::Flags, task};
use core::ops::Range;
use kernel::{prelude::*, sync::atomic::Relaxed};

impl RegularFile<'_> {
    /// An abort would take back what was appended to an append-only file, so that flag prevails.
    pub(crate) fn is_atomic(self) -> bool {
        self.flags() & (FLAG_ATOMIC | Flags::APPEND | Flags::IMMUTABLE) == FLAG_ATOMIC
    }

    /// Whether a change to an atomic file is to be all or nothing with those that follow it.
    ///
    /// Logs and databases count on each write outliving their process, so their changes are those
    /// of a plain file. A database is told by a record lock on any file of the volume, because it
    /// does not lock its journal. Emptying a file by `O_TRUNC` begins a rewrite in any program.
    pub(crate) fn is_rewrite(self, writer: &FileState, change: Change) -> bool {
        // The kernel writes a core dump for a process that has been killed already.
        if change == Change::Append || task::is_dumping_core() {
            return false;
        }
        if change == Change::Replace {
            return true;
        }
        let volume = self.inode.super_block();
        if !writer.is_database.load(Relaxed) && volume.is_locked_by_current(writer.is_backing) {
            writer.is_database.store(true, Relaxed);
        }
        !writer.is_database.load(Relaxed)
    }

    /// Whether it is atomic and has no rewrite, so that a commit or an abort by `writer` has nothing
    /// to do.
    pub(crate) fn is_unchanged_for(self, writer: &FileState) -> bool {
        self.is_atomic() && writer.is_full_writer() && !self.is_in_section()
    }
}

/// Lets `set_flags` put the attribute in force, for the mappings that the file has already too.
///
/// The caller holds `i_rwsem`, and keeps the volume thawed.
pub(crate) fn make_atomic(inode: &Inode, set_flags: impl FnOnce() -> Result) -> Result {
    let file = RegularFile::new(inode).lock_invalidate();
    // A store to a dirty page would not fault, and so would open no rewrite.
    file.write_back(ALL_PAGES)?;
    set_flags()
}

/// Precedes a link or a rename. A file is often given its real name while it is still open, and a
/// crash must not then leave it with its earlier content in the place of another.
///
/// If the new name `replaces` a file, this fails with `EIO` while a writer's work is incomplete or
/// has been taken back. The caller keeps the volume thawed.
pub(crate) fn commit_for_naming(inode: &Inode, replaces: bool) -> Result {
    let file = RegularFile::new(inode);
    if !file.has_writers() {
        return Ok(());
    }
    let mut is_whole = true;
    if file.has_section(Section::is_rewrite) {
        let file = file.lock_invalidate();
        file.abandon_if(Section::is_torn);
        is_whole = !file.has_section(|section| {
            let mut rewriters = section.changers.rewriters();
            rewriters.any(|changer| changer.description.check_complete().is_err())
        });
        if is_whole && file.has_section(Section::is_rewrite) {
            file.commit_section(None)?;
        }
    }
    if replaces && (!is_whole || file.state().refused.load(Relaxed) > 0) {
        return Err(EIO);
    }
    Ok(())
}

/// Precedes the removal of a name. A command that replaced a file by another would escape the
/// section that encloses it.
pub(crate) fn check_not_enclosed(inode: &Inode) -> Result {
    let file = RegularFile::new(inode);
    // Once the beginner is dead, its descendants have other parents and cannot be told apart.
    let encloses = |section: &Section| {
        section.owner.as_ref().is_some_and(|owner| {
            owner.encloses_current()
                || (owner.style == Style::Enclosing && owner.beginner.has_exited())
        })
    };
    if file.has_writers() && file.has_section(encloses) {
        return Err(EBUSY);
    }
    Ok(())
}

/// A process that takes a record lock is a database. So what it has written through `open` before
/// is committed, as its later changes will be, unless it is replacing the whole file.
pub(crate) fn taking_record_lock(open: &Open) {
    let (file, description) = (RegularFile::of(open), open.data());
    let is_own_edit = |section: &Section| {
        let mut rewriters = section.changers.rewriters();
        section.is_rewrite() && rewriters.all(|it| it.uses(description) && !it.has_replaced)
    };
    if !description.takes_part.load(Relaxed) || !file.has_section(is_own_edit) {
        return;
    }
    let _thawed = file.inode.super_block().start_intwrite();
    let file = file.lock_invalidate();
    file.abandon_if(Section::is_torn);
    if file.has_section(is_own_edit) && description.check_complete().is_ok() {
        // If this fails, the rewrite goes on, and its `fsync` or `close` meets the error again.
        _ = file.commit_section(None);
    }
}

/// Makes a child's first store to each of `pages` fault, so that the section learns of the child.
/// It would otherwise inherit the writable entries of the dirty and the kept pages.
pub(crate) fn forking(file: RegularFile<'_>, pages: Range<u64>) {
    if file.mapping().has_dirty() {
        for folio in file.mapping().dirty(pages) {
            file.mapping().unmap(folio.index()..folio.index() + 1);
        }
    }
}
