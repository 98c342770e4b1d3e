// SPDX-License-Identifier: GPL-2.0

//! Holds transactions back while the journal and the bitmaps move.

use super::{Journal, Lane};
use crate::error::Result;
use crate::geometry::Geometry;
use crate::platform::{Guard, Lock, Platform};

/// The right to change the geometry, which one thread has at a time.
pub(crate) struct Growth<'a, P: Platform> {
    journal: &'a Journal<P>,
    _only: Guard<'a, P, ()>,
}

impl<P: Platform> Journal<P> {
    pub(crate) fn begin_growth(&self) -> Growth<'_, P> {
        Growth {
            journal: self,
            _only: self.growth.lock(),
        }
    }

    /// Gives up a lane that is paused, and takes it again once it is not.
    #[cold]
    pub(super) fn await_lane<'a>(
        &'a self,
        mut lane: Guard<'a, P, Lane<P>>,
    ) -> Guard<'a, P, Lane<P>> {
        while lane.is_paused {
            let index = lane.index;
            drop(lane);
            drop(self.growth.lock());
            lane = self.lanes.lock(index);
        }
        lane
    }
}

impl<P: Platform> Growth<'_, P> {
    /// Runs `switch` while every lane is empty. It may give the volume the geometry `new`, and the lanes
    /// then follow that.
    pub(crate) fn while_paused(&self, new: &Geometry, switch: impl FnOnce() -> Result) -> Result {
        let lanes = &self.journal.lanes;
        lanes.prepare(new.lanes, |index| {
            Lane::new(new, index).map(|lane| Lane {
                is_paused: true,
                ..lane
            })
        })?;
        for index in 0..lanes.count() {
            lanes.lock(index).is_paused = true;
        }
        // A lane that has shut the volume down still has its record.
        let outcome = self.journal.disk().check_writable().and_then(|()| switch());

        let geometry = self.journal.disk().geometry();
        lanes.extend(geometry.lanes);
        for index in 0..geometry.lanes {
            let mut lane = lanes.lock(index);
            lane.state_at = geometry.lane_state(index);
            lane.record_at = geometry.lane_record(index);
            lane.is_paused = false;
        }
        outcome
    }
}
