// SPDX-License-Identifier: GPL-2.0

//! The unpublished next version of a tree.
//!
//! A shadow shares with the live tree every node that it has not changed. To change a slot it
//! copies the nodes on the way to it, once, and the copy fills the untouched slots. Its first few
//! changes to existing leaves are only noted, as patches, and a commit publishes those through the
//! journal: a small commit copies no node.

use crate::disk::Disk;
use crate::error::{Error, Result};
use crate::format::{OpHeader, Pointer, FANOUT, FANOUT_BITS, MAX_PAGES};
use crate::journal::Transaction;
use crate::platform::{Media, MediaExt, Platform};
use crate::space::{Allocator, Reservation, ReserveClass};
use crate::tree::{
    child, left_in_leaf, level_for, slot_addr, slot_index, span, BlockCounts, Run, Tree,
};
use crate::units::{Addr, Extent, Page, BLOCK_SIZE};
use core::mem::size_of;
use core::ops::Range;

const MAX_PATCHES: usize = 16;

/// The new pointer of a page whose leaf is still the live tree's.
#[derive(Clone, Copy, Default)]
struct Patch {
    page: Page,
    pointer: Pointer,
}

impl Patch {
    fn run(self) -> Run {
        Run {
            first: self.pointer,
            len: 1,
        }
    }
}

/// Where a pointer is kept: in a private node, or as the root.
type Link = Option<Addr>;

/// Where a shadow gets the blocks for its private nodes.
pub(crate) struct NodeSource<'a, P: Platform> {
    pub(crate) reservation: &'a Reservation<'a, P>,
    pub(crate) class: ReserveClass,
}

impl<'a, P: Platform> NodeSource<'a, P> {
    fn allocator(&self) -> &'a Allocator<P> {
        self.reservation.allocator()
    }

    fn disk(&self) -> &'a Disk<P> {
        &self.allocator().disk
    }
}

/// The live tree of a file, and the version that its next commit will publish.
pub(crate) struct Shadow {
    live: Pointer,
    root: Pointer,
    counts: BlockCounts,
    patches: [Patch; MAX_PATCHES],
    patch_count: usize,
}

impl Shadow {
    /// The most bytes that [`log`](Self::log) adds to a record.
    pub(crate) const MAX_LOGGED: usize = (1 + 2 * MAX_PATCHES) * (size_of::<OpHeader>() + 8);

    /// A shadow that equals the live tree, whose data blocks `counts` counts.
    pub(crate) fn new(live: Pointer, counts: BlockCounts) -> Self {
        Self {
            live,
            root: live,
            counts,
            patches: Default::default(),
            patch_count: 0,
        }
    }

    /// As [`new`](Self::new), in place. It frees nothing.
    #[inline]
    pub(crate) fn reset(&mut self, live: Pointer, counts: BlockCounts) {
        (self.live, self.root, self.counts, self.patch_count) = (live, live, counts, 0);
    }

    pub(crate) fn live(&self) -> Pointer {
        self.live
    }

    pub(crate) fn root(&self) -> Pointer {
        self.root
    }

    pub(crate) fn counts(&self) -> BlockCounts {
        self.counts
    }

    pub(crate) fn is_changed(&self) -> bool {
        self.root != self.live || self.patch_count > 0
    }

    /// The most nodes that changing `count` pages within `pages` takes: a copy of each node above
    /// them, and new roots if the tree is too low. `pages` must not be empty.
    #[inline]
    pub(crate) fn max_new_nodes(&self, pages: &Range<Page>, count: u64) -> u64 {
        let (first, last) = (pages.start.0, pages.end.0 - 1);
        let height = self.root.level().max(level_for(Page(last)));
        let shifts = (1..=height).map(|level| level * FANOUT_BITS);
        let above = shifts.map(|shift| count.min((last >> shift) - (first >> shift) + 1));
        // The highest new root is above the pages, and so is counted already.
        let below_new_root = if self.root.is_null() {
            0
        } else {
            (height - self.root.level()).saturating_sub(1)
        };
        above.sum::<u64>() + u64::from(below_new_root)
    }

    fn patches(&self) -> &[Patch] {
        &self.patches[..self.patch_count]
    }

    /// Removes and returns some patch within `pages`.
    fn take_patch(&mut self, pages: &Range<Page>) -> Option<Patch> {
        let index = self
            .patches()
            .iter()
            .position(|patch| pages.contains(&patch.page))?;
        self.patch_count -= 1;
        self.patches.swap(index, self.patch_count);
        Some(self.patches[self.patch_count])
    }

    /// As [`Tree::run`].
    pub(crate) fn run<P: Platform>(&self, disk: &Disk<P>, page: Page, max: u64) -> Result<Run> {
        let next = self
            .patches()
            .iter()
            .filter(|patch| patch.page >= page)
            .min_by_key(|p| p.page);
        match next {
            Some(patch) if patch.page == page => Ok(patch.run()),
            Some(patch) => Tree::new(disk, self.root).run(page, max.min(patch.page.0 - page.0)),
            None => Tree::new(disk, self.root).run(page, max),
        }
    }

    /// Points pages at the blocks of `new`, or at none. They must share a leaf, and `old` must be
    /// their run.
    ///
    /// If this fails, the pages are as they were.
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
        let disk = nodes.disk();
        let was_changed = self.is_changed();
        if self.root.level() == 0 && page + new.len == Page(1) {
            self.root = new.first;
        } else if self.may_patch(disk, page, new.len)? {
            for index in 0..new.len {
                let page = page + index;
                self.take_patch(&(page..page + 1));
                self.patches[self.patch_count] = Patch {
                    page,
                    pointer: new.nth(index),
                };
                self.patch_count += 1;
            }
        } else {
            let at = slot_addr(self.own_leaf(nodes, page)?, page.0 % FANOUT);
            for index in 0..new.len {
                disk.media
                    .store(at + index * 8, &new.nth(index).0.to_le_bytes());
            }
            disk.media.flush(at, new.len as usize * 8);
        }

        let gone = old.truncated(new.len).extent();
        self.counts.replace(gone, new.extent());
        // A run that the shadow has not changed is published, and the commit frees it.
        if was_changed && old.first.block() != new.first.block() {
            nodes.allocator().release(gone);
        }
        Ok(())
    }

    fn may_patch<P: Platform>(&self, disk: &Disk<P>, page: Page, count: u64) -> Result<bool> {
        let is_replaced = |patch: &&Patch| (page..page + count).contains(&patch.page);
        let kept = self.patch_count - self.patches().iter().filter(is_replaced).count();
        if count > (MAX_PATCHES - kept) as u64 {
            return Ok(false);
        }
        match Tree::new(disk, self.root).leaf_slot(page)? {
            Some((leaf, ..)) => disk.is_published(leaf.block()),
            None => Ok(false),
        }
    }

    /// Makes every node on the way to `page` exist and be private. Returns the last.
    fn own_leaf<P: Platform>(&mut self, nodes: &NodeSource<'_, P>, page: Page) -> Result<Pointer> {
        let level = level_for(page).max(1);
        while !self.root.is_null() && self.root.level() < level {
            let below = self.root;
            let above = self.own(nodes, None, Pointer::NULL, below.level() + 1, Page(0))?;
            self.link(nodes.disk(), Some(slot_addr(above, 0)), below);
        }
        let mut node = self.own(nodes, None, self.root, level.max(self.root.level()), page)?;
        while node.level() > 1 {
            let index = slot_index(node, page);
            let below = child(nodes.disk(), node, index)?;
            node = self.own(
                nodes,
                Some(slot_addr(node, index)),
                below,
                node.level() - 1,
                page,
            )?;
        }
        Ok(node)
    }

    /// Makes the node at `link`, which is `node` or a hole and spans `page`, a private one.
    fn own<P: Platform>(
        &mut self,
        nodes: &NodeSource<'_, P>,
        link: Link,
        node: Pointer,
        level: u32,
        page: Page,
    ) -> Result<Pointer> {
        let disk = nodes.disk();
        if !node.is_null() && !disk.is_published(node.block())? {
            return Ok(node);
        }
        let new = nodes.reservation.allocate_metadata(nodes.class)?;
        let copy = Pointer::new(new.extent().start, level, false);
        if node.is_null() {
            disk.media.zero(copy.block().addr(), BLOCK_SIZE);
        } else {
            disk.media
                .copy(node.block().addr(), copy.block().addr(), BLOCK_SIZE)?;
        }
        if level == 1 {
            let first = Page(page.0 - page.0 % FANOUT);
            while let Some(patch) = self.take_patch(&(first..first + FANOUT)) {
                self.link(
                    disk,
                    Some(slot_addr(copy, patch.page.0 % FANOUT)),
                    patch.pointer,
                );
            }
        }
        new.into_extent();
        self.link(disk, link, copy);
        Ok(copy)
    }

    fn link<P: Platform>(&mut self, disk: &Disk<P>, link: Link, pointer: Pointer) {
        match link {
            Some(at) => disk.media.put(at, &pointer.0.to_le_bytes()),
            None => self.root = pointer,
        }
    }

    /// Makes `pages` a hole. If this fails for lack of space, they are as they were.
    pub(crate) fn clear<P: Platform>(
        &mut self,
        nodes: &NodeSource<'_, P>,
        pages: Range<Page>,
    ) -> Result {
        let disk = nodes.disk();
        let end = Page(span(self.root.level()));
        if self.root.is_null() || pages.is_empty() || pages.start >= end {
            return Ok(());
        }
        let copies =
            self.copies_to_cut(disk, pages.start)? + self.copies_to_cut(disk, pages.end)?;
        nodes.reservation.ensure(copies, nodes.class)?;
        while let Some(patch) = self.take_patch(&pages) {
            let (gone, shown) = (
                patch.run().extent(),
                Tree::new(disk, self.root).run(patch.page, 1)?,
            );
            nodes.allocator().release(gone);
            self.counts.replace(gone, shown.extent());
        }
        self.clear_below(nodes, None, self.root, Page(0), &pages)
    }

    /// How many published nodes have pages on both sides of the start of `page`.
    pub(crate) fn copies_to_cut<P: Platform>(&self, disk: &Disk<P>, page: Page) -> Result<u64> {
        let (mut node, mut copies) = (self.root, 0);
        if page.0 >= span(node.level()) {
            return Ok(0);
        }
        while page.0 % span(node.level()) != 0 {
            copies += u64::from(disk.is_published(node.block())?);
            node = child(disk, node, slot_index(node, page))?;
        }
        Ok(copies)
    }

    /// Clears the part of `pages` under `pointer`, whose first page is `first`.
    fn clear_below<P: Platform>(
        &mut self,
        nodes: &NodeSource<'_, P>,
        link: Link,
        mut pointer: Pointer,
        first: Page,
        pages: &Range<Page>,
    ) -> Result {
        let disk = nodes.disk();
        let level = pointer.level();
        if level > 0 && (first < pages.start || pages.end < first + span(level)) {
            pointer = self.own(nodes, link, pointer, level, first)?;
            let unit = span(level - 1);
            let last = Page(pages.end.min(first + span(level)).0 - 1);
            for index in slot_index(pointer, pages.start.max(first))..=slot_index(pointer, last) {
                let below = child(disk, pointer, index)?;
                if !below.is_null() {
                    let link = Some(slot_addr(pointer, index));
                    self.clear_below(nodes, link, below, first + index * unit, pages)?;
                }
            }
            if !disk.is_zero(pointer.block().addr(), BLOCK_SIZE)? {
                return Ok(());
            }
        }

        self.link(disk, link, Pointer::NULL);
        // Below a published node everything is published, and it is the commit that frees that.
        let is_private = !disk.is_published(pointer.block())?;
        Tree::new(disk, pointer).pointers_not_in(Pointer::NULL, &mut |gone| {
            if gone.level() == 0 {
                self.counts
                    .replace(Extent::one(gone.block()), Extent::default());
            }
            if is_private {
                nodes.allocator().release(Extent::one(gone.block()));
            }
        })
    }

    /// Adds to `txn` all that makes this the live tree, but for storing the root.
    pub(crate) fn log<P: Platform>(&self, txn: &mut Transaction<'_, P>) -> Result {
        if self.is_changed() {
            txn.follow_data();
        }
        txn.switch(self.live, self.root)?;
        for patch in self.patches() {
            let (_, at, old) = Tree::new(txn.disk(), self.root)
                .leaf_slot(patch.page)?
                .ok_or(Error::Corrupt)?;
            txn.store(at, &patch.pointer.0.to_le_bytes())?;
            txn.switch(old, patch.pointer)?;
        }
        Ok(())
    }

    /// Follows a move of the live tree's pages from `old` to `new`. The mover changes the nodes.
    pub(crate) fn follow_live_move(&mut self, old: Run, new: Run) {
        if self.live == old.first {
            self.live = new.first;
        }
    }

    /// Follows a move of its own pages, from `page` on, from `old` to `new`. The mover changes the nodes.
    pub(crate) fn follow_move(&mut self, page: Page, old: Run, new: Run) {
        for patch in &mut self.patches[..self.patch_count] {
            if (page..page + new.len).contains(&patch.page) {
                patch.pointer = new.nth(patch.page.0 - page.0);
            }
        }
        if self.root == old.first {
            self.root = new.first;
        }
        self.counts.replace(old.extent(), new.extent());
    }

    /// Frees its private blocks, and equals the live tree again, which `counts` counts.
    pub(crate) fn discard<P: Platform>(&mut self, allocator: &Allocator<P>, counts: BlockCounts) {
        for patch in self.patches() {
            allocator.release(patch.run().extent());
        }
        if self.root != self.live {
            allocator.release_tree(self.root, self.live);
        }
        self.reset(self.live, counts);
    }
}
