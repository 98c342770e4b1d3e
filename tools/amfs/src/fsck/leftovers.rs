// SPDX-License-Identifier: GPL-2.0

//! Wipes the signatures that a device's earlier content has left in the free blocks of a volume.

use super::{Options, CLEAN, REPAIRED};
use crate::signatures;
use amfs_core::{Block, Volume};
use amfs_host::{Host, Image};
use anyhow::{Context, Result};
use std::collections::BTreeSet;
use std::fs::File;
use std::io::Write;
use std::path::Path;

/// Looks for leftover signatures on one device of the undamaged volume `found`. `first` is the
/// volume's number for the first block of that device.
///
/// Leftovers are no damage, so they change the exit status only if a superblock is wiped.
pub(super) fn check(
    options: &Options,
    found: &Image,
    (path, file): (&Path, &File),
    first: Block,
    out: &mut impl Write,
) -> Result<u8> {
    let volume = Volume::<Host>::open(found.snapshot(), true)?;
    let is_free = |block: &Block| volume.is_free(first + block.0);
    let device = signatures::Device::new(file)?;
    let (free, kept): (Vec<_>, Vec<_>) =
        (device.superblocks()?.into_iter()).partition(|(block, _)| is_free(block));

    for (Block(number), name) in kept {
        writeln!(
            out,
            "{path:?}: block {number} looks like a superblock of {name}, and is not a free block \
             of the volume. Never run the tools of that file system on this device."
        )?;
    }
    for name in BTreeSet::from_iter(free.iter().map(|(_, name)| name)) {
        writeln!(
            out,
            "{path:?}: free blocks hold superblocks of {name}, with which its own fsck would \
             destroy the volume. Wiping them loses nothing."
        )?;
    }
    if free.is_empty() && !options.yes && !options.preen {
        return Ok(CLEAN);
    }
    // An image copied from the volume still names the original's cold device, and some releases did
    // not advance the generation with each demotion. So wipe the cold device only if the user has
    // named it.
    let may_wipe = !first.is_cold() || options.cold.is_some();
    if !may_wipe || !options.allows(true)? {
        if !free.is_empty() {
            let flag = if first.is_cold() {
                " --cold DEVICE"
            } else {
                ""
            };
            writeln!(out, "{path:?}: not wiped; fsck.amfs -f -p{flag} wipes them")?;
        }
        return Ok(CLEAN);
    }

    let mut blocks = device.signatures()?;
    blocks.retain(is_free);
    if !blocks.is_empty() {
        // A record in the journal still needs the blocks that it frees, so it is replayed first.
        found.write_through(true);
        Volume::<Host>::open(found.clone(), true)?;
        found.take_failure().context("writing failed")?;
        device.wipe(&blocks).context("wiping failed")?;
    }
    if free.is_empty() {
        return Ok(CLEAN);
    }
    writeln!(out, "{path:?}: wiped")?;
    Ok(REPAIRED)
}
