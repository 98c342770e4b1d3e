//! Runs cases in turns and reduces their timings to a row each.

use std::mem::MaybeUninit;
use std::num::NonZeroUsize;
use std::time::{Duration, Instant};

use amfs_abi::Counters;
use amfs_bench_common::median;
use anyhow::{Context, Result};
use serde::Serialize;

use crate::plan::Case;
use crate::target::Kind;

/// With fewer operations, the 99th percentile would be just the slowest.
const ENOUGH_FOR_P99: usize = 200;

/// The measurements of one case. Times are in microseconds, and all is per unit of work.
#[derive(Debug, Default, Serialize)]
pub struct Row {
    pub label: String,
    pub target: String,
    pub kind: Kind,
    pub point: Option<(String, usize)>,
    pub operations: usize,
    /// The mean of each round. A median would hide a call that does the work of many others.
    pub rounds: Vec<f64>,
    /// The median of the rounds, or their mean if they are the parts of one job.
    pub figure: f64,
    /// The highest round less the lowest, as a share of the figure.
    pub spread: f64,
    /// The 99th percentile of single operations.
    pub p99: Option<f64>,
    /// The page faults that the kernel charged to the process, whichever file system served them.
    pub page_faults: Option<f64>,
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
    figures: Vec<f64>,
    page_faults: Option<u64>,
    counters: Option<Counters>,
}

/// Runs the stages in order. Each frees what it holds before the next begins.
pub fn run(mut cases: Vec<Case>, rounds: NonZeroUsize, is_one_pass: bool) -> Result<Vec<Row>> {
    let mut rows = Vec::new();
    while let Some(first) = cases.iter().map(|case| case.stage).min() {
        let mut stage: Vec<_> = cases.extract_if(.., |case| case.stage == first).collect();
        let results = interleave(&mut stage, rounds.get(), usize::from(!is_one_pass))?;
        rows.extend(stage.iter().zip(results).map(|(case, rounds)| Row {
            label: case.label.clone(),
            target: case.target.name.clone(),
            kind: case.target.kind,
            point: case.point.clone(),
            ..summarize(&rounds, case.units, is_one_pass)
        }));
    }
    Ok(rows)
}

/// Runs a round of each case in turn, so that a drift in the machine's speed reaches all alike.
fn interleave(cases: &mut [Case], rounds: usize, warm_ups: usize) -> Result<Vec<Vec<Round>>> {
    let mut results: Vec<Vec<Round>> = cases.iter().map(|_| Vec::new()).collect();
    let mut turns: Vec<usize> = (0..cases.len()).collect();
    let mut rng = fastrand::Rng::with_seed(0);
    for number in 0..warm_ups + rounds {
        for &turn in &turns {
            let case = &mut cases[turn];
            let round = run_round(case)
                .with_context(|| format!("{} on {}", case.label, case.target.name))?;
            if number >= warm_ups {
                results[turn].push(round);
            }
        }
        // Shuffle, so that no case always follows the same one and inherits its background work.
        rng.shuffle(&mut turns);
    }
    Ok(results)
}

fn run_round(case: &mut Case) -> Result<Round> {
    let operations = case.work.start_round()?;
    // Fill with NaN, because zeroed pages would be faulted in only during the timed round.
    let mut figures = vec![f64::NAN; operations];
    let counters = case.target.counters()?;
    let faults = page_faults();

    let mut last = Instant::now();
    for (index, slot) in figures.iter_mut().enumerate() {
        if case.work.prepare(index)? {
            last = Instant::now();
        }
        case.work.operate(index)?;
        let now = Instant::now();
        *slot = in_micros(now - last) / case.units as f64;
        last = now;
    }

    let page_faults = Some(page_faults() - faults);
    let counters = case.target.counters()?.zip(counters);
    let round = match case.work.reading() {
        Some(reading) => Round {
            figures: vec![reading],
            page_faults: None,
            counters: None,
        },
        None => Round {
            figures,
            page_faults,
            counters: counters.map(|(after, before)| after.since(&before)),
        },
    };
    case.work.check_round().context("wrong result")?;
    Ok(round)
}

fn mean(figures: &[f64]) -> f64 {
    figures.iter().sum::<f64>() / figures.len() as f64
}

fn summarize(rounds: &[Round], units: usize, is_one_pass: bool) -> Row {
    let mut singles: Vec<f64> = rounds
        .iter()
        .flat_map(|round| round.figures.iter().copied())
        .collect();
    singles.sort_by(f64::total_cmp);
    let operations = singles.len();
    let means: Vec<f64> = rounds.iter().map(|round| mean(&round.figures)).collect();
    let mut sorted = means.clone();
    sorted.sort_by(f64::total_cmp);
    let last = sorted.len() - 1;
    let figure = if is_one_pass {
        mean(&sorted)
    } else {
        median(means.iter().copied())
    };

    let per_unit = |total: u64| total as f64 / (operations * units) as f64;
    let counters: Option<Vec<Counters>> = rounds.iter().map(|round| round.counters).collect();
    let amfs = counters.map(|counters| {
        let each = |field: fn(&Counters) -> u64| per_unit(counters.iter().map(field).sum());
        Costs {
            faults: each(|counters| counters.faults),
            pages_copied: each(|counters| counters.pages_copied),
            fences: each(|counters| counters.fences),
            bytes_flushed: each(|counters| counters.bytes_flushed),
        }
    });
    let page_faults: Option<u64> = rounds.iter().map(|round| round.page_faults).sum();
    Row {
        operations,
        rounds: means,
        figure,
        spread: (sorted[last] - sorted[0]) / figure,
        p99: (operations >= ENOUGH_FOR_P99).then(|| singles[(operations * 99).div_ceil(100) - 1]),
        page_faults: page_faults.map(per_unit),
        amfs,
        ..Row::default()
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
            figures: micros.into_iter().map(f64::from).collect(),
            page_faults: Some(4),
            counters: fences.map(|fences| Counters {
                fences,
                ..Counters::default()
            }),
        }
    }

    #[test]
    fn the_median_and_the_spread_are_those_of_the_means_of_the_rounds() {
        let rounds = [[1, 3], [10, 10], [2, 4], [4, 6]].map(|micros| round(micros, None));
        let row = summarize(&rounds, 1, false);
        assert_eq!(row.rounds, [2.0, 10.0, 3.0, 5.0]);
        assert_eq!((row.figure, row.spread), (4.0, 2.0));
        assert_eq!(summarize(&rounds[..3], 1, false).figure, 3.0);
        assert_eq!(summarize(&rounds, 1, true).figure, 5.0);
        assert!(row.p99.is_none() && row.amfs.is_none());
    }

    #[test]
    fn the_tail_is_of_operations_and_the_counts_are_per_unit() {
        let rounds = [round(101..=200, Some(100)), round(1..=100, Some(500))];
        let row = summarize(&rounds, 2, false);
        assert_eq!(row.p99, Some(198.0));
        assert_eq!(row.page_faults, Some(0.02));
        assert_eq!(row.amfs.unwrap().fences, 1.5);
    }
}
