// SPDX-License-Identifier: GPL-2.0

//! Runs a policy against a model of the cold device.

use std::collections::{BTreeMap, BTreeSet};

use super::{Mover, Policy, Region, Sample};

/// A model of the cold device, which serves one request at a time.
#[derive(Clone, Copy, Debug)]
pub struct Disk {
    /// The time of a scattered read.
    pub access_seconds: f64,
    /// The time to move a region in either direction.
    pub move_seconds: f64,
    /// The wait above which demotions are put off.
    pub limit_seconds: f64,
}

#[derive(Clone, Copy, Debug, Default, serde::Serialize)]
pub struct Outcome {
    pub cold_reads: u64,
    pub promotions: u64,
    pub demotions: u64,
    pub peak_bytes: u64,
    /// The cold device's time for reads and moves, including the demotion of what is held at the
    /// end.
    pub cold_seconds: f64,
    /// The intervals that needed more of the cold device's time than they lasted.
    pub overloaded_intervals: u64,
}

pub struct Simulation {
    pub policy: Policy,
    moves: Moves,
}

/// The moves that follow one interval, and take the cold device's time in the next.
struct Moves {
    disk: Disk,
    region_bytes: u64,
    /// The length and the busy rate of the interval that has ended.
    seconds: f64,
    busy: f64,
    spent: f64,
    /// How far into the next interval each promoted region arrives.
    arrivals: BTreeMap<Region, f64>,
    /// The regions that a trial has partly demoted. The model charges nothing for a trial or for
    /// undoing it, since both are small.
    partly_demoted: BTreeSet<Region>,
    outcome: Outcome,
}

impl Simulation {
    pub fn new(policy: Policy, disk: Disk) -> Self {
        let moves = Moves {
            disk,
            region_bytes: policy.placement.region_bytes(),
            seconds: 0.0,
            busy: 0.0,
            spent: 0.0,
            arrivals: BTreeMap::new(),
            partly_demoted: BTreeSet::new(),
            outcome: Outcome::default(),
        };
        Self { policy, moves }
    }

    pub fn step(&mut self, sample: &Sample) {
        let (moves, placement) = (&mut self.moves, &self.policy.placement);
        let mut cold_reads = sample.total.reads;
        for (region, counts) in &sample.regions {
            if placement.bytes_of(*region) > 0 {
                let wait = moves.arrivals.get(region).copied().unwrap_or(0.0);
                let served = (1.0 - wait / sample.seconds).max(0.0);
                cold_reads -= (counts.reads as f64 * served) as u64;
            }
        }
        let reading = cold_reads as f64 * moves.disk.access_seconds;
        moves.outcome.cold_reads += cold_reads;
        moves.outcome.cold_seconds += reading;
        moves.outcome.overloaded_intervals += u64::from(reading + moves.spent > sample.seconds);

        let busy = (reading / sample.seconds).min(1.0);
        (moves.seconds, moves.busy, moves.spent) = (sample.seconds, busy, 0.0);
        moves.arrivals.clear();
        self.policy.step(sample, busy, moves);
        moves.outcome.peak_bytes = moves.outcome.peak_bytes.max(self.policy.placement.bytes());
    }

    /// Has the effect of `intervals` steps without requests, but takes only those with moves.
    pub fn idle(&mut self, mut intervals: u64, seconds: f64) {
        let sample = Sample::new(seconds, []);
        while intervals > 0 {
            self.step(&sample);
            intervals -= 1;
            // Do not skip an interval that follows moves, because they may overload it.
            if self.moves.spent == 0.0 {
                intervals -= self.policy.skip_idle(intervals, &sample);
            }
        }
    }

    pub fn outcome(&self) -> Outcome {
        let Moves { disk, outcome, .. } = self.moves;
        let moves = outcome.promotions + outcome.demotions;
        let held = self.policy.placement.regions().count() as u64;
        Outcome {
            cold_seconds: outcome.cold_seconds + (moves + held) as f64 * disk.move_seconds,
            ..outcome
        }
    }
}

impl Mover for Moves {
    fn has_time(&self) -> bool {
        self.spent < self.seconds
    }

    fn promote(&mut self, region: Region) -> Option<u64> {
        if self.partly_demoted.remove(&region) {
            return Some(self.region_bytes);
        }
        self.spent += self.disk.move_seconds;
        self.arrivals.insert(region, self.spent);
        self.outcome.promotions += 1;
        Some(self.region_bytes)
    }

    fn demote(&mut self, region: Region) -> bool {
        self.partly_demoted.remove(&region);
        self.spent += self.disk.move_seconds;
        self.outcome.demotions += 1;
        true
    }

    fn try_demoting(&mut self, region: Region) -> bool {
        self.partly_demoted.insert(region);
        self.stayed_quick()
    }

    /// A queue with one server, at the load that another move would bring it to.
    fn stayed_quick(&self) -> bool {
        let moving = (self.spent + self.disk.move_seconds) / self.seconds;
        let idle = 1.0 - self.busy - moving;
        self.busy == 0.0 || self.disk.access_seconds <= self.disk.limit_seconds * idle
    }

    fn disk(&self) -> Disk {
        self.disk
    }
}
