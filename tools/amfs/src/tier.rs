// SPDX-License-Identifier: GPL-2.0

//! `amfs tier`: adds and removes the cold device here. The commands for a mounted volume have a
//! crate of their own.

use crate::cold::ColdDevice;
use crate::device;
use amfs_core::offline;
use amfs_host::Host;
use anyhow::{Context, Result};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

/// Keeps seldom-used data on a block device behind the persistent memory.
#[derive(clap::Subcommand)]
pub enum Command {
    /// Gives a volume that is not mounted a cold device.
    Add {
        /// Overwrite whatever the cold device holds.
        #[arg(short, long)]
        force: bool,
        /// The volume's persistent memory.
        device: PathBuf,
        /// A block device. Mounts look for it under this name, so prefer one in /dev/disk.
        cold: PathBuf,
    },
    /// Takes the cold device from a volume that has been drained and is not mounted.
    Remove {
        /// Where the cold device is, to erase its headers [default: where it was added]
        #[arg(long, value_name = "DEVICE")]
        cold: Option<PathBuf>,
        /// The volume's persistent memory.
        device: PathBuf,
    },
    #[command(flatten)]
    Mounted(amfs_tier::Command),
}

pub fn run(command: &Command) -> Result<ExitCode> {
    match command {
        Command::Add {
            force,
            device,
            cold,
        } => add(device, cold, *force)
            .with_context(|| format!("cannot add a cold device to {device:?}"))?,
        Command::Remove { device, cold } => remove(device, cold.as_deref())
            .with_context(|| format!("cannot remove the cold device of {device:?}"))?,
        Command::Mounted(command) => return amfs_tier::run(command),
    }
    Ok(ExitCode::SUCCESS)
}

fn add(device: &Path, cold: &Path, force: bool) -> Result<()> {
    let cold = ColdDevice::claim(cold, device, force)?;
    let uuid = cold.attach(&device::editable(device::open(device, true)?)?)?;
    writeln!(
        io::stdout(),
        "{:?}: cold device of {} MiB, UUID {uuid}",
        cold.path,
        cold.bytes >> 20
    )?;
    Ok(())
}

fn remove(device: &Path, cold: Option<&Path>) -> Result<()> {
    let image = device::editable(device::open(device, true)?)?;
    let detached = offline::detach::<Host>(image.clone());
    image.take_failure().context("writing failed")?;
    let pairing = detached?;
    // A cold device that holds no data can be removed from the volume even if it has failed.
    match ColdDevice::find(&pairing, cold, true) {
        Ok((cold, condition)) if !condition.is_current(&pairing) => writeln!(
            io::stdout(),
            "The volume has no cold device now. {:?} is left as it is, since another copy of the \
             volume may be using it.",
            cold.path
        )?,
        Ok((cold, _)) => {
            cold.erase(&pairing)?;
            writeln!(
                io::stdout(),
                "{:?} is no longer part of the volume",
                cold.path
            )?;
        }
        Err(error) => writeln!(
            io::stdout(),
            "The volume has no cold device now. It was not found: {error:#}"
        )?,
    }
    Ok(())
}
