// SPDX-License-Identifier: GPL-2.0

//! Records which processes have changed a file in its section, and through which descriptions.

use super::file::FileState;
use amfs_vfs::task::{self, NoFsReclaim, Process};
use kernel::{
    prelude::*,
    rbtree::{RBTree, RBTreeNode},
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

impl Change {
    /// The value of [`FileState::last_change`] for such a change by the current process.
    #[inline]
    pub(crate) fn by_current(self) -> usize {
        task::process_identity() | self as usize
    }
}

/// This is set in [`FileState::last_change`] for the process that has begun the section.
pub(crate) const BY_BEGINNER: usize = 4;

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
    fn is_rewriter(&self) -> bool {
        self.role == Role::Rewriter
    }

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

/// The changers that are one process, by the addresses of their descriptions.
struct Group {
    process: Process,
    changers: RBTree<usize, Changer>,
}

fn key(description: &Arc<FileState>) -> usize {
    Arc::as_ptr(description).addr()
}

/// All changers of a section. A process may have any number of descriptions, so the cost of a question
/// about one of them follows only the number of processes.
#[derive(Default)]
pub(crate) struct Changers {
    /// Most sections have none, and even dropping an empty vector calls the allocator.
    groups: Option<KVVec<Group>>,
    /// How many have the role of a rewriter.
    rewriters: usize,
}

impl Changers {
    fn groups(&self) -> &[Group] {
        self.groups.as_deref().unwrap_or_default()
    }

    fn groups_mut(&mut self) -> &mut [Group] {
        self.groups.as_deref_mut().unwrap_or_default()
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &Changer> {
        self.groups()
            .iter()
            .flat_map(|group| group.changers.values())
    }

    pub(crate) fn rewriters(&self) -> impl Iterator<Item = &Changer> {
        self.iter().filter(|changer| changer.is_rewriter())
    }

    /// Those that [were interrupted](Changer::was_interrupted).
    pub(crate) fn interrupted(&self) -> impl Iterator<Item = &Changer> {
        let killed = self
            .groups()
            .iter()
            .filter(|group| group.process.was_killed());
        (killed.flat_map(|group| group.changers.values())).filter(|it| it.was_interrupted())
    }

    /// Those that are the current process.
    pub(crate) fn of_current(&self) -> impl Iterator<Item = &Changer> {
        let group = self
            .groups()
            .iter()
            .find(|group| group.process.is_current());
        group.into_iter().flat_map(|group| group.changers.values())
    }

    /// Those that have used `description`.
    pub(crate) fn through(&self, description: &Arc<FileState>) -> impl Iterator<Item = &Changer> {
        let key = key(description);
        self.groups()
            .iter()
            .filter_map(move |group| group.changers.get(&key))
    }

    fn count_rewriters(&self, description: &Arc<FileState>) -> usize {
        self.through(description)
            .filter(|it| it.is_rewriter())
            .count()
    }

    pub(crate) fn is_rewriting(&self, description: &Arc<FileState>) -> bool {
        self.through(description).any(Changer::is_rewriter)
    }

    /// Whether there are rewriters, and all of them have used `description`.
    pub(crate) fn is_only_rewriter(&self, description: &Arc<FileState>) -> bool {
        self.rewriters > 0 && self.count_rewriters(description) == self.rewriters
    }

    fn current_group(&mut self) -> Option<&mut Group> {
        self.groups_mut()
            .iter_mut()
            .find(|group| group.process.is_current())
    }

    fn current(&mut self, description: &Arc<FileState>) -> Option<&mut Changer> {
        self.current_group()?.changers.get_mut(&key(description))
    }

    /// Records a change by the current process.
    pub(crate) fn add(&mut self, through: &Arc<FileState>, role: Role, change: Change) -> Result {
        if self.current(through).is_none() {
            self.add_current(through)?;
        }
        let changer = self.current(through).ok_or(EINVAL)?;
        let was_rewriter = changer.is_rewriter();
        changer.role = role;
        changer.has_replaced |= change == Change::Replace;
        changer.has_closed = false;
        self.rewriters =
            self.rewriters + usize::from(role == Role::Rewriter) - usize::from(was_rewriter);
        Ok(())
    }

    /// Adds the current process as a guest.
    fn add_current(&mut self, through: &Arc<FileState>) -> Result {
        let _no_reclaim = NoFsReclaim::enter();
        let new = Changer {
            description: through.clone(),
            process: Process::current(),
            role: Role::Guest,
            session: task::session(),
            has_replaced: false,
            has_closed: false,
        };
        let node = RBTreeNode::new(key(through), new, GFP_KERNEL_ACCOUNT)?;
        self.groups
            .get_or_insert_default()
            .reserve(1, GFP_KERNEL_ACCOUNT)?;
        // A script may run any number of commands, which all inherit one description.
        self.remove_if(through, |old| {
            old.process.is_reaped()
                && !(old.is_rewriter() && (old.has_replaced || old.was_interrupted()))
        });
        if self.current_group().is_none() {
            self.groups
                .get_or_insert_default()
                .push_within_capacity(Group {
                    process: Process::current(),
                    changers: RBTree::new(),
                })?;
        }
        self.current_group().ok_or(EINVAL)?.changers.insert(node);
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
        let all = self
            .groups_mut()
            .iter_mut()
            .flat_map(|group| group.changers.values_mut());
        all.filter(|it| it.is_rewriter())
            .for_each(|it| it.role = Role::Member);
        self.rewriters = 0;
    }

    pub(crate) fn remove(&mut self, description: &Arc<FileState>) {
        self.remove_if(description, |_| true);
    }

    fn remove_if(&mut self, description: &Arc<FileState>, condition: impl Fn(&Changer) -> bool) {
        let key = key(description);
        let Some(groups) = &mut self.groups else {
            return;
        };
        groups.retain(|group| {
            if group.changers.get(&key).is_some_and(&condition) {
                let removed = group.changers.remove(&key);
                self.rewriters -= usize::from(removed.is_some_and(|it| it.is_rewriter()));
            }
            !group.changers.is_empty()
        });
    }
}
