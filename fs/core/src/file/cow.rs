// SPDX-License-Identifier: GPL-2.0

//! One operation's changes to the shadow of an inode.

use crate::disk::UnfencedWrites;
use crate::error::Result;
use crate::format::MAX_PAGES;
use crate::inode::{Inode, InodeUpdate};
use crate::platform::{MediaExt, Platform};
use crate::shadow::NodeSource;
use crate::space::{Reservation, ReserveClass};
use crate::tree::{left_in_leaf, Run};
use crate::units::{Page, Time};
use crate::volume::Volume;
use core::mem::ManuallyDrop;
use core::ops::Range;

/// The page after the last that a file can have.
pub(super) const END: Page = Page(MAX_PAGES);

/// Other threads get a turn after so many runs.
const RUNS_PER_TURN: u64 = 8;

/// Changes the content of an inode by copy-on-write. Dropping it discards what has not been
/// committed, unless the file has a write section, which keeps the changes.
pub(crate) struct CowContext<'a, P: Platform> {
    pub(crate) volume: &'a Volume<P>,
    pub(crate) inode: &'a mut Inode,
    pub(crate) reservation: &'a Reservation<'a, P>,
    /// The class of the blocks for tree nodes.
    pub(super) node_class: ReserveClass,
    /// No data block has a later class than this.
    pub(super) data_class: ReserveClass,
    pub(super) writes: UnfencedWrites<'a, P>,
}

impl<'a, P: Platform> CowContext<'a, P> {
    #[inline(always)]
    pub(crate) fn new(
        volume: &'a Volume<P>,
        reservation: &'a Reservation<'a, P>,
        inode: &'a mut Inode,
    ) -> Result<Self> {
        volume.check_writable()?;
        Ok(Self {
            volume,
            node_class: inode.node_class(),
            data_class: ReserveClass::Unmovable,
            inode,
            reservation,
            writes: UnfencedWrites::new(volume.disk()),
        })
    }

    #[inline(always)]
    pub(crate) fn run(&self, page: Page, max: u64) -> Result<Run> {
        self.inode.shadow.run(self.volume.disk(), page, max)
    }

    /// Calls `visit` with each run in `pages`. It returns how many pages it has dealt with.
    pub(super) fn each_run(
        &mut self,
        pages: Range<Page>,
        mut visit: impl FnMut(&mut Self, Page, Run) -> Result<u64>,
    ) -> Result {
        let mut page = pages.start;
        for step in 0..self.volume.geometry().most_runs() {
            if page >= pages.end {
                return Ok(());
            }
            let run = self.run(page, pages.end.0 - page.0)?;
            page = page + visit(self, page, run)?;
            if step % RUNS_PER_TURN == RUNS_PER_TURN - 1 {
                P::relax();
            }
        }
        let at = self.inode.ino.addr();
        Err(self
            .volume
            .media()
            .corrupt("tree larger than the volume", at))
    }

    #[inline]
    fn nodes(&self, class: ReserveClass) -> NodeSource<'a, P> {
        NodeSource {
            reservation: self.reservation,
            class,
            inline_pointers: self.volume.geometry().inline_pointers,
            may_patch_runs: self.inode.section.is_none(),
        }
    }

    /// As [`Shadow::replace`](crate::shadow::Shadow::replace).
    #[inline(always)]
    pub(crate) fn replace(&mut self, page: Page, old: Run, new: Run) -> Result {
        self.writes.exist = true;
        let nodes = self.nodes(self.node_class);
        self.inode.shadow.replace(&nodes, page, old, new)
    }

    /// Gives the first pages from `page` on, which are holes, the first blocks of `new`. Returns how many.
    pub(super) fn fill(&mut self, page: Page, new: Run) -> Result<u64> {
        self.writes.exist = true;
        let nodes = self.nodes(self.node_class);
        if let added @ 1.. = self.inode.shadow.add_extents(&nodes, page, new)? {
            return Ok(added);
        }
        let new = new.truncated(left_in_leaf(page));
        self.replace(page, Run::hole(new.len), new)
            .map(|()| new.len)
    }

    /// Makes `pages` a hole, with nodes of `class`. If this fails for lack of space, they are as
    /// they were.
    pub(super) fn make_hole(&mut self, pages: Range<Page>, class: ReserveClass) -> Result {
        // Pass over leading holes, so that clearing only holes copies no node.
        self.each_run(pages.clone(), |cow, page, run| {
            if run.first.is_null() {
                return Ok(run.len);
            }
            cow.writes.exist = true;
            let nodes = cow.nodes(class);
            cow.inode.shadow.clear(&nodes, pages.clone())?;
            Ok(pages.end.0 - page.0)
        })
    }

    /// Removes the blocks that a truncation has [left behind](Inode::truncated_from), if they begin
    /// before byte `end`. It must precede any change that could show them again.
    #[inline(always)]
    pub(super) fn finish_truncation(&mut self, end: u64) -> Result {
        if let Some(first) = self
            .inode
            .truncated_from
            .filter(|first| first.start() < end)
        {
            self.make_hole(first..END, self.node_class)?;
            self.inode.truncated_from = None;
        }
        Ok(())
    }

    /// Commits `update`, which publishes the shadow if it [includes](InodeUpdate::new) that.
    #[inline(always)]
    pub(crate) fn commit(&mut self, update: &mut InodeUpdate) -> Result {
        let mut txn = self.volume.begin()?;
        // An append may have written in place, and left the tree as it was.
        txn.follow_data();
        self.volume.commit_with(txn, self.inode, update)?;
        self.writes.exist = false;
        Ok(())
    }

    /// Commits the changes, unless they belong to a write section.
    #[inline(always)]
    pub(crate) fn publish(&mut self) -> Result {
        if self.inode.section.is_some() {
            return Ok(());
        }
        self.commit(&mut InodeUpdate::with_content(self.inode))
    }

    /// Sets the times, and [publishes](Self::publish).
    #[inline(always)]
    pub(crate) fn finish(mut self, now: Time) -> Result {
        self.volume.touch(self.inode, now);
        self.publish()
    }

    /// Leaves the changes in the shadow for the caller to commit. Returns whether they need a fence.
    pub(super) fn keep_changes(self) -> bool {
        ManuallyDrop::new(self).writes.exist
    }
}

impl<P: Platform> Drop for CowContext<'_, P> {
    #[inline(always)]
    fn drop(&mut self) {
        self.writes.fence();
        if self.inode.section.is_none() {
            self.inode.revert(self.volume.allocator());
        }
    }
}
