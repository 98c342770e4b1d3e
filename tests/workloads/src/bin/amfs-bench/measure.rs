//! Runs cases in turns and reduces their timings to a row each.

use std::mem::MaybeUninit;
use std::num::NonZeroUsize;
use std::time::{Duration, Instant};

use amfs_abi::Counters;
use anyhow::{Context, Result};
use serde::Serialize;

use crate::plan::Case;

/// With fewer operations, the 99th percentile would be just the slowest.
const ENOUGH_FOR_P99: usize = 200;

/// The measurements of one case. Times are in microseconds, and all is per operation.
#[derive(Debug, Serialize)]
pub struct Row {
    pub label: String,
    pub target: String,
    pub operations: usize,
    /// The mean of each round. A mean, because a file system may do in one call the work of many.
    pub rounds: Vec<f64>,
    /// The median of the rounds.
    pub median: f64,
    /// The slowest round less the fastest, as a share of the median.
    pub spread: f64,
    /// Of single operations.
    pub p99: Option<f64>,
    /// Those that the kernel charged to the process, whatever served them.
    pub page_faults: f64,
    pub amfs: Option<Costs>,
}

/// The counters of AMFS, which do not depend on the speed of the machine.
#[derive(Debug, Serialize)]
pub struct Costs {
    pub faults: f64,
    pub pages_copied: f64,
    pub fences: f64,
    pub bytes_flushed: f64,
}

struct Round {
    micros: Vec<f64>,
    page_faults: u64,
    counters: Option<Counters>,
}

/// Runs a round of each case in turn, so that a drift in the machine's speed reaches all alike.
pub fn interleave(cases: &mut [Case], rounds: NonZeroUsize) -> Result<Vec<Row>> {
    let mut results: Vec<Vec<Round>> = cases.iter().map(|_| Vec::new()).collect();
    let mut turns: Vec<usize> = (0..cases.len()).collect();
    let mut rng = fastrand::Rng::with_seed(0);
    for number in 0..=rounds.get() {
        for &turn in &turns {
            let case = &mut cases[turn];
            let round = run_round(case)
                .with_context(|| format!("{} on {}", case.label, case.target.name))?;
            if number > 0 {
                results[turn].push(round);
            }
        }
        // No case always inherits the background work of the same neighbour.
        rng.shuffle(&mut turns);
    }
    let rows = cases.iter().zip(results);
    Ok(rows
        .map(|(case, rounds)| summarize(&case.label, &case.target.name, &rounds))
        .collect())
}

fn run_round(case: &mut Case) -> Result<Round> {
    let operations = case.work.start_round()?;
    // Not zeros, which would leave the pages to be faulted in during the round.
    let mut micros = vec![f64::NAN; operations];
    let counters = case.target.counters()?;
    let faults = page_faults();

    let mut last = Instant::now();
    for (index, slot) in micros.iter_mut().enumerate() {
        case.work.operate(index)?;
        let now = Instant::now();
        *slot = in_micros(now - last);
        last = now;
    }

    let page_faults = page_faults() - faults;
    let counters = case
        .target
        .counters()?
        .zip(counters)
        .map(|(after, before)| after.since(&before));
    case.work.check_round().context("wrong result")?;
    Ok(Round {
        micros,
        page_faults,
        counters,
    })
}

fn summarize(label: &str, target: &str, rounds: &[Round]) -> Row {
    let mut singles: Vec<f64> = rounds
        .iter()
        .flat_map(|round| round.micros.iter().copied())
        .collect();
    singles.sort_by(f64::total_cmp);
    let operations = singles.len();
    let mean = |round: &Round| round.micros.iter().sum::<f64>() / round.micros.len() as f64;
    let means: Vec<f64> = rounds.iter().map(mean).collect();
    let mut sorted = means.clone();
    sorted.sort_by(f64::total_cmp);
    let last = sorted.len() - 1;
    let median = (sorted[last / 2] + sorted[last.div_ceil(2)]) / 2.0;

    let counters: Option<Vec<Counters>> = rounds.iter().map(|round| round.counters).collect();
    let amfs = counters.map(|counters| {
        let each = |field: fn(&Counters) -> u64| {
            counters.iter().map(field).sum::<u64>() as f64 / operations as f64
        };
        Costs {
            faults: each(|counters| counters.faults),
            pages_copied: each(|counters| counters.pages_copied),
            fences: each(|counters| counters.fences),
            bytes_flushed: each(|counters| counters.bytes_flushed),
        }
    });
    Row {
        label: label.into(),
        target: target.into(),
        operations,
        rounds: means,
        median,
        spread: (sorted[last] - sorted[0]) / median,
        p99: (operations >= ENOUGH_FOR_P99).then(|| singles[(operations * 99).div_ceil(100) - 1]),
        page_faults: rounds.iter().map(|round| round.page_faults).sum::<u64>() as f64
            / operations as f64,
        amfs,
    }
}

/// The microseconds that reading the clock adds to each operation.
pub fn clock_cost() -> f64 {
    const READINGS: u32 = 1000;
    let batch = |_| {
        let start = Instant::now();
        (0..READINGS)
            .map(|_| start.elapsed())
            .max()
            .unwrap_or_default()
            / READINGS
    };
    in_micros((0..5).map(batch).min().unwrap_or_default())
}

fn in_micros(duration: Duration) -> f64 {
    duration.as_secs_f64() * 1e6
}

fn page_faults() -> u64 {
    let mut usage = MaybeUninit::<libc::rusage>::zeroed();
    // SAFETY: The call fills one `rusage`, which is all integers and so valid as zeros too.
    let usage = unsafe {
        libc::getrusage(libc::RUSAGE_SELF, usage.as_mut_ptr());
        usage.assume_init()
    };
    (usage.ru_minflt + usage.ru_majflt) as u64
}

#[cfg(test)]
mod tests {
    use super::*;

    fn round(micros: impl IntoIterator<Item = u32>, fences: Option<u64>) -> Round {
        Round {
            micros: micros.into_iter().map(f64::from).collect(),
            page_faults: 4,
            counters: fences.map(|fences| Counters {
                fences,
                ..Counters::default()
            }),
        }
    }

    #[test]
    fn the_median_and_the_spread_are_those_of_the_means_of_the_rounds() {
        let rounds = [[1, 3], [10, 10], [2, 4], [4, 6]].map(|micros| round(micros, None));
        let row = summarize("", "", &rounds);
        assert_eq!(row.rounds, [2.0, 10.0, 3.0, 5.0]);
        assert_eq!((row.median, row.spread), (4.0, 2.0));
        assert_eq!(summarize("", "", &rounds[..3]).median, 3.0);
        assert!(row.p99.is_none() && row.amfs.is_none());
    }

    #[test]
    fn the_tail_and_the_counts_are_per_operation() {
        let row = summarize(
            "",
            "",
            &[round(101..=200, Some(100)), round(1..=100, Some(500))],
        );
        assert_eq!(row.p99, Some(198.0));
        assert_eq!(row.page_faults, 0.04);
        assert_eq!(row.amfs.unwrap().fences, 3.0);
    }
}
