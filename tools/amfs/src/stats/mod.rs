// SPDX-License-Identifier: GPL-2.0

//! `amfs stats`: the counters and the open write sections of mounted volumes.

mod owners;

use amfs_abi::SECTIONS_MAX;
use amfs_files::{open_any, printable, require_plain};
use anyhow::{ensure, Context, Result};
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

/// Shows what mounted volumes have done, and who has write sections open. Only root sees the
/// sections.
#[derive(clap::Parser)]
pub struct Options {
    /// Report again every second, or at the given interval, with the rates since the last report.
    #[arg(short, long, value_name = "TIME", num_args = 0..=1, require_equals = true)]
    #[arg(default_missing_value = "1s", value_parser = amfs_units::interval)]
    watch: Option<Duration>,
    /// Print a line of JSON for each report on a volume.
    #[arg(long)]
    json: bool,
    /// A file or a directory of a volume [default: every mounted volume]
    path: Option<PathBuf>,
}

#[derive(Serialize)]
struct Report {
    path: String,
    #[serde(serialize_with = "as_object")]
    counters: [(&'static str, u64); 9],
    /// The number of open sections. `sections` lists at most [`SECTIONS_MAX`] of them.
    open_sections: Option<u64>,
    sections: Option<Vec<Section>>,
    #[serde(skip)]
    taken: Instant,
}

#[derive(Serialize)]
struct Section {
    inode: u64,
    path: Option<String>,
    kind: &'static str,
    seconds: u64,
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
        !paths.is_empty(),
        "no AMFS volume is mounted: mount one with mount -t amfs"
    );

    let mut last = Vec::new();
    loop {
        let reports = paths.iter().map(|path| Report::take(path));
        let reports = reports.collect::<Result<Vec<_>>>()?;
        let mut out = io::stdout().lock();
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

    fn read(path: &Path, file: &File) -> io::Result<Self> {
        let found = amfs_abi::counters(file)?;
        let taken = Instant::now();
        let (sections, open_sections) = match amfs_abi::sections(file, SECTIONS_MAX) {
            Err(error) if error.kind() == ErrorKind::PermissionDenied => None,
            listed => {
                let (sections, total) = listed?;
                Some((describe(file.metadata()?.dev(), sections), total))
            }
        }
        .unzip();
        Ok(Self {
            path: printable(path).to_string(),
            counters: [
                ("commits", found.commits),
                ("aborts", found.aborts),
                ("faults", found.faults),
                ("pages_copied", found.pages_copied),
                ("bytes_flushed", found.bytes_flushed),
                ("fences", found.fences),
                ("checks_by_bits", found.checks_by_bits),
                ("checks_by_cache", found.checks_by_cache),
                ("checks_from_media", found.checks_from_media),
            ],
            open_sections,
            sections,
            taken,
        })
    }

    fn print(&self, out: &mut impl Write, last: Option<&Self>) -> io::Result<()> {
        writeln!(out, "{}, since it was mounted:", self.path)?;
        let mut table = Vec::new();
        for (index, (name, count)) in self.counters.into_iter().enumerate() {
            let rate = last.map_or_else(String::new, |last| {
                let change = count.saturating_sub(last.counters[index].1) as f64;
                format!(
                    "{:.0}/s\t",
                    change / (self.taken - last.taken).as_secs_f64()
                )
            });
            table.push(format!("  {}\t{count}\t{rate}", name.replace('_', " ")));
        }
        if let Some(total) = self.open_sections {
            table.push(format!("  open sections\t{total}\t"));
        }
        write!(out, "{}", amfs_table::format(1, table))?;
        let Some(sections) = &self.sections else {
            return writeln!(out, "  open sections: run this as root to see them\n");
        };
        for section in sections {
            let inode = format!("inode {}", section.inode);
            let name = section.path.as_ref().unwrap_or(&inode);
            writeln!(
                out,
                "    {name}: {}, for {} s",
                section.kind, section.seconds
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
            owners: pids.into_iter().filter_map(Owner::of).collect(),
        }
    };
    sections.into_iter().map(describe).collect()
}
