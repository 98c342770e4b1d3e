// SPDX-License-Identifier: GPL-2.0

//! blkparse shows a request at several stages, of which only one may count.

use std::collections::{BTreeSet, HashMap};

/// The requests that are read, from a disk's first on, to learn which of its stages were traced.
pub const LOOKAHEAD: usize = 10_000;

/// The stage at which a request was traced. An earlier stage is closer to what the program asked
/// for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Stage {
    /// Queued.
    Q,
    /// Issued to the driver.
    D,
    /// Completed.
    C,
}

/// The stage that counts for each disk. Disks differ: a path of dm-multipath is given whole
/// requests, so nothing is ever queued for it.
#[derive(Default)]
pub struct Stages {
    /// For each disk, the number of its first request and its earliest stage.
    disks: HashMap<String, (usize, Stage)>,
    requests: usize,
}

impl Stages {
    pub fn observe(&mut self, disk: &str, stage: Stage) {
        match self.disks.get_mut(disk) {
            Some((first, earliest)) if self.requests - *first < LOOKAHEAD => {
                *earliest = stage.min(*earliest);
            }
            Some(_) => {}
            None => {
                self.disks.insert(disk.into(), (self.requests, stage));
            }
        }
        self.requests += 1;
    }

    /// The answer is final once [`LOOKAHEAD`] requests have been observed since the disk's first.
    pub fn counts(&self, disk: &str, stage: Stage) -> bool {
        self.disks.get(disk).is_some_and(|known| known.1 == stage)
    }

    /// The names of the stages that count for at least one disk, such as `Q and D`.
    pub fn names(&self) -> String {
        let stages: BTreeSet<_> = self.disks.values().map(|known| known.1).collect();
        let names: Vec<_> = stages.iter().map(|stage| format!("{stage:?}")).collect();
        names.join(" and ")
    }
}
