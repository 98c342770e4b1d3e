// SPDX-License-Identifier: GPL-2.0

//! Has the module grow a volume that is mounted.

use super::{report, with_spinner, Options};
use crate::sysfs::{self, Sysfs};
use crate::{device, signatures};
use amfs_abi::Grow;
use amfs_core::{GrowError, BLOCK_BYTES};
use anyhow::{anyhow, ensure, Context, Result};
use rustix::fs::{flock, FlockOperation};
use rustix::io::Errno;
use std::fs::{self, File};
use std::io::{self, Seek, SeekFrom, Write};
use std::ops::Range;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

pub(super) fn grow(options: &Options, dir: &Path) -> Result<()> {
    amfs_files::require_amfs(dir)?;
    let dir = File::open(dir)?;
    let number = dir.metadata()?.dev();
    let (path, state) = (sysfs::node_of(number)?, Sysfs::of(number)?);
    let tiers = match state.number("cold_size_bytes")? {
        0 => None,
        _ => Some(amfs_abi::tiers(&dir)?),
    };
    let cold = tiers
        .map(|tiers| tiers.cold_device)
        .filter(|&number| number != 0);
    if let Some(named) = &options.cold {
        ensure!(
            cold == Some(fs::metadata(named)?.rdev()),
            "it is not mounted with {named:?} as its cold device: leave out --cold"
        );
    }
    ensure!(
        state.number("read_only")? == 0,
        "it is mounted read-only: make it writable, or unmount it"
    );

    // Another command must not grow the volume between the reading of its size and the wiping.
    let mut device = device::peek(&path)?;
    flock(&device, FlockOperation::LockExclusive)?;
    let (room, before) = (device.seek(SeekFrom::End(0))?, state.number("size_bytes")?);
    let size = options.size.unwrap_or(room);
    ensure!(
        size <= room,
        "the device has only {room} bytes: enlarge it first"
    );
    ensure!(size >= before, GrowError::Smaller(before));
    grow_device(&dir, &path, before..size, 0)?;

    match cold {
        Some(number) => {
            let (path, before) = (sysfs::node_of(number)?, state.number("cold_size_bytes")?);
            let size = device::peek(&path)?.seek(SeekFrom::End(0))?;
            grow_device(&dir, &path, before..size, Grow::COLD)
        }
        None if tiers.is_some() => Ok(writeln!(
            io::stdout(),
            "The cold device is left as it is, because the volume is mounted without it."
        )?),
        None => Ok(()),
    }
}

/// Adds the bytes `added` of the device at `path` to the volume that holds `dir`.
fn grow_device(dir: &File, path: &Path, added: Range<u64>, flags: u64) -> Result<()> {
    if added.end / BLOCK_BYTES <= added.start / BLOCK_BYTES {
        return Ok(report(path, added.start, added.start)?);
    }
    // If the device was not enlarged at its end, the volume's own data may lie in what seems to be added.
    order(dir, flags, added.start)?;
    if let Err(error) = with_spinner("wiping old signatures", || wipe(path, &added)) {
        // A kernel without CONFIG_BLK_DEV_WRITE_MOUNTED refuses that.
        eprintln!(
            "amfs: {path:?}: cannot wipe the signatures in the new space: {error:#}. \
             fsck.amfs -f -p wipes them when the volume is next unmounted"
        );
    }
    let grown = with_spinner("growing", || order(dir, flags, added.end))?;
    Ok(report(path, grown.old_bytes, grown.bytes)?)
}

fn order(dir: &File, flags: u64, bytes: u64) -> Result<Grow> {
    let mut order = Grow {
        flags,
        bytes,
        ..Grow::default()
    };
    let Err(error) = order.carry_out(dir) else {
        return Ok(order);
    };
    Err(match Errno::from_io_error(&error) {
        Some(Errno::NOSPC) if flags == 0 => GrowError::NoRoom(order.needed).into(),
        Some(Errno::NOSPC) => GrowError::NoRoomForColdMap(order.needed).into(),
        Some(Errno::NXIO) => {
            anyhow!("the enlarged device does not suit: the kernel's log says why")
        }
        _ => error.into(),
    })
}

/// Wipes other formats' signatures from bytes that the volume does not use yet.
fn wipe(path: &Path, bytes: &Range<u64>) -> Result<()> {
    let file = device::open_shared(path)?;
    let device = signatures::Device::new(&file)?;
    let mut blocks = device.signatures()?;
    blocks.retain(|block| (bytes.start / BLOCK_BYTES..bytes.end / BLOCK_BYTES).contains(&block.0));
    device.wipe(&blocks).context("writing failed")
}
