// SPDX-License-Identifier: GPL-2.0

//! `amfs tier list`: names the files that need the cold device.

use amfs_abi::Extent;
use amfs_files::printable;
use anyhow::Result;
use std::io::{self, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::process::ExitCode;

use super::{Failures, Volume};

#[derive(clap::Args)]
#[command(after_help = "Exit status: 0 done, 1 some file could not be examined, 16 wrong usage.")]
pub struct Options {
    /// End each path with a zero byte, and escape nothing in it.
    #[arg(short = '0', long)]
    null: bool,
    /// A directory of a mounted volume, or a file.
    path: PathBuf,
}

/// Whether an extent holds data on the cold device. Unwritten extents do not count, since they read
/// as zeros even without the device.
fn is_cold_data(extent: &Extent) -> bool {
    extent.is_cold() && extent.flags & Extent::UNWRITTEN == 0
}

pub fn run(options: &Options) -> Result<ExitCode> {
    Volume::open(&options.path)?;
    let (mut failures, mut out) = (Failures::default(), io::stdout().lock());
    failures.walk("examine", &options.path, usize::MAX, |path, file| {
        if !file.metadata()?.is_file() || !amfs_abi::extents(file)?.iter().any(is_cold_data) {
            return Ok(());
        }
        if options.null {
            out.write_all(&[path.as_os_str().as_bytes(), b"\0"].concat())?;
        } else {
            writeln!(out, "{}", printable(path))?;
        }
        Ok(())
    });
    out.flush()?;
    Ok(failures.exit_code())
}
