// SPDX-License-Identifier: GPL-2.0

//! Promises blocks, hands them out and takes them back.

use super::bitmap;
use super::group::Group;
use crate::error::{Error, Result};
use crate::format::{Map, GROUP_BLOCKS};
use crate::geometry::{group_of, group_start, Geometry};
use crate::platform::{LockClass, Media, MediaExt, Platform};
use crate::shards::Shards;
use crate::units::{Block, Extent};
use crate::volume::Volume;

use core::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// How much of the emergency reserve a request must leave.
///
/// Copy-on-write needs blocks before it frees any. The reserve lets a full volume go on deleting,
/// truncating and overwriting.
#[derive(Clone, Copy, Debug, Eq, Ord, PartialEq, PartialOrd)]
pub(crate) enum Floor {
    /// None: the request gives back at least what it takes, at once.
    Nothing,
    /// A quarter: the request truncates in a write section, which keeps the old nodes too.
    Quarter,
    /// Half: the request replaces blocks, or is small beside one that left it all.
    Half,
    /// All: the request makes something grow.
    All,
}

pub(crate) struct Allocator<P: Platform> {
    /// A CPU's home is the group in which it last found a block.
    groups: Shards<P, Group<P>>,
    /// Free blocks that have not been promised.
    available: AtomicU64,
    pinned: AtomicU64,
    emergency: u64,
}

impl<P: Platform> Allocator<P> {
    /// An allocator with no free block.
    pub(crate) fn new(geometry: &Geometry) -> Result<Self> {
        let group = |index| Group::new(group_start(index));
        Ok(Self {
            groups: Shards::new(geometry.groups(), LockClass::BlockGroup, group)?,
            available: AtomicU64::new(0),
            pinned: AtomicU64::new(0),
            emergency: (geometry.blocks / 128).max(256),
        })
    }

    pub(crate) fn emergency_reserve(&self) -> u64 {
        self.emergency
    }

    pub(crate) fn free_for_growth(&self) -> u64 {
        self.available.load(Relaxed).saturating_sub(self.emergency)
    }

    /// Withdraws a promise.
    pub(crate) fn unreserve(&self, blocks: u64) {
        if blocks > 0 {
            self.available.fetch_add(blocks, Relaxed);
        }
    }

    fn try_reserve(&self, least: u64, most: u64, floor: Floor) -> Option<u64> {
        let floor = match floor {
            Floor::Nothing => 0,
            Floor::Quarter => self.emergency / 4,
            Floor::Half => self.emergency / 2,
            Floor::All => self.emergency,
        };
        let grant = |available: u64| available.saturating_sub(floor).min(most);
        let reduced = |available| (grant(available) >= least).then(|| available - grant(available));
        self.available
            .fetch_update(Relaxed, Relaxed, reduced)
            .ok()
            .map(grant)
    }

    /// Makes from one to `want` promised blocks private, at `goal` if that is free.
    pub(super) fn take(&self, goal: Option<Block>, want: u64) -> Extent {
        let goal = goal.filter(|&goal| group_of(goal) < self.groups.count());
        if let Some(extent) =
            goal.and_then(|goal| self.groups.lock(group_of(goal)).take_at(goal, want))
        {
            return extent;
        }
        // The promise means that some group has a block, though others may race us from group to
        // group.
        loop {
            let group = self.groups.home();
            if let Some(extent) = self.groups.lock(group).take(want) {
                return extent;
            }
            self.groups.set_home(group + 1);
            P::relax();
        }
    }
}

impl<P: Platform> Volume<P> {
    /// Frees every block that the bitmap on media does not claim.
    pub(crate) fn load_allocator(&self) -> Result {
        for extent in self.geometry.fixed() {
            for (base, mask) in bitmap::words(extent) {
                let at = self.geometry.map_word(Map::Used, base);
                if self.media.load(at)? & mask != mask {
                    return Err(self.media.corrupt("fixed structure marked as free", at));
                }
            }
        }
        self.try_release(Extent {
            start: Block(0),
            len: self.geometry.blocks,
        })
    }

    /// Promises between `least` and `most` blocks, and returns how many.
    pub(crate) fn reserve(&self, least: u64, most: u64, floor: Floor) -> Result<u64> {
        let attempt = || self.allocator.try_reserve(least, most, floor);
        attempt()
            .or_else(|| {
                self.reclaim_unpinned();
                attempt()
            })
            .ok_or(Error::NoSpace)
    }

    /// Whether a committed structure refers to `block`.
    pub(crate) fn is_published(&self, block: Block) -> Result<bool> {
        bitmap::test(&self.media, &self.geometry, Map::Used, block)
    }

    /// Frees the blocks of `extent` that are not published.
    pub(crate) fn release(&self, extent: Extent) {
        // A block whose bit cannot be read stays taken, which is safe.
        let _ = self.try_release(extent);
    }

    fn try_release(&self, extent: Extent) -> Result {
        for piece in bitmap::pieces::<GROUP_BLOCKS>(extent) {
            let mut group = self.allocator.groups.lock(group_of(piece.start));
            for (base, mask) in bitmap::words(piece) {
                let mask = mask & !self.media.load(self.geometry.map_word(Map::Used, base))?;
                let (freed, pinned) = group.add(base, mask, |block| self.is_withheld(block));
                self.allocator.unreserve(freed);
                if pinned > 0 {
                    self.allocator.pinned.fetch_add(pinned, Relaxed);
                }
            }
            drop(group);
            P::relax();
        }
        Ok(())
    }

    /// Whether a block that nothing uses must not be handed out. Poison pins it as a holder does.
    fn is_withheld(&self, block: Block) -> bool {
        self.media.is_pinned(block) || self.media.sound_blocks(Extent::one(block)) == 0
    }

    /// Frees the blocks that were pinned when they were released, and no longer are.
    pub(crate) fn reclaim_unpinned(&self) {
        let allocator = &self.allocator;
        for group in 0..allocator.groups.count() {
            if allocator.pinned.load(Relaxed) == 0 {
                return;
            }
            let mut group = allocator.groups.lock(group);
            let freed = group.reclaim(|block| self.is_withheld(block));
            allocator.pinned.fetch_sub(freed, Relaxed);
            allocator.unreserve(freed);
        }
    }

    /// Changes bits on media. Only the journal may.
    pub(crate) fn mark(&self, map: Map, extent: Extent, value: bool) -> Result {
        bitmap::pieces::<GROUP_BLOCKS>(extent).try_for_each(|piece| {
            let _group = self.allocator.groups.lock(group_of(piece.start));
            bitmap::mark(&self.media, &self.geometry, map, piece, value)
        })
    }
}
