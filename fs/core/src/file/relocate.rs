// SPDX-License-Identifier: GPL-2.0

//! Points pages at other blocks with the same content, by changing slots of the live leaf in place.
//!
//! This is the only way to publish content beside the commit. It needs no free block, and it works
//! under a write section: the shadow's pointers to the old blocks change too, and nothing else of it.

use super::CowContext;
use crate::error::Result;
use crate::format::FANOUT;
use crate::inode::{Inode, InodeUpdate};
use crate::platform::{Media, Platform};
use crate::shadow::expand_leaf;
use crate::space::ReserveClass;
use crate::tree::{leaf_extent, slot_addr, BlockCounts, Run};
use crate::units::{Page, BLOCK_SIZE};
use crate::volume::Volume;
use core::iter;

/// Consecutive pages of one leaf, and the pointers that one tree has and will have for them.
#[derive(Clone, Copy)]
pub(crate) struct Relocation {
    /// How many pages they lie after the first page of the move.
    pub(crate) index: u64,
    pub(crate) old: Run,
    pub(crate) new: Run,
}

impl<P: Platform> Volume<P> {
    /// Commits the relocations that `live` lists, and makes those of `visible` in the shadow. The
    /// pages share a leaf with `first`, and the new blocks are durable.
    pub(crate) fn relocate<L, V>(
        &self,
        inode: &mut Inode,
        first: Page,
        live: impl Fn() -> L,
        visible: impl FnOnce() -> V,
    ) -> Result
    where
        L: Iterator<Item = Relocation>,
        V: Iterator<Item = Relocation>,
    {
        let live_leaf = self.tree(inode.live().node()).leaf(first)?;
        let private_leaf = self.tree(inode.shadow.root()).leaf(first)?;
        let private_leaf = private_leaf.filter(|&leaf| Some(leaf) != live_leaf);
        let [live_slots, private_slots] = [live_leaf, private_leaf]
            .map(|leaf| leaf.map(|leaf| slot_addr(leaf, first.0 % FANOUT)));

        let mut txn = self.begin()?;
        let live_leaf = live_leaf.unwrap_or_default();
        if let Some(extent) = leaf_extent(self.disk(), live_leaf)? {
            extent.encode(txn.store_in_place(live_leaf.block().addr(), BLOCK_SIZE)?);
        }
        // A section has counted the extents that it patches.
        let may_make_extent = self.geometry().has_extent_leaves && !inode.shadow.is_changed();
        let mut update = InodeUpdate::without_content(inode);
        let mut counts = BlockCounts::of(&inode.record);
        for Relocation { index, old, new } in live() {
            txn.relocate(old.extent(), new.first.block())?;
            counts.replace(old.extent(), new.extent());
            let Some(at) = live_slots else {
                (0..new.len).for_each(|offset| {
                    update
                        .record
                        .set_root(first + index + offset, new.nth(offset))
                });
                continue;
            };
            new.encode(txn.store_in_place(at + 8 * index, 8 * new.len as usize)?);
            if may_make_extent && new.len == FANOUT {
                txn.store(at, &new.first.to_extent().0.to_le_bytes())?;
            }
        }
        update.record.cold = counts.cold.into();
        update.log(&mut txn, inode)?;

        expand_leaf(self.disk(), private_leaf.unwrap_or_default())?;
        for Relocation { index, old, new } in visible() {
            for (at, offset) in private_slots.into_iter().cycle().zip(0..new.len) {
                self.media()
                    .put(at + 8 * (index + offset), &new.nth(offset).0.to_le_bytes());
            }
            inode.shadow.follow_move(first + index, old, new);
            // This frees what only the section had. The transaction frees the published blocks.
            self.allocator().release(old.extent());
        }
        txn.commit();
        inode.apply(&update);
        Ok(())
    }
}

impl<P: Platform> CowContext<'_, P> {
    /// Trades the first of the committed, unwritten cold blocks of `old`, the run at `page`, for
    /// unwritten blocks of persistent memory. Returns the new run.
    ///
    /// A section can then write in place. Otherwise it would keep the cold blocks beside its own, and
    /// could not keep the promise of `fallocate` once both devices are full.
    #[cold]
    pub(super) fn promote_unwritten(&mut self, page: Page, old: Run) -> Result<Run> {
        let blocks = self.allocate_for(page, old, ReserveClass::SectionColdOverwrite)?;
        let new = Run::of(blocks.extent(), true);
        let relocation = || {
            iter::once(Relocation {
                index: 0,
                old: old.truncated(new.len),
                new,
            })
        };
        self.volume
            .relocate(self.inode, page, relocation, relocation)?;
        blocks.into_extent();
        Ok(new)
    }
}
