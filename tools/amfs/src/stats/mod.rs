// SPDX-License-Identifier: GPL-2.0

//! `amfs stats`: the state, the counters, the errors and the open write sections of mounted volumes.

mod owners;
mod prometheus;

use crate::sysfs::Sysfs;
use amfs_abi::SECTIONS_MAX;
use amfs_files::{open_any, printable, require_plain};
use anyhow::{ensure, Context, Result};
use indicatif::HumanBytes;
use owners::Owner;
use rustix::fs::OFlags;
use serde::{Serialize, Serializer};
use std::fs::File;
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::thread;
use std::time::{Duration, Instant};

/// Shows the state of mounted volumes, what they have done, their errors, and who has write sections
/// open. Only root sees the single sections.
#[derive(clap::Parser)]
pub struct Options {
    /// Report again every second, or at the given interval, with the rates since the last report.
    #[arg(short, long, value_name = "TIME", num_args = 0..=1, require_equals = true)]
    #[arg(default_missing_value = "1s", value_parser = amfs_units::interval)]
    watch: Option<Duration>,
    /// Print a line of JSON for each report on a volume.
    #[arg(long)]
    json: bool,
    /// Print one report on all volumes in the text format of Prometheus.
    #[arg(long, conflicts_with_all = ["json", "watch"])]
    prometheus: bool,
    /// A file or a directory of a volume [default: every mounted volume]
    path: Option<PathBuf>,
}

/// The files in sysfs that count since the mount, each with what it counts.
const COUNTERS: [(&str, &str); 10] = [
    ("commits", "Write sections committed"),
    ("aborts", "Write sections discarded"),
    ("faults", "Page faults served"),
    (
        "pages_copied",
        "Pages copied from persistent memory to the page cache",
    ),
    ("bytes_flushed", "Bytes made durable"),
    ("fences", "Store fences issued"),
    (
        "checks_by_bits",
        "Checks of access that the inode alone has answered",
    ),
    ("checks_by_cache", "Checks of access that took a cached ACL"),
    ("checks_from_media", "Checks of access that read an ACL"),
    ("errors", "Damage, poison and failures of a device"),
];

/// Those that only a volume with a cold device needs.
const TIER_COUNTERS: [(&str, &str); 8] = [
    ("reads", "Reads and read faults"),
    ("writes", "Writes and store faults"),
    ("cold_waits", "Accesses that waited for the cold device"),
    ("cold_wait_ns", "Nanoseconds that those have waited"),
    ("promoted_bytes", "Bytes moved to persistent memory"),
    ("demoted_bytes", "Bytes moved to the cold device"),
    (
        "throttles",
        "Times that a writer had to demote before it could go on",
    ),
    ("cold_errors", "Requests that the cold device has failed"),
];

#[derive(Serialize)]
struct Report {
    path: String,
    device: String,
    /// One of `rw`, `ro`, `emergency_ro` and `shutdown`.
    state: String,
    size_bytes: u64,
    cold_size_bytes: u64,
    journal_lanes: u64,
    #[serde(serialize_with = "as_object")]
    counters: Vec<(&'static str, u64)>,
    poisoned_blocks: u64,
    /// The errors since the last full check.
    recorded_errors: u64,
    first_error: Option<Event>,
    last_error: Option<Event>,
    /// The number of open sections. `sections` lists at most [`SECTIONS_MAX`] of them.
    open_sections: u64,
    sections: Option<Vec<Section>>,
    #[serde(skip)]
    taken: Instant,
}

#[derive(Serialize)]
struct Event {
    /// Since the Unix epoch.
    time: i64,
    message: String,
}

impl Event {
    fn parse(line: &str) -> Option<Self> {
        let (time, message) = line.split_once(' ')?;
        Some(Self {
            time: time.parse().ok()?,
            message: message.into(),
        })
    }
}

#[derive(Serialize)]
struct Section {
    inode: u64,
    path: Option<String>,
    kind: &'static str,
    seconds: u64,
    /// The space that it has taken or reserved.
    bytes: u64,
    owners: Vec<Owner>,
}

fn as_object<S: Serializer>(pairs: &[(&str, u64)], out: S) -> Result<S::Ok, S::Error> {
    out.collect_map(pairs.iter().copied())
}

pub fn run(options: &Options) -> Result<ExitCode> {
    let paths = match &options.path {
        Some(path) => vec![path.clone()],
        None => crate::mounts::of_amfs().context("cannot list the mounts: name a volume")?,
    };
    ensure!(
        !paths.is_empty() || options.prometheus,
        "no AMFS volume is mounted: mount one with mount -t amfs"
    );

    let mut last = Vec::new();
    loop {
        let reports = paths.iter().map(|path| Report::take(path));
        let reports = reports.collect::<Result<Vec<_>>>()?;
        let mut out = io::stdout().lock();
        if options.prometheus {
            prometheus::write(&mut out, &reports)?;
            return Ok(ExitCode::SUCCESS);
        }
        for (index, report) in reports.iter().enumerate() {
            if options.json {
                writeln!(out, "{}", serde_json::to_string(report)?)?;
            } else {
                report.print(&mut out, last.get(index))?;
            }
        }
        let Some(interval) = options.watch else {
            return Ok(ExitCode::SUCCESS);
        };
        last = reports;
        thread::sleep(interval);
    }
}

impl Report {
    /// Opens the volume anew each time, so that a watcher does not keep it from being unmounted.
    fn take(path: &Path) -> Result<Self> {
        require_plain(path)?;
        let read = || Self::read(path, &open_any(&path.canonicalize()?, OFlags::RDONLY)?);
        read().with_context(|| format!("cannot read the counters of {}", printable(path)))
    }

    fn read(path: &Path, file: &File) -> Result<Self> {
        // This tells a volume from any other file system.
        amfs_abi::counters(file)?;
        let device = file.metadata()?.dev();
        let (sysfs, taken) = (Sysfs::of(device)?, Instant::now());
        let cold_size_bytes = sysfs.number("cold_size_bytes")?;
        let tier_counters = TIER_COUNTERS.iter().filter(|_| cold_size_bytes > 0);
        let counters = (COUNTERS.iter().chain(tier_counters))
            .map(|&(name, _)| Ok((name, sysfs.number(name)?)))
            .collect::<Result<_>>()?;
        let (sections, open_sections) = match amfs_abi::sections(file, SECTIONS_MAX) {
            Err(error) if error.kind() == ErrorKind::PermissionDenied => {
                (None, sysfs.number("open_sections")?)
            }
            listed => listed.map(|(sections, total)| (Some(describe(device, sections)), total))?,
        };
        Ok(Self {
            path: printable(path).to_string(),
            state: sysfs.text("state")?,
            size_bytes: sysfs.number("size_bytes")?,
            cold_size_bytes,
            journal_lanes: sysfs.number("journal_lanes")?,
            counters,
            poisoned_blocks: sysfs.number("poisoned_blocks")?,
            recorded_errors: sysfs.number("recorded_errors")?,
            first_error: Event::parse(&sysfs.text("first_error")?),
            last_error: Event::parse(&sysfs.text("last_error")?),
            open_sections,
            sections,
            taken,
            device: sysfs.device,
        })
    }

    fn print(&self, out: &mut impl Write, last: Option<&Self>) -> io::Result<()> {
        let (path, device, state) = (&self.path, &self.device, &self.state);
        writeln!(out, "{path} on {device} ({state}), since it was mounted:")?;
        let mut table = Vec::new();
        for (index, (name, count)) in self.counters.iter().copied().enumerate() {
            let rate = last.map_or_else(String::new, |last| {
                let before = last.counters.get(index).map_or(0, |&(_, count)| count);
                let change = count.saturating_sub(before) as f64;
                format!(
                    "{:.0}/s\t",
                    change / (self.taken - last.taken).as_secs_f64()
                )
            });
            table.push(format!("  {}\t{count}\t{rate}", name.replace('_', " ")));
        }
        table.push(format!("  poisoned blocks\t{}\t", self.poisoned_blocks));
        table.push(format!(
            "  errors since the last fsck\t{}\t",
            self.recorded_errors
        ));
        table.push(format!("  open sections\t{}\t", self.open_sections));
        write!(out, "{}", amfs_table::format(1, table))?;
        for (name, event) in [("first", &self.first_error), ("last", &self.last_error)] {
            if let Some(Event { time, message }) = event {
                writeln!(out, "  {name} error: {}: {message}", crate::date(*time))?;
            }
        }
        let Some(sections) = &self.sections else {
            return writeln!(out, "  To see each section, run this as root.\n");
        };
        for section in sections {
            let inode = format!("inode {}", section.inode);
            let name = section.path.as_ref().unwrap_or(&inode);
            writeln!(
                out,
                "    {name}: {}, for {} s, holds {}",
                section.kind,
                section.seconds,
                HumanBytes(section.bytes)
            )?;
            for Owner { pid, uid, command } in &section.owners {
                writeln!(out, "      process {pid} ({command}) of user {uid}")?;
            }
        }
        writeln!(out)
    }
}

/// The oldest comes first.
fn describe(device: u64, mut sections: Vec<amfs_abi::Section>) -> Vec<Section> {
    use amfs_abi::Section as Raw;

    sections.sort_by_key(|section| (u64::MAX - section.seconds, section.inode));
    let mut writers = owners::writers(device, sections.iter().map(|section| section.inode));
    let describe = |section: Raw| {
        let writers = writers.remove(&section.inode).unwrap_or_default();
        // The pid is 0 for an atomic file's section, which belongs to all its writers, and for a
        // section that has outlived the process that began it.
        let pids = match section.pid {
            0 => writers.pids,
            pid => [pid].into(),
        };
        Section {
            inode: section.inode,
            path: writers.path.map(|path| printable(&path).to_string()),
            kind: match section.kind {
                Raw::ONCE => "single",
                Raw::REPEATING => "repeating",
                Raw::BATCH => "batch",
                Raw::ATOMIC => "atomic",
                Raw::ENCLOSING => "enclosing",
                _ => "unknown",
            },
            seconds: section.seconds,
            bytes: section.bytes,
            owners: pids.into_iter().filter_map(Owner::of).collect(),
        }
    };
    sections.into_iter().map(describe).collect()
}
