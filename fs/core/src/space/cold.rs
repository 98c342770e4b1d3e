// SPDX-License-Identifier: GPL-2.0

//! The free space of the cold device. It has no promises and no reserve: no commit needs any of it.

use super::pool::{Pool, Request};
use super::Fresh;
use crate::error::{Error, Result};
use crate::geometry::Geometry;
use crate::platform::{Media, Platform};
use crate::tier::{Room, Tier};
use crate::units::Block;
use crate::volume::Volume;
use core::sync::atomic::{AtomicU64, Ordering::Relaxed};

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

impl<P: Platform> Volume<P> {
    /// How full a tier is. The emergency reserve counts as neither total nor free, and so does the
    /// unused part of a cold device that is missing.
    pub fn room(&self, tier: Tier) -> Room {
        let allocator = &self.allocator;
        match tier {
            Tier::Fast => Room {
                blocks: (self.geometry.capacity()).saturating_sub(allocator.emergency_reserve()),
                free: allocator.free_for_growth(),
            },
            Tier::Cold => {
                let blocks = self.geometry.cold_data().len;
                let free = (allocator.cold.as_ref()).map_or(0, |cold| cold.available.load(Relaxed));
                if self.media.is_degraded() {
                    let blocks = blocks.saturating_sub(free);
                    return Room { blocks, free: 0 };
                }
                Room { blocks, free }
            }
        }
    }

    /// Allocates from one to `want` consecutive cold blocks: at `goal` only if all fit there.
    pub(crate) fn allocate_cold(&self, goal: Option<Block>, want: u64) -> Result<Fresh<'_, P>> {
        if self.media.is_degraded() {
            return Err(Error::ColdFailed);
        }
        let goal = goal.filter(|goal| goal.is_cold());
        let fresh = self.take_cold(goal, want)?;
        if fresh.extent().len == want || Some(fresh.extent().start) != goal {
            return Ok(fresh);
        }
        drop(fresh);
        self.take_cold(None, want)
    }

    fn take_cold(&self, goal: Option<Block>, want: u64) -> Result<Fresh<'_, P>> {
        let cold = self.allocator.cold.as_ref().ok_or(Error::NoSpace)?;
        let reduced = |available: u64| (available > 0).then(|| available.saturating_sub(want));
        let available = cold.available.fetch_update(Relaxed, Relaxed, reduced);
        let want = want.min(available.map_err(|_| Error::NoSpace)?);
        let request = Request {
            goal,
            want,
            extra: 0,
            is_metadata: false,
        };
        let extent = cold.pool.take(request).taken;
        cold.available.fetch_add(want - extent.len, Relaxed);
        Ok(Fresh::new(self, extent))
    }
}
