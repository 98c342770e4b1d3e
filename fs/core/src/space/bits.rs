// SPDX-License-Identifier: GPL-2.0

//! Changes the bitmaps on media. On a mounted volume, only the journal may.

use super::allocator::LONG_EXTENT;
use super::group::Group;
use super::pool::group_of;
use super::Allocator;
use crate::bitmap;
use crate::error::Result;
use crate::format::{Map, GROUP_BLOCKS};
use crate::platform::{Guard, Platform};
use crate::units::Extent;

/// So many small changes are made under one hold of a lock at most.
const CHANGES_PER_HOLD: u32 = 8;

/// Keeps a group locked from one change to the next, since those of a small commit are mostly in one.
pub(crate) struct BitWriter<'a, P: Platform> {
    allocator: &'a Allocator<P>,
    /// The group, numbered across both devices, and its lock.
    locked: Option<(u64, Guard<'a, P, Group<P>>)>,
    changes: u32,
}

impl<'a, P: Platform> BitWriter<'a, P> {
    #[inline]
    pub(crate) fn new(allocator: &'a Allocator<P>) -> Self {
        Self {
            allocator,
            locked: None,
            changes: 0,
        }
    }

    /// Sets or clears the bits of `extent`, and flushes them.
    pub(crate) fn set(&mut self, map: Map, extent: Extent, value: bool) -> Result {
        let disk = &self.allocator.disk;
        for piece in bitmap::pieces::<GROUP_BLOCKS>(extent) {
            let group = piece.start.0 / GROUP_BLOCKS;
            if self
                .locked
                .as_ref()
                .is_none_or(|(locked, _)| *locked != group)
            {
                self.locked = None;
                let pool = self.allocator.pool_of(piece.start)?;
                (self.locked, self.changes) = (Some((group, pool.lock(group_of(piece.start)))), 0);
            }
            bitmap::mark(&disk.media, &disk.geometry, map, piece, value)?;
            self.changes += 1;
            if piece.len >= LONG_EXTENT || self.changes == CHANGES_PER_HOLD {
                self.locked = None;
            }
        }
        Ok(())
    }
}
