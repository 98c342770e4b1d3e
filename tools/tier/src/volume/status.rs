// SPDX-License-Identifier: GPL-2.0

//! `amfs tier status`.

use amfs_abi::Tiers;
use amfs_files::printable;
use anyhow::Result;
use indicatif::HumanBytes;
use serde::Serialize;
use std::fmt;
use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use super::{device_name, Failures, Volume};
use crate::percent;

#[derive(clap::Args)]
#[command(after_help = "Exit status: 0 done, 1 some file could not be examined, 16 wrong usage.")]
pub struct Options {
    /// Print JSON.
    #[arg(long)]
    json: bool,
    /// Also show where each file below a directory lies.
    #[arg(short, long)]
    recursive: bool,
    /// A directory of a mounted volume, or a file, which is then shown too.
    path: PathBuf,
}

#[derive(Serialize)]
struct Status {
    /// `None` if the volume is degraded.
    cold_device: Option<String>,
    region_bytes: u64,
    watermark_percent: u64,
    fast_bytes: u64,
    fast_used_bytes: u64,
    cold_bytes: u64,
    cold_used_bytes: u64,
    reads: u64,
    writes: u64,
    cold_waits: u64,
    cold_wait_ns: u64,
    promoted_bytes: u64,
    demoted_bytes: u64,
    throttles: u64,
    cold_errors: u64,
    files: Vec<Residency>,
}

#[derive(Serialize)]
struct Residency {
    path: String,
    fast_bytes: u64,
    cold_bytes: u64,
    pinned: bool,
}

pub fn run(options: &Options) -> Result<ExitCode> {
    let volume = Volume::open(&options.path)?;
    let (mut failures, mut files) = (Failures::default(), Vec::new());
    let depth = if options.recursive { usize::MAX } else { 0 };
    failures.walk("examine", &options.path, depth, |path, file| {
        if file.metadata()?.is_file() {
            files.push(Residency::of(path, file)?);
        }
        Ok(())
    });
    crate::print(&Status::new(&volume.tiers, files), options.json)?;
    Ok(failures.exit_code())
}

impl Residency {
    /// Counts the bytes from the file's extents, which needs no privilege, unlike the ioctl that
    /// moves.
    fn of(path: &Path, file: &File) -> Result<Self> {
        let mut bytes = [0, 0];
        for extent in amfs_abi::extents(file)? {
            bytes[usize::from(extent.is_cold())] += extent.len as u64;
        }
        Ok(Self {
            path: printable(path).to_string(),
            fast_bytes: bytes[0],
            cold_bytes: bytes[1],
            pinned: amfs_abi::is_pinned(file)?,
        })
    }
}

impl Status {
    fn new(tiers: &Tiers, files: Vec<Residency>) -> Self {
        let number = device_name(tiers.cold_device);
        let link = fs::read_link(format!("/sys/dev/block/{number}")).ok();
        let name = link.and_then(|link| Some(format!("/dev/{}", link.file_name()?.to_str()?)));
        Self {
            cold_device: (tiers.cold_device != 0).then(|| name.unwrap_or(number)),
            region_bytes: tiers.region_bytes,
            watermark_percent: tiers.watermark,
            fast_bytes: tiers.fast_bytes,
            fast_used_bytes: tiers.fast_bytes.saturating_sub(tiers.fast_free_bytes),
            cold_bytes: tiers.cold_bytes,
            cold_used_bytes: tiers.cold_bytes.saturating_sub(tiers.cold_free_bytes),
            reads: tiers.reads,
            writes: tiers.writes,
            cold_waits: tiers.cold_waits,
            cold_wait_ns: tiers.cold_wait_ns,
            promoted_bytes: tiers.promoted_bytes,
            demoted_bytes: tiers.demoted_bytes,
            throttles: tiers.throttles,
            cold_errors: tiers.cold_errors,
            files,
        }
    }
}

impl fmt::Display for Status {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let usage = |used, all| {
            let share = percent(used, all);
            format!(
                "{} of {} used ({share:.0}%)",
                HumanBytes(used),
                HumanBytes(all)
            )
        };
        let (fast, watermark) = (
            usage(self.fast_used_bytes, self.fast_bytes),
            self.watermark_percent,
        );
        let cold = match &self.cold_device {
            Some(name) => format!("{}, {name}", usage(self.cold_used_bytes, self.cold_bytes)),
            None => format!(
                "MISSING, with {}; `amfs tier list` names the files",
                HumanBytes(self.cold_used_bytes)
            ),
        };
        let share = percent(self.cold_waits, self.reads + self.writes);
        let mean = self.cold_wait_ns as f64 / 1e6 / self.cold_waits.max(1) as f64;
        let waits = self.cold_waits;
        let summary = [
            format!("persistent memory:\t{fast}, watermark {watermark}%"),
            format!("cold device:\t{cold}"),
            format!("region:\t{}", HumanBytes(self.region_bytes)),
            format!(
                "since the mount:\t{} reads, {} writes",
                self.reads, self.writes
            ),
            format!("  cold waits:\t{waits} ({share:.1}%), {mean:.1} ms on average"),
            format!("  promoted:\t{}", HumanBytes(self.promoted_bytes)),
            format!("  demoted:\t{}", HumanBytes(self.demoted_bytes)),
            format!("  throttles:\t{}", self.throttles),
            format!("  cold errors:\t{}", self.cold_errors),
        ];
        out.write_str(&amfs_table::format(1, summary))?;
        if self.files.is_empty() {
            return Ok(());
        }
        let mut table = vec!["fast\tcold\tpinned\tfile".to_owned()];
        for file in &self.files {
            let (fast, cold) = (HumanBytes(file.fast_bytes), HumanBytes(file.cold_bytes));
            let pinned = if file.pinned { "yes" } else { "no" };
            table.push(format!("{fast}\t{cold}\t{pinned}\t{}", file.path));
        }
        write!(out, "\n{}", amfs_table::format(0, table))
    }
}
