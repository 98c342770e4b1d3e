// SPDX-License-Identifier: GPL-2.0

//! Records which processes have changed a file in its section, and through which descriptions.

use super::description::Description;
use amfs_vfs::task::{self, NoFsReclaim, Process};
use kernel::{
    prelude::*,
    sync::{atomic::Relaxed, Arc},
};

/// The kinds of change that the `atomic` attribute tells apart.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Change {
    /// It leaves the existing content alone: a write with `O_APPEND`, or a preallocation.
    Append,
    /// Any other `write`, `ftruncate` or `fallocate`, or a store through a mapping.
    Edit,
    /// `O_TRUNC` empties the file.
    Replace,
}

/// What a process that has changed the file has to do with the section.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Role {
    /// It is rewriting an atomic file. The commit waits for it, and its death tears the section.
    Rewriter,
    /// It works for the process that began the section: it uses the owning description, or the
    /// section encloses it.
    Member,
    /// It may know nothing of the section, and so must never be told that its changes are durable.
    Guest,
}

/// A process that has changed the file through one description.
pub(super) struct Changer {
    pub(super) description: Arc<Description>,
    pub(super) process: Process,
    pub(super) role: Role,
    /// The process's session, as `setsid` makes them.
    pub(super) session: u32,
    pub(super) has_replaced: bool,
    /// Whether the process has closed a descriptor of the description since its last change.
    has_closed: bool,
}

impl Changer {
    pub(super) fn uses(&self, description: &Arc<Description>) -> bool {
        Arc::ptr_eq(&self.description, description)
    }

    /// Whether it is the current process, or has used the same description.
    pub(super) fn is_caller(&self, description: &Arc<Description>) -> bool {
        self.uses(description) || self.process.is_current()
    }

    /// Whether a signal has killed the process before it was done with the file. A mapping outlives
    /// the descriptor, so with one the process is not done until the description is released.
    pub(super) fn was_interrupted(&self) -> bool {
        (!self.has_closed || self.description.is_mapped.load(Relaxed)) && self.process.was_killed()
    }
}

#[derive(Default)]
pub(super) struct Changers(KVVec<Changer>);

impl Changers {
    pub(super) fn iter(&self) -> impl Iterator<Item = &Changer> {
        self.0.iter()
    }

    pub(super) fn rewriters(&self) -> impl Iterator<Item = &Changer> {
        self.iter().filter(|changer| changer.role == Role::Rewriter)
    }

    pub(super) fn is_rewriting(&self, description: &Arc<Description>) -> bool {
        self.rewriters().any(|changer| changer.uses(description))
    }

    fn current(&mut self, description: &Arc<Description>) -> Option<&mut Changer> {
        let mut changers = self.0.iter_mut();
        changers.find(|changer| changer.uses(description) && changer.process.is_current())
    }

    /// Records a change by the current process.
    pub(super) fn add(&mut self, through: &Arc<Description>, role: Role, change: Change) -> Result {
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
    pub(super) fn note_close(&mut self, description: &Arc<Description>) {
        if let Some(changer) = self.current(description) {
            changer.has_closed = !changer.process.was_killed();
        }
    }

    /// Makes them all members, for a section that takes over the rewrite of an atomic file.
    pub(super) fn enclose_rewriters(&mut self) {
        for changer in self.0.iter_mut() {
            if changer.role == Role::Rewriter {
                changer.role = Role::Member;
            }
        }
    }

    pub(super) fn remove(&mut self, description: &Arc<Description>) {
        self.0.retain(|changer| !changer.uses(description));
    }

    pub(super) fn drain(&mut self) -> impl Iterator<Item = Changer> + '_ {
        self.0.drain_all()
    }
}
