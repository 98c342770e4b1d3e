// SPDX-License-Identifier: GPL-2.0

//! Chooses c, m and o by simulating other values on the latest intervals.

use std::collections::VecDeque;

use super::{Disk, Placement, Policy, Sample, Settings, Simulation};

/// The intervals that are simulated, and those between two choices.
const HISTORY: usize = 60;
const PERIOD: u32 = 10;
/// A simulation starts with nothing promoted, which favours settings that promote early. So this
/// many intervals at its start are not counted.
const WARM_UP: usize = 10;
/// Other settings are adopted only if they cost less than this share of the current ones. Noise
/// would otherwise change the settings all the time.
const MARGIN: f64 = 0.97;
/// The regions kept of each interval, in multiples of n. Reads of the rest count as cold.
const DEPTH: usize = 4;

const SHARES: [u32; 6] = [40, 50, 60, 70, 80, 90];
const PROMOTE_AFTER: [u32; 5] = [1, 2, 3, 5, 8];
const DEMOTE_AFTER: [u32; 5] = [2, 5, 10, 20, 40];

/// The settings that may change.
#[derive(Clone, Copy)]
pub struct Free {
    pub share: bool,
    pub promote_after: bool,
    pub demote_after: bool,
}

pub(super) struct Tuner {
    free: Free,
    history: VecDeque<Sample>,
    /// The intervals with enough load since the last choice.
    fresh: u32,
}

impl Tuner {
    pub fn new(free: Free) -> Self {
        Self {
            free,
            history: VecDeque::new(),
            fresh: 0,
        }
    }

    /// Whether the tuner will choose new settings as soon as its history is long enough.
    pub fn is_due(&self) -> bool {
        self.fresh >= PERIOD
    }

    /// Has the effect of `intervals` steps with the `idle` sample. No choice may be due.
    pub fn remember_idle(&mut self, intervals: u64, idle: &Sample) {
        for _ in 0..intervals.min(HISTORY as u64) {
            self.remember(idle.clone());
        }
    }

    fn remember(&mut self, sample: Sample) {
        if self.history.len() == HISTORY {
            self.history.pop_front();
        }
        self.history.push_back(sample);
    }

    /// Returns the settings for the next interval.
    pub fn step(
        &mut self,
        sample: &Sample,
        now: Settings,
        held: &Placement,
        disk: Disk,
    ) -> Settings {
        self.remember(Sample {
            regions: sample.busiest(DEPTH * now.top as usize).to_vec(),
            ..*sample
        });
        self.fresh += u32::from(sample.reaches(now.min_load));
        if !self.is_due() || self.history.len() < 2 * WARM_UP {
            return now;
        }
        self.fresh = 0;

        let cost = |settings| {
            let empty = Placement::new(held.region_bytes(), held.budget);
            let mut simulation = Simulation::new(Policy::spots(settings, empty), disk);
            let mut cost_after = |range| {
                self.history
                    .range(range)
                    .for_each(|past| simulation.step(past));
                simulation.outcome().cold_seconds
            };
            let warm = cost_after(0..WARM_UP);
            cost_after(WARM_UP..self.history.len()) - warm
        };
        let mut best = (cost(now) * MARGIN, now);
        for candidate in self.candidates(now) {
            let cost = cost(candidate);
            if cost < best.0 {
                best = (cost, candidate);
            }
        }
        best.1
    }

    /// The settings that differ from `now` in one value. Trying them takes 13 simulations, where
    /// the whole grid would take 150.
    fn candidates(&self, now: Settings) -> Vec<Settings> {
        let mut candidates = Vec::new();
        if self.free.share {
            candidates.extend(SHARES.map(|share| Settings { share, ..now }));
        }
        if self.free.promote_after {
            candidates.extend(PROMOTE_AFTER.map(|promote_after| Settings {
                promote_after,
                ..now
            }));
        }
        if self.free.demote_after {
            candidates.extend(DEMOTE_AFTER.map(|demote_after| Settings {
                demote_after,
                ..now
            }));
        }
        candidates.retain(|candidate| *candidate != now);
        candidates
    }
}
