// SPDX-License-Identifier: GPL-2.0

//! Space that gives itself back unless it is used.

use super::Floor;
use crate::error::Result;
use crate::platform::{Media, Platform};
use crate::units::{Block, Extent};
use crate::volume::Volume;

/// What one operation pays for its blocks with: promises first, then the volume's free space.
pub(crate) struct Funds<'a, P: Platform> {
    pub(crate) volume: &'a Volume<P>,
    /// Blocks promised to this operation.
    pub(crate) credit: u64,
    /// No request of this operation has a higher floor.
    floor: Floor,
}

impl<'a, P: Platform> Funds<'a, P> {
    pub(crate) fn new(volume: &'a Volume<P>, floor: Floor) -> Self {
        Self {
            volume,
            credit: 0,
            floor,
        }
    }

    /// Makes sure that the next `blocks` blocks can be had.
    pub(crate) fn secure(&mut self, blocks: u64, floor: Floor) -> Result {
        let missing = blocks.saturating_sub(self.credit);
        self.credit += self
            .volume
            .reserve(missing, missing, floor.min(self.floor))?;
        Ok(())
    }

    /// Allocates from one to `want` consecutive blocks, at `goal` if possible.
    pub(crate) fn allocate(
        &mut self,
        goal: Option<Block>,
        want: u64,
        floor: Floor,
    ) -> Result<Fresh<'a, P>> {
        let volume = self.volume;
        loop {
            if self.credit == 0 {
                self.credit = volume.reserve(1, want, floor.min(self.floor))?;
            }
            let mut extent = volume.allocator.take(goal, want.min(self.credit));
            self.credit -= extent.len;
            // A block can be poisoned while it is free. Releasing it retires it.
            let sound = volume.media.sound_blocks(extent);
            if sound < extent.len {
                volume.release(Extent {
                    start: extent.start + sound,
                    len: extent.len - sound,
                });
                extent.len = sound;
            }
            if sound > 0 {
                return Ok(Fresh { volume, extent });
            }
        }
    }
}

impl<P: Platform> Drop for Funds<'_, P> {
    fn drop(&mut self) {
        self.volume.allocator.unreserve(self.credit);
    }
}

/// Private blocks that nothing points to yet.
pub(crate) struct Fresh<'a, P: Platform> {
    volume: &'a Volume<P>,
    extent: Extent,
}

impl<P: Platform> Fresh<'_, P> {
    pub(crate) fn extent(&self) -> Extent {
        self.extent
    }

    /// Leaves the blocks to the structure that now points to them.
    pub(crate) fn keep(mut self) {
        self.extent.len = 0;
    }
}

impl<P: Platform> Drop for Fresh<'_, P> {
    fn drop(&mut self) {
        self.volume.release(self.extent);
    }
}
