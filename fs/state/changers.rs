// SPDX-License-Identifier: GPL-2.0

//! Records which processes have changed a file in its section, and through which descriptions.

use super::file::FileState;
use amfs_vfs::task::{self, NoFsReclaim, Process};
use kernel::{
    prelude::*,
    sync::{atomic::Relaxed, Arc},
};

/// The kinds of change that the `atomic` attribute tells apart.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Change {
    /// It leaves the existing content alone: a write with `O_APPEND`, or a preallocation.
    Append,
    /// Any other `write`, `ftruncate` or `fallocate`, or a store through a mapping.
    Edit,
    /// `O_TRUNC` empties the file.
    Replace,
}

/// What a process that has changed the file has to do with the section.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Role {
    /// It is rewriting an atomic file. The commit waits for it, and its death tears the section.
    Rewriter,
    /// It works for the process that began the section: it uses the owning description, or the
    /// section encloses it.
    Member,
    /// It may know nothing of the section, and so must never be told that its changes are durable.
    Guest,
}

/// A process that has changed the file through one description.
pub(crate) struct Changer {
    pub(crate) description: Arc<FileState>,
    pub(crate) process: Process,
    pub(crate) role: Role,
    /// The process's session, as `setsid` makes them.
    pub(crate) session: u32,
    pub(crate) has_replaced: bool,
    /// Whether the process has closed a descriptor of the description since its last change.
    has_closed: bool,
}

impl Changer {
    pub(crate) fn uses(&self, description: &Arc<FileState>) -> bool {
        Arc::ptr_eq(&self.description, description)
    }

    /// Whether it is the current process, or has used the same description.
    pub(crate) fn is_caller(&self, description: &Arc<FileState>) -> bool {
        self.uses(description) || self.process.is_current()
    }

    /// Whether a signal has killed the process before it was done with the file. A mapping outlives
    /// the descriptor, so with one the process is not done until the description is released.
    pub(crate) fn was_interrupted(&self) -> bool {
        (!self.has_closed || self.description.is_mapped.load(Relaxed)) && self.process.was_killed()
    }
}

#[derive(Default)]
pub(crate) struct Changers(KVVec<Changer>);

impl Changers {
    pub(crate) fn iter(&self) -> impl Iterator<Item = &Changer> {
        self.0.iter()
    }

    pub(crate) fn rewriters(&self) -> impl Iterator<Item = &Changer> {
        self.iter().filter(|changer| changer.role == Role::Rewriter)
    }

    pub(crate) fn is_rewriting(&self, description: &Arc<FileState>) -> bool {
        self.rewriters().any(|changer| changer.uses(description))
    }

    fn current(&mut self, description: &Arc<FileState>) -> Option<&mut Changer> {
        let mut changers = self.0.iter_mut();
        changers.find(|changer| changer.uses(description) && changer.process.is_current())
    }

    /// Records a change by the current process.
    pub(crate) fn add(&mut self, through: &Arc<FileState>, role: Role, change: Change) -> Result {
        if self.current(through).is_none() {
            let _no_reclaim = NoFsReclaim::enter();
            self.0.reserve(1, GFP_KERNEL_ACCOUNT)?;
            // A script may run any number of commands, which all inherit one description.
            self.0.retain(|old| {
                let matters =
                    old.role == Role::Rewriter && (old.has_replaced || old.was_interrupted());
                matters || !old.uses(through) || !old.process.is_reaped()
            });
            let new = Changer {
                description: through.clone(),
                process: Process::current(),
                role,
                session: task::session(),
                has_replaced: false,
                has_closed: false,
            };
            self.0.push_within_capacity(new)?;
        }
        if let Some(changer) = self.current(through) {
            changer.role = role;
            changer.has_replaced |= change == Change::Replace;
            changer.has_closed = false;
        }
        Ok(())
    }

    /// Records that the current process closes a descriptor. If its death does that, it still had
    /// the file open, whatever duplicates it has closed before.
    pub(crate) fn note_close(&mut self, description: &Arc<FileState>) {
        if let Some(changer) = self.current(description) {
            changer.has_closed = !changer.process.was_killed();
        }
    }

    /// Makes them all members, for a section that takes over the rewrite of an atomic file.
    pub(crate) fn enclose_rewriters(&mut self) {
        for changer in self.0.iter_mut() {
            if changer.role == Role::Rewriter {
                changer.role = Role::Member;
            }
        }
    }

    pub(crate) fn remove(&mut self, description: &Arc<FileState>) {
        self.0.retain(|changer| !changer.uses(description));
    }

    pub(crate) fn drain(&mut self) -> impl Iterator<Item = Changer> + '_ {
        self.0.drain_all()
    }
}
