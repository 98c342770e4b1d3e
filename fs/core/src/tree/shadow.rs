// SPDX-License-Identifier: GPL-2.0

//! The unpublished next version of a tree.
//!
//! A shadow shares with the live tree every node that it has not changed. To change a slot it
//! copies the nodes on the way to it, once, and the copy fills the untouched slots. Its first few
//! changes to existing leaves are only noted, as patches, and a commit publishes those through the
//! journal: a small commit copies no node.

use super::{left_in_leaf, slot_addr, slot_index, span, Run, Tally};
use crate::error::{Error, Result};
use crate::format::{OpHeader, Pointer, FANOUT, MAX_PAGES};
use crate::journal::Transaction;
use crate::platform::{Media, MediaExt, Platform};
use crate::space::{Floor, Funds};
use crate::units::{Addr, Extent, Page, BLOCK_SIZE};
use crate::volume::Volume;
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

pub(crate) struct Shadow {
    live: Pointer,
    root: Pointer,
    tally: Tally,
    patches: [Patch; MAX_PATCHES],
    patch_count: usize,
}

impl Shadow {
    /// The most bytes that [`stage`](Self::stage) adds to a record.
    pub(crate) const MOST_STAGED: usize = (1 + 2 * MAX_PATCHES) * (size_of::<OpHeader>() + 8);

    /// A shadow that equals the live tree, whose data blocks `tally` counts.
    pub(crate) fn new(live: Pointer, tally: Tally) -> Self {
        Self {
            live,
            root: live,
            tally,
            patches: Default::default(),
            patch_count: 0,
        }
    }

    /// As [`new`](Self::new), in place. It frees nothing.
    #[inline]
    pub(crate) fn reset(&mut self, live: Pointer, tally: Tally) {
        (self.live, self.root, self.tally, self.patch_count) = (live, live, tally, 0);
    }

    pub(crate) fn live(&self) -> Pointer {
        self.live
    }

    pub(crate) fn root(&self) -> Pointer {
        self.root
    }

    pub(crate) fn tally(&self) -> Tally {
        self.tally
    }

    pub(crate) fn is_changed(&self) -> bool {
        self.root != self.live || self.patch_count > 0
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

    /// As [`Volume::run`].
    pub(crate) fn run<P: Platform>(&self, volume: &Volume<P>, page: Page, max: u64) -> Result<Run> {
        let next = self
            .patches()
            .iter()
            .filter(|patch| patch.page >= page)
            .min_by_key(|p| p.page);
        match next {
            Some(patch) if patch.page == page => Ok(patch.run()),
            Some(patch) => volume.run(self.root, page, max.min(patch.page.0 - page.0)),
            None => volume.run(self.root, page, max),
        }
    }

    /// Points pages at the blocks of `new`, or at none. They must share a leaf, and `old` must be
    /// their run.
    ///
    /// If this fails, the pages are as they were.
    pub(crate) fn replace<P: Platform>(
        &mut self,
        funds: &mut Funds<'_, P>,
        page: Page,
        old: Run,
        new: Run,
    ) -> Result {
        if page.0 >= MAX_PAGES || new.len > left_in_leaf(page).min(old.len) {
            return Err(Error::Invalid);
        }
        let volume = funds.volume;
        if self.root.level() == 0 && page + new.len == Page(1) {
            self.root = new.first;
        } else if self.may_patch(volume, page, new.len)? {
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
            let at = slot_addr(self.own_leaf(funds, page)?, page.0 % FANOUT);
            for index in 0..new.len {
                volume
                    .media
                    .store(at + index * 8, &new.nth(index).0.to_le_bytes());
            }
            volume.media.flush(at, new.len as usize * 8);
        }

        let gone = old.truncated(new.len).extent();
        self.tally.replace(gone, new.extent());
        if old.first.block() != new.first.block() {
            volume.release(gone);
        }
        Ok(())
    }

    fn may_patch<P: Platform>(&self, volume: &Volume<P>, page: Page, count: u64) -> Result<bool> {
        let is_replaced = |patch: &&Patch| (page..page + count).contains(&patch.page);
        let kept = self.patch_count - self.patches().iter().filter(is_replaced).count();
        if count > (MAX_PATCHES - kept) as u64 {
            return Ok(false);
        }
        match volume.leaf_slot(self.root, page)? {
            Some((leaf, ..)) => volume.is_published(leaf.block()),
            None => Ok(false),
        }
    }

    /// Makes every node on the way to `page` exist and be private. Returns the last.
    fn own_leaf<P: Platform>(&mut self, funds: &mut Funds<'_, P>, page: Page) -> Result<Pointer> {
        let mut level = 1;
        while page.0 >= span(level) {
            level += 1;
        }
        while !self.root.is_null() && self.root.level() < level {
            let below = self.root;
            let above = self.own(funds, None, Pointer::NULL, below.level() + 1, Page(0))?;
            self.link(funds.volume, Some(slot_addr(above, 0)), below);
        }
        let mut node = self.own(funds, None, self.root, level.max(self.root.level()), page)?;
        while node.level() > 1 {
            let index = slot_index(node, page);
            let child = funds.volume.child(node, index)?;
            node = self.own(
                funds,
                Some(slot_addr(node, index)),
                child,
                node.level() - 1,
                page,
            )?;
        }
        Ok(node)
    }

    /// Makes the node at `link`, which is `node` or a hole and spans `page`, a private one.
    fn own<P: Platform>(
        &mut self,
        funds: &mut Funds<'_, P>,
        link: Link,
        node: Pointer,
        level: u32,
        page: Page,
    ) -> Result<Pointer> {
        let volume = funds.volume;
        if !node.is_null() && !volume.is_published(node.block())? {
            return Ok(node);
        }
        let fresh = funds.allocate_metadata(Floor::Half)?;
        let copy = Pointer::new(fresh.extent().start, level, false);
        if node.is_null() {
            volume.media.zero(copy.block().addr(), BLOCK_SIZE);
        } else {
            volume
                .media
                .copy(node.block().addr(), copy.block().addr(), BLOCK_SIZE)?;
        }
        if level == 1 {
            let first = Page(page.0 - page.0 % FANOUT);
            while let Some(patch) = self.take_patch(&(first..first + FANOUT)) {
                self.link(
                    volume,
                    Some(slot_addr(copy, patch.page.0 % FANOUT)),
                    patch.pointer,
                );
            }
        }
        fresh.keep();
        self.link(volume, link, copy);
        Ok(copy)
    }

    fn link<P: Platform>(&mut self, volume: &Volume<P>, link: Link, pointer: Pointer) {
        match link {
            Some(at) => volume.media.put(at, &pointer.0.to_le_bytes()),
            None => self.root = pointer,
        }
    }

    /// Makes `pages` a hole. If this fails for lack of space, they are as they were.
    pub(crate) fn clear<P: Platform>(
        &mut self,
        funds: &mut Funds<'_, P>,
        pages: Range<Page>,
    ) -> Result {
        let volume = funds.volume;
        let end = Page(span(self.root.level()));
        if self.root.is_null() || pages.is_empty() || pages.start >= end {
            return Ok(());
        }
        let edges = u64::from(pages.start > Page(0)) + u64::from(pages.end < end);
        funds.secure(edges * u64::from(self.root.level()), Floor::Half)?;
        while let Some(patch) = self.take_patch(&pages) {
            let (gone, shown) = (patch.run().extent(), volume.run(self.root, patch.page, 1)?);
            volume.release(gone);
            self.tally.replace(gone, shown.extent());
        }
        self.clear_below(funds, None, self.root, Page(0), &pages)
    }

    /// Clears the part of `pages` under `pointer`, whose first page is `first`.
    fn clear_below<P: Platform>(
        &mut self,
        funds: &mut Funds<'_, P>,
        link: Link,
        mut pointer: Pointer,
        first: Page,
        pages: &Range<Page>,
    ) -> Result {
        let volume = funds.volume;
        let level = pointer.level();
        if level > 0 && (first < pages.start || pages.end < first + span(level)) {
            pointer = self.own(funds, link, pointer, level, first)?;
            let unit = span(level - 1);
            let last = Page(pages.end.min(first + span(level)).0 - 1);
            for index in slot_index(pointer, pages.start.max(first))..=slot_index(pointer, last) {
                let child = volume.child(pointer, index)?;
                if !child.is_null() {
                    let link = Some(slot_addr(pointer, index));
                    self.clear_below(funds, link, child, first + index * unit, pages)?;
                }
            }
            if !volume.is_zero(pointer.block().addr(), BLOCK_SIZE)? {
                return Ok(());
            }
        }

        self.link(volume, link, Pointer::NULL);
        // Below a published node everything is published, and it is the commit that frees that.
        let is_private = !volume.is_published(pointer.block())?;
        volume.pointers_only_in(pointer, Pointer::NULL, &mut |gone| {
            if gone.level() == 0 {
                self.tally
                    .replace(Extent::one(gone.block()), Extent::default());
            }
            if is_private {
                volume.release(Extent::one(gone.block()));
            }
        })
    }

    /// Adds to `txn` all that makes this the live tree, but for storing the root.
    pub(crate) fn stage<P: Platform>(&self, txn: &mut Transaction<'_, P>) -> Result {
        if self.is_changed() {
            txn.follow_data();
        }
        txn.switch(self.live, self.root)?;
        for patch in self.patches() {
            let (_, at, old) = txn
                .volume
                .leaf_slot(self.root, patch.page)?
                .ok_or(Error::Corrupt)?;
            txn.store(at, &patch.pointer.0.to_le_bytes())?;
            txn.switch(old, patch.pointer)?;
        }
        Ok(())
    }

    /// Follows a move of pages that both trees had in `old`, and now have in `new`. The slots of
    /// nodes are the mover's to change.
    pub(crate) fn follow_move(&mut self, page: Page, old: Run, new: Run) {
        while self.take_patch(&(page..page + new.len)).is_some() {}
        for root in [&mut self.live, &mut self.root] {
            if *root == old.first {
                *root = new.first;
            }
        }
        self.tally.replace(old.extent(), new.extent());
    }

    /// Frees its private blocks, and equals the live tree again, which `tally` counts.
    pub(crate) fn discard<P: Platform>(&mut self, volume: &Volume<P>, tally: Tally) {
        for patch in self.patches() {
            volume.release(patch.run().extent());
        }
        if self.root != self.live {
            volume.release_only_in(self.root, self.live);
        }
        self.reset(self.live, tally);
    }
}

impl<P: Platform> Volume<P> {
    /// Whether a range of media holds only zeros.
    pub(crate) fn is_zero(&self, at: Addr, len: usize) -> Result<bool> {
        let mut buffer = [0; 256];
        for offset in (0..len).step_by(buffer.len()) {
            let piece = &mut buffer[..(len - offset).min(256)];
            self.media.read(at + offset as u64, piece)?;
            if piece.iter().fold(0, |bits, byte| bits | byte) != 0 {
                return Ok(false);
            }
        }
        Ok(true)
    }
}
