// SPDX-License-Identifier: GPL-2.0

//! Makes the nodes of a shadow private, and changes their slots.

use super::{Link, NodeSource, Shadow, NO_LEAF};
use crate::disk::Disk;
use crate::error::Result;
use crate::format::{Pointer, FANOUT};
use crate::platform::{Media, Platform};
use crate::space::Place;
use crate::tree::{
    child, leaf_extent, leaf_start, left_in_leaf, level_for, slot_addr, slot_index, Run, Tree,
};
use crate::units::{Extent, Page, BLOCK_SIZE};

impl Shadow {
    /// Stores the pointers of the pages from `page` on in a private leaf.
    #[inline(never)]
    pub(super) fn store_in_leaf<P: Platform>(
        &mut self,
        nodes: &NodeSource<'_, P>,
        page: Page,
        run: Run,
    ) -> Result {
        let (disk, (link, old)) = (nodes.disk(), self.own_parents(nodes, page)?);
        let ends_extent = disk.geometry().has_extent_leaves
            && !run.first.is_null()
            && run.len == left_in_leaf(page);
        if ends_extent && run.len == FANOUT {
            if is_private(disk, old)? {
                fill_extent(disk, old, run);
                return Ok(());
            }
            let block = nodes.reservation.allocate_metadata(nodes.class)?;
            let leaf = Pointer::new(block.into_extent().start, 1, false);
            fill_extent(disk, leaf, run);
            while self.patches.take(&(page..page + FANOUT)).is_some() {}
            self.link(disk, link, leaf);
            return Ok(());
        }
        let leaf = self.own(nodes, link, old, 1, page)?;
        store_run(disk, leaf, page, run);
        if ends_extent {
            // The pages have their pointers, so an error must not fail the change.
            if let Ok(all @ Run { len: FANOUT, .. }) = Tree::new(disk, leaf).run(Page(0), FANOUT) {
                store_extent(disk, leaf, all);
            }
        }
        Ok(())
    }

    /// Gives the pages from `page` on, which are holes, the first blocks of `run` as new extents, as far as
    /// that can be done under one node and with one allocation. Returns how many, which may be none.
    pub(crate) fn add_extents<P: Platform>(
        &mut self,
        nodes: &NodeSource<'_, P>,
        page: Page,
        run: Run,
    ) -> Result<u64> {
        let disk = nodes.disk();
        // The first leaf may have to take in inline pointers.
        let starts_leaf = page.0 > 0 && page == leaf_start(page);
        if !disk.geometry().has_extent_leaves || !starts_leaf || run.len < 2 * FANOUT {
            return Ok(0);
        }
        let (Some(link), _) = self.own_parents(nodes, page)? else {
            return Ok(0);
        };
        let most = (run.len / FANOUT).min(FANOUT - page.0 / FANOUT % FANOUT);
        let mut count = 0;
        while count < most && disk.media.load(link + 8 * count)? == 0 {
            count += 1;
        }
        if count == 0 {
            return Ok(0);
        }
        let place = Place::Near { page, goal: None };
        let blocks = (nodes.reservation.allocate(place, count, nodes.class)?).into_extent();
        for index in 0..blocks.len {
            let leaf = Pointer::new(blocks.start + index, 1, false);
            fill_extent(disk, leaf, run.skip(index * FANOUT).truncated(FANOUT));
            self.link(disk, Some(link + 8 * index), leaf);
        }
        let added = run.truncated(blocks.len * FANOUT);
        self.counts.replace(Extent::default(), added.extent());
        Ok(added.len)
    }

    /// Makes every node above the leaf of `page` exist and be private. Returns the leaf or a hole, and
    /// where that is linked.
    fn own_parents<P: Platform>(
        &mut self,
        nodes: &NodeSource<'_, P>,
        page: Page,
    ) -> Result<(Link, Pointer)> {
        let level = level_for(page).max(1);
        // The first new root of a tree that has no node takes in the inline pointers.
        while !self.is_empty() && self.root.level() < level {
            let below = self.root;
            let above = self.copy_node(nodes, None, Pointer::NULL, below.level() + 1, Page(0))?;
            if !below.is_null() {
                self.link(nodes.disk(), Some(slot_addr(above, 0)), below);
            }
        }
        let (mut link, mut node) = (None, self.root);
        for level in (2..level.max(node.level()) + 1).rev() {
            let parent = self.own(nodes, link, node, level, page)?;
            let index = slot_index(parent, page);
            link = Some(slot_addr(parent, index));
            node = child(nodes.disk(), parent, index)?;
        }
        Ok((link, node))
    }

    /// Makes the node at `link`, which is `node` or a hole and spans `page`, a private one whose slots
    /// can be changed one by one.
    #[inline(always)]
    pub(super) fn own<P: Platform>(
        &mut self,
        nodes: &NodeSource<'_, P>,
        link: Link,
        node: Pointer,
        level: u32,
        page: Page,
    ) -> Result<Pointer> {
        if !is_private(nodes.disk(), node)? {
            return self.copy_node(nodes, link, node, level, page);
        }
        if level == 1 {
            expand_leaf(nodes.disk(), node)?;
        }
        Ok(node)
    }

    /// As [`own`](Self::own), for a node that is published or a hole.
    #[inline(never)]
    fn copy_node<P: Platform>(
        &mut self,
        nodes: &NodeSource<'_, P>,
        link: Link,
        node: Pointer,
        level: u32,
        page: Page,
    ) -> Result<Pointer> {
        let disk = nodes.disk();
        let new = nodes.reservation.allocate_metadata(nodes.class)?;
        let copy = Pointer::new(new.extent().start, level, false);
        if node.is_null() {
            disk.media.zero(copy.block().addr(), BLOCK_SIZE);
        } else if let Some(extent) = leaf_extent(disk, node)? {
            store_run(disk, copy, Page(0), extent);
        } else {
            disk.media
                .copy(node.block().addr(), copy.block().addr(), BLOCK_SIZE)?;
        }
        if level == 1 {
            let first = leaf_start(page);
            while let Some((page, run)) = self.patches.take(&(first..first + FANOUT)) {
                store_run(disk, copy, page, run);
            }
        }
        new.into_extent();
        self.link(disk, link, copy);
        Ok(copy)
    }

    pub(super) fn link<P: Platform>(&mut self, disk: &Disk<P>, link: Link, pointer: Pointer) {
        (self.is_changed, self.leaf) = (true, NO_LEAF);
        match link {
            Some(at) => disk.media.put(at, &pointer.0.to_le_bytes()),
            None => self.root = pointer,
        }
    }
}

#[inline]
fn is_private<P: Platform>(disk: &Disk<P>, node: Pointer) -> Result<bool> {
    Ok(!node.is_null() && !disk.is_published(node.block())?)
}

/// If a private `node` is an extent, gives each of its pages a pointer of its own.
pub(crate) fn expand_leaf<P: Platform>(disk: &Disk<P>, node: Pointer) -> Result {
    if let Some(extent) = leaf_extent(disk, node)? {
        store_run(disk, node, Page(0), extent);
    }
    Ok(())
}

/// Makes a private `leaf` the extent `run`, whatever it held. If the blocks hold data, the other slots get
/// their pointers now, so that the commit that first replaces one of the pages need not write them.
fn fill_extent<P: Platform>(disk: &Disk<P>, leaf: Pointer, run: Run) {
    if run.first.is_unwritten() {
        disk.media.zero(leaf.block().addr(), BLOCK_SIZE);
    } else {
        store_run(disk, leaf, Page(1), run.skip(1));
    }
    store_extent(disk, leaf, run);
}

fn store_extent<P: Platform>(disk: &Disk<P>, leaf: Pointer, run: Run) {
    (disk.media).put(leaf.block().addr(), &run.first.to_extent().0.to_le_bytes());
}

/// Stores the pointers of `run` in `leaf`, for the pages from `page` on.
#[inline(never)]
pub(crate) fn store_run<P: Platform>(disk: &Disk<P>, leaf: Pointer, page: Page, run: Run) {
    const BATCH: u64 = 32;
    let (at, mut slots) = (slot_addr(leaf, page.0 % FANOUT), [0; 8 * BATCH as usize]);
    for done in (0..run.len).step_by(BATCH as usize) {
        let slots = &mut slots[..8 * (run.len - done).min(BATCH) as usize];
        run.skip(done).encode(slots);
        disk.media.store(at + 8 * done, slots);
    }
    disk.media.flush(at, 8 * run.len as usize);
}
