// SPDX-License-Identifier: GPL-2.0

//! The one way to change a live structure: a redo journal with independent lanes.
//!
//! A transaction holds a lane and collects operations in DRAM. Committing it takes four steps,
//! each ended by a fence:
//!
//! 1. Make durable the private blocks that the operations refer to, if there are any.
//! 2. Write the record. Once its checksum holds, the change has happened.
//! 3. Apply the operations. Applying them again does no harm.
//! 4. Retire the record, so that recovery cannot replay it over a later change.

mod pause;
mod record;
mod recovery;
mod transaction;

pub(crate) use pause::Growth;
pub(crate) use transaction::{Committed, Transaction};

use crate::disk::Disk;
use crate::error::Result;
use crate::format::{LaneState, RECORD_MAX};
use crate::geometry::Geometry;
use crate::platform::{Lock, LockClass, Platform, CACHE_LINE};
use crate::shards::Shards;
use crate::space::Allocator;
use crate::units::Addr;
use core::sync::atomic::{AtomicU64, Ordering::Relaxed};
use zerocopy::FromZeros;

pub(crate) struct Lane<P: Platform> {
    index: usize,
    /// Where its state and its record lie.
    state_at: Addr,
    record_at: Addr,
    /// Whether no transaction may begin in it, because the volume is growing.
    is_paused: bool,
    /// As on media.
    state: LaneState,
    /// Where a record is put together.
    buffer: P::Array<u8>,
    draft: transaction::Draft,
    freed: record::Freed<P>,
}

impl<P: Platform> Lane<P> {
    fn new(geometry: &Geometry, index: usize) -> Result<Self> {
        Ok(Self {
            index,
            state_at: geometry.lane_state(index),
            record_at: geometry.lane_record(index),
            is_paused: false,
            state: LaneState::new_zeroed(),
            buffer: P::zeroed(RECORD_MAX)?,
            draft: Default::default(),
            freed: record::Freed::new()?,
        })
    }
}

const _: () = assert!(RECORD_MAX % CACHE_LINE == 0);

/// The lanes of a volume. It owns the layer below it.
pub(crate) struct Journal<P: Platform> {
    pub(crate) allocator: Allocator<P>,
    lanes: Shards<P, Lane<P>>,
    /// Held for as long as any lane is paused.
    growth: P::Lock<()>,
    /// The highest change number that has been given out.
    pub(crate) last_change: AtomicU64,
}

impl<P: Platform> Journal<P> {
    pub(crate) fn new(allocator: Allocator<P>) -> Result<Self> {
        let geometry = allocator.disk.geometry();
        let lane = |index| Lane::new(geometry, index);
        Ok(Self {
            lanes: Shards::new(geometry.lanes, LockClass::Lane, lane)?,
            allocator,
            growth: Lock::new((), LockClass::Growth)?,
            last_change: AtomicU64::new(0),
        })
    }

    #[inline]
    pub(crate) fn disk(&self) -> &Disk<P> {
        &self.allocator.disk
    }

    /// The committed state of each lane.
    pub(crate) fn states(&self) -> impl Iterator<Item = LaneState> + '_ {
        (0..self.lanes.count()).map(|lane| self.lanes.lock(lane).state)
    }

    /// A change number above all earlier ones, those of earlier mounts included.
    #[inline]
    pub(crate) fn next_change(&self) -> u64 {
        self.last_change.fetch_add(1, Relaxed).wrapping_add(1)
    }
}
