// SPDX-License-Identifier: GPL-2.0

//! A write section, and who owns it. `Documentation/sections.md` has the contract.

use super::{
    changers::{Changers, Role},
    file::FileState,
    stranded::Stranded,
};
use amfs_vfs::{task::Process, uapi};
use kernel::sync::{atomic::Relaxed, Arc};

/// An open write section.
pub(crate) struct Section {
    /// The description that began it. The section of an atomic file has none: it is a *rewrite*,
    /// which the first change opens and the next commit or abort closes.
    pub(crate) owner: Option<Owner>,
    /// The uptime at which it began, or last repeated.
    pub(crate) since: u64,
    /// Who has changed the file in it, but for the beginner through the owner.
    pub(crate) changers: Changers,
    pub(crate) stranded: Stranded,
}

/// The description that began a section, and that commits or aborts it.
pub(crate) struct Owner {
    pub(crate) description: Arc<FileState>,
    pub(crate) beginner: Process,
    pub(crate) style: Style,
    /// Whether the beginner has changed the file through it since the last commit or abort.
    pub(crate) has_beginner_changed: bool,
    /// Whether another process has ever changed the file through it, as a daemon does.
    pub(crate) is_inherited: bool,
}

/// How a description began its section.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Style {
    Once,
    /// Each commit and each `fabort` opens the next section.
    Repeating,
    /// As on F2FS: an ioctl commits it, and `fsync` does not.
    Batch,
    /// As a batch, and the beginner's descendants do the work. It outlasts the beginner, so that
    /// they cannot publish half of that work if the beginner dies.
    Enclosing,
}

impl Style {
    /// Whether the owner's `fsync` leaves the commit to an ioctl.
    pub(crate) fn defers_fsync(self) -> bool {
        matches!(self, Self::Batch | Self::Enclosing)
    }
}

/// How a section ends.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Ending {
    Committed,
    /// By `fabort`.
    Aborted,
    /// By an abort that nobody asked for.
    Abandoned,
}

impl Owner {
    pub(crate) fn new(description: &Arc<FileState>, style: Style) -> Self {
        description.takes_part.store(true, Relaxed);
        description.has_changed.store(true, Relaxed);
        if style.defers_fsync() {
            description.may_defer_fsync.store(true, Relaxed);
        }
        Self {
            description: description.clone(),
            beginner: Process::current(),
            style,
            has_beginner_changed: false,
            is_inherited: false,
        }
    }

    /// Whether the beginner may have changed the file since the last commit or abort.
    fn may_have_changed(&self) -> bool {
        self.has_beginner_changed || self.description.stores.has_kept_pages()
    }

    pub(crate) fn is(&self, description: &Arc<FileState>) -> bool {
        Arc::ptr_eq(&self.description, description)
    }

    /// Whether the current process knows of the section, because it began it or is enclosed by it.
    pub(crate) fn is_known_to_current(&self) -> bool {
        self.beginner.is_current() || self.encloses_current()
    }

    pub(crate) fn encloses_current(&self) -> bool {
        self.style == Style::Enclosing && self.beginner.is_current_or_ancestor()
    }
}

impl Section {
    /// One of `AMFS_SECTION_*`.
    pub(crate) fn kind(&self) -> u32 {
        match self.owner.as_ref().map(|owner| owner.style) {
            Some(Style::Once) => uapi::AMFS_SECTION_ONCE,
            Some(Style::Repeating) => uapi::AMFS_SECTION_REPEATING,
            Some(Style::Batch) => uapi::AMFS_SECTION_BATCH,
            Some(Style::Enclosing) => uapi::AMFS_SECTION_ENCLOSING,
            None => uapi::AMFS_SECTION_ATOMIC,
        }
    }

    /// The owner, if that is `description`.
    pub(crate) fn owned_by(&self, description: &Arc<FileState>) -> Option<&Owner> {
        self.owner.as_ref().filter(|owner| owner.is(description))
    }

    /// Whether the current process has begun it through `description`, and does the work itself.
    pub(crate) fn is_begun_here(&self, description: &Arc<FileState>) -> bool {
        let owner = self.owned_by(description);
        owner.is_some_and(|owner| owner.style != Style::Enclosing && owner.beginner.is_current())
    }

    pub(crate) fn is_rewrite(&self) -> bool {
        self.owner.is_none()
    }

    /// Whether `description` may abort it.
    pub(crate) fn answers_to(&self, description: &Arc<FileState>) -> bool {
        match &self.owner {
            Some(owner) => owner.is(description),
            None => description.is_full_writer(),
        }
    }

    /// Whether the current process may commit it through `description`.
    pub(crate) fn may_commit(&self, description: &Arc<FileState>) -> bool {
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
    pub(crate) fn is_torn(&self) -> bool {
        let mut interrupted = self.changers.interrupted();
        match &self.owner {
            None => interrupted.any(|changer| changer.role == Role::Rewriter),
            Some(owner) if owner.style == Style::Enclosing => false,
            Some(owner) if !owner.beginner.has_exited() => false,
            Some(owner) if owner.may_have_changed() && owner.beginner.was_killed() => true,
            Some(_) => interrupted.any(|changer| changer.role == Role::Member),
        }
    }

    /// Whether it must be aborted before `description` uses the file. Besides a torn section, that
    /// is a repeating one which no child of its dead beginner has used, once it is in a writer's way.
    pub(crate) fn has_expired(&self, description: &Arc<FileState>) -> bool {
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
