// SPDX-License-Identifier: GPL-2.0

//! `fsck.amfs`: checks a volume, and never writes to it.

use crate::device;
use amfs_core::check::{check, Report};
use amfs_host::{Host, Image};
use anyhow::{Context, Result};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

/// The exit status of fsck(8) for errors that were left uncorrected.
const DAMAGED: u8 = 4;
/// Its status for an operational error.
pub const NOT_CHECKED: u8 = 8;

/// Checks an AMFS volume that is not mounted. It repairs nothing and never writes: the journal is
/// replayed in private memory.
#[derive(clap::Parser)]
#[command(version, args_override_self = true)]
#[command(after_help = "Exit status: 0 clean, 4 damaged, 8 not checked, 16 wrong usage.")]
pub struct Options {
    /// Accepted for fsck(8), like -a, -f, -p and -y, and without effect.
    #[arg(short = 'n', short_aliases = ['a', 'f', 'p', 'y'])]
    _no_changes: bool,
    /// A block device or an image file.
    device: PathBuf,
}

pub fn run(options: &Options) -> Result<ExitCode> {
    let path = &options.device;
    let report = check_device(path).with_context(|| format!("cannot check {path:?}"))?;
    print(&mut io::stdout().lock(), path, &report)?;
    Ok(if report.is_clean() {
        ExitCode::SUCCESS
    } else {
        DAMAGED.into()
    })
}

fn check_device(path: &Path) -> Result<Report> {
    let image = Image::private(device::open(path, false)?)?;
    Ok(check::<Host>(image)?)
}

fn print(out: &mut impl Write, path: &Path, report: &Report) -> io::Result<()> {
    if report.replayed_journal {
        writeln!(
            out,
            "The journal is not empty. This is the volume as the next mount recovers it."
        )?;
    }
    for finding in &report.findings {
        writeln!(out, "{finding}")?;
    }
    if !report.is_clean() {
        let (listed, omitted) = (report.findings.len(), report.omitted);
        return writeln!(
            out,
            "{path:?}: DAMAGED; problems: {listed} listed, {omitted} more"
        );
    }
    writeln!(
        out,
        "{path:?}: clean; inodes: {} ({} unlinked); blocks: {} of {} in use",
        report.inodes, report.orphans, report.used_blocks, report.blocks
    )
}
