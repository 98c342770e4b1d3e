// SPDX-License-Identifier: GPL-2.0

//! Who owns a write section, and what ends it. `Documentation/sections.md` has the contract.

use super::{
    description::Description,
    regular::{Quiet, Regular, ALL_PAGES},
    Operations,
};
use crate::{error::errno, inode::InodeExt, media::Counter};
use amfs_core::Page;
use amfs_vfs::{
    file_attributes::Flags,
    file_operations::OpenFile,
    task::{NoFsReclaim, Process},
    time,
};
use kernel::{
    prelude::*,
    sync::{atomic::Relaxed, Arc},
};

pub(super) type Open = OpenFile<Operations>;

/// An open write section.
pub(super) struct Section {
    pub(super) owner: Owner,
    /// The uptime at which it began, or last repeated.
    pub(super) since: u64,
    /// The other open descriptions that have changed the file in it.
    guests: KVVec<Arc<Description>>,
}

/// Who may commit a section, and abort it.
pub(super) enum Owner {
    /// The description that began it.
    Description {
        description: Arc<Description>,
        beginner: Process,
        style: Style,
    },
    /// Each writer of an atomic file. The section repeats until the last of them goes.
    File {
        /// Whether a writer has left its work half done since the last commit or abort.
        is_torn: bool,
    },
}

/// How a description began its section.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Style {
    Once,
    /// Each commit and each `fabort` opens the next section.
    Repeating,
    /// As on F2FS: an ioctl commits it, and `fsync` does not.
    Batch,
}

/// How a section ends.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Ending {
    Committed,
    /// By the commit at the last release of an atomic file.
    Released,
    /// By `fabort`.
    Aborted,
    /// By an abort that its owner did not ask for.
    Abandoned,
}

impl Section {
    /// How it began, if `opener` began it.
    fn style_for(&self, opener: &Arc<Description>) -> Option<Style> {
        match &self.owner {
            Owner::Description {
                description, style, ..
            } => Arc::ptr_eq(description, opener).then_some(*style),
            Owner::File { .. } => None,
        }
    }

    fn is_owned_by(&self, description: &Arc<Description>) -> bool {
        match self.owner {
            Owner::Description { .. } => self.style_for(description).is_some(),
            Owner::File { .. } => {
                description.is_writer.load(Relaxed) && description.check_may_rewrite().is_ok()
            }
        }
    }

    fn repeats(&self) -> bool {
        matches!(
            self.owner,
            Owner::File { .. }
                | Owner::Description {
                    style: Style::Repeating,
                    ..
                }
        )
    }
}

impl Regular<'_> {
    pub(super) fn has_section(self, test: impl FnOnce(&Section) -> bool) -> bool {
        self.state().section.lock().as_ref().is_some_and(test)
    }

    pub(super) fn is_owned_by(self, description: &Arc<Description>) -> bool {
        self.has_section(|section| section.is_owned_by(description))
    }

    pub(super) fn is_batch_of(self, description: &Arc<Description>) -> bool {
        description.takes_part.load(Relaxed)
            && self.has_section(|section| section.style_for(description) == Some(Style::Batch))
    }
}

/// Whether the file has a section that belongs to another description.
pub(super) fn is_foreign(file: Regular<'_>, description: &Arc<Description>) -> bool {
    file.has_section(|section| !section.is_owned_by(description))
}

/// Notes that `writer` is about to change the file. The caller holds `invalidate_lock`.
pub(super) fn join(file: Regular<'_>, writer: &Arc<Description>) -> Result {
    if writer.takes_part.load(Relaxed) {
        return Ok(());
    }
    if let Some(section) = &mut *file.state().section.lock() {
        // Two faults may have come here together.
        if !writer.takes_part.load(Relaxed) {
            let _no_reclaim = NoFsReclaim::enter();
            section.guests.push(writer.clone(), GFP_KERNEL_ACCOUNT)?;
            writer.takes_part.store(true, Relaxed);
        }
    }
    Ok(())
}

pub(super) fn begin(open: &Open, style: Style) -> Result {
    if !open.is_writable() {
        return Err(EBADF);
    }
    open.data().check_may_rewrite()?;
    let _thawed = open.want_write()?;
    let _no_writes = open.inode().rwsem().write();
    let file = Regular::of(open).quiet();
    if file.has_section(|_| true) || file.is_atomic() {
        return Err(EBUSY);
    }
    // An abort would take back what others have appended.
    if file.flags() & (Flags::APPEND | Flags::IMMUTABLE) != 0 {
        return Err(EPERM);
    }
    file.open_section(Owner::Description {
        description: open.data().clone(),
        beginner: Process::current(),
        style,
    })
}

/// Lets `set_flags` make a file immutable or append-only, once no mapping can change it unseen.
///
/// As in [`begin`], such a file cannot have a section. The caller holds `i_rwsem`.
pub(crate) fn protect(inode: &crate::Inode, set_flags: impl FnOnce() -> Result) -> Result {
    let file = Regular(inode).quiet();
    if file.has_section(|_| true) {
        return Err(EBUSY);
    }
    file.write_back(ALL_PAGES)?;
    set_flags()
}

pub(super) fn fsync(open: &Open) -> Result {
    if Regular::of(open).is_batch_of(open.data()) {
        return open.inode().volume().check_alive();
    }
    commit_or_flush(open)
}

/// Commits the section that `open` owns, or makes a file that has none durable.
pub(super) fn commit_or_flush(open: &Open) -> Result {
    let (file, description) = (Regular::of(open), open.data());
    file.0.volume().check_alive()?;
    // With nothing to write, this must not wait for a frozen volume.
    let has_work = file.is_owned_by(description) || file.mapping().has_dirty();
    let _thawed = has_work.then(|| file.0.super_block().start_internal());
    // Even then it waits for a writeback that has cleaned its folios and not yet committed them.
    let file = file.quiet();
    if description.has_lost_changes.xchg(false, Relaxed) {
        return Err(EIO);
    }
    if is_foreign(*file, description) {
        return if open.is_writable() {
            Err(EBUSY)
        } else {
            Ok(())
        };
    }
    let outcome = match has_work {
        true if file.is_owned_by(description) => file.commit_section(Ending::Committed),
        true => file.write_back(ALL_PAGES),
        false => Ok(()),
    };
    outcome.and(open.take_error())
}

pub(super) fn abort(open: &Open) -> Result {
    let file = Regular::of(open);
    let description = open.data();
    let had_lost_changes = description.has_lost_changes.load(Relaxed);
    let outcome = abort_if(file, Ending::Aborted, || file.is_owned_by(description));
    if outcome.is_some() && !had_lost_changes {
        // The writer of an atomic file is among the guests, but has asked for this.
        description.has_lost_changes.store(false, Relaxed);
    }
    outcome.unwrap_or(Err(EINVAL))
}

/// Any descriptor of the file will do: closing the first drops the process's record locks.
pub(super) fn abort_if_beginner_exits(open: &Open) {
    let file = Regular::of(open);
    abort_if(file, Ending::Abandoned, || {
        file.has_section(|section| {
            matches!(&section.owner, Owner::Description { beginner, .. } if beginner.is_exiting_now())
        })
    });
}

/// A description is going away.
pub(super) fn release(open: &Open) {
    let (file, description) = (Regular::of(open), open.data());
    if !description.takes_part.load(Relaxed) {
        return;
    }
    abort_if(file, Ending::Abandoned, || {
        file.has_section(|section| section.style_for(description).is_some())
    });
    if let Some(section) = &mut *file.state().section.lock() {
        section
            .guests
            .retain(|guest| !Arc::ptr_eq(guest, description));
    }
}

/// Discards the section if `condition` holds. An error is only that the new ctime is not durable.
fn abort_if(file: Regular<'_>, ending: Ending, condition: impl Fn() -> bool) -> Option<Result> {
    let _thawed = condition().then(|| file.0.super_block().start_internal())?;
    let file = file.quiet();
    condition().then(|| file.abort_section(ending))
}

impl Quiet<'_> {
    /// Makes earlier changes durable, and opens a section in a file that has none.
    pub(super) fn open_section(&self, owner: Owner) -> Result {
        self.write_back(ALL_PAGES)?;
        self.state().has_lost_folio.store(false, Relaxed);
        self.core()
            .begin_section(&mut self.0.lock())
            .map_err(errno)?;
        if let Owner::Description { description, .. } = &owner {
            description.takes_part.store(true, Relaxed);
        }
        *self.state().section.lock() = Some(Section {
            owner,
            since: time::uptime(),
            guests: KVVec::new(),
        });
        Ok(())
    }

    pub(super) fn commit_section(&self, ending: Ending) -> Result {
        let mut tree = self.0.lock();
        self.commit(&mut tree)?;
        self.end(&mut tree, ending);
        Ok(())
    }

    /// An error is only that the new ctime is not durable.
    pub(super) fn abort_section(&self, ending: Ending) -> Result {
        let changed = self.0.read().section().ok_or(EINVAL)?;
        let (bytes, old_size) = (changed.start.start()..changed.end.start(), self.0.size());
        let outcome = self.change(&bytes, 0, |tree, now| {
            let outcome = self.core().abort_section(tree, now);
            self.end(tree, ending);
            outcome
        });
        self.discard(bytes);
        // A debugger can dirty a folio with no fault, and so without the core's knowledge.
        for page in self
            .mapping()
            .dirty(ALL_PAGES)
            .map(|folio| Page(folio.index()))
        {
            self.discard(page.start()..(page + 1).start());
        }
        self.state().has_lost_folio.store(false, Relaxed);
        if self.0.size() < old_size {
            self.mapping()
                .unmap_with_copies(Page::after(self.0.size()).0..u64::MAX);
        }
        outcome.map_err(errno)
    }

    /// Follows a commit or an abort: closes the section, or leaves it open for the next.
    ///
    /// The tree must have stayed locked since, or a new mtime could join a section that is over.
    pub(super) fn end(&self, tree: &mut amfs_core::Inode, ending: Ending) {
        let is_commit = matches!(ending, Ending::Committed | Ending::Released);
        self.count(if is_commit {
            Counter::Commits
        } else {
            Counter::Aborts
        });
        let leave = |description: &Description, has_lost: bool| {
            description.takes_part.store(false, Relaxed);
            if has_lost {
                description.has_lost_changes.store(true, Relaxed);
            }
        };

        let mut slot = self.state().section.lock();
        if let Some(section) = &mut *slot {
            section.since = time::uptime();
            section
                .guests
                .drain_all()
                .for_each(|guest| leave(&guest, !is_commit));
            if let Owner::File { is_torn } = &mut section.owner {
                *is_torn = false;
            }
        }
        let is_final = matches!(ending, Ending::Released | Ending::Abandoned);
        let closed = slot.take_if(|section| is_final || !section.repeats());
        drop(slot);
        if let Some(section) = closed {
            if let Owner::Description { description, .. } = &section.owner {
                leave(description, ending == Ending::Abandoned);
            }
            self.core().end_section(tree);
        }
    }
}
