// SPDX-License-Identifier: GPL-2.0

//! A write section: who owns it, and how it is opened, committed and aborted.
//! `Documentation/sections.md` has the contract.

use super::{
    changers::{Changers, Role},
    description::{Description, Refusal},
    regular::{Quiet, Regular, ALL_PAGES},
    stranded::Stranded,
    Operations,
};
use crate::{error::errno, inode::InodeExt, media::Counter};
use amfs_core::Page;
use amfs_vfs::{file_operations::OpenFile, task::Process, time};
use kernel::{
    prelude::*,
    sync::{atomic::Relaxed, Arc},
};

pub(super) type Open = OpenFile<Operations>;

/// An open write section.
pub(super) struct Section {
    /// The description that began it. The section of an atomic file has none: it is a *rewrite*,
    /// which the first change opens and the next commit or abort closes.
    pub(super) owner: Option<Owner>,
    /// The uptime at which it began, or last repeated.
    pub(super) since: u64,
    /// Who has changed the file in it, but for the beginner through the owner.
    pub(super) changers: Changers,
    pub(super) stranded: Stranded,
}

/// The description that began a section, and that commits or aborts it.
pub(super) struct Owner {
    pub(super) description: Arc<Description>,
    pub(super) beginner: Process,
    pub(super) style: Style,
    /// Whether the beginner has changed the file through it since the last commit or abort.
    pub(super) has_beginner_changed: bool,
    /// Whether another process has ever changed the file through it, as a daemon does.
    pub(super) is_inherited: bool,
}

/// How a description began its section.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Style {
    Once,
    /// Each commit and each `fabort` opens the next section.
    Repeating,
    /// As on F2FS: an ioctl commits it, and `fsync` does not.
    Batch,
    /// As a batch, and the beginner's descendants do the work. It outlasts the beginner, so that
    /// they cannot publish half of that work if the beginner dies.
    Enclosing,
}

/// How a section ends.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Ending {
    Committed,
    /// By `fabort`.
    Aborted,
    /// By an abort that nobody asked for.
    Abandoned,
}

impl Owner {
    pub(super) fn new(description: &Arc<Description>, style: Style) -> Self {
        description.takes_part.store(true, Relaxed);
        description.has_changed.store(true, Relaxed);
        Self {
            description: description.clone(),
            beginner: Process::current(),
            style,
            has_beginner_changed: false,
            is_inherited: false,
        }
    }

    pub(super) fn is(&self, description: &Arc<Description>) -> bool {
        Arc::ptr_eq(&self.description, description)
    }

    /// Whether the current process knows of the section, because it began it or is enclosed by it.
    pub(super) fn is_known_to_current(&self) -> bool {
        self.beginner.is_current() || self.encloses_current()
    }

    pub(super) fn encloses_current(&self) -> bool {
        self.style == Style::Enclosing && self.beginner.is_current_or_ancestor()
    }
}

impl Section {
    /// The owner, if that is `description`.
    pub(super) fn owned_by(&self, description: &Arc<Description>) -> Option<&Owner> {
        self.owner.as_ref().filter(|owner| owner.is(description))
    }

    pub(super) fn is_rewrite(&self) -> bool {
        self.owner.is_none()
    }

    /// Whether `description` may abort it.
    pub(super) fn answers_to(&self, description: &Arc<Description>) -> bool {
        match &self.owner {
            Some(owner) => owner.is(description),
            None => description.is_full_writer(),
        }
    }

    /// Whether the current process may commit it through `description`.
    pub(super) fn may_commit(&self, description: &Arc<Description>) -> bool {
        if let Some(owner) = &self.owner {
            return owner.is(description);
        }
        // A program may call `fsync` on a read-only descriptor of a file that it is writing.
        let mut may = description.is_full_writer();
        for changer in self.changers.rewriters() {
            if changer.is_caller(description) {
                may = true;
            } else if changer.description.check_complete().is_err() {
                // Only the program that has met the error knows whether its work is whole.
                return false;
            }
        }
        may
    }

    /// Whether a signal has killed a process in the middle of its work. The death of a process
    /// that holds only a mapping calls no hook, so each commit asks this first.
    pub(super) fn is_torn(&self) -> bool {
        let mut interrupted = self.changers.iter().filter(|it| it.was_interrupted());
        match &self.owner {
            None => interrupted.any(|changer| changer.role == Role::Rewriter),
            Some(owner) if owner.style == Style::Enclosing => false,
            Some(owner) if !owner.beginner.has_exited() => false,
            Some(owner) if owner.has_beginner_changed && owner.beginner.was_killed() => true,
            Some(_) => interrupted.any(|changer| changer.role == Role::Member),
        }
    }

    /// Whether it must be aborted before `description` uses the file. Besides a torn section, that
    /// is a repeating one which no child of its dead beginner has used, once it is in a writer's way.
    pub(super) fn has_expired(&self, description: &Arc<Description>) -> bool {
        let is_vacant = |owner: &Owner| {
            owner.style == Style::Repeating
                && !owner.is(description)
                && description.is_writer.load(Relaxed)
                && !owner.is_inherited
                && owner.beginner.has_exited()
        };
        self.owner.as_ref().is_some_and(is_vacant) || self.is_torn()
    }
}

/// Follows a call through `open` that may have aborted a section, and tells the file's watchers that
/// the content has changed. An abort itself holds locks, and may have no description to name.
pub(super) fn announce_abort(open: &Open) {
    let has_aborted = &Regular::of(open).state().has_unannounced_abort;
    if has_aborted.load(Relaxed) && has_aborted.xchg(false, Relaxed) {
        open.notify_modified();
    }
}

impl Regular<'_> {
    pub(super) fn has_section(self, test: impl FnOnce(&Section) -> bool) -> bool {
        self.state().section.lock().as_ref().is_some_and(test)
    }

    /// Discards the section if `condition` holds, for a caller that holds no lock past `i_rwsem`.
    /// An error is only that the new ctime is not durable.
    pub(super) fn abort_if(
        self,
        ending: Ending,
        condition: impl Fn(&Section) -> bool,
    ) -> Option<Result> {
        if !self.has_section(&condition) {
            return None;
        }
        let _thawed = self.0.super_block().start_internal();
        let file = self.quiet();
        file.has_section(condition)
            .then(|| file.abort_section(ending))
    }
}

impl Quiet<'_> {
    /// Makes earlier changes durable, and opens a section in a file that has none.
    pub(super) fn open_section(
        &self,
        owner: impl FnOnce() -> Option<Owner>,
        changers: Changers,
    ) -> Result {
        self.write_back(ALL_PAGES)?;
        self.state().has_lost_folio.store(false, Relaxed);
        self.core()
            .begin_section(&mut self.0.lock())
            .map_err(errno)?;
        *self.state().section.lock() = Some(Section {
            owner: owner(),
            since: time::uptime(),
            changers,
            stranded: Stranded::default(),
        });
        Ok(())
    }

    pub(super) fn commit_section(&self) -> Result {
        let mut tree = self.0.lock();
        self.commit(&mut tree)?;
        self.end(&mut tree, Ending::Committed);
        Ok(())
    }

    /// Aborts the section unasked if `condition` holds. The caller keeps the volume thawed.
    pub(super) fn abandon_if(&self, condition: impl FnOnce(&Section) -> bool) {
        if self.has_section(condition) {
            // The only error is that the new ctime is not durable.
            _ = self.abort_section(Ending::Abandoned);
        }
    }

    /// An error is only that the new ctime is not durable.
    fn abort_section(&self, ending: Ending) -> Result {
        let changed = self.0.read().section().ok_or(EINVAL)?;
        let (bytes, old_size) = (changed.start.start()..changed.end.start(), self.0.size());
        let had_changes = !bytes.is_empty() || self.0.read().has_changes();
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
        if had_changes {
            self.state().has_unannounced_abort.store(true, Relaxed);
        }
        outcome.map_err(errno)
    }

    /// Follows a commit or an abort: closes the section, or leaves it open for the next.
    ///
    /// The tree must have stayed locked since, or a new mtime could join a section that is over.
    pub(super) fn end(&self, tree: &mut amfs_core::Inode, ending: Ending) {
        let mut slot = self.state().section.lock();
        let Some(section) = &mut *slot else { return };
        if ending == Ending::Committed {
            self.count(Counter::Commits);
        } else {
            self.count(Counter::Aborts);
            self.report_abort(section, ending);
        }
        section.stranded.clear(**self);
        for changer in section.changers.drain() {
            changer.description.leave();
        }
        if let Some(owner) = &mut section.owner {
            owner.description.leave();
            if owner.style == Style::Repeating && ending != Ending::Abandoned {
                owner.description.takes_part.store(true, Relaxed);
                owner.has_beginner_changed = false;
                section.since = time::uptime();
                return;
            }
        }
        *slot = None;
        drop(slot);
        self.core().end_section(tree);
    }

    /// Tells everybody who loses changes by the abort of `section`.
    fn report_abort(&self, section: &Section, ending: Ending) {
        for changer in section.changers.iter() {
            let description = &changer.description;
            if section.owned_by(description).is_none() {
                description.has_lost_changes.store(true, Relaxed);
                description.set_failure(EIO);
                if changer.role != Role::Guest {
                    description.refuse_changes(**self, Refusal::UntilReported);
                }
            }
        }
        section.stranded.report_loss(**self);
        match &section.owner {
            Some(owner) if ending == Ending::Abandoned => {
                let refusal = match owner.style {
                    Style::Repeating => Refusal::UntilBegin,
                    _ => Refusal::UntilReported,
                };
                owner.description.has_lost_changes.store(true, Relaxed);
                owner.description.refuse_changes(**self, refusal);
            }
            None if section.is_torn() => self.state().tears.add(1, Relaxed),
            _ => {}
        }
    }
}
