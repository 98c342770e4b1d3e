// SPDX-License-Identifier: GPL-2.0

//! The requests of one interval, by region.

use std::cmp::Reverse;

/// A file, or a disk of a trace.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct FileId {
    pub number: u64,
    pub generation: u64,
}

/// A region of a file. Adjacent regions sort next to each other.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Region {
    pub file: FileId,
    pub index: u64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Counts {
    pub reads: u64,
    pub writes: u64,
}

impl Counts {
    pub fn sum(self) -> u64 {
        self.reads + self.writes
    }
}

impl std::ops::AddAssign for Counts {
    fn add_assign(&mut self, other: Self) {
        self.reads += other.reads;
        self.writes += other.writes;
    }
}

#[derive(Clone, Debug)]
pub struct Sample {
    pub seconds: f64,
    /// At least the sum of the regions' counts.
    pub total: Counts,
    /// The regions that had requests, the busiest first.
    pub regions: Vec<(Region, Counts)>,
}

impl Sample {
    pub fn new(seconds: f64, regions: impl IntoIterator<Item = (Region, Counts)>) -> Self {
        let is_used = |(_, counts): &(Region, Counts)| counts.sum() > 0;
        let mut regions: Vec<_> = regions.into_iter().filter(is_used).collect();
        regions.sort_unstable_by_key(|&(region, counts)| (Reverse(counts.sum()), region));
        let mut total = Counts::default();
        regions.iter().for_each(|&(_, counts)| total += counts);
        Self {
            seconds,
            total,
            regions,
        }
    }

    pub fn busiest(&self, count: usize) -> &[(Region, Counts)] {
        &self.regions[..count.min(self.regions.len())]
    }

    /// Whether there were requests, and at least `load` of them a second.
    pub fn reaches(&self, load: u32) -> bool {
        let requests = self.total.sum();
        requests > 0 && requests as f64 >= f64::from(load) * self.seconds
    }
}
