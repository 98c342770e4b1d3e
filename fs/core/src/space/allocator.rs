// SPDX-License-Identifier: GPL-2.0

//! Promises blocks, and takes them back.

use super::bitmap;
use super::cold::ColdSpace;
use super::pool::{group_of, Pool};
use super::Prealloc;
use crate::error::{Error, Result};
use crate::format::{Map, GROUP_BLOCKS};
use crate::geometry::Geometry;
use crate::platform::{Media, MediaExt, Platform};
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
    /// Three quarters: the request replaces cold blocks, for which only a demotion gives any back.
    Most,
    /// All: the request makes something grow.
    All,
}

pub(crate) struct Allocator<P: Platform> {
    pub(super) pool: Pool<P>,
    /// A packed [`Prealloc`].
    pub(super) prealloc: AtomicU64,
    /// Free blocks that have not been promised. Those in windows count as free.
    available: AtomicU64,
    emergency: u64,
    pub(super) cold: Option<ColdSpace<P>>,
}

impl<P: Platform> Allocator<P> {
    /// An allocator with no free block.
    pub(crate) fn new(geometry: &Geometry) -> Result<Self> {
        Ok(Self {
            pool: Pool::new(Block(0), geometry.groups())?,
            prealloc: AtomicU64::new(Prealloc::default().pack()),
            available: AtomicU64::new(0),
            emergency: (geometry.blocks / 128).max(256),
            cold: ColdSpace::new(geometry)?,
        })
    }

    /// The pool of the device that `block` is on, and its count of available blocks.
    #[inline]
    pub(super) fn device_of(&self, block: Block) -> Result<(&Pool<P>, &AtomicU64)> {
        match &self.cold {
            _ if !block.is_cold() => Ok((&self.pool, &self.available)),
            Some(cold) => Ok((&cold.pool, &cold.available)),
            None => Err(Error::Corrupt),
        }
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
            Floor::Most => self.emergency / 4 * 3,
            Floor::All => self.emergency,
        };
        let grant = |available: u64| available.saturating_sub(floor).min(most);
        let reduced = |available| (grant(available) >= least).then(|| available - grant(available));
        self.available
            .fetch_update(Relaxed, Relaxed, reduced)
            .ok()
            .map(grant)
    }

    /// How many free blocks are neither promised nor in a window.
    pub(super) fn spare(&self) -> u64 {
        self.free_for_growth().saturating_sub(self.pool.aside().0)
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
        self.try_release(self.geometry.cold_data())?;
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
            let (pool, available) = self.allocator.device_of(piece.start)?;
            pool.with(group_of(piece.start), |group| {
                for (base, mask) in bitmap::words(piece) {
                    let mask = mask & !self.media.load(self.geometry.map_word(Map::Used, base))?;
                    let freed = group.add(base, mask, |block| self.is_withheld(block));
                    if freed > 0 {
                        available.fetch_add(freed, Relaxed);
                    }
                }
                Ok(())
            })?;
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
        let devices = [Block(0), Block::COLD].map(|first| self.allocator.device_of(first));
        for (pool, available) in devices.into_iter().flatten() {
            for index in pool.with_pins() {
                let freed = pool.with(index, |group| {
                    group.reclaim(|block| self.is_withheld(block))
                });
                available.fetch_add(freed, Relaxed);
                P::relax();
            }
        }
    }

    /// Changes bits on media. Only the journal may.
    pub(crate) fn mark(&self, map: Map, extent: Extent, value: bool) -> Result {
        bitmap::pieces::<GROUP_BLOCKS>(extent).try_for_each(|piece| {
            let (pool, _) = self.allocator.device_of(piece.start)?;
            pool.with(group_of(piece.start), |_| {
                bitmap::mark(&self.media, &self.geometry, map, piece, value)
            })
        })
    }
}
