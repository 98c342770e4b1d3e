// SPDX-License-Identifier: GPL-2.0

//! Promotes when the cold device is too busy, and demotes when it idles.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use super::{Disk, Placement, Region, Sample, Targets};

/// Busy rates, from 0 to 1. When the rate leaves the range between the outer two, the policy moves
/// regions to bring it to the middle one.
#[derive(Clone, Copy, Debug)]
pub struct Band {
    pub low: f64,
    pub aim: f64,
    pub high: f64,
}

/// Reads a second. Writes do not wait for the cold device, wherever their region lies.
type Rates = BTreeMap<Region, f64>;

pub(super) struct BusyRate {
    band: Band,
    /// The figures of the previous interval. Each decision uses the mean of two intervals.
    previous: Option<(f64, Rates)>,
}

impl BusyRate {
    pub fn new(band: Band) -> Self {
        let previous = None;
        Self { band, previous }
    }

    pub fn step(&mut self, sample: &Sample, busy: f64, held: &Placement, disk: &Disk) -> Targets {
        let read = sample.regions.iter().filter(|(_, counts)| counts.reads > 0);
        let latest = read.map(|&(region, counts)| (region, counts.reads as f64 / sample.seconds));
        let latest: Rates = latest.collect();
        let Some((earlier, mut rates)) = self.previous.replace((busy, latest.clone())) else {
            return Targets::default();
        };
        for (region, rate) in latest {
            *rates.entry(region).or_default() += rate;
        }
        rates.values_mut().for_each(|rate| *rate /= 2.0);
        let mut busy = (earlier + busy) / 2.0;

        let cold = rates.iter().filter(|(&region, _)| !held.has(region));
        let cold: f64 = cold.map(|(_, rate)| rate).sum();
        let per_read = if cold > 0.0 && busy > 0.0 {
            busy / cold
        } else {
            disk.access_seconds
        };
        let rate = |region: &Region| rates.get(region).copied().unwrap_or(0.0);
        // The bit patterns of non-negative floats sort in the same order as their values.
        let rank = |region: &Region| rate(region).to_bits();

        let mut targets = Targets::default();
        if busy > self.band.high {
            let mut regions: Vec<_> = rates.keys().copied().collect();
            regions.sort_by_key(|region| Reverse(rank(region)));
            for region in regions {
                if busy <= self.band.aim {
                    break;
                }
                if !held.has(region) {
                    busy -= rate(&region) * per_read;
                }
                targets.hot.push(region);
            }
        } else if busy < self.band.low {
            let mut regions: Vec<_> = held.regions().collect();
            regions.sort_by_key(rank);
            let fits = |region: &Region| {
                busy += rate(region) * per_read;
                busy <= self.band.aim
            };
            targets.cooled = regions.into_iter().take_while(fits).collect();
        }
        targets
    }
}
