// SPDX-License-Identifier: GPL-2.0

//! Holds: the blocks that snapshots see. A commit may free one on media, but it is not handed out
//! again until it is let go. Only DRAM knows of holds, so a crash leaks none.

use super::bitmap::pieces;
use super::group::Group;
use super::pool::group_of;
use crate::error::Result;
use crate::format::GROUP_BLOCKS;
use crate::platform::Platform;
use crate::units::{Block, Extent};
use crate::volume::Volume;

impl<P: Platform> Volume<P> {
    fn in_group<R>(&self, block: Block, work: impl FnOnce(&mut Group<P>) -> R) -> Result<R> {
        let (pool, _) = self.allocator.device_of(block)?;
        Ok(pool.with(group_of(block), work))
    }

    /// Holds published blocks: all of them, or none.
    pub(crate) fn hold(&self, extent: Extent) -> Result {
        for piece in pieces::<GROUP_BLOCKS>(extent) {
            if let Err(error) = self.in_group(piece.start, |group| group.hold(piece))? {
                self.let_go(extent.split(piece.start.0 - extent.start.0).0);
                return Err(error);
            }
        }
        Ok(())
    }

    /// Undoes one hold. [`reclaim_unpinned`](Self::reclaim_unpinned) then frees what was released.
    pub(crate) fn let_go(&self, extent: Extent) {
        for piece in pieces::<GROUP_BLOCKS>(extent) {
            // The hold has found the device.
            let _ = self.in_group(piece.start, |group| group.let_go(piece));
        }
    }

    /// How many blocks of `extent` come before the first that is held.
    pub(crate) fn unheld_blocks(&self, extent: Extent) -> u64 {
        let is_held = |block| self.in_group(block, |group| group.is_held(block)) != Ok(false);
        (0..extent.len)
            .find(|&index| is_held(extent.start + index))
            .unwrap_or(extent.len)
    }
}
