// SPDX-License-Identifier: GPL-2.0

//! Who owns a write section, and what ends it. `Documentation/sections.md` has the contract.

use super::{
    regular::{Quiet, Regular, ALL_PAGES},
    Operations,
};
use crate::{error::errno, inode::InodeExt, media::Counter};
use amfs_core::Page;
use amfs_vfs::{
    file_attributes::Flags,
    file_operations::OpenFile,
    task::{NoFsReclaim, Process},
};
use kernel::{
    prelude::*,
    sync::{
        atomic::{Atomic, Relaxed},
        Arc,
    },
};

type Open = OpenFile<Operations>;

/// What an open file description knows about write sections.
pub(crate) struct Description {
    /// Whether it owns the file's section or is among its guests.
    takes_part: Atomic<bool>,
    /// Whether an abort has discarded its changes since its last `fsync`.
    has_lost_changes: Atomic<bool>,
    /// Whether it is counted among the file's writers.
    pub(super) is_writer: Atomic<bool>,
    /// Whether an ACL lets it do no more than append.
    is_append_only: bool,
}

impl Description {
    pub(super) fn new(is_append_only: bool) -> Result<Arc<Self>> {
        let description = Self {
            takes_part: Atomic::new(false),
            has_lost_changes: Atomic::new(false),
            is_writer: Atomic::new(false),
            is_append_only,
        };
        Ok(Arc::new(description, GFP_KERNEL_ACCOUNT)?)
    }

    /// Fails unless it may change what the file holds already.
    pub(super) fn check_may_rewrite(&self) -> Result {
        (!self.is_append_only).then_some(()).ok_or(EPERM)
    }
}

/// An open write section.
pub(super) struct Section {
    owner: Arc<Description>,
    beginner: Process,
    /// Whether each commit and each `fabort` opens the next section.
    repeats: bool,
    /// The other open descriptions that have changed the file in it.
    guests: KVVec<Arc<Description>>,
}

/// How a section ends.
#[derive(Clone, Copy, PartialEq)]
enum Ending {
    Committed,
    /// By `fabort`.
    Aborted,
    /// By an abort that its owner did not ask for.
    Abandoned,
}

impl Regular<'_> {
    fn has_section(self, test: impl FnOnce(&Section) -> bool) -> bool {
        self.state().section.lock().as_ref().is_some_and(test)
    }

    fn is_owned_by(self, description: &Arc<Description>) -> bool {
        description.takes_part.load(Relaxed)
            && self.has_section(|section| Arc::ptr_eq(&section.owner, description))
    }
}

/// Whether the file has a section that belongs to another description.
pub(super) fn is_foreign(file: Regular<'_>, description: &Arc<Description>) -> bool {
    file.has_section(|section| !Arc::ptr_eq(&section.owner, description))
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

pub(super) fn begin(open: &Open, repeats: bool) -> Result {
    if !open.is_writable() {
        return Err(EBADF);
    }
    open.data().check_may_rewrite()?;
    let _thawed = open.want_write()?;
    let _no_writes = open.inode().rwsem().write();
    let file = Regular::of(open).quiet();
    if file.has_section(|_| true) {
        return Err(EBUSY);
    }
    // An abort would take back what others have appended.
    if file.0.read().attributes().flags & (Flags::APPEND | Flags::IMMUTABLE) != 0 {
        return Err(EPERM);
    }
    file.write_back(ALL_PAGES)?;
    file.core()
        .begin_section(&mut file.0.lock())
        .map_err(errno)?;
    let owner = open.data().clone();
    owner.takes_part.store(true, Relaxed);
    let section = Section {
        owner,
        beginner: Process::current(),
        repeats,
        guests: KVVec::new(),
    };
    *file.state().section.lock() = Some(section);
    Ok(())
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
        true if file.is_owned_by(description) => {
            let mut tree = file.0.lock();
            file.commit(&mut tree)
                .map(|()| file.end(&mut tree, Ending::Committed))
        }
        true => file.write_back(ALL_PAGES),
        false => Ok(()),
    };
    outcome.and(open.take_error())
}

pub(super) fn abort(open: &Open) -> Result {
    let file = Regular::of(open);
    abort_if(file, Ending::Aborted, || file.is_owned_by(open.data())).unwrap_or(Err(EINVAL))
}

/// Any descriptor of the file will do: closing the first drops the process's record locks.
pub(super) fn abort_if_beginner_exits(open: &Open) {
    let file = Regular::of(open);
    abort_if(file, Ending::Abandoned, || {
        file.has_section(|section| section.beginner.is_exiting_now())
    });
}

/// A description is going away.
pub(super) fn release(open: &Open) {
    let (file, description) = (Regular::of(open), open.data());
    if !description.takes_part.load(Relaxed) {
        return;
    }
    abort_if(file, Ending::Abandoned, || file.is_owned_by(description));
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
    let changed = condition().then(|| file.0.read().section())??;
    let (bytes, old_size) = (changed.start.start()..changed.end.start(), file.0.size());
    let outcome = file.change(&bytes, 0, |tree, now| {
        let outcome = file.core().abort_section(tree, now);
        file.end(tree, ending);
        outcome
    });
    file.discard(bytes);
    // A debugger can dirty a folio with no fault, and so without the core's knowledge.
    for page in file
        .mapping()
        .dirty(ALL_PAGES)
        .map(|folio| Page(folio.index()))
    {
        file.discard(page.start()..(page + 1).start());
    }
    if file.0.size() < old_size {
        file.mapping()
            .unmap_with_copies(Page::after(file.0.size()).0..u64::MAX);
    }
    Some(outcome.map_err(errno))
}

impl Quiet<'_> {
    /// Follows a commit or an abort: closes the section, or leaves it open for the next.
    ///
    /// The tree must have stayed locked since, or a new mtime could join a section that is over.
    fn end(&self, tree: &mut amfs_core::Inode, ending: Ending) {
        let is_commit = ending == Ending::Committed;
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
            section
                .guests
                .drain_all()
                .for_each(|guest| leave(&guest, !is_commit));
        }
        let closed = slot.take_if(|section| !section.repeats || ending == Ending::Abandoned);
        drop(slot);
        if let Some(section) = closed {
            leave(&section.owner, ending == Ending::Abandoned);
            self.core().end_section(tree);
        }
    }
}
