// SPDX-License-Identifier: GPL-2.0

//! Counts the free blocks, and takes back those that are no longer used.

use super::class::Floors;
use super::cold::ColdSpace;
use super::group::{Group, CHUNK_BLOCKS};
use super::pool::{group_of, Pool};
use super::{Prealloc, ReserveClass};
use crate::bitmap;
use crate::disk::Disk;
use crate::error::{Error, Result};
use crate::format::{Map, Pointer, GROUP_BLOCKS};
use crate::geometry::Geometry;
use crate::platform::{any_bits, Media, MediaExt, Platform};
use crate::tree::Tree;
use crate::units::{Addr, Block, Extent};
use core::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// The free space of both devices. It owns the layer below it.
pub(crate) struct Allocator<P: Platform> {
    pub(crate) disk: Disk<P>,
    pub(super) pool: Pool<P>,
    /// A packed [`Prealloc`].
    pub(super) prealloc: AtomicU64,
    /// Free blocks that are not reserved. Those in windows count as free.
    pub(super) available: AtomicU64,
    /// The available blocks, and those that dirty pages and running operations have reserved or
    /// allocated. No more than these can become available unless something is deleted or demoted.
    attainable: AtomicU64,
    /// Blocks that one operation is waiting for. The others must leave them.
    pub(super) awaited: AtomicU64,
    pub(super) floors: Floors,
    pub(super) cold: Option<ColdSpace<P>>,
}

impl<P: Platform> Allocator<P> {
    /// An allocator with no free block.
    pub(crate) fn new(disk: Disk<P>) -> Result<Self> {
        Ok(Self {
            pool: Pool::new(Block(0), disk.geometry().groups())?,
            prealloc: AtomicU64::new(Prealloc::default().pack()),
            available: AtomicU64::new(0),
            attainable: AtomicU64::new(0),
            awaited: AtomicU64::new(0),
            floors: Floors::new(disk.geometry()),
            cold: ColdSpace::new(disk.geometry())?,
            disk,
        })
    }

    /// Frees every block that the bitmap on media does not mark as used.
    pub(crate) fn load(&self) -> Result {
        let (media, geometry) = (&self.disk.media, self.disk.geometry());
        for extent in geometry.fixed() {
            for (base, mask) in bitmap::words(extent) {
                let at = geometry.map_word(Map::Used, base);
                if media.load(at)? & mask != mask {
                    return Err(media.corrupt("fixed structure marked as free", at));
                }
            }
        }
        self.try_release(geometry.cold_data())?;
        self.try_release(Extent {
            start: Block(0),
            len: geometry.blocks,
        })
    }

    /// Makes room for the blocks that `geometry` adds. None of them is free yet.
    pub(crate) fn extend(&self, geometry: &Geometry) -> Result {
        if let Some(cold) = &self.cold {
            cold.pool.extend(geometry.cold_map.len as usize)?;
        }
        self.pool.extend(geometry.groups())
    }

    /// Frees the blocks that the volume has gained since it had the geometry `old`.
    pub(crate) fn add_space(&self, old: &Geometry) -> Result {
        let new = self.disk.geometry();
        self.try_release(old.cold_data().end().until(new.cold_data().end()))?;
        self.try_release(Block(old.blocks).until(Block(new.blocks)))?;
        self.floors.fit(new);
        Ok(())
    }

    /// The pool of the device that `block` is on.
    #[inline]
    pub(super) fn pool_of(&self, block: Block) -> Result<&Pool<P>> {
        if !block.is_cold() {
            return Ok(&self.pool);
        }
        self.cold
            .as_ref()
            .map(|cold| &cold.pool)
            .ok_or(Error::Corrupt)
    }

    /// How many blocks `class` could reserve at this instant.
    #[inline]
    pub(crate) fn available_to(&self, class: ReserveClass) -> u64 {
        (self.available.load(Relaxed)).saturating_sub(self.floors.of(class))
    }

    /// Whether a part of the emergency reserve is in use.
    pub(crate) fn is_overdrawn(&self) -> bool {
        self.available.load(Relaxed) < self.floors.of(ReserveClass::Grow)
    }

    /// How much of the emergency reserve only a demotion or a deletion will bring back. So many free
    /// blocks of a cold device are not to be given away.
    pub(crate) fn overdraft(&self) -> u64 {
        self.floors
            .of(ReserveClass::Grow)
            .saturating_sub(self.attainable())
    }

    pub(crate) fn attainable(&self) -> u64 {
        self.attainable.load(Relaxed)
    }

    /// Reserves from `least` to `most` blocks without going below `floor`, and returns how many.
    #[inline(always)]
    pub(super) fn reserve(&self, least: u64, most: u64, floor: u64) -> Option<u64> {
        let grant = |available: u64| available.saturating_sub(floor).min(most);
        let reduced = |available| (grant(available) >= least).then(|| available - grant(available));
        let attempt = || self.available.fetch_update(Relaxed, Relaxed, reduced).ok();
        let available = attempt().or_else(|| {
            self.reclaim_unpinned();
            attempt()
        });
        available.map(grant)
    }

    /// Gives back reserved blocks that were never allocated.
    #[inline]
    pub(crate) fn unreserve(&self, blocks: u64) {
        if blocks > 0 {
            let available = self.available.fetch_add(blocks, Relaxed) + blocks;
            debug_assert!(available <= self.disk.geometry().capacity());
        }
    }

    /// Follows the end of an operation that has allocated `blocks`.
    #[inline]
    pub(super) fn settle(&self, blocks: u64) {
        if blocks > 0 {
            let before = self.attainable.fetch_sub(blocks, Relaxed);
            debug_assert!(
                before >= blocks,
                "blocks were allocated with no reservation"
            );
        }
    }

    /// Counts blocks that have become free on the device of `block`.
    #[inline(always)]
    fn count_freed(&self, block: Block, blocks: u64) {
        match &self.cold {
            _ if blocks == 0 => {}
            Some(cold) if block.is_cold() => _ = cold.available.fetch_add(blocks, Relaxed),
            _ => {
                self.attainable.fetch_add(blocks, Relaxed);
                self.available.fetch_add(blocks, Relaxed);
            }
        }
    }

    /// Frees the blocks of `extent` that are not published.
    #[inline]
    pub(crate) fn release(&self, extent: Extent) {
        // The only errors are damage and poison in the bitmap, which have been reported. The blocks
        // then stay allocated, which is safe.
        let _ = self.try_release(extent);
    }

    /// Frees the unpublished blocks that the tree `root` has and the tree `other` has not. What damage
    /// hides stays allocated.
    pub(crate) fn release_tree(&self, root: Pointer, other: Pointer) {
        let _ = Tree::new(&self.disk, root)
            .extents_not_in(other, &mut |extent| self.try_release(extent));
    }

    /// As [`release`](Self::release), and tells of an error.
    pub(crate) fn try_release(&self, extent: Extent) -> Result {
        // Most commits free single blocks, for which the compiler leaves out the loops.
        if extent.len == 1 {
            return self.release_in_group(Extent::one(extent.start), Self::release_words);
        }
        for piece in bitmap::pieces::<GROUP_BLOCKS>(extent) {
            self.release_in_group(piece, Self::release_chunks)?;
            P::relax();
        }
        Ok(())
    }

    #[inline(always)]
    fn release_in_group(
        &self,
        extent: Extent,
        release: impl FnOnce(&Self, &mut Group<P>, Extent, &mut Release) -> Result,
    ) -> Result {
        let mut state = Release {
            is_idle: extent.start.is_cold() || self.idle_len(extent) == extent.len,
            freed: 0,
            twice_freed: None,
        };
        let outcome = self.pool_of(extent.start)?.with(
            group_of(extent.start),
            #[inline(always)]
            |group| release(self, group, extent, &mut state),
        );
        self.count_freed(extent.start, state.freed);
        // Either a damaged tree names a block twice, or the code has lost track of one.
        if let Some(at) = state.twice_freed {
            self.disk.media.corrupt("block that is freed twice", at);
        }
        outcome
    }

    /// As [`release_words`](Self::release_words), and quick for whole chunks.
    fn release_chunks(&self, group: &mut Group<P>, extent: Extent, state: &mut Release) -> Result {
        let (head, mut rest) = extent.split(extent.start.0.wrapping_neg() % CHUNK_BLOCKS);
        self.release_words(group, head, state)?;
        while rest.len >= CHUNK_BLOCKS {
            // A chunk has one line of the bitmap.
            let (media, at) = (
                &self.disk.media,
                self.disk.geometry().map_word(Map::Used, rest.start),
            );
            let unused = media.zero_lines(at, (rest.len / CHUNK_BLOCKS) as usize)? as u64;
            let is_taken =
                |&rank: &u64| state.is_idle && group.add_chunk(rest.start + rank * CHUNK_BLOCKS);
            let taken = (0..unused).take_while(is_taken).count() as u64 * CHUNK_BLOCKS;
            state.freed += taken;
            let (piece, after) = rest.split(taken.max(CHUNK_BLOCKS));
            if taken == 0 && any_bits(media.line(at)?.map(|word| !word)) != 0 {
                self.release_words(group, piece, state)?;
            }
            rest = after;
        }
        self.release_words(group, rest, state)
    }

    #[inline(always)]
    fn release_words(&self, group: &mut Group<P>, extent: Extent, state: &mut Release) -> Result {
        for (base, mask) in bitmap::words(extent) {
            let at = self.disk.geometry().map_word(Map::Used, base);
            let mask = mask & !self.disk.media.load(at)?;
            let allocated = group.allocated_among(base, mask);
            if allocated != mask {
                state.twice_freed = Some(at);
            }
            let busy = if state.is_idle {
                0
            } else {
                self.busy_among(base, allocated)
            };
            state.freed += group.add(base, allocated, busy);
        }
        Ok(())
    }

    /// How many blocks of `extent` come before the first that is pinned or poisoned.
    #[inline(always)]
    fn idle_len(&self, extent: Extent) -> u64 {
        let media = &self.disk.media;
        media.unpinned_len(extent).min(media.unpoisoned_len(extent))
    }

    /// Those blocks of one word, given by `mask`, that must not be handed out although no file uses
    /// them, because their pages are pinned or poisoned.
    #[cold]
    fn busy_among(&self, base: Block, mut mask: u64) -> u64 {
        let mut busy = 0;
        while mask != 0 && !base.is_cold() {
            let first = mask.trailing_zeros();
            let len = (mask >> first).trailing_ones();
            let run = Extent {
                start: base + first.into(),
                len: len.into(),
            };
            let usable = self.idle_len(run) as u32;
            if usable < len {
                busy |= 1 << (first + usable);
            }
            mask &= u64::MAX
                .checked_shl(first + len.min(usable + 1))
                .unwrap_or(0);
        }
        busy
    }

    /// Frees the blocks that were busy when they were released, and no longer are.
    pub(crate) fn reclaim_unpinned(&self) {
        for first in [Block(0), Block::COLD] {
            let Ok(pool) = self.pool_of(first) else {
                continue;
            };
            for index in pool.with_pins() {
                let freed = pool.with(index, |group| {
                    group.reclaim(|base, mask| self.busy_among(base, mask))
                });
                self.count_freed(first, freed);
                P::relax();
            }
        }
    }

    /// Asserts what holds while no operation runs and no inode is loaded.
    pub(crate) fn assert_idle(&self) {
        let available = self.available.load(Relaxed);
        assert!(self.attainable() == available, "a reservation has leaked");
        assert!(self.awaited.load(Relaxed) == 0, "blocks are still awaited");
        assert!(self.pool.window_blocks().0 == 0, "a window has leaked");
        assert!(
            self.pool.free_blocks() == available,
            "the count of free blocks is wrong"
        );
        if let Some(cold) = &self.cold {
            let is_counted = cold.pool.free_blocks() == cold.available.load(Relaxed);
            assert!(is_counted, "the count of free cold blocks is wrong");
        }
    }
}

/// The release of an extent within one group.
struct Release {
    /// Whether no block of the extent is pinned or poisoned.
    is_idle: bool,
    /// How many blocks have become free.
    freed: u64,
    /// A word of the bitmap that stands for a block which was free already.
    twice_freed: Option<Addr>,
}

/// Private blocks that nothing points to yet. Dropping this frees them.
pub(crate) struct NewExtent<'a, P: Platform> {
    allocator: &'a Allocator<P>,
    extent: Extent,
}

impl<'a, P: Platform> NewExtent<'a, P> {
    pub(super) fn new(allocator: &'a Allocator<P>, extent: Extent) -> Self {
        Self { allocator, extent }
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
    pub(crate) fn into_extent(self) -> Extent {
        core::mem::ManuallyDrop::new(self).extent
    }
}

impl<P: Platform> Drop for NewExtent<'_, P> {
    fn drop(&mut self) {
        self.allocator.release(self.extent);
    }
}
