// SPDX-License-Identifier: GPL-2.0

//! The cost of several nodes writing to one directory of a cluster file system, in the model of
//! Matsui, Miyoshi, Takai and Araki: a node that takes a directory over waits for one block of it
//! to be written.

use serde::Serialize;

/// The block size is in bytes, and the rates are in bytes a second.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct Rates {
    pub block_size: f64,
    pub directory_rate: f64,
    pub file_rate: f64,
}

impl Rates {
    /// What the model's authors measured on GPFS.
    pub const GPFS: Self = Self {
        block_size: 256e3,
        directory_rate: 86.74e6,
        file_rate: 583.4e6,
    };

    /// The size from which a file loses at most `share` of its time to contention.
    pub fn threshold(&self, nodes: usize, share: f64) -> u64 {
        let chance_of_takeover = 1.0 - 1.0 / nodes as f64;
        let wait = chance_of_takeover * self.block_size / self.directory_rate;
        ((1.0 / share - 1.0) * wait * self.file_rate).ceil() as u64
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_published_thresholds_come_out() {
        for (nodes, megabytes) in [(1, 0.0), (2, 16.3), (4, 24.5), (8, 28.6)] {
            let found = Rates::GPFS.threshold(nodes, 0.05) as f64 / 1e6;
            assert!((found - megabytes).abs() < 0.1, "{nodes} nodes: {found}");
        }
    }

    #[test]
    fn a_file_at_the_threshold_loses_the_chosen_share() {
        let rates = Rates {
            block_size: 4096.0,
            directory_rate: 1e6,
            file_rate: 2e9,
        };
        for (nodes, share) in [(2, 0.01), (3, 0.5), (30, 0.2)] {
            let (size, n) = (rates.threshold(nodes, share) as f64, nodes as f64);
            let ratio = rates.directory_rate * size / (rates.file_rate * rates.block_size);
            assert!((1.0 / (1.0 + n / (n - 1.0) * ratio) - share).abs() < 1e-6);
        }
    }
}
