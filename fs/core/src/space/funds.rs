// SPDX-License-Identifier: GPL-2.0

//! Space that gives itself back unless it is used.

use super::pool::Request;
use super::{Floor, Window};
use crate::error::Result;
use crate::platform::{Media, Platform};
use crate::units::{Block, Extent, Page};
use crate::volume::Volume;

/// Where new blocks should lie.
pub(crate) enum Place<'w> {
    /// Out of the way of data.
    Metadata,
    /// From this block on if it is free, and in no window.
    Near(Option<Block>),
    /// In the window of a file that grows into `page`. A new window starts at `goal` if it can.
    Growth {
        window: &'w mut Window,
        page: Page,
        goal: Option<Block>,
    },
}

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

    /// Allocates one block for anything but the content of a file.
    pub(crate) fn allocate_metadata(&mut self, floor: Floor) -> Result<Fresh<'a, P>> {
        self.allocate(Place::Metadata, 1, floor)
    }

    /// Allocates from one to `want` consecutive blocks.
    pub(crate) fn allocate(
        &mut self,
        mut place: Place<'_>,
        want: u64,
        floor: Floor,
    ) -> Result<Fresh<'a, P>> {
        let volume = self.volume;
        loop {
            if self.credit == 0 {
                self.credit = volume.reserve(1, want, floor.min(self.floor))?;
            }
            let extent = self.take(&mut place, want.min(self.credit));
            self.credit -= extent.len;
            // A block can be poisoned while it is free. Releasing it retires it.
            let (extent, rest) = extent.split(volume.media.sound_blocks(extent));
            volume.release(rest);
            if extent.len > 0 {
                return Ok(Fresh { volume, extent });
            }
        }
    }

    fn take(&self, place: &mut Place<'_>, want: u64) -> Extent {
        let allocator = &self.volume.allocator;
        let (goal, is_metadata) = match place {
            Place::Metadata => (None, true),
            Place::Near(goal) => (*goal, false),
            Place::Growth { window, page, goal } => {
                return allocator.grow(window, *page, *goal, want)
            }
        };
        let request = Request {
            goal,
            want,
            extra: 0,
            is_metadata,
        };
        allocator.pool.take(request).taken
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

impl<'a, P: Platform> Fresh<'a, P> {
    pub(super) fn new(volume: &'a Volume<P>, extent: Extent) -> Self {
        Self { volume, extent }
    }

    pub(crate) fn extent(&self) -> Extent {
        self.extent
    }

    /// Parts with the first `len` blocks at most.
    pub(crate) fn split_off(&mut self, len: u64) -> Self {
        let (extent, rest) = self.extent.split(len);
        self.extent = rest;
        Self { extent, ..*self }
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
