// SPDX-License-Identifier: GPL-2.0

//! Compares two trees, at a cost that follows the nodes in which they differ.

use super::lookup::continuation;
use super::{check_child, child, slot_addr, span, Tree};
use crate::disk::Disk;
use crate::error::{Error, Result};
use crate::format::{Pointer, FANOUT};
use crate::platform::{Media, MediaExt, Platform};
use crate::units::{Extent, Page};
use core::mem::replace;
use core::ops::Range;
use zerocopy::little_endian::U64;
use zerocopy::IntoBytes;

/// How many slots are read at a time. Each level of a walk has twice as many on the stack.
const BATCH: usize = 32;

/// The same slots of two nodes.
struct Slots {
    ours: [U64; BATCH],
    theirs: [U64; BATCH],
}

impl Slots {
    const HOLES: Self = Self {
        ours: [U64::ZERO; BATCH],
        theirs: [U64::ZERO; BATCH],
    };

    /// Reads the slots from `start` on, and returns whether the nodes differ there. If `other` is
    /// lower than `node`, it counts as the first child of a node that has no other.
    #[inline(always)]
    fn read<P: Platform>(
        &mut self,
        disk: &Disk<P>,
        node: Pointer,
        other: Pointer,
        start: u64,
    ) -> Result<bool> {
        disk.media
            .read(slot_addr(node, start), self.ours.as_mut_bytes())?;
        if other.level() == node.level() {
            disk.media
                .read(slot_addr(other, start), self.theirs.as_mut_bytes())?;
        } else {
            self.theirs[0].set(if start == 0 { other.0 } else { 0 });
        }
        let differ = |index: usize| self.ours[index].get() ^ self.theirs[index].get();
        Ok(differ(0) != 0 || (1..BATCH).fold(0, |all, index| all | differ(index)) != 0)
    }
}

struct Walk<'a, P: Platform> {
    disk: &'a Disk<P>,
    visit: &'a mut dyn FnMut(Pointer, u64),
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
            return Err(self.too_large(tree));
        }
        self.budget -= 1;
        let outcome = match tree.level() {
            0 => Ok(()),
            1 if other.is_null() => self.visit_leaf(tree),
            _ => self.compare_slots(tree, other),
        };
        (self.visit)(tree, 1);
        outcome
    }

    fn too_large(&self, at: Pointer) -> Error {
        (self.disk.media).corrupt("tree larger than the volume", at.block().addr())
    }

    /// Visits all the data of a leaf that the other tree lacks.
    #[inline(never)]
    fn visit_leaf(&mut self, leaf: Pointer) -> Result {
        let (tree, mut page, mut outcome) = (Tree::new(self.disk, leaf), Page(0), Ok(()));
        while page.0 < FANOUT {
            let run = tree.run_in(leaf, page, FANOUT - page.0);
            let (len, cost) = run.map_or((1, 1), |run| (run.len, run.extent().len));
            let Some(budget) = self.budget.checked_sub(cost) else {
                self.budget = 0;
                return Err(self.too_large(leaf));
            };
            (self.budget, page) = (budget, page + len);
            match run {
                Ok(run) if run.first.is_null() => {}
                Ok(run) => (self.visit)(run.first, run.len),
                Err(Error::Corrupt) => outcome = Err(Error::Corrupt),
                Err(error) => return Err(error),
            }
        }
        P::relax();
        outcome
    }

    /// Visits the first slots of a leaf, as far as they point to consecutive blocks that the slots
    /// `theirs` do not point to. Returns how many. It leaves anything unusual to [`Self::compare`].
    #[inline]
    fn visit_run(&mut self, ours: &[U64], theirs: &[U64]) -> usize {
        let (geometry, Some((first, rest))) = (&self.disk.geometry, ours.split_first()) else {
            return 0;
        };
        let first = Pointer(first.get());
        if first.level() > 0 || !geometry.admits(first) {
            return 0;
        }
        let len = (1 + continuation(geometry, first, rest)).min(self.budget as usize);
        let is_shared =
            |(ours, theirs): (&U64, &U64)| Pointer(ours.get()).has_block_of(Pointer(theirs.get()));
        let count = (ours[..len].iter().zip(theirs).position(is_shared)).unwrap_or(len);
        if count > 0 {
            self.budget -= count as u64;
            (self.visit)(first, count as u64);
        }
        count
    }

    fn compare_slots(&mut self, node: Pointer, other: Pointer) -> Result {
        let disk = self.disk;
        let mut outcome = Ok(());
        let mut slots = Slots::HOLES;
        for start in (0..FANOUT).step_by(BATCH) {
            if !slots.read(disk, node, other, start)? {
                continue;
            }
            let Slots { ours, theirs } = &slots;
            let mut next = 0;
            while let (Some(ours_left @ [slot, ..]), Some(theirs_left @ [other, ..])) =
                (ours.get(next..), theirs.get(next..))
            {
                let index = start + next as u64;
                next += 1;
                if slot == other || slot.get() == 0 {
                    continue;
                }
                let count = if node.level() == 1 {
                    self.visit_run(ours_left, theirs_left)
                } else {
                    0
                };
                if count > 0 {
                    next += count - 1;
                    continue;
                }
                let other = Some(Pointer(other.get())).filter(|&p| disk.geometry.admits(p));
                let result = check_child(disk, node, index, slot.get())
                    .inspect_err(|_| self.budget = self.budget.saturating_sub(1))
                    .and_then(|child| self.compare(child, other.unwrap_or_default()));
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
    /// Visits the pointers below the first root whose block `other` does not have in the same place. The
    /// visitor also gets a count: so many pointers from that one on lead to consecutive blocks.
    ///
    /// A node comes after its children, so the visitor may free it. The walk goes on past damage,
    /// and returns the first error at the end.
    pub(crate) fn pointers_not_in(
        &self,
        other: Pointer,
        visit: &mut dyn FnMut(Pointer, u64),
    ) -> Result {
        Walk {
            disk: self.disk,
            visit,
            budget: self.disk.geometry.all_blocks(),
        }
        .compare(self.roots.first, other)
    }

    /// As [`pointers_not_in`](Self::pointers_not_in), with neighbouring blocks joined.
    #[inline(always)]
    pub(crate) fn extents_not_in(
        &self,
        other: Pointer,
        visit: &mut impl FnMut(Extent) -> Result,
    ) -> Result {
        let root = self.roots.first;
        // A patch switches from one data block to another, which needs no walk.
        match (root.level(), other.level()) {
            _ if root.is_null() => Ok(()),
            (0, 0) if root.has_block_of(other) => Ok(()),
            (0, 0) => visit(Extent::one(root.block())),
            _ => self.join_extents_not_in(other, visit),
        }
    }

    fn join_extents_not_in(
        &self,
        other: Pointer,
        visit: &mut dyn FnMut(Extent) -> Result,
    ) -> Result {
        // Data and nodes lie apart, and nodes are allocated downwards.
        let (mut pending, mut outcome) = ([Extent::default(); 2], Ok(()));
        let walked = self.pointers_not_in(other, &mut |pointer, len| {
            let (start, last) = (
                pointer.block(),
                &mut pending[usize::from(pointer.level() > 0)],
            );
            if start == last.end() {
                last.len += len;
            } else if start + len == last.start {
                (last.start, last.len) = (start, last.len + len);
            } else if let done @ Extent { len: 1.., .. } = replace(last, Extent { start, len }) {
                outcome = outcome.and(visit(done));
            }
        });
        let rest = pending.into_iter().filter(|extent| extent.len > 0);
        rest.fold(walked.and(outcome), |outcome, extent| {
            outcome.and(visit(extent))
        })
    }
}

/// Visits ranges that hold every page for which two versions of a node differ. Either may be a hole,
/// and `first` is their first page. The walk descends only into the private nodes of `changed`.
pub(crate) fn changed_pages<P: Platform>(
    disk: &Disk<P>,
    changed: Pointer,
    live: Pointer,
    first: Page,
    visit: &mut dyn FnMut(Range<Page>) -> Result,
) -> Result {
    let level = changed.level();
    if changed == live {
        return Ok(());
    }
    if level == 0 || live.level() > level || disk.is_published(changed.block())? {
        return visit(first..first + span(level.max(live.level())));
    }
    let mut slots = Slots::HOLES;
    for start in (0..FANOUT).step_by(BATCH) {
        if !slots.read(disk, changed, live, start)? {
            continue;
        }
        for (index, (ours, theirs)) in (start..).zip(slots.ours.iter().zip(&slots.theirs)) {
            if ours != theirs {
                let ours = check_child(disk, changed, index, ours.get())?;
                let theirs = match Pointer(theirs.get()) {
                    lower if live.level() < level => lower,
                    theirs => check_child(disk, live, index, theirs.0)?,
                };
                changed_pages(disk, ours, theirs, first + index * span(level - 1), visit)?;
            }
        }
    }
    P::relax();
    Ok(())
}
