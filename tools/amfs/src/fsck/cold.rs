// SPDX-License-Identifier: GPL-2.0

//! Checks the cold device. All that is known of cold data is in persistent memory, so the device has
//! only its headers to check.

use super::{offer_repair, Options, CLEAN, DAMAGED, REPAIRED};
use crate::cold::{ColdDevice, Condition};
use amfs_core::repair::ColdData;
use amfs_core::tier::{Mismatch, Pairing};
use amfs_host::Image;
use anyhow::{bail, ensure, Result};
use std::io::Write;

/// Returns the exit status, and the device if its free blocks are known to be those of the volume.
pub(super) fn check(
    options: &Options,
    found: &Image,
    pairing: Option<Pairing>,
    out: &mut impl Write,
) -> Result<(u8, Option<ColdDevice>)> {
    let Some(pairing) = pairing else {
        ensure!(
            options.cold.is_none() && !options.drop_cold && !options.accept_cold,
            "the volume has no cold device: leave out --cold, --drop-cold and --accept-cold"
        );
        return Ok((CLEAN, None));
    };
    let opened = ColdDevice::find(&pairing, options.cold.as_deref(), options.may_write());
    if options.drop_cold {
        if let Ok((cold, Condition::Sound | Condition::HeaderLost)) = opened {
            bail!(
                "the cold device is not lost: it is {:?}. Save its data with amfs tier drain, and \
                 then run amfs tier remove",
                cold.path
            );
        }
        let status = offer_repair(options, found, ColdData::Drop, None, out)?;
        return Ok((status, None));
    }

    let (cold, condition) = match opened {
        Ok(opened) => opened,
        Err(error) if options.cold.is_some() || options.accept_cold => return Err(error),
        // The device may only have been renamed, and the mount can be given its new name.
        Err(error) => {
            writeln!(
                out,
                "The cold device is not checked; name it with --cold: {error:#}\n\
                 If it is lost, mount with -o degraded, or give it up with --drop-cold."
            )?;
            return Ok((CLEAN, None));
        }
    };
    let status = match condition {
        Condition::Sound => CLEAN,
        Condition::HeaderLost => restore_header(options, &cold, out)?,
        Condition::OutOfStep(mismatch) => accept(options, found, &cold, mismatch, out)?,
    };
    if status == REPAIRED {
        cold.label(&pairing)?;
        writeln!(out, "{:?}: repaired", cold.path)?;
    }
    let is_current = condition.is_current(&pairing);
    Ok((status, is_current.then_some(cold)))
}

/// Returns [`REPAIRED`] if the headers are to be written anew.
fn restore_header(options: &Options, cold: &ColdDevice, out: &mut impl Write) -> Result<u8> {
    let path = &cold.path;
    writeln!(
        out,
        "{path:?}: DAMAGED; one of its two headers is lost. A repair loses nothing."
    )?;
    if !options.allows(true)? {
        writeln!(out, "{path:?}: not repaired; fsck.amfs -y repairs it")?;
        return Ok(DAMAGED);
    }
    Ok(REPAIRED)
}

/// Returns [`REPAIRED`] if the device is to get the generation of the volume.
fn accept(
    options: &Options,
    found: &Image,
    cold: &ColdDevice,
    mismatch: Mismatch,
    out: &mut impl Write,
) -> Result<u8> {
    writeln!(out, "{:?}: DAMAGED; {mismatch}", cold.path)?;
    if !options.accept_cold {
        writeln!(
            out,
            "Find the device that matches, and name it with --cold. If there is none, give this \
             one up with --drop-cold, or use it as it is with --accept-cold."
        )?;
        return Ok(DAMAGED);
    }
    offer_repair(options, found, ColdData::Distrust, None, out)
}
