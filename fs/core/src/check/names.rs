// SPDX-License-Identifier: GPL-2.0

//! Checks that every inode is either named as often as it says, or on an orphan list.

use super::inodes::Facts;
use super::{Checker, Count, Problem, Witness};
use crate::format::OrphanLinks;
use crate::kind::Kind;
use crate::platform::Platform;
use crate::units::Ino;
use alloc::collections::BTreeSet;
use alloc::vec;
use zerocopy::FromZeros;

impl Facts {
    /// The link count that the entries call for. A directory's is not known if it is damaged.
    fn counted_links(&self) -> Option<u64> {
        match self.kind {
            Kind::Directory if self.links == 0 => Some(self.names),
            Kind::Directory => self.subdirectories.map(|count| 2 + count),
            _ => Some(self.names),
        }
    }
}

impl<P: Platform<Media: Witness>> Checker<'_, P> {
    pub(super) fn check_orphans(&mut self) {
        for (lane, state) in self.volume.journal.states().enumerate() {
            if let Err(ino) = self.follow_orphan_list(lane, Ino(state.orphans.get())) {
                if !self.unreadable.contains(&ino) {
                    self.report.add(ino, Problem::BrokenOrphanList(lane));
                }
            }
        }
        for (&ino, facts) in &self.inodes {
            if facts.links != 0 && facts.orphan_links != OrphanLinks::new_zeroed() {
                self.report.add(ino, Problem::FalseOrphan);
            } else if facts.links == 0 && !facts.is_listed {
                self.report.add(ino, Problem::LostOrphan);
            }
        }
    }

    /// Fails with the first inode that does not belong where it is.
    fn follow_orphan_list(&mut self, lane: usize, mut ino: Ino) -> Result<(), Ino> {
        let mut previous = Ino(0);
        while ino.0 != 0 {
            let facts = self.inodes.get_mut(&ino).ok_or(ino)?;
            let links = facts.orphan_links;
            if facts.is_listed || links.lane != lane as u64 + 1 || links.previous != previous.0 {
                return Err(ino);
            }
            facts.is_listed = true;
            self.report.orphans += 1;
            (previous, ino) = (ino, Ino(links.next.get()));
        }
        Ok(())
    }

    /// Every directory must have been checked.
    pub(super) fn check_names(&mut self) {
        let root = self.volume.root();
        match self.inodes.get(&root) {
            Some(facts) if facts.kind == Kind::Directory && facts.links != 0 => {
                if facts.parent != root {
                    self.report.add(root, Problem::WrongParent(root));
                }
            }
            _ => self.report.add(root, Problem::BadRoot),
        }
        let reachable = self.reachable_from(root);
        for (&ino, facts) in &self.inodes {
            if facts.links != 0 && !reachable.contains(&ino) {
                self.report.add(ino, Problem::Unreachable);
            } else if let Some(found) = facts.counted_links() {
                self.report
                    .compare(ino, Count::Links, facts.links.into(), found);
            }
        }
    }

    fn reachable_from(&self, root: Ino) -> BTreeSet<Ino> {
        let mut reached = BTreeSet::from([root]);
        let mut pending = vec![root];
        while let Some(ino) = pending.pop() {
            let children = self.inodes.get(&ino).map(|facts| &facts.children);
            pending.extend(
                children
                    .into_iter()
                    .flatten()
                    .filter(|&&child| reached.insert(child)),
            );
        }
        reached
    }
}
