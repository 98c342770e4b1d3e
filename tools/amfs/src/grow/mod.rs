// SPDX-License-Identifier: GPL-2.0

//! `amfs grow`: extends a volume over devices that have become larger.

mod mounted;
mod unmounted;

use crate::mounts;
use amfs_core::BLOCK_BYTES;
use anyhow::{Context, Result};
use indicatif::{HumanBytes, ProgressBar, ProgressStyle};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::Duration;

/// Extends a volume over its device, and over its cold device, after either has been enlarged. The volume
/// may be mounted and in use.
#[derive(clap::Parser)]
#[command(after_help = "An interruption or a power cut loses nothing. Run the command again.")]
pub struct Options {
    /// The cold device of a volume that is not mounted [default: where it was added]
    #[arg(long, value_name = "DEVICE")]
    cold: Option<PathBuf>,
    /// A block device, an image file, or a directory of a mounted volume.
    device: PathBuf,
    /// The new size of the persistent memory, such as 64G. An image file is extended to fit
    /// [default: the whole device]
    #[arg(value_parser = amfs_units::size)]
    size: Option<u64>,
}

pub fn run(options: &Options) -> Result<ExitCode> {
    let path = &options.device;
    let dir = path.is_dir().then(|| path.clone());
    match dir.or_else(|| mounts::point_of(path)) {
        Some(dir) => mounted::grow(options, &dir),
        None => unmounted::grow(options),
    }
    .with_context(|| format!("cannot grow {path:?}"))?;
    Ok(ExitCode::SUCCESS)
}

/// Names a `step` and shows the time that it has taken, if the standard error is a terminal.
fn with_spinner<T>(step: &'static str, work: impl FnOnce() -> T) -> T {
    let style = ProgressStyle::with_template("{spinner} {msg} {elapsed}");
    let spinner = ProgressBar::new_spinner().with_style(style.expect("the template is valid"));
    spinner.set_message(step);
    spinner.enable_steady_tick(Duration::from_millis(100));
    let outcome = work();
    spinner.finish_and_clear();
    outcome
}

fn report(path: &Path, before: u64, after: u64) -> io::Result<()> {
    let [from, to] = [before, after].map(HumanBytes);
    if after / BLOCK_BYTES > before / BLOCK_BYTES {
        writeln!(io::stdout(), "{path:?}: grown from {from} to {to}")
    } else {
        writeln!(io::stdout(), "{path:?}: stays at {from}")
    }
}
