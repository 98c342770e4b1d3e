// SPDX-License-Identifier: GPL-2.0

//! Compares two trees, at a cost that follows the nodes in which they differ.

use super::slots::LINE_SLOTS;
use super::{check_child, child, leaf_extent, slot_addr, span, Run, Tree};
use crate::disk::Disk;
use crate::error::{Error, Result};
use crate::format::{Pointer, FANOUT};
use crate::platform::{Line, Media, MediaExt, Platform};
use crate::units::{Extent, Page, BLOCK_BYTES};
use core::mem::replace;
use core::ops::Range;

/// The first line from slot `from` on in which two nodes may differ: its first slot, and its content in
/// each. If `other` is lower than `node`, it counts as the first child of a node that has no other.
#[inline(never)]
fn next_difference<P: Platform>(
    disk: &Disk<P>,
    node: Pointer,
    other: Pointer,
    from: u64,
) -> Result<Option<(u64, [Line; 2])>> {
    let (media, is_level) = (&disk.media, other.level() == node.level());
    let (count, at) = (
        ((FANOUT - from) / LINE_SLOTS) as usize,
        slot_addr(node, from),
    );
    let same = match from {
        FANOUT => 0,
        _ if is_level => media.equal_lines(at, slot_addr(other, from), count)?,
        0 if !other.is_null() => 0,
        _ => media.zero_lines(at, count)?,
    };
    if same == count {
        return Ok(None);
    }
    let (start, mut theirs) = (from + same as u64 * LINE_SLOTS, Line::default());
    if is_level {
        theirs = media.line(slot_addr(other, start))?;
    } else if start == 0 {
        theirs[0] = other.0;
    }
    Ok(Some((start, [media.line(slot_addr(node, start))?, theirs])))
}

/// Whether `pointer` leads to a leaf that is an extent, or may be one that is damaged.
fn is_extent<P: Platform>(disk: &Disk<P>, pointer: Pointer) -> bool {
    !matches!(leaf_extent(disk, pointer), Ok(None))
}

struct Walk<'a, P: Platform> {
    disk: &'a Disk<P>,
    visit: &'a mut dyn FnMut(Pointer, u64),
    /// A valid tree has no more pointers than the volume has blocks. A damaged one that reaches a
    /// node by many ways could have 512 to the fifth. Bad pointers count too: each makes a report.
    budget: u64,
}

impl<P: Platform> Walk<'_, P> {
    #[inline(always)]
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
            1 => self.compare_leaves(tree, other),
            _ => self.compare_slots(tree, other),
        };
        (self.visit)(tree, 1);
        outcome
    }

    fn too_large(&self, at: Pointer) -> Error {
        (self.disk.media).corrupt("tree larger than the volume", at.block().addr())
    }

    #[inline(always)]
    fn compare_leaves(&mut self, leaf: Pointer, other: Pointer) -> Result {
        match leaf_extent(self.disk, leaf) {
            Ok(Some(run)) if other.is_null() && self.budget >= FANOUT => {
                self.budget -= FANOUT;
                (self.visit)(run.first, FANOUT);
                Ok(())
            }
            Ok(None) if !other.is_null() && !is_extent(self.disk, other) => {
                self.compare_slots(leaf, other)
            }
            _ => self.compare_runs(leaf, other),
        }
    }

    /// Visits the data of a `leaf` that `other` lacks, run by run.
    #[inline(never)]
    fn compare_runs(&mut self, leaf: Pointer, other: Pointer) -> Result {
        let (tree, mut page, mut outcome) = (Tree::new(self.disk, leaf), Page(0), Ok(()));
        let mut theirs = Run::hole(if other.is_null() { FANOUT } else { 0 });
        while page.0 < FANOUT {
            if theirs.len == 0 {
                let run = Tree::new(self.disk, other).run(page, FANOUT - page.0);
                theirs = run.unwrap_or(Run::hole(1));
            }
            let run = tree.run_in(leaf, page, theirs.len);
            let (len, cost) = run.map_or((1, 1), |run| (run.len, run.extent().len));
            let Some(budget) = self.budget.checked_sub(cost) else {
                self.budget = 0;
                return Err(self.too_large(leaf));
            };
            match run {
                Ok(run) if run.first.is_null() || run.first.has_block_of(theirs.first) => {}
                Ok(run) => (self.visit)(run.first, run.len),
                Err(Error::Corrupt) => outcome = Err(Error::Corrupt),
                Err(error) => return Err(error),
            }
            (self.budget, page, theirs) = (budget, page + len, theirs.skip(len));
        }
        P::relax();
        outcome
    }

    /// Visits the slots of a leaf from `index` on, as far as they point to consecutive blocks that
    /// lie alike in `other`, unless that has the same blocks. Returns how many slots that is. It leaves
    /// anything unusual to [`Self::compare`].
    #[inline(never)]
    fn visit_run(&mut self, leaf: Pointer, other: Pointer, index: u64) -> u64 {
        // The run of `other` may be much shorter, and the rest of ours is then read again.
        const MOST: u64 = 64;
        let run = |root, max| Tree::new(self.disk, root).run(Page(index), max);
        let pair =
            run(leaf, MOST.min(FANOUT - index)).and_then(|ours| Ok((ours, run(other, ours.len)?)));
        match pair {
            Ok((ours, theirs)) if !ours.first.is_null() && theirs.len <= self.budget => {
                self.budget -= theirs.len;
                if !ours.first.has_block_of(theirs.first) {
                    (self.visit)(ours.first, theirs.len);
                }
                theirs.len
            }
            _ => 0,
        }
    }

    /// Visits the leaves from slot `index` of `node` on, as far as they lie side by side and are extents
    /// that continue each other. The `first` of them is `step` blocks before the second. Returns how many that is. It leaves anything unusual to [`Self::compare`].
    #[inline(never)]
    fn visit_extents(&mut self, node: Pointer, index: u64, first: Pointer, step: i64) -> u64 {
        let (media, geometry) = (&self.disk.media, self.disk.geometry());
        let is_leaf = first.level() == 1 && geometry.admits(first) && !first.block().is_cold();
        let Some(Ok(Some(data))) = is_leaf.then(|| leaf_extent(self.disk, first)) else {
            return 0;
        };
        let room = match step {
            1 => geometry.data_blocks_after(first.block()),
            _ => first.block().0,
        };
        let most = (FANOUT - index)
            .min(room + 1)
            .min((geometry.data_blocks_after(data.first.block()) + 1) / FANOUT)
            .min(self.budget / (FANOUT + 1));
        let (mut leaf, mut head, mut count) = (first, first.block().addr(), most.min(1));
        let mut line = Line::default();
        while count < most {
            let at = ((index + count) % LINE_SLOTS) as usize;
            if count == 1 || at == 0 {
                let start = slot_addr(node, index + count - at as u64);
                line = media.line(start).unwrap_or_default();
            }
            head.0 = head.0.wrapping_add_signed(step * BLOCK_BYTES as i64);
            let extent = data.first.plus(count * FANOUT).to_extent();
            if line[at] != leaf.plus(step as u64).0 || media.load(head) != Ok(extent.0) {
                break;
            }
            (leaf, count) = (Pointer(line[at]), count + 1);
        }
        let lowest = if step == 1 { first } else { leaf };
        if count == 0
            || !geometry.admits(lowest)
            || geometry.data_blocks_after(lowest.block()) < count - 1
        {
            return 0;
        }
        self.budget -= count * (FANOUT + 1);
        (self.visit)(data.first, count * FANOUT);
        (self.visit)(lowest, count);
        count
    }

    #[inline(never)]
    fn compare_slots(&mut self, node: Pointer, other: Pointer) -> Result {
        let (disk, mut outcome, mut next) = (self.disk, Ok(()), 0);
        while let Some((start, [ours, theirs])) =
            next_difference(disk, node, other, next & !(LINE_SLOTS - 1))?
        {
            for (index, (slot, twin)) in (start..).zip(ours.into_iter().zip(theirs)) {
                if slot == twin || slot == 0 || index < next {
                    continue;
                }
                let at = (index - start) as usize;
                if node.level() == 1 && ours.get(at + 1) == Some(&Pointer(slot).plus(1).0) {
                    next = index + self.visit_run(node, other, index);
                    if next > index {
                        continue;
                    }
                }
                if node.level() == 2 && other.is_null() {
                    let follows =
                        |step: &i64| ours.get(at + 1) == Some(&Pointer(slot).plus(*step as u64).0);
                    if let Some(step) = [1, -1].into_iter().find(follows) {
                        next = index + self.visit_extents(node, index, Pointer(slot), step);
                        if next > index {
                            continue;
                        }
                    }
                }
                let twin = Some(Pointer(twin)).filter(|&twin| disk.geometry().admits(twin));
                let result = check_child(disk, node, index, slot)
                    .inspect_err(|_| self.budget = self.budget.saturating_sub(1))
                    .and_then(|child| self.compare(child, twin.unwrap_or_default()));
                if result.is_err() && self.budget == 0 {
                    return result;
                }
                outcome = outcome.and(result);
            }
            next = next.max(start + LINE_SLOTS);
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
            budget: self.disk.geometry().all_blocks(),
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
    let is_whole = level == 0
        || live.level() > level
        || (level == 1
            && [changed, live]
                .into_iter()
                .any(|leaf| is_extent(disk, leaf)))
        || disk.is_published(changed.block())?;
    if is_whole {
        return visit(first..first + span(level.max(live.level())));
    }
    let mut next = 0;
    while let Some((start, [ours, theirs])) = next_difference(disk, changed, live, next)? {
        for (index, (ours, theirs)) in (start..).zip(ours.into_iter().zip(theirs)) {
            if ours != theirs {
                let ours = check_child(disk, changed, index, ours)?;
                let theirs = match Pointer(theirs) {
                    lower if live.level() < level => lower,
                    theirs => check_child(disk, live, index, theirs.0)?,
                };
                changed_pages(disk, ours, theirs, first + index * span(level - 1), visit)?;
            }
        }
        next = start + LINE_SLOTS;
    }
    P::relax();
    Ok(())
}
