// SPDX-License-Identifier: GPL-2.0

//! Changes the size and the allocation of a file: `truncate` and the modes of `fallocate`.
//!
//! Each is all or nothing. A write section cannot take back a part of its changes, so every step
//! that may fail comes before the first that a user could see.

use super::cow::{CowContext, END};
use crate::error::{Error, Result};
use crate::format::{FANOUT, GROUP_BLOCKS, MAX_FILE_SIZE};
use crate::inode::{Inode, InodeUpdate};
use crate::kind::Kind;
use crate::platform::Platform;
use crate::space::{Reservation, ReserveClass, Tier};
use crate::tree::{left_in_leaf, Run};
use crate::units::{hull, Page, Time, BLOCK_BYTES};
use crate::volume::Volume;
use core::ops::Range;

impl<P: Platform> Volume<P> {
    /// The context for an operation that changes nothing past byte `end`.
    fn cow_up_to<'a>(
        &'a self,
        reservation: &'a Reservation<'a, P>,
        inode: &'a mut Inode,
        end: u64,
    ) -> Result<CowContext<'a, P>> {
        inode.require(Kind::Regular)?;
        if end > MAX_FILE_SIZE {
            return Err(Error::TooBig);
        }
        let mut cow = CowContext::new(self, reservation, inode)?;
        cow.finish_truncation(end)?;
        Ok(cow)
    }

    /// As [`cow_up_to`](Self::cow_up_to), for an operation that adds no block to the file. It may
    /// replace a page that it zeroes in part, and must be able to on a full volume.
    fn shrinking<'a>(
        &'a self,
        reservation: &'a Reservation<'a, P>,
        inode: &'a mut Inode,
        end: u64,
    ) -> Result<CowContext<'a, P>> {
        let mut cow = self.cow_up_to(reservation, inode, end)?;
        // Blocks that demotion cannot free must still leave the share of other writers.
        let is_unmovable = cow.inode.is_pinned() || cow.inode.snapshots > 0;
        if !is_unmovable || self.geometry().cold_blocks == 0 {
            cow.data_class = ReserveClass::Section;
        }
        Ok(cow)
    }

    /// Sets the size. Unless the file grows, it loses every block past the new end.
    pub fn truncate(
        &self,
        reservation: &Reservation<'_, P>,
        inode: &mut Inode,
        size: u64,
        now: Time,
    ) -> Result {
        let mut cow = self.shrinking(reservation, inode, size)?;
        cow.set_size(size)?;
        cow.finish(now)
    }

    /// As [`truncate`](Self::truncate), and sets the permission bits in the same step. They are
    /// durable at once even in a write section.
    pub fn truncate_with_mode(
        &self,
        reservation: &Reservation<'_, P>,
        inode: &mut Inode,
        size: u64,
        mode: u32,
        now: Time,
    ) -> Result {
        let mut cow = self.shrinking(reservation, inode, size)?;
        cow.set_size(size)?;
        self.touch(cow.inode, now);
        let mut update = InodeUpdate::new(cow.inode);
        update.record.mode = cow.inode.kind.with_permissions(mode).into();
        update.set_ctime(now);
        cow.commit(&mut update)
    }

    /// Gives each hole in `bytes` an unwritten block, and extends the file unless `keep_size`.
    pub fn allocate(
        &self,
        reservation: &Reservation<'_, P>,
        inode: &mut Inode,
        bytes: Range<u64>,
        keep_size: bool,
        now: Time,
    ) -> Result {
        let mut cow = self.cow_up_to(reservation, inode, bytes.end)?;
        if !keep_size {
            cow.zero_tail(bytes.end)?;
        }
        cow.fill_holes(Page::covering(&bytes), false)?;
        cow.extend(bytes.end, keep_size)?;
        cow.finish(now)
    }

    /// As [`allocate`](Self::allocate), and makes `bytes` read as zeros.
    pub fn zero_range(
        &self,
        reservation: &Reservation<'_, P>,
        inode: &mut Inode,
        bytes: Range<u64>,
        keep_size: bool,
        now: Time,
    ) -> Result {
        let mut cow = self.cow_up_to(reservation, inode, bytes.end)?;
        let (edges, whole) = split_at_pages(&bytes);
        let size = cow.inode.size;
        if !keep_size && !whole.contains(&Page::holding(size)) {
            cow.prepare_zeroing(&(size..bytes.end.min(Page::after(size).start())))?;
        }
        edges
            .iter()
            .try_for_each(|edge| cow.prepare_zeroing(edge))?;
        cow.fill_holes(Page::covering(&bytes), true)?;
        edges
            .into_iter()
            .try_for_each(|edge| cow.zero_within_page(edge))?;
        cow.unwrite(whole)?;
        cow.extend(bytes.end, keep_size)?;
        cow.finish(now)
    }

    /// Makes `bytes` read as zeros, and frees the blocks that lie wholly within them.
    pub fn punch_hole(
        &self,
        reservation: &Reservation<'_, P>,
        inode: &mut Inode,
        bytes: Range<u64>,
        now: Time,
    ) -> Result {
        let mut cow = self.shrinking(reservation, inode, bytes.end)?;
        let (edges, whole) = split_at_pages(&bytes);
        edges
            .iter()
            .try_for_each(|edge| cow.prepare_zeroing(edge))?;
        cow.clear(whole)?;
        edges
            .into_iter()
            .try_for_each(|edge| cow.zero_within_page(edge))?;
        cow.finish(now)
    }

    /// Cuts whole pages out of the middle of a file that has no write section.
    pub fn collapse_range(
        &self,
        reservation: &Reservation<'_, P>,
        inode: &mut Inode,
        bytes: Range<u64>,
        now: Time,
    ) -> Result {
        let pages = inode.pages_to_shift(&bytes, bytes.end)?;
        let size = inode.size - (bytes.end - bytes.start);
        let mut cow = self.shrinking(reservation, inode, size)?;
        cow.shift(pages.end, pages.start)?;
        cow.inode.resize(size);
        cow.finish(now)
    }

    /// Opens a hole of whole pages in the middle of a file that has no write section.
    pub fn insert_range(
        &self,
        reservation: &Reservation<'_, P>,
        inode: &mut Inode,
        bytes: Range<u64>,
        now: Time,
    ) -> Result {
        let pages = inode.pages_to_shift(&bytes, bytes.start)?;
        let size = inode.size.saturating_add(bytes.end - bytes.start);
        let mut cow = self.cow_up_to(reservation, inode, size)?;
        cow.shift(pages.start, pages.end)?;
        cow.inode.resize(size);
        cow.finish(now)
    }
}

/// The parts of `bytes` in the pages that it covers in part, and the pages that it covers whole.
fn split_at_pages(bytes: &Range<u64>) -> ([Range<u64>; 2], Range<Page>) {
    let head_end = Page::after(bytes.start).start().min(bytes.end);
    let tail_start = Page::holding(bytes.end).start().max(head_end);
    let whole = Page::after(bytes.start)..Page::holding(bytes.end);
    ([bytes.start..head_end, tail_start..bytes.end], whole)
}

impl Inode {
    /// Checks a collapse or an insertion that moves the bytes from `first_moved` on.
    fn pages_to_shift(&self, bytes: &Range<u64>, first_moved: u64) -> Result<Range<Page>> {
        if (bytes.start | bytes.end) % BLOCK_BYTES != 0
            || bytes.is_empty()
            || first_moved >= self.size
        {
            return Err(Error::Invalid);
        }
        // A section writes in place to any block that the live tree lacks at the same page.
        if self.section.is_some() {
            return Err(Error::Busy);
        }
        Ok(Page::covering(bytes))
    }
}

impl<P: Platform> CowContext<'_, P> {
    fn set_size(&mut self, size: u64) -> Result {
        if size > self.inode.size {
            self.zero_tail(size)?;
        } else {
            self.cut_off(Page::after(size))?;
        }
        self.inode.resize(size);
        Ok(())
    }

    /// Removes the blocks of the pages from `first` on.
    ///
    /// A section keeps the nodes that it replaces, so any number of them could use up the emergency
    /// reserve. With no other space, it leaves the blocks to its commit, which frees the old nodes.
    fn cut_off(&mut self, first: Page) -> Result {
        if self.inode.section.is_none() {
            return self.make_hole(first..END, ReserveClass::Reclaim);
        }
        // Private blocks come back at once, which is worth a node from the emergency reserve.
        let class = if self.inode.shadow.is_changed() {
            ReserveClass::Section
        } else {
            ReserveClass::Grow
        };
        self.inode.truncated_from = match self.make_hole(first..END, class) {
            Ok(()) => None,
            Err(Error::NoSpace) => Some(first),
            Err(error) => return Err(error),
        };
        Ok(())
    }

    fn extend(&mut self, size: u64, keep_size: bool) -> Result {
        if !keep_size && size > self.inode.size {
            self.zero_tail(size)?;
            self.inode.resize(size);
        }
        Ok(())
    }

    fn clear(&mut self, pages: Range<Page>) -> Result {
        if pages.is_empty() {
            return Ok(());
        }
        self.inode
            .note_changed(pages.start..pages.end.min(Page::after(self.inode.size)));
        self.make_hole(pages, self.node_class)
    }

    /// Gives each hole in `pages` an unwritten block. In a write section, this first reserves the
    /// nodes for that, and those to change the written pages too if the caller `unwrites` them.
    fn fill_holes(&mut self, pages: Range<Page>, unwrites: bool) -> Result {
        let (mut holes, mut changed) = (0, Range::default());
        self.each_run(pages.clone(), |_, page, run| {
            holes += run.len - run.extent().len;
            if run.first.is_null() || (unwrites && run.first.is_written()) {
                changed = hull(changed.clone(), page..page + run.len);
            }
            Ok(run.len)
        })?;
        let allocator = self.volume.allocator();
        if holes > allocator.attainable() {
            allocator.reclaim_unpinned();
        }
        let [fast, cold] = [Tier::Fast, Tier::Cold].map(|tier| allocator.tier_usage(tier).free);
        let cold = cold.saturating_sub(allocator.overdraft());
        // No shortage is left for a request that making room could not satisfy.
        if holes > allocator.attainable() + cold {
            return Err(Error::NoSpace);
        }
        // What would take most of the free persistent memory would soon be demoted anyway.
        let mut cold = if holes > fast / 2 && !self.inode.is_pinned() {
            holes.min(cold)
        } else {
            0
        };
        let class = self.inode.growth_class();
        self.reservation
            .ensure(holes - cold + holes / (FANOUT - 1), class)?;
        if !changed.is_empty() && (cold > 0 || self.inode.section.is_some()) {
            // Nodes may use the emergency reserve only where data in persistent memory bounds them.
            let class = if cold > 0 {
                ReserveClass::Grow
            } else {
                self.node_class
            };
            let nodes = self.inode.shadow.max_new_nodes(&changed, u64::MAX);
            self.reservation.ensure(holes - cold + nodes, class)?;
        }
        self.inode.may_have_unwritten |= holes > 0;
        let mut goal = None;
        self.each_run(pages, |cow, page, run| {
            if !run.first.is_null() {
                return Ok(run.len);
            }
            // Nodes may have taken a few of the reserved blocks.
            let part = run.truncated(GROUP_BLOCKS);
            let mut blocks =
                match (cold > 0).then(|| allocator.allocate_cold(goal, part.len.min(cold))) {
                    Some(Ok(blocks)) => blocks,
                    _ => cow.allocate_for(page, part, ReserveClass::Section)?,
                };
            let all = blocks.extent();
            (goal, cold) = (Some(all.end()), cold.saturating_sub(all.len));
            let mut next = page;
            while blocks.extent().len > 0 {
                let filled = cow.fill(next, Run::of(blocks.extent(), true))?;
                next = next + blocks.split_off(filled).into_extent().len;
            }
            Ok(all.len)
        })
    }

    /// Makes pages read as zeros, and keeps their blocks.
    fn unwrite(&mut self, pages: Range<Page>) -> Result {
        self.inode.note_changed(pages.clone());
        self.inode.may_have_unwritten = true;
        self.each_run(pages, |cow, page, run| {
            if run.first.is_written() {
                cow.replace(page, run, Run::of(run.extent(), true))?;
            }
            Ok(run.len)
        })
    }

    /// Moves all pages from `from` on so that they start at `to`, by their pointers.
    fn shift(&mut self, mut from: Page, mut to: Page) -> Result {
        // The file may end up with more nodes than it had.
        self.node_class = ReserveClass::Section;
        self.clear(from.min(to)..END)?;
        while from.max(to) < END {
            let mut run = self
                .volume
                .tree(self.inode.live())
                .run(from, END.0 - from.max(to).0)?;
            if !run.first.is_null() {
                run = run.truncated(left_in_leaf(to));
                self.replace(to, Run::hole(run.len), run)?;
            }
            (from, to) = (from + run.len, to + run.len);
            P::relax();
        }
        Ok(())
    }
}
