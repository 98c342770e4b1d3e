// SPDX-License-Identifier: GPL-2.0

//! The free space of the cold device. No commit needs any of it, so it is never reserved.

use super::pool::{Pool, Request};
use super::{Allocator, NewExtent, ReserveClass};
use crate::error::{Error, Result};
use crate::geometry::Geometry;
use crate::platform::{Media, Platform};
use crate::units::{Block, Extent};
use core::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// One of the two devices.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Tier {
    /// Persistent memory.
    Fast,
    /// The block device.
    Cold,
}

/// How full a tier is.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub struct TierUsage {
    /// Blocks that files can take.
    pub blocks: u64,
    /// Those of them that are neither used nor reserved.
    pub free: u64,
}

pub(super) struct ColdSpace<P: Platform> {
    pub(super) pool: Pool<P>,
    pub(super) available: AtomicU64,
}

impl<P: Platform> ColdSpace<P> {
    /// It has no free block yet.
    pub(super) fn new(geometry: &Geometry) -> Result<Option<Self>> {
        if geometry.cold_blocks == 0 {
            return Ok(None);
        }
        Ok(Some(Self {
            pool: Pool::new(Block::COLD, geometry.cold_map.len as usize)?,
            available: AtomicU64::new(0),
        }))
    }
}

impl<P: Platform> Allocator<P> {
    /// How full a tier is. The emergency reserve counts as neither total nor free, and so does the
    /// unused part of a cold device that is missing.
    pub(crate) fn tier_usage(&self, tier: Tier) -> TierUsage {
        match tier {
            Tier::Fast => TierUsage {
                blocks: (self.disk.geometry().capacity())
                    .saturating_sub(self.floors.of(ReserveClass::Grow)),
                free: self.available_to(ReserveClass::Grow),
            },
            Tier::Cold => {
                let blocks = self.disk.geometry().cold_data().len;
                let free = (self.cold.as_ref()).map_or(0, |cold| cold.available.load(Relaxed));
                if self.disk.media.is_degraded() {
                    let blocks = blocks.saturating_sub(free);
                    return TierUsage { blocks, free: 0 };
                }
                TierUsage { blocks, free }
            }
        }
    }

    /// The first run of free blocks at or after the cold block `from`. It ends with its group.
    pub(crate) fn next_free_cold(&self, from: Block) -> Option<Extent> {
        self.cold.as_ref()?.pool.next_run(from)
    }

    /// Allocates from one to `want` consecutive cold blocks: at `goal` only if all fit there.
    pub(crate) fn allocate_cold(&self, goal: Option<Block>, want: u64) -> Result<NewExtent<'_, P>> {
        if self.disk.media.is_degraded() {
            return Err(Error::ColdFailed);
        }
        let goal = goal.filter(|goal| goal.is_cold());
        let new = self.take_cold(goal, want)?;
        if new.extent().len == want || Some(new.extent().start) != goal {
            return Ok(new);
        }
        drop(new);
        self.take_cold(None, want)
    }

    fn take_cold(&self, goal: Option<Block>, want: u64) -> Result<NewExtent<'_, P>> {
        let cold = self.cold.as_ref().ok_or(Error::NoSpace)?;
        let reduced = |available: u64| (available > 0).then(|| available.saturating_sub(want));
        let available = cold.available.fetch_update(Relaxed, Relaxed, reduced);
        let want = want.min(available.map_err(|_| Error::NoSpace)?);
        let request = Request {
            page: None,
            goal,
            want,
            extra: 0,
            is_metadata: false,
        };
        let extent = cold.pool.take(request).taken;
        cold.available.fetch_add(want - extent.len, Relaxed);
        self.disk.media.note_allocation(extent, want);
        Ok(NewExtent::new(self, extent))
    }
}
