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
mod patches;

use crate::disk::Disk;
use crate::error::{Error, Result};
use crate::format::{
    InodeRecord, OpHeader, Pointer, FANOUT, FANOUT_BITS, INLINE_POINTERS, MAX_PAGES,
};
use crate::journal::Transaction;
use crate::platform::{Media, Platform};
use crate::space::{Allocator, Reservation, ReserveClass};
use crate::tree::{
    changed_pages, child, left_in_leaf, level_for, slot_addr, slot_index, BlockCounts, Roots, Run,
    Tree,
};
use crate::units::{Addr, Page, BLOCK_SIZE};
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
        (self.live, self.is_changed) = (self.root, false);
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
        let (first, last) = (pages.start.0, pages.end.0 - 1);
        let height = self.root.level().max(level_for(Page(last)));
        let shifts = (1..=height).map(|level| level * FANOUT_BITS);
        let above = shifts.map(|shift| count.min((last >> shift) - (first >> shift) + 1));
        // The highest new root is above the pages, and so is counted already.
        let below_new_root = if self.is_empty() {
            0
        } else {
            (height - self.root.level()).saturating_sub(1)
        };
        above.sum::<u64>() + u64::from(below_new_root)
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
        (page.0 & !(FANOUT - 1) == first.0).then_some(leaf)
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
            self.leaf = (Page(page.0 & !(FANOUT - 1)), leaf);
        }
        Ok(())
    }

    /// As [`run`](Self::run), if there is no node.
    fn inline_run(&self, page: Page, max: u64) -> Run {
        let part = |page, max| self.patches.find(page, max).unwrap_or_else(Run::hole);
        let mut run = part(page, max);
        while run.len < max {
            let next = part(page + run.len, max - run.len);
            if next.first != run.nth(run.len) {
                break;
            }
            run.len += next.len;
        }
        run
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
        let disk = nodes.disk();
        let (was_changed, pages) = (self.is_changed, page..page + new.len);
        if self.root.is_null() && pages.end.0 <= nodes.inline_pointers {
            self.set_inline(page, new);
        } else if self.may_patch(nodes, page, new)? {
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
            let leaf = self.own_leaf(nodes, page)?;
            store_run(disk, leaf, page, new);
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

    #[inline(always)]
    fn may_patch<P: Platform>(
        &self,
        nodes: &NodeSource<'_, P>,
        page: Page,
        new: Run,
    ) -> Result<bool> {
        let (count, patched) = (
            self.patches.len(),
            self.patches.iter().map(|(_, run)| run.len),
        );
        let has_room = match self.patches.find(page, u64::MAX) {
            // Only a whole patch is replaced, so that none has to be cut.
            Ok(_) => self
                .patches
                .iter()
                .any(|(start, run)| (start, run.len) == (page, new.len)),
            Err(_) if new.len == 1 => count < MAX_PATCHES,
            Err(_) if new.first.is_null() => false,
            Err(_) if nodes.may_patch_runs => {
                count < MAX_PATCHES && patched.sum::<u64>() + new.len <= MAX_PATCHED_PAGES
            }
            Err(_) => count as u64 + new.len <= MAX_PATCHES as u64,
        };
        if !has_room {
            return Ok(false);
        }
        match self.leaf(nodes.disk(), page)? {
            Some(leaf) => Ok(self.root == self.live || nodes.disk().is_published(leaf.block())?),
            None => Ok(false),
        }
    }

    /// Makes every node on the way to `page` exist and be private. Returns the last.
    #[inline(never)]
    fn own_leaf<P: Platform>(&mut self, nodes: &NodeSource<'_, P>, page: Page) -> Result<Pointer> {
        let level = level_for(page).max(1);
        // The first new root of a tree that has no node takes in the inline pointers.
        while !self.is_empty() && self.root.level() < level {
            let below = self.root;
            let above = self.own(nodes, None, Pointer::NULL, below.level() + 1, Page(0))?;
            if !below.is_null() {
                self.link(nodes.disk(), Some(slot_addr(above, 0)), below);
            }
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
            while let Some((page, run)) = self.patches.take(&(first..first + FANOUT)) {
                store_run(disk, copy, page, run);
            }
        }
        new.into_extent();
        self.link(disk, link, copy);
        Ok(copy)
    }

    fn link<P: Platform>(&mut self, disk: &Disk<P>, link: Link, pointer: Pointer) {
        (self.is_changed, self.leaf) = (true, NO_LEAF);
        match link {
            Some(at) => disk.media.put(at, &pointer.0.to_le_bytes()),
            None => self.root = pointer,
        }
    }

    /// Adds to `txn` all that makes this the successor of `live`, but for storing the roots.
    #[inline(always)]
    pub(crate) fn log<P: Platform>(&self, txn: &mut Transaction<'_, P>, live: Roots<'_>) -> Result {
        if !self.is_changed {
            return Ok(());
        }
        txn.follow_data();
        txn.switch(self.live, self.root)?;
        if self.changes_inline_pointers() {
            return self.log_inline(txn, live);
        }
        for (page, new) in self.patches.iter() {
            let leaf = self.leaf(txn.disk(), page)?.ok_or(Error::Corrupt)?;
            let at = slot_addr(leaf, page.0 % FANOUT);
            let first = Tree::new(txn.disk(), self.root)
                .run_in(leaf, page, 1)?
                .first;
            new.encode(txn.store_in_place(at, 8 * new.len as usize)?);
            // A patch has taken the place of one run.
            txn.exchange(Run { first, ..new }, new)?;
        }
        Ok(())
    }

    /// Frees the inline blocks of `live` and publishes those of this version, where the two differ. A
    /// block that has moved to a node is freed here and published again by the switch.
    #[inline(never)]
    fn log_inline<P: Platform>(&self, txn: &mut Transaction<'_, P>, live: Roots<'_>) -> Result {
        let mut page = Page(0);
        while let left @ 1.. = INLINE_POINTERS as u64 - page.0 {
            let new = if self.root.is_null() {
                self.inline_run(page, left)
            } else {
                Run::hole(left)
            };
            let old = if self.live.is_null() {
                live.run(page, new.len)
            } else {
                Run::hole(new.len)
            };
            txn.exchange(old, new.truncated(old.len))?;
            page = page + old.len;
        }
        Ok(())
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

/// Stores the pointers of `run` in a private `leaf`, for the pages from `page` on.
#[inline(never)]
fn store_run<P: Platform>(disk: &Disk<P>, leaf: Pointer, page: Page, run: Run) {
    const BATCH: u64 = 32;
    let (at, mut slots) = (slot_addr(leaf, page.0 % FANOUT), [0; 8 * BATCH as usize]);
    for done in (0..run.len).step_by(BATCH as usize) {
        let slots = &mut slots[..8 * (run.len - done).min(BATCH) as usize];
        run.skip(done).encode(slots);
        disk.media.store(at + 8 * done, slots);
    }
    disk.media.flush(at, 8 * run.len as usize);
}
