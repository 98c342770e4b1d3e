// SPDX-License-Identifier: GPL-2.0

//! Counts the snapshots that have each block. A commit may free such a block on media, but it is not
//! handed out again until they are all closed. The counts are in DRAM, so a crash leaks nothing.

use super::group::Group;
use super::pool::group_of;
use super::Allocator;
use crate::bitmap::pieces;
use crate::error::Result;
use crate::format::GROUP_BLOCKS;
use crate::platform::Platform;
use crate::units::{Block, Extent};

impl<P: Platform> Allocator<P> {
    fn in_group<R>(&self, block: Block, work: impl FnOnce(&mut Group<P>) -> R) -> Result<R> {
        let pool = self.pool_of(block)?;
        Ok(pool.with(group_of(block), work))
    }

    /// Takes a reference to published blocks: to all of them, or to none.
    pub(crate) fn snapshot_get(&self, extent: Extent) -> Result {
        for piece in pieces::<GROUP_BLOCKS>(extent) {
            if let Err(error) = self.in_group(piece.start, |group| group.snapshot_get(piece))? {
                self.snapshot_put(extent.split(piece.start.0 - extent.start.0).0);
                return Err(error);
            }
        }
        Ok(())
    }

    /// Drops one reference. [`reclaim_unpinned`](Self::reclaim_unpinned) then frees what was released.
    pub(crate) fn snapshot_put(&self, extent: Extent) {
        for piece in pieces::<GROUP_BLOCKS>(extent) {
            // Taking the reference has shown that the device exists.
            let _ = self.in_group(piece.start, |group| group.snapshot_put(piece));
        }
    }

    /// How many blocks of `extent` come before the first that a snapshot has.
    pub(crate) fn len_outside_snapshots(&self, extent: Extent) -> u64 {
        let is_in_snapshot =
            |block| self.in_group(block, |group| group.is_in_snapshot(block)) != Ok(false);
        (0..extent.len)
            .find(|&index| is_in_snapshot(extent.start + index))
            .unwrap_or(extent.len)
    }
}
