// SPDX-License-Identifier: GPL-2.0

//! The blocks that one operation has set aside, and what it lacked if it found too few.

use super::pool::Request;
use super::{Allocator, NewExtent, ReserveClass, Window};
use crate::error::{Error, Result};
use crate::platform::{Media, Platform};
use crate::units::{Block, Extent, Page};
use core::cell::Cell;
use core::sync::atomic::Ordering::Relaxed;

/// Where new blocks should lie.
pub(crate) enum Place<'w> {
    /// Out of the way of data.
    Metadata,
    /// For the pages of a file from `page` on: at `goal` if that block is free, and in no window.
    Near { page: Page, goal: Option<Block> },
    /// In the window of a file that grows into `page`. A new window starts at `goal` if it can.
    Growth {
        window: &'w mut Window,
        page: Page,
        goal: Option<Block>,
    },
}

/// The space with which an operation would have got past the point where it failed.
#[derive(Clone, Copy, Debug)]
pub struct Shortage {
    /// How many blocks the operation needs, those that it had already got included.
    pub blocks: u64,
    /// How many must stay free beside them.
    pub floor: u64,
}

/// The space of one operation. Dropping it gives back what was not used.
///
/// How much an operation needs is known only under the locks of its inodes. So it adds to its
/// reservation as it goes, and never waits. If the volume has too little, it fails with
/// [`Error::NoSpace`] and leaves a [`Shortage`]. Its caller can then drop the locks, make room,
/// [fill](Self::fill) the reservation, and run the operation again.
pub struct Reservation<'a, P: Platform> {
    allocator: &'a Allocator<P>,
    /// Blocks that are set aside, and not yet allocated.
    reserved: Cell<u64>,
    /// Blocks that have been allocated since the operation began.
    consumed: Cell<u64>,
    shortage: Cell<Option<Shortage>>,
    /// A request of a later class counts as one of this class.
    highest_class: ReserveClass,
    accepts_short_write: bool,
}

impl<'a, P: Platform> Reservation<'a, P> {
    /// An empty reservation.
    #[inline]
    pub(crate) fn new(allocator: &'a Allocator<P>) -> Self {
        Self {
            allocator,
            reserved: Cell::new(0),
            consumed: Cell::new(0),
            shortage: Cell::new(None),
            highest_class: ReserveClass::Unmovable,
            accepts_short_write: true,
        }
    }

    /// An empty reservation that may take the last free block, for work that must not fail.
    pub(crate) fn unrestricted(allocator: &'a Allocator<P>) -> Self {
        let mut reservation = Self::new(allocator);
        reservation.highest_class = ReserveClass::Reclaim;
        reservation
    }

    /// Says whether a write that does not fit may write a part, as it may at first, or must fail.
    pub fn set_accepts_short_write(&mut self, accepts: bool) {
        self.accepts_short_write = accepts;
    }

    /// What was last set.
    pub fn accepts_short_write(&self) -> bool {
        self.accepts_short_write
    }

    /// Follows a failed operation. Gives back all blocks, and tells whether a lack of them was the cause.
    pub fn take_shortage(&mut self) -> Option<Shortage> {
        self.give_back();
        self.shortage.take()
    }

    /// Reserves all the blocks of `shortage`, if they are available now.
    pub fn fill(&mut self, Shortage { blocks, floor }: Shortage) -> bool {
        let granted = self.allocator.reserve(blocks, blocks, floor);
        *self.reserved.get_mut() += granted.unwrap_or(0);
        granted.is_some()
    }

    /// Runs `make_room`, and meanwhile keeps other operations from taking the blocks that become
    /// available for `shortage`. Only one thread at a time may call this.
    pub fn waiting_for<R>(
        &mut self,
        shortage: Shortage,
        make_room: impl FnOnce(&mut Self) -> R,
    ) -> R {
        self.allocator.awaited.store(shortage.blocks, Relaxed);
        let outcome = make_room(self);
        self.allocator.awaited.store(0, Relaxed);
        outcome
    }

    #[inline]
    fn give_back(&self) {
        self.allocator.unreserve(self.reserved.take());
        self.allocator.settle(self.consumed.take());
    }

    pub(crate) fn allocator(&self) -> &'a Allocator<P> {
        self.allocator
    }

    /// Reserves from `least` to `most` more blocks.
    #[inline(always)]
    fn extend(&self, least: u64, most: u64, class: ReserveClass) -> Result {
        let class = class.min(self.highest_class);
        let floor = self.allocator.floors.of(class);
        // Nodes complete work that has its data already, and the waiter gains if that ends.
        let awaited = if class > ReserveClass::Node {
            self.allocator.awaited.load(Relaxed)
        } else {
            0
        };
        let Some(granted) = self.allocator.reserve(least, most, floor + awaited) else {
            let blocks = self.consumed.get() + self.reserved.get() + least;
            self.shortage.set(Some(Shortage { blocks, floor }));
            return Err(Error::NoSpace);
        };
        self.reserved.set(self.reserved.get() + granted);
        Ok(())
    }

    /// Makes sure that the next `blocks` blocks can be allocated.
    #[inline]
    pub(crate) fn ensure(&self, blocks: u64, class: ReserveClass) -> Result {
        match blocks.saturating_sub(self.reserved.get()) {
            0 => Ok(()),
            missing => self.extend(missing, missing, class),
        }
    }

    /// Hands `blocks` over to a file's dirty pages, which outlive the operation.
    pub(crate) fn detach(&self, blocks: u64, class: ReserveClass) -> Result {
        self.ensure(blocks, class)?;
        self.reserved.set(self.reserved.get() - blocks);
        Ok(())
    }

    /// Hands over all that has not been allocated, and returns how many blocks that is.
    pub(crate) fn detach_all(&self) -> u64 {
        self.reserved.take()
    }

    /// Takes over `blocks` that were detached from an earlier reservation.
    pub(crate) fn attach(&self, blocks: u64) {
        self.reserved.set(self.reserved.get() + blocks);
    }

    /// Allocates one block for anything but the content of a file.
    #[inline(never)]
    pub(crate) fn allocate_metadata(&self, class: ReserveClass) -> Result<NewExtent<'a, P>> {
        self.allocate(Place::Metadata, 1, class)
    }

    /// Allocates from one to `want` consecutive blocks.
    #[inline(always)]
    pub(crate) fn allocate(
        &self,
        mut place: Place<'_>,
        want: u64,
        class: ReserveClass,
    ) -> Result<NewExtent<'a, P>> {
        let allocator = self.allocator;
        loop {
            // With some blocks in hand, the attempt to get the rest cannot fail.
            let reserved = self.reserved.get();
            if reserved < want {
                self.extend(u64::from(reserved == 0), want - reserved, class)?;
            }
            let extent = self.take(&mut place, want.min(self.reserved.get()));
            self.reserved.set(self.reserved.get() - extent.len);
            self.consumed.set(self.consumed.get() + extent.len);
            // A block can be poisoned while it is free. Releasing it takes it out of use.
            let (extent, rest) = extent.split(allocator.disk.media.unpoisoned_len(extent));
            if rest.len > 0 {
                allocator.release(rest);
            }
            if extent.len > 0 {
                allocator.disk.media.note_allocation(extent, want);
                return Ok(NewExtent::new(allocator, extent));
            }
        }
    }

    /// Allocates exactly `len` consecutive blocks, however long the search takes.
    pub(crate) fn allocate_contiguous(&self, len: u64) -> Result<NewExtent<'a, P>> {
        let (allocator, mut found) = (self.allocator, Extent::default());
        allocator.pool.discard_preallocations();
        while let Some(run) = allocator.pool.next_run(found.end()) {
            found = if run.start == found.end() {
                found.start.until(run.end())
            } else {
                run
            };
            if found.len < len {
                continue;
            }
            self.ensure(len, ReserveClass::Grow)?;
            let taken = allocator.pool.take_from(found.split(len).0);
            self.reserved.set(self.reserved.get() - taken.len);
            self.consumed.set(self.consumed.get() + taken.len);
            let new = NewExtent::new(allocator, taken);
            let usable = allocator.disk.media.unpoisoned_len(taken);
            if usable == len {
                return Ok(new);
            }
            // The next block is poisoned, or another thread has just taken it.
            found = Extent {
                start: found.start + usable + 1,
                len: 0,
            };
        }
        Err(Error::NoSpace)
    }

    #[inline(always)]
    fn take(&self, place: &mut Place<'_>, want: u64) -> Extent {
        let (page, goal) = match place {
            Place::Metadata => (None, None),
            Place::Near { page, goal } => (Some(*page), *goal),
            Place::Growth { window, page, goal } => {
                return self.allocator.take_for_growth(window, *page, *goal, want)
            }
        };
        let request = Request {
            page,
            goal,
            want,
            extra: 0,
            is_metadata: page.is_none(),
        };
        self.allocator.pool.take(request).taken
    }
}

impl<P: Platform> Drop for Reservation<'_, P> {
    #[inline]
    fn drop(&mut self) {
        self.give_back();
    }
}
