// SPDX-License-Identifier: GPL-2.0

//! `amfs grow`: extends a volume over devices that have become larger.

use crate::cold::{ColdDevice, Condition};
use crate::{device, signatures};
use amfs_core::format::MAX_BLOCKS;
use amfs_core::tier::Pairing;
use amfs_core::{offline, Block, Media, MountError, Volume, BLOCK_BYTES};
use amfs_host::{Host, Image};
use anyhow::{bail, ensure, Context, Result};
use indicatif::HumanBytes;
use std::fs::File;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

/// Extends a volume that is not mounted over its device, and over its cold device, after either has
/// been enlarged.
#[derive(clap::Parser)]
#[command(
    after_help = "If it is interrupted, run fsck.amfs -p, which loses nothing, and then run it again."
)]
pub struct Options {
    /// The volume's cold device [default: where it was added]
    #[arg(long, value_name = "DEVICE")]
    cold: Option<PathBuf>,
    /// A block device or an image file.
    device: PathBuf,
    /// The new size of the persistent memory, such as 64G. An image file is extended to fit
    /// [default: the whole device]
    #[arg(value_parser = amfs_units::size)]
    size: Option<u64>,
}

pub fn run(options: &Options) -> Result<ExitCode> {
    grow(options).with_context(|| format!("cannot grow {:?}", options.device))?;
    Ok(ExitCode::SUCCESS)
}

fn grow(options: &Options) -> Result<()> {
    let file = device::open(&options.device, true)?;
    let pairing = device::recovered(&file)?.pairing();
    let cold = find_cold(pairing.as_ref(), options.cold.as_deref())?;
    if let Some(size) = options.size {
        ensure!(size / BLOCK_BYTES <= MAX_BLOCKS, MountError::TooLarge(size));
    }
    device::extend(&file, options.size)?;

    let image = device::editable(file.try_clone()?)?;
    let (room, size) = (image.size(), options.size.unwrap_or(image.size()));
    ensure!(
        size <= room,
        "the device has only {room} bytes: enlarge it first"
    );
    let grown = offline::grow::<Host>(image.clone(), size);
    image.take_failure().context("writing failed")?;
    let before = grown?;
    wipe_added_space(&file, &image, Block(0), before)?;
    report(&options.device, before, size)?;

    if let Some((cold, before)) = cold.zip(pairing) {
        let after = cold.extend(&image)?;
        // If the generation is unknown, a later state of the volume may already have grown and have
        // data in the added space, so that space must not be wiped.
        if before.knows_generation() {
            wipe_added_space(&cold.file, &image, Block::COLD, before.blocks * BLOCK_BYTES)?;
        }
        report(
            &cold.path,
            before.blocks * BLOCK_BYTES,
            after.blocks * BLOCK_BYTES,
        )?;
    }
    Ok(())
}

/// Wipes other formats' signatures from the space that the volume has gained on the device `file`.
/// `first` is the volume's number for that device's first block, and `old_bytes` is how much of the
/// device it used before.
fn wipe_added_space(file: &File, image: &Image, first: Block, old_bytes: u64) -> Result<()> {
    let (volume, device) = (
        Volume::<Host>::open(image.clone(), true)?,
        signatures::Device::new(file)?,
    );
    let mut blocks = device.signatures()?;
    blocks.retain(|block| block.addr().0 >= old_bytes && volume.is_free(first + block.0));
    let wiped = device.wipe(&blocks);
    wiped.context("cannot wipe the signatures in the new space")
}

/// Opens the cold device. If it is missing, the persistent memory can still grow, so that is an
/// error only if the user has named the device.
fn find_cold(pairing: Option<&Pairing>, named: Option<&Path>) -> Result<Option<ColdDevice>> {
    let Some(pairing) = pairing else {
        ensure!(
            named.is_none(),
            "the volume has no cold device: amfs tier add gives it one"
        );
        return Ok(None);
    };
    let found =
        ColdDevice::find(pairing, named, true).and_then(|(cold, condition)| match condition {
            Condition::Sound => Ok(cold),
            Condition::HeaderLost => bail!("{:?} has lost a header: run fsck.amfs", cold.path),
            Condition::OutOfStep(mismatch) => bail!("{:?} does not match: {mismatch}", cold.path),
        });
    match found {
        Err(error) if named.is_none() => {
            writeln!(
                io::stdout(),
                "The cold device is left as it is; name it with --cold: {error:#}"
            )?;
            Ok(None)
        }
        found => found.map(Some),
    }
}

fn report(path: &Path, before: u64, after: u64) -> io::Result<()> {
    let [from, to] = [before, after].map(HumanBytes);
    if after / BLOCK_BYTES > before / BLOCK_BYTES {
        writeln!(io::stdout(), "{path:?}: grown from {from} to {to}")
    } else {
        writeln!(io::stdout(), "{path:?}: stays at {from}")
    }
}
