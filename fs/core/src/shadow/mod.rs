// SPDX-License-Identifier: GPL-2.0

//! The unpublished next version of a tree.
//!
//! A shadow shares with the live tree every node that it has not changed. To change a slot it
//! copies the nodes on the way to it, once, and the copy fills the untouched slots. Its first few
//! changes to existing leaves are only noted, as patches, and a commit publishes those through the
//! journal: a small commit copies no node.
//!
//! A shadow without a node holds all its pointers as patches, and a commit stores them in the inode.

mod clear;
mod log;
mod nodes;
mod patches;

pub(crate) use nodes::{expand_leaf, store_run};

use crate::disk::Disk;
use crate::error::{Error, Result};
use crate::format::{
    InodeRecord, OpHeader, Pointer, FANOUT, FANOUT_BITS, INLINE_POINTERS, MAX_PAGES,
};
use crate::platform::Platform;
use crate::space::{Allocator, Reservation, ReserveClass};
use crate::tree::{
    changed_pages, leaf_extent, leaf_start, left_in_leaf, BlockCounts, Roots, Run, Tree,
};
use crate::units::{Addr, Extent, Page};
use core::convert::Infallible;
use core::mem::size_of;
use core::ops::Range;
use patches::{Patches, MAX_PATCHES};

/// The most pages that one file's patches cover outside a section. Their slots take a quarter of a record.
const MAX_PATCHED_PAGES: u64 = 4 * FANOUT;

/// No leaf starts at this page.
const NO_LEAF: (Page, Pointer) = (Page(u64::MAX), Pointer::NULL);

/// Where a pointer is kept: in a private node, or as the root.
type Link = Option<Addr>;

/// Where a shadow gets the blocks for its private nodes, and how far it can do without them.
pub(crate) struct NodeSource<'a, P: Platform> {
    pub(crate) reservation: &'a Reservation<'a, P>,
    pub(crate) class: ReserveClass,
    /// How many pages the inode can point to itself.
    pub(crate) inline_pointers: u64,
    /// Whether a patch of a leaf may cover several pages. In a section it may not: the commit may share
    /// its record with other files, and a move between the tiers may change any one of the pages.
    pub(crate) may_patch_runs: bool,
}

impl<'a, P: Platform> NodeSource<'a, P> {
    fn allocator(&self) -> &'a Allocator<P> {
        self.reservation.allocator()
    }

    fn disk(&self) -> &'a Disk<P> {
        &self.allocator().disk
    }
}

/// The version of a tree that the next commit will publish.
pub(crate) struct Shadow {
    /// The root nodes of the live tree and of this version, or null.
    live: Pointer,
    root: Pointer,
    counts: BlockCounts,
    patches: Patches,
    /// At most so many leaves that have patches are extents.
    patched_extents: u8,
    /// The leaf that was last [looked up](Self::find_leaf) and its first page, until a node is linked.
    leaf: (Page, Pointer),
    is_changed: bool,
}

impl Shadow {
    /// The most bytes that [`log`](Self::log) adds to a record for a section. Inline pointers take
    /// so much less than that as to leave room for storing them in the inode.
    pub(crate) const MAX_LOGGED: usize = (1 + 2 * MAX_PATCHES) * (size_of::<OpHeader>() + 8);

    /// A shadow that equals the tree `live`, whose data blocks `counts` counts.
    #[inline(always)]
    pub(crate) fn new(live: Roots<'_>, counts: BlockCounts) -> Self {
        Self {
            live: live.node(),
            root: live.node(),
            counts,
            patches: Patches::inline(live),
            patched_extents: 0,
            leaf: NO_LEAF,
            is_changed: false,
        }
    }

    /// As [`new`](Self::new), in place. It frees nothing.
    #[inline(never)]
    pub(crate) fn reset(&mut self, live: Roots<'_>, counts: BlockCounts) {
        *self = Self::new(live, counts);
    }

    /// Follows a commit of this version, which is the live tree from now on.
    #[inline]
    pub(crate) fn note_published(&mut self) {
        (self.live, self.is_changed, self.patched_extents) = (self.root, false, 0);
        if !self.root.is_null() {
            self.patches.clear();
        }
    }

    /// Its root node, or null.
    #[inline]
    pub(crate) fn root(&self) -> Pointer {
        self.root
    }

    #[inline]
    pub(crate) fn counts(&self) -> BlockCounts {
        self.counts
    }

    #[inline]
    pub(crate) fn is_changed(&self) -> bool {
        self.is_changed
    }

    /// Makes `record` point to this version of its content.
    #[inline(always)]
    pub(crate) fn store_roots(&self, record: &mut InodeRecord) {
        if !self.is_changed {
            return;
        }
        record.data = self.root.0.into();
        if self.changes_inline_pointers() {
            self.store_inline(record);
        }
    }

    /// Whether a commit may change the pointers after the first in the inode.
    #[inline]
    pub(crate) fn changes_inline_pointers(&self) -> bool {
        self.is_changed && (self.live.is_null() || self.root.is_null())
    }

    fn store_inline(&self, record: &mut InodeRecord) {
        record.inline = Default::default();
        for (page, run) in self.patches.iter().filter(|_| self.root.is_null()) {
            (0..run.len).for_each(|index| record.set_root(page + index, run.nth(index)));
        }
    }

    /// The one pointer that leads to this version, for a tree that has no more in its inode.
    pub(crate) fn only_root(&self) -> Pointer {
        let inline = self.patches.iter().find(|_| self.root.is_null());
        inline.map_or(self.root, |(_, run)| run.first)
    }

    #[inline]
    fn is_empty(&self) -> bool {
        self.root.is_null() && self.patches.iter().all(|(_, run)| run.first.is_null())
    }

    /// The most nodes that changing `count` pages within `pages` takes: a copy of each node above
    /// them, and new roots if the tree is too low. `pages` must not be empty.
    #[inline]
    pub(crate) fn max_new_nodes(&self, pages: &Range<Page>, count: u64) -> u64 {
        let (mut first, mut last) = (pages.start.0, pages.end.0 - 1);
        let (mut height, mut above) = (0, 0);
        while height < self.root.level() || last != 0 {
            (first, last, height) = (first >> FANOUT_BITS, last >> FANOUT_BITS, height + 1);
            above += count.min(last - first + 1);
        }
        // The highest new root is above the pages, and so is counted already.
        let below_new_root = if self.is_empty() {
            0
        } else {
            (height - self.root.level()).saturating_sub(1)
        };
        above + u64::from(below_new_root)
    }

    /// As [`Tree::run`].
    #[inline(always)]
    pub(crate) fn run<P: Platform>(&self, disk: &Disk<P>, page: Page, max: u64) -> Result<Run> {
        if self.root.is_null() {
            return Ok(self.inline_run(page, max));
        }
        (self.patches.find(page, max)).or_else(
            #[inline(always)]
            |unpatched| match self.known_leaf(page) {
                Some(leaf) => Tree::new(disk, self.root).run_in(leaf, page, unpatched),
                None => Tree::new(disk, self.root).run(page, unpatched),
            },
        )
    }

    #[inline(always)]
    fn known_leaf(&self, page: Page) -> Option<Pointer> {
        let (first, leaf) = self.leaf;
        (leaf_start(page) == first).then_some(leaf)
    }

    #[inline(always)]
    fn leaf<P: Platform>(&self, disk: &Disk<P>, page: Page) -> Result<Option<Pointer>> {
        match self.known_leaf(page) {
            None => Tree::new(disk, self.root).leaf(page),
            known => Ok(known),
        }
    }

    /// Precedes a change to `page`, which asks about its leaf several times.
    #[inline(always)]
    pub(crate) fn find_leaf<P: Platform>(&mut self, disk: &Disk<P>, page: Page) -> Result {
        if let Some(leaf) = self.leaf(disk, page)? {
            self.leaf = (leaf_start(page), leaf);
        }
        Ok(())
    }

    /// As [`run`](Self::run), if there is no node.
    fn inline_run(&self, page: Page, max: u64) -> Run {
        let part = |page, max| Ok(self.patches.find(page, max).unwrap_or_else(Run::hole));
        Run::joined(page, max, part).unwrap_or_else(|never: Infallible| match never {})
    }

    /// As [`Tree::scan`].
    #[inline(always)]
    pub(crate) fn scan<P: Platform>(
        &self,
        disk: &Disk<P>,
        Range { start, end }: Range<Page>,
        visit: &mut impl FnMut(Page, Run) -> bool,
    ) -> Result<Page> {
        let max = end.0 - start.0;
        let run = match self.patches.find(start, max) {
            _ if self.root.is_null() => self.inline_run(start, max),
            Ok(patch) => patch,
            Err(len) => return Tree::new(disk, self.root).scan(start..start + len, visit),
        };
        let goes_on = run.first.is_null() || visit(start, run);
        Ok(if goes_on { start + run.len } else { start })
    }

    /// Points pages at the blocks of `new`, or at none. They must share a leaf, and `old` must be
    /// their run.
    ///
    /// If this fails, the pages are as they were.
    #[inline(always)]
    pub(crate) fn replace<P: Platform>(
        &mut self,
        nodes: &NodeSource<'_, P>,
        page: Page,
        old: Run,
        new: Run,
    ) -> Result {
        if page.0 >= MAX_PAGES || new.len > left_in_leaf(page).min(old.len) {
            return Err(Error::Invalid);
        }
        let (was_changed, pages) = (self.is_changed, page..page + new.len);
        if self.root.is_null() && pages.end.0 <= nodes.inline_pointers {
            self.set_inline(page, new);
        } else if self.make_room_for_patch(nodes, page, new)? {
            self.patches.take(&pages);
            if nodes.may_patch_runs {
                self.patches.push(page, new);
            } else {
                (0..new.len).for_each(|index| {
                    self.patches
                        .push(page + index, new.skip(index).truncated(1))
                });
            }
        } else {
            self.store_in_leaf(nodes, page, new)?;
        }
        self.is_changed = true;

        let gone = old.truncated(new.len).extent();
        self.counts.replace(gone, new.extent());
        // A run that the shadow has not changed is published, and the commit frees it.
        if was_changed && old.first.block() != new.first.block() {
            nodes.allocator().release(gone);
        }
        Ok(())
    }

    fn set_inline(&mut self, page: Page, new: Run) {
        while self.patches.take(&(page..page + new.len)).is_some() {}
        if !new.first.is_null() {
            self.patches.push(page, new);
        }
    }

    /// How much of [`MAX_PATCHES`] is taken. The expansion of an extent counts as a patch.
    #[inline(always)]
    fn patch_count(&self) -> usize {
        self.patches.len() + usize::from(self.patched_extents)
    }

    /// Returns whether the pages of `new` may be patched, and if so counts the expansion that it takes.
    #[inline(always)]
    fn make_room_for_patch<P: Platform>(
        &mut self,
        nodes: &NodeSource<'_, P>,
        page: Page,
        new: Run,
    ) -> Result<bool> {
        let (disk, runs) = (nodes.disk(), || self.patches.iter());
        let patched = || runs().map(|(_, run)| run.len).sum::<u64>();
        let more = match self.patches.find(page, u64::MAX) {
            // Only a whole patch is replaced, so that none has to be cut.
            Ok(_) if runs().any(|(start, run)| (start, run.len) == (page, new.len)) => 0,
            Ok(_) => return Ok(false),
            Err(_) if new.len == 1 => 1,
            Err(_) if new.first.is_null() => return Ok(false),
            Err(_) if new.len == FANOUT && disk.geometry().has_extent_leaves => return Ok(false),
            Err(_) if !nodes.may_patch_runs => new.len as usize,
            Err(_) if patched() + new.len <= MAX_PATCHED_PAGES => 1,
            Err(_) => return Ok(false),
        };
        let room = MAX_PATCHES.saturating_sub(self.patch_count());
        let Some(leaf) = self.leaf(disk, page)?.filter(|_| more <= room) else {
            return Ok(false);
        };
        if self.root != self.live && !disk.is_published(leaf.block())? {
            return Ok(false);
        }
        if leaf_extent(disk, leaf)?.is_some()
            && runs().all(|(other, _)| leaf_start(other) != leaf_start(page))
        {
            if more == room {
                return Ok(false);
            }
            self.patched_extents += 1;
        }
        Ok(true)
    }

    /// Visits ranges that hold every page whose pointer differs from that in the live tree.
    pub(crate) fn changed_pages<P: Platform>(
        &self,
        disk: &Disk<P>,
        visit: &mut dyn FnMut(Range<Page>) -> Result,
    ) -> Result {
        if !self.is_changed {
            return Ok(());
        }
        if self.live.is_null() {
            visit(Page(0)..Page(INLINE_POINTERS as u64))?;
        }
        (self.patches.iter()).try_for_each(|(page, run)| visit(page..page + run.len))?;
        changed_pages(disk, self.root, self.live, Page(0), visit)
    }

    /// Follows a move of its own pages, from `page` on, from `old` to `new`. The mover changes the nodes.
    pub(crate) fn follow_move(&mut self, page: Page, old: Run, new: Run) {
        for index in 0..new.len {
            let page = page + index;
            if self.patches.take(&(page..page + 1)).is_some() {
                self.patches.push(page, new.skip(index).truncated(1));
            }
        }
        self.counts.replace(old.extent(), new.extent());
    }

    /// How many blocks [`discard`](Self::discard) would free.
    pub(crate) fn private_blocks<P: Platform>(&self, disk: &Disk<P>) -> Result<u64> {
        let mut blocks = 0;
        let mut count = |extent: Extent| {
            for index in 0..extent.len {
                blocks += u64::from(!disk.is_published(extent.start + index)?);
            }
            Ok(())
        };
        if self.is_changed {
            (self.patches.iter()).try_for_each(|(_, run)| count(run.extent()))?;
            Tree::new(disk, self.root).extents_not_in(self.live, &mut count)?;
        }
        Ok(blocks)
    }

    /// Frees its private blocks, and equals the tree `live` again, which `counts` counts.
    pub(crate) fn discard<P: Platform>(
        &mut self,
        allocator: &Allocator<P>,
        live: Roots<'_>,
        counts: BlockCounts,
    ) {
        if self.is_changed {
            (self.patches.iter()).for_each(|(_, run)| allocator.release(run.extent()));
            allocator.release_tree(self.root, self.live);
        }
        self.reset(live, counts);
    }
}
