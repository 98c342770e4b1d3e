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
use anyhow::{anyhow, ensure, Context, Result};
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
/// A longer silence, in nanoseconds, may be a damaged timestamp, so the first is pointed out.
const LONG_SILENCE: i128 = 30 * 24 * 3600 * 1_000_000_000;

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

/// The totals of a whole trace.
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
    /// The disks, indexed by the file number in their regions.
    disks: Vec<TracedDisk>,
}

#[derive(Debug, PartialEq, Serialize)]
struct TracedDisk {
    name: String,
    /// The number of regions up to the last that has a request.
    regions: u64,
}

impl Source {
    /// Calls `each` for every interval that has requests, with the number of idle ones before it.
    fn stream(&self, interval: Duration, each: impl FnMut(u64, &Sample)) -> Result<Summary> {
        let is_piped = self.trace.as_os_str() == "-";
        let name = if is_piped {
            "standard input".into()
        } else {
            printable(&self.trace).to_string()
        };
        let input: Box<dyn Read> = if is_piped {
            Box::new(io::stdin())
        } else {
            Box::new(File::open(&self.trace).with_context(|| format!("cannot open {name}"))?)
        };
        let reader = Reader::new(input, self.skip_bad_lines);
        let summary = reader.and_then(|reader| cut(reader, self.region, interval, each));
        summary.context(name)
    }
}

/// The times of the requests so far, in nanoseconds.
struct Span {
    /// The time of the first request, from which intervals are measured.
    origin: i128,
    earliest: i128,
    latest: i128,
    latest_line: u64,
    has_long_silence: bool,
}

impl Span {
    fn new(line: u64, time: i128) -> Self {
        Self {
            origin: time,
            earliest: time,
            latest: time,
            latest_line: line,
            has_long_silence: false,
        }
    }

    fn extend(&mut self, line: u64, time: i128) -> Result<()> {
        let (step, other) = (time - self.latest, self.latest_line);
        ensure!(
            -step <= DISORDER,
            "line {line}: the time goes back by {:.0} s from that of line {other}: mend the one \
             that is wrong, or sort the trace by time",
            seconds(-step)
        );
        if step > LONG_SILENCE && !self.has_long_silence {
            self.has_long_silence = true;
            let days = seconds(step) / (24.0 * 3600.0);
            eprintln!("amfs: line {line} comes {days:.0} days after line {other}");
        }
        if step >= 0 {
            (self.latest, self.latest_line) = (time, line);
        }
        self.earliest = self.earliest.min(time);
        Ok(())
    }
}

fn seconds(nanoseconds: i128) -> f64 {
    nanoseconds as f64 / 1e9
}

/// Sorts requests into intervals. Only those that a late request could still join are kept.
fn cut(
    mut reader: Reader,
    region_bytes: u64,
    interval: Duration,
    mut each: impl FnMut(u64, &Sample),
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
            let idle = (index - next.unwrap_or(index)) as u64;
            each(idle, &Sample::new(interval.as_secs_f64(), regions));
            intervals += idle + 1;
            next = Some(index + 1);
        }
    };

    let (mut numbers, mut span) = (HashMap::new(), None::<Span>);
    while let Some((line, request)) = reader.next()? {
        let time = request.nanoseconds;
        // When blkparse reads a pipe, it may print an event from before its start last of all.
        if time < 0 && span.as_ref().map_or(0, |span| span.latest) - time > DISORDER {
            let reason = anyhow!("it is from before the start, and too late to count there");
            reader.skip(line, &reason);
            continue;
        }
        let span = span.get_or_insert(Span::new(line, time));
        span.extend(line, time)?;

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
        let regions = open
            .entry((time - span.origin).div_euclid(length))
            .or_default();
        let (reads, writes) = (u64::from(!request.is_write), u64::from(request.is_write));
        *regions.entry(Region { file, index }).or_default() += Counts { reads, writes };
        summary.reads += reads;
        summary.writes += writes;
        close(
            &mut open,
            (span.latest - DISORDER - span.origin).div_euclid(length),
        );
    }
    close(&mut open, i128::MAX);

    let span = span.context("it has no reads or writes")?;
    Ok(Summary {
        format: reader.format(),
        seconds: seconds(span.latest - span.earliest),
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
