// SPDX-License-Identifier: GPL-2.0

//! Block traces: reading them as a stream of intervals, and the commands that study them.

pub mod analyze;
mod blkparse;
mod heat_map;
mod lines;
mod msr;
mod reader;
pub mod simulate;
#[cfg(test)]
mod tests;

use amfs_files::printable;
use amfs_units::positive_size;
use anyhow::{ensure, Context, Result};
use indicatif::HumanBytes;
use serde::Serialize;
use std::collections::{BTreeMap, HashMap};
use std::fmt;
use std::fs::File;
use std::io::{self, Read};
use std::path::PathBuf;
use std::time::Duration;

use crate::policy::{Counts, FileId, Region, Sample};
use reader::Reader;

/// How far out of order requests may be, in nanoseconds.
const DISORDER: i128 = 60_000_000_000;
/// A longer silence, in intervals, is a damaged timestamp.
const LONGEST_GAP: i128 = 1_000_000;

#[derive(clap::Args)]
#[command(next_help_heading = "Trace")]
pub struct Source {
    /// MSR Cambridge CSV or the text of blkparse, either also gzipped. `-` is standard input.
    #[arg(help_heading = "Arguments")]
    trace: PathBuf,
    /// The size of a region.
    #[arg(long, value_name = "SIZE", default_value = "1G", value_parser = positive_size)]
    region: u64,
    /// Name the lines that cannot be read and go on, rather than stop at the first.
    #[arg(long)]
    skip_bad_lines: bool,
}

/// A read or a write.
#[derive(Clone, Debug, PartialEq)]
struct Request {
    nanoseconds: i128,
    disk: String,
    is_write: bool,
    offset: u64,
}

/// What a whole trace comes to.
#[derive(Debug, Default, PartialEq, Serialize)]
struct Summary {
    format: String,
    reads: u64,
    writes: u64,
    seconds: f64,
    intervals: u64,
    interval_seconds: f64,
    region_bytes: u64,
    skipped_lines: u64,
    /// In the order of the numbers that their regions have as files.
    disks: Vec<TracedDisk>,
}

#[derive(Debug, PartialEq, Serialize)]
struct TracedDisk {
    name: String,
    /// Up to the last that has a request.
    regions: u64,
}

impl Source {
    /// Calls `each` for every interval in turn, idle ones too.
    fn stream(&self, interval: Duration, each: impl FnMut(&Sample)) -> Result<Summary> {
        let is_piped = self.trace.as_os_str() == "-";
        let name = match is_piped {
            true => "standard input".into(),
            false => printable(&self.trace).to_string(),
        };
        let input: Box<dyn Read> = match is_piped {
            true => Box::new(io::stdin()),
            false => {
                Box::new(File::open(&self.trace).with_context(|| format!("cannot open {name}"))?)
            }
        };
        let reader = Reader::new(input, self.skip_bad_lines);
        let summary = reader.and_then(|reader| cut(reader, self.region, interval, each));
        summary.context(name)
    }
}

/// Sorts requests into intervals. Only those that a late request could still join are kept.
fn cut(
    mut reader: Reader,
    region_bytes: u64,
    interval: Duration,
    mut each: impl FnMut(&Sample),
) -> Result<Summary> {
    let mut summary = Summary {
        interval_seconds: interval.as_secs_f64(),
        region_bytes,
        ..Summary::default()
    };
    let length = interval.as_nanos() as i128;
    let mut open: BTreeMap<i128, HashMap<Region, Counts>> = BTreeMap::new();
    let (mut next, mut intervals) = (None, 0);
    let mut close = |open: &mut BTreeMap<_, HashMap<_, _>>, before: i128| {
        while let Some(entry) = open.first_entry().filter(|entry| *entry.key() < before) {
            let (index, regions) = entry.remove_entry();
            let idle = (next.unwrap_or(index)..index).map(|_| HashMap::new());
            for regions in idle.chain([regions]) {
                each(&Sample::new(interval.as_secs_f64(), regions));
                intervals += 1;
            }
            next = Some(index + 1);
        }
    };

    let (mut numbers, mut times) = (HashMap::new(), None);
    while let Some((line, request)) = reader.next()? {
        let time = request.nanoseconds;
        let (origin, earliest, latest) = times.get_or_insert((time, time, time));
        ensure!(
            *latest - time <= DISORDER,
            "line {line}: the time goes back by {:.0} s: sort the trace by time",
            (*latest - time) as f64 / 1e9
        );
        ensure!(
            (time - *latest) / length <= LONGEST_GAP,
            "line {line}: the time jumps by {:.0} s: mend it, or give a longer --interval",
            (time - *latest) as f64 / 1e9
        );
        (*earliest, *latest) = (time.min(*earliest), time.max(*latest));

        let number = *numbers.entry(request.disk).or_insert_with_key(|name| {
            let name = name.escape_debug().to_string();
            summary.disks.push(TracedDisk { name, regions: 0 });
            summary.disks.len() - 1
        });
        let (index, disk) = (request.offset / region_bytes, &mut summary.disks[number]);
        disk.regions = disk.regions.max(index + 1);
        let file = FileId {
            number: number as u64,
            generation: 0,
        };
        let regions = open.entry((time - *origin).div_euclid(length)).or_default();
        let (reads, writes) = (u64::from(!request.is_write), u64::from(request.is_write));
        *regions.entry(Region { file, index }).or_default() += Counts { reads, writes };
        summary.reads += reads;
        summary.writes += writes;
        close(&mut open, (*latest - DISORDER - *origin).div_euclid(length));
    }
    close(&mut open, i128::MAX);

    let (_, earliest, latest) = times.context("it has no reads or writes")?;
    Ok(Summary {
        format: reader.format(),
        seconds: (latest - earliest) as f64 / 1e9,
        intervals,
        skipped_lines: reader.skipped,
        ..summary
    })
}

impl Summary {
    fn regions(&self) -> u64 {
        let regions = self.disks.iter().map(|disk| disk.regions);
        regions.fold(0, u64::saturating_add)
    }
}

impl fmt::Display for Summary {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self {
            format,
            reads,
            writes,
            seconds,
            intervals,
            ..
        } = self;
        let share = crate::percent(*reads, reads + writes);
        writeln!(
            out,
            "{format}: {reads} reads ({share:.0}%) and {writes} writes in {seconds:.1} s"
        )?;
        let (length, size) = (self.interval_seconds, HumanBytes(self.region_bytes));
        let (regions, disks) = (self.regions(), self.disks.len());
        writeln!(
            out,
            "intervals of {length} s: {intervals}; regions of {size}: {regions}; disks: {disks}"
        )?;
        if self.skipped_lines > 0 {
            writeln!(out, "lines skipped: {}", self.skipped_lines)?;
        }
        if regions < 20 || *intervals < 10 {
            writeln!(
                out,
                "A smaller --region or --interval would show more of this trace."
            )?;
        }
        Ok(())
    }
}
