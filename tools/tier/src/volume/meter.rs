// SPDX-License-Identifier: GPL-2.0

//! Turns the module's running counts into those of an interval.

use amfs_abi::{Heat, Tiers};
use anyhow::{Context, Result};
use std::collections::HashMap;
use std::fs;
use std::time::{Duration, Instant};

use super::{device_name, explain, Volume};
use crate::policy::{Counts, FileId, Region, Sample};

/// The counts at one moment.
pub struct Reading {
    pub at: Instant,
    pub tiers: Tiers,
    heat: HashMap<Region, Heat>,
}

impl Reading {
    pub fn take(volume: &Volume) -> Result<Self> {
        let heat = amfs_abi::heat(&volume.handle).map_err(explain);
        let heat = heat.context("cannot read the access counts")?;
        Ok(Self::new(Instant::now(), volume.tiers, heat))
    }

    fn new(at: Instant, tiers: Tiers, heat: Vec<Heat>) -> Self {
        let entry = |heat: Heat| {
            let file = FileId {
                number: heat.inode,
                generation: heat.generation,
            };
            let index = heat.offset / tiers.region_bytes;
            (Region { file, index }, heat)
        };
        let heat = heat.into_iter().map(entry).collect();
        Self { at, tiers, heat }
    }

    pub fn since(&self, earlier: &Self) -> Sample {
        let counts = |(region, now): (&Region, &Heat)| {
            let then = earlier
                .heat
                .get(region)
                .filter(|then| then.serial == now.serial);
            let then = then.copied().unwrap_or_default();
            let reads = now.reads.saturating_sub(then.reads);
            let writes = now.writes.saturating_sub(then.writes);
            (*region, Counts { reads, writes })
        };
        let seconds = (self.at - earlier.at).as_secs_f64();
        let mut sample = Sample::new(seconds, self.heat.iter().map(counts));
        // The module may have forgotten regions that had requests.
        let (total, now, then) = (&mut sample.total, &self.tiers, &earlier.tiers);
        total.reads = total.reads.max(now.reads.saturating_sub(then.reads));
        total.writes = total.writes.max(now.writes.saturating_sub(then.writes));
        sample
    }
}

/// How long the cold device has had requests in flight since it appeared.
pub fn busy_time(tiers: &Tiers) -> Result<Duration> {
    const IO_TICKS: usize = 9;
    let path = format!("/sys/dev/block/{}/stat", device_name(tiers.cold_device));
    let text = fs::read_to_string(&path).with_context(|| format!("cannot read {path}"))?;
    let millis = text
        .split_whitespace()
        .nth(IO_TICKS)
        .and_then(|word| word.parse().ok());
    let millis = millis.with_context(|| format!("{path} has no busy time"))?;
    Ok(Duration::from_millis(millis))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn counts_are_differences_until_the_serial_changes() {
        let start = Instant::now();
        let reading = |seconds, reads, regions: &[(u64, u64, u64)]| {
            let heat = |&(index, serial, reads): &(u64, u64, u64)| Heat {
                offset: index << 21,
                serial,
                reads,
                ..Heat::default()
            };
            let tiers = Tiers {
                region_bytes: 1 << 21,
                reads,
                ..Tiers::default()
            };
            let at = start + Duration::from_secs(seconds);
            Reading::new(at, tiers, regions.iter().map(heat).collect())
        };
        let before = reading(0, 300, &[(0, 1, 100), (1, 2, 100), (2, 3, 100)]);
        let after = reading(2, 900, &[(0, 1, 130), (1, 7, 120), (2, 3, 100), (5, 8, 4)]);
        let sample = after.since(&before);
        let found = sample
            .regions
            .iter()
            .map(|(region, counts)| (region.index, counts.reads));
        assert_eq!(found.collect::<Vec<_>>(), [(1, 120), (0, 30), (5, 4)]);
        assert_eq!((sample.seconds, sample.total.reads), (2.0, 600));
    }
}
