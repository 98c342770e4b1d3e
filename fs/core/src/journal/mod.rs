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

mod record;
mod recovery;
mod transaction;

pub(crate) use transaction::{Committed, Transaction, CACHE_LINE};

use crate::error::Result;
use crate::format::{LaneState, RECORD_MAX};
use crate::geometry::Geometry;
use crate::platform::{Array, LockClass, Platform};
use crate::shards::Shards;
use zerocopy::FromZeros;

pub(crate) struct Lane<P: Platform> {
    /// As on media.
    state: LaneState,
    /// Where a record is put together.
    buffer: P::Array<u8>,
}

pub(crate) struct Journal<P: Platform> {
    lanes: Shards<P, Lane<P>>,
}

impl<P: Platform> Journal<P> {
    pub(crate) fn new(geometry: &Geometry) -> Result<Self> {
        let lanes = Shards::new(geometry.lanes, LockClass::Lane, |_| {
            let buffer = Array::filled(RECORD_MAX, 0)?;
            Ok(Lane {
                state: LaneState::new_zeroed(),
                buffer,
            })
        })?;
        Ok(Self { lanes })
    }

    /// The committed state of each lane.
    pub(crate) fn states(&self) -> impl Iterator<Item = LaneState> + '_ {
        (0..self.lanes.count()).map(|lane| self.lanes.lock(lane).state)
    }
}
