// SPDX-License-Identifier: GPL-2.0

//! Changes the size and the allocation of a file: `truncate` and the modes of `fallocate`.
//!
//! Each is all or nothing. A write section cannot take back a part of its changes, so every step
//! that may fail comes before the first that a user could see.

use crate::error::{Error, Result};
use crate::format::{FANOUT, MAX_FILE_SIZE, MAX_PAGES};
use crate::inode::{Draft, Inode, Kind};
use crate::platform::{MediaExt, Platform};
use crate::space::Floor;
use crate::tier::Tier;
use crate::tree::{left_in_leaf, most_nodes, Run};
use crate::units::{hull, Page, Time, BLOCK_BYTES};
use crate::volume::Volume;
use core::ops::Range;

pub(super) const END: Page = Page(MAX_PAGES);

impl<P: Platform> Volume<P> {
    fn draft<'a>(&'a self, inode: &'a mut Inode, end: u64, floor: Floor) -> Result<Draft<'a, P>> {
        inode.require(Kind::Regular)?;
        if end > MAX_FILE_SIZE {
            return Err(Error::TooBig);
        }
        Draft::new(self, inode, floor)
    }

    /// A draft that adds no data block to the file, and so may work on a full volume.
    fn shrinking<'a>(&'a self, inode: &'a mut Inode, end: u64) -> Result<Draft<'a, P>> {
        let floor = if inode.section.is_some() || inode.snapshots > 0 {
            Floor::Half
        } else {
            Floor::Nothing
        };
        self.draft(inode, end, floor)
    }

    /// Sets the size. Unless the file grows, it loses every block past the new end.
    pub fn truncate(&self, inode: &mut Inode, size: u64, now: Time) -> Result {
        self.truncated(inode, size)?.finish(now)
    }

    /// As [`truncate`](Self::truncate), and sets the permission bits in the same step. They are
    /// durable at once even in a write section.
    pub fn truncate_with_mode(&self, inode: &mut Inode, size: u64, mode: u32, now: Time) -> Result {
        let mut draft = self.truncated(inode, size)?;
        self.touch(draft.inode, now);
        let mode = draft.inode.kind.with_permissions(mode);
        draft.commit(|edit| {
            edit.record.mode = mode.into();
            edit.stamp(now);
        })
    }

    fn truncated<'a>(&'a self, inode: &'a mut Inode, size: u64) -> Result<Draft<'a, P>> {
        let mut draft = match inode.section.is_some() && size <= inode.size {
            true => self.draft(inode, size, Floor::Quarter)?,
            false => self.shrinking(inode, size)?,
        };
        if size > draft.inode.size {
            draft.zero_tail(size)?;
        } else {
            draft.clear(Page::after(size)..END)?;
        }
        draft.inode.resize(size);
        Ok(draft)
    }

    /// Gives each hole in `bytes` an unwritten block, and extends the file unless `keep_size`.
    pub fn allocate(
        &self,
        inode: &mut Inode,
        bytes: Range<u64>,
        keep_size: bool,
        now: Time,
    ) -> Result {
        let mut draft = self.draft(inode, bytes.end, Floor::All)?;
        if !keep_size {
            draft.zero_tail(bytes.end)?;
        }
        draft.fill_holes(Page::covering(&bytes), false)?;
        draft.extend(bytes.end, keep_size)?;
        draft.finish(now)
    }

    /// As [`allocate`](Self::allocate), and makes `bytes` read as zeros.
    pub fn zero_range(
        &self,
        inode: &mut Inode,
        bytes: Range<u64>,
        keep_size: bool,
        now: Time,
    ) -> Result {
        let mut draft = self.draft(inode, bytes.end, Floor::All)?;
        let (edges, whole) = split_at_pages(&bytes);
        let size = draft.inode.size;
        if !keep_size && !whole.contains(&Page::holding(size)) {
            draft.prepare_zeroing(&(size..bytes.end.min(Page::after(size).start())))?;
        }
        edges
            .iter()
            .try_for_each(|edge| draft.prepare_zeroing(edge))?;
        draft.fill_holes(Page::covering(&bytes), true)?;
        edges
            .into_iter()
            .try_for_each(|edge| draft.zero_within_page(edge))?;
        draft.unwrite(whole)?;
        draft.extend(bytes.end, keep_size)?;
        draft.finish(now)
    }

    /// Makes `bytes` read as zeros, and frees the blocks that lie wholly within them.
    pub fn punch_hole(&self, inode: &mut Inode, bytes: Range<u64>, now: Time) -> Result {
        let mut draft = self.shrinking(inode, bytes.end)?;
        let (edges, whole) = split_at_pages(&bytes);
        edges
            .iter()
            .try_for_each(|edge| draft.prepare_zeroing(edge))?;
        draft.clear(whole)?;
        edges
            .into_iter()
            .try_for_each(|edge| draft.zero_within_page(edge))?;
        draft.finish(now)
    }

    /// Cuts whole pages out of the middle of a file that has no write section.
    pub fn collapse_range(&self, inode: &mut Inode, bytes: Range<u64>, now: Time) -> Result {
        let pages = inode.pages_to_shift(&bytes, bytes.end)?;
        let size = inode.size - (bytes.end - bytes.start);
        let mut draft = self.shrinking(inode, size)?;
        draft.shift(pages.end, pages.start)?;
        draft.inode.resize(size);
        draft.finish(now)
    }

    /// Opens a hole of whole pages in the middle of a file that has no write section.
    pub fn insert_range(&self, inode: &mut Inode, bytes: Range<u64>, now: Time) -> Result {
        let pages = inode.pages_to_shift(&bytes, bytes.start)?;
        let size = inode.size.saturating_add(bytes.end - bytes.start);
        let mut draft = self.draft(inode, size, Floor::Half)?;
        draft.shift(pages.start, pages.end)?;
        draft.inode.resize(size);
        draft.finish(now)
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

impl<P: Platform> Draft<'_, P> {
    /// Calls `visit` with each run in `pages`. It returns how many pages it has dealt with.
    pub(super) fn each_run(
        &mut self,
        pages: Range<Page>,
        mut visit: impl FnMut(&mut Self, Page, Run) -> Result<u64>,
    ) -> Result {
        let mut page = pages.start;
        for _ in 0..self.volume.most_runs() {
            if page >= pages.end {
                return Ok(());
            }
            let run = self.run(page, pages.end.0 - page.0)?;
            page = page + visit(self, page, run)?;
            P::relax();
        }
        let at = self.inode.ino.addr();
        Err(self.volume.media.corrupt("tree larger than the volume", at))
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
        // Pass over leading holes, so that clearing only holes copies no node.
        self.each_run(pages.clone(), |draft, page, run| {
            if run.first.is_null() {
                return Ok(run.len);
            }
            draft.make_hole(pages.clone())?;
            Ok(pages.end.0 - page.0)
        })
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
        // What would take most of the free persistent memory would soon be demoted anyway.
        let volume = self.volume;
        let mut cold = match holes > volume.room(Tier::Fast).free / 2 {
            true => holes.min(volume.room(Tier::Cold).free),
            false => 0,
        };
        self.funds
            .secure(holes - cold + holes / (FANOUT - 1), Floor::All)?;
        if self.inode.section.is_some() && !changed.is_empty() {
            let nodes = most_nodes(&changed, u64::MAX);
            self.funds.secure(holes - cold + nodes, Floor::Half)?;
        }
        let mut goal = None;
        self.each_run(pages, |draft, page, run| {
            if !run.first.is_null() {
                return Ok(run.len);
            }
            // Nodes may have taken a few of the secured blocks.
            let part = run.truncated(left_in_leaf(page));
            let fresh = match (cold > 0).then(|| volume.allocate_cold(goal, part.len.min(cold))) {
                Some(Ok(fresh)) => fresh,
                _ => draft.allocate_for(page, part, Floor::Half)?,
            };
            let new = Run::of(fresh.extent(), true);
            (goal, cold) = (Some(new.extent().end()), cold.saturating_sub(new.len));
            draft.replace(page, run, new)?;
            fresh.keep();
            Ok(new.len)
        })
    }

    /// Makes pages read as zeros, and keeps their blocks.
    fn unwrite(&mut self, pages: Range<Page>) -> Result {
        self.inode.note_changed(pages.clone());
        self.each_run(pages, |draft, page, run| {
            if run.first.is_written() {
                draft.replace(page, run, Run::of(run.extent(), true))?;
            }
            Ok(run.len)
        })
    }

    /// Moves all pages from `from` on so that they start at `to`, by their pointers.
    fn shift(&mut self, mut from: Page, mut to: Page) -> Result {
        let live = self.inode.shadow.live();
        self.clear(from.min(to)..END)?;
        while from.max(to) < END {
            let mut run = self.volume.run(live, from, END.0 - from.max(to).0)?;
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
