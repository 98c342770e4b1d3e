// SPDX-License-Identifier: GPL-2.0

//! Measures the destination's rates for the model of contention, with nothing but rsync.

use anyhow::{ensure, Result};
use serde::{Deserialize, Serialize};
use std::time::Instant;

use crate::options::Options;
use crate::plan::Rates;
use crate::sender::Sender;

/// A trial is enlarged until it takes this much longer than an almost empty call of rsync.
const LEAST_SECONDS: f64 = 0.1;
const FILES: [u64; 3] = [32, 256, 2048];
const BYTES: [u64; 3] = [8 << 20, 32 << 20, 128 << 20];

#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Timings {
    /// The time to create an empty file durably, which writes one block of its directory.
    seconds_a_name: f64,
    bytes_a_second: f64,
}

/// The rates to plan with. Each comes from a flag if one was given, else from the probe's timings,
/// and else from the published figures of GPFS.
pub fn rates(options: &Options, timings: Option<Timings>) -> Rates {
    let block_size = options.block_size as f64;
    let (directory_rate, file_rate) = match timings {
        Some(timings) => (block_size / timings.seconds_a_name, timings.bytes_a_second),
        None => (Rates::GPFS.directory_rate, Rates::GPFS.file_rate),
    };
    Rates {
        block_size,
        directory_rate: options
            .directory_rate
            .map_or(directory_rate, |rate| rate as f64),
        file_rate: options.file_rate.map_or(file_rate, |rate| rate as f64),
    }
}

/// With one node there is no contention, whatever the rates.
pub fn is_needed(options: &Options) -> bool {
    !options.nodes.is_empty() && (options.directory_rate.is_none() || options.file_rate.is_none())
}

/// Measures the destination by writing to the scratch directory of a node.
pub fn measure(sender: &Sender, node: usize) -> Result<Timings> {
    let time = |label: &str, count: u64, size: u64, flag: &str| -> Result<f64> {
        let mut stage = sender.stage()?;
        for number in 0..count {
            let name = format!("probe-{label}-{count}-{number}");
            stage.add_zeros(&sender.scratch_of(node).join(name), size)?;
        }
        let start = Instant::now();
        let ending = sender
            .rsync(node, &stage)
            .with(["--whole-file", flag])
            .push(|_| {})?;
        ensure!(ending.is_success(), ending.complaint.0);
        Ok(start.elapsed().as_secs_f64())
    };
    let overhead = time("call", 1, 0, "--fsync")?;
    let seconds_a_unit = |amounts: [u64; 3], trial: &dyn Fn(u64) -> Result<f64>| -> Result<f64> {
        let mut quotient = 0.0;
        for amount in amounts {
            let seconds = trial(amount)? - overhead;
            quotient = seconds.max(1e-3) / amount as f64;
            if seconds >= LEAST_SECONDS.max(overhead / 2.0) {
                break;
            }
        }
        Ok(quotient)
    };
    // Compressed zeros take no time on the link, and the receiver writes them all.
    Ok(Timings {
        seconds_a_name: seconds_a_unit(FILES, &|count| time("names", count, 0, "--fsync"))?,
        bytes_a_second: 1.0 / seconds_a_unit(BYTES, &|size| time("bytes", 1, size, "--compress"))?,
    })
}
