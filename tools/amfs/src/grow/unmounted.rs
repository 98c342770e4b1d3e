// SPDX-License-Identifier: GPL-2.0

//! Grows a volume that is not mounted.

use super::{report, with_spinner, Options};
use crate::cold::{ColdDevice, Condition};
use crate::{device, signatures};
use amfs_core::format::MAX_BLOCKS;
use amfs_core::tier::{Pairing, Tier};
use amfs_core::{offline, Block, Media, MountError, Volume, BLOCK_BYTES};
use amfs_host::Host;
use anyhow::{bail, ensure, Context, Result};
use std::fs::File;
use std::io::{self, Write};
use std::path::Path;

pub(super) fn grow(options: &Options) -> Result<()> {
    let file = device::open(&options.device, true)?;
    let pairing = with_spinner("reading the bitmaps", || device::recovered(&file))?.pairing();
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
    let (volume, _) = with_spinner("reading the bitmaps", || {
        offline::open::<Host>(image.clone())
    })?;
    let grown = with_spinner("growing", || volume.grow(size));
    image.take_failure().context("writing failed")?;
    let before = grown?;
    wipe_added_space(&file, &volume, Block(0), before)?;
    report(&options.device, before, size)?;

    if let Some((cold, pairing)) = cold.zip(pairing) {
        let before = with_spinner("growing the cold device", || cold.extend(&volume))?;
        // If the generation is unknown, a later state of the volume may already have grown and have
        // data in the added space, so that space must not be wiped.
        if pairing.knows_generation() {
            wipe_added_space(&cold.file, &volume, Block::COLD, before)?;
        }
        report(&cold.path, before, volume.size(Tier::Cold))?;
    }
    Ok(())
}

/// Wipes other formats' signatures from the space that the volume has gained on the device `file`.
/// `first` is the volume's number for that device's first block, and `old_bytes` is how much of the
/// device it used before.
fn wipe_added_space(
    file: &File,
    volume: &Volume<Host>,
    first: Block,
    old_bytes: u64,
) -> Result<()> {
    let device = signatures::Device::new(file)?;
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
