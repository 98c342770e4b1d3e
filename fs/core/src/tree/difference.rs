// SPDX-License-Identifier: GPL-2.0

//! Compares two trees, at a cost that follows the nodes in which they differ.

use super::{check_child, child, slot_addr, Tree};
use crate::disk::Disk;
use crate::error::Result;
use crate::format::{Pointer, FANOUT};
use crate::platform::{MediaExt, Platform};
use crate::units::Extent;
use zerocopy::little_endian::U64;

const BATCH: usize = 16;

struct Walk<'a, P: Platform> {
    disk: &'a Disk<P>,
    visit: &'a mut dyn FnMut(Pointer),
    /// A valid tree has no more pointers than the volume has blocks. A damaged one that reaches a
    /// node by many ways could have 512 to the fifth. Bad pointers count too: each makes a report.
    budget: u64,
}

impl<P: Platform> Walk<'_, P> {
    fn compare(&mut self, tree: Pointer, mut other: Pointer) -> Result {
        // A tree grows by making its root the first child of a new one.
        while other.level() > tree.level() && !tree.is_null() {
            other = child(self.disk, other, 0).unwrap_or_default();
        }
        if tree.is_null() || (tree.block(), tree.level()) == (other.block(), other.level()) {
            return Ok(());
        }
        if self.budget == 0 {
            return Err(self
                .disk
                .media
                .corrupt("tree larger than the volume", tree.block().addr()));
        }
        self.budget -= 1;
        let outcome = if tree.level() > 0 {
            self.compare_slots(tree, other)
        } else {
            Ok(())
        };
        (self.visit)(tree);
        outcome
    }

    fn compare_slots(&mut self, node: Pointer, other: Pointer) -> Result {
        let disk = self.disk;
        let mut outcome = Ok(());
        for start in (0..FANOUT).step_by(BATCH) {
            let ours: [U64; BATCH] = disk.media.get(slot_addr(node, start))?;
            let mut theirs = [U64::ZERO; BATCH];
            if other.level() == node.level() {
                theirs = disk.media.get(slot_addr(other, start))?;
            } else if start == 0 {
                theirs[0] = other.0.into();
            }
            let differences = ours.iter().zip(&theirs).map(|(a, b)| a.get() ^ b.get());
            if differences.fold(0, |all, bits| all | bits) == 0 {
                continue;
            }
            for (index, (ours, theirs)) in (start..).zip(ours.iter().zip(&theirs)) {
                if ours == theirs || ours.get() == 0 {
                    continue;
                }
                let (child, other) = (Pointer(ours.get()), Pointer(theirs.get()));
                // Most slots that differ are those of a leaf whose block has been replaced.
                if node.level() == 1
                    && child.level() == 0
                    && child.block() != other.block()
                    && self.budget > 0
                    && disk.geometry.admits(child)
                {
                    self.budget -= 1;
                    (self.visit)(child);
                    continue;
                }
                let theirs = Some(other).filter(|&p| disk.geometry.admits(p));
                let result = check_child(disk, node, index, ours.get())
                    .inspect_err(|_| self.budget = self.budget.saturating_sub(1))
                    .and_then(|child| self.compare(child, theirs.unwrap_or_default()));
                if result.is_err() && self.budget == 0 {
                    return result;
                }
                outcome = outcome.and(result);
            }
        }
        P::relax();
        outcome
    }
}

impl<P: Platform> Tree<'_, P> {
    /// Visits the pointers whose block the tree `other` does not have in the same place.
    ///
    /// A node comes after its children, so the visitor may free it. The walk goes on past damage,
    /// and returns the first error at the end.
    pub(crate) fn pointers_not_in(&self, other: Pointer, visit: &mut dyn FnMut(Pointer)) -> Result {
        Walk {
            disk: self.disk,
            visit,
            budget: self.disk.geometry.all_blocks(),
        }
        .compare(self.root, other)
    }

    /// As [`pointers_not_in`](Self::pointers_not_in), with neighbouring blocks joined.
    pub(crate) fn extents_not_in(
        &self,
        other: Pointer,
        mut visit: impl FnMut(Extent) -> Result,
    ) -> Result {
        // A patch switches from one data block to another, which needs no walk.
        if self.root.level() == 0 && other.level() == 0 {
            let is_gone = !self.root.is_null() && self.root.block() != other.block();
            return if is_gone {
                visit(Extent::one(self.root.block()))
            } else {
                Ok(())
            };
        }
        let mut pending = Extent::default();
        let mut outcome = Ok(());
        let walked = self.pointers_not_in(other, &mut |pointer| {
            if pointer.block() != pending.end() {
                outcome = outcome.and(visit(pending));
                pending = Extent {
                    start: pointer.block(),
                    len: 0,
                };
            }
            pending.len += 1;
        });
        walked.and(outcome).and(visit(pending))
    }
}
