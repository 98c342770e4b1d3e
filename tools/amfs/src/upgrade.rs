// SPDX-License-Identifier: GPL-2.0

//! `amfs upgrade`: gives an existing volume the features of a new one.

use crate::device;
use amfs_core::{offline, BLOCK_BYTES};
use amfs_host::Host;
use anyhow::{Context, Result};
use indicatif::HumanBytes;
use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;

/// Gives a volume that is not mounted the features of a new one. Its small files and directories then
/// take less space, and modules that lack those features refuse it.
#[derive(clap::Parser)]
#[command(after_help = "An interruption or a power cut loses nothing. Run the command again.")]
pub struct Options {
    /// A block device or an image file.
    device: PathBuf,
}

pub fn run(options: &Options) -> Result<ExitCode> {
    let path = &options.device;
    let freed = HumanBytes(upgrade(options).with_context(|| format!("cannot upgrade {path:?}"))?);
    writeln!(
        io::stdout(),
        "{path:?}: has inline_pointers and extent_leaves, which freed {freed}"
    )?;
    Ok(ExitCode::SUCCESS)
}

fn upgrade(options: &Options) -> Result<u64> {
    let image = device::editable(device::open(&options.device, true)?)?;
    let freed = offline::upgrade::<Host>(image.clone());
    image.take_failure().context("writing failed")?;
    Ok(freed? * BLOCK_BYTES)
}
