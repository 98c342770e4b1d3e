// SPDX-License-Identifier: GPL-2.0

//! Gives a volume a cold device, and takes an empty one away.

use super::open;
use crate::error::{Error, Result};
use crate::format::{Superblock, COLD_PATH_MAX, FEATURE_COLD, MAX_BLOCKS, MIN_BLOCKS};
use crate::grow::GrowError;
use crate::mount_error::MountError;
use crate::pairing::Pairing;
use crate::platform::Platform;
use crate::space::Tier;
use crate::units::BLOCK_BYTES;
use crate::volume::Volume;
use core::fmt;
use zerocopy::FromZeros;

/// Why a volume cannot gain or lose a cold device.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum AttachError {
    /// The volume cannot be opened or changed.
    Volume(MountError),
    /// It has one already.
    Present,
    /// It has none.
    Absent,
    /// The device has so many bytes, which are too few or too many.
    Size(u64),
    /// Its path is too long, or has a zero byte.
    Path,
    /// Its bitmap does not fit.
    NoRoom(GrowError),
    /// It still holds so many bytes of data.
    InUse(u64),
}

impl<T: Into<MountError>> From<T> for AttachError {
    fn from(error: T) -> Self {
        Self::Volume(error.into())
    }
}

impl fmt::Display for AttachError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Volume(error) => error.fmt(f),
            Self::Present => f.write_str("the volume has a cold device already"),
            Self::Absent => f.write_str("the volume has no cold device"),
            Self::Size(bytes) => write!(
                f,
                "the cold device has {bytes} bytes, and needs from {} MiB to {} TiB",
                (MIN_BLOCKS * BLOCK_BYTES) >> 20,
                (MAX_BLOCKS * BLOCK_BYTES) >> 40
            ),
            Self::Path => write!(
                f,
                "the path of the cold device is longer than {COLD_PATH_MAX} bytes"
            ),
            Self::NoRoom(error) => error.fmt(f),
            Self::InUse(bytes) => write!(
                f,
                "the cold device still holds {bytes} bytes: mount the volume and run amfs tier \
                 drain, or run fsck.amfs --drop-cold if the device is lost"
            ),
        }
    }
}

impl core::error::Error for AttachError {}

/// Pairs the volume on `media` with a device of `bytes`, which lies at `path` and is to be named
/// `uuid`. Once that is sure to fit, `label` must make the device's headers durable.
pub fn attach<P: Platform>(
    media: P::Media,
    (bytes, uuid, path): (u64, [u8; 16], &[u8]),
    label: impl FnOnce(&Pairing) -> bool,
) -> Result<(), AttachError> {
    let (volume, mut found) = open::<P>(media)?;
    let blocks = bytes / BLOCK_BYTES;
    if volume.geometry().cold_blocks > 0 {
        return Err(AttachError::Present);
    }
    if !(MIN_BLOCKS..=MAX_BLOCKS).contains(&blocks) {
        return Err(AttachError::Size(bytes));
    }
    if path.len() > COLD_PATH_MAX || path.contains(&0) {
        return Err(AttachError::Path);
    }
    let map = (volume.place_cold_map(&mut found, blocks)).map_err(AttachError::NoRoom)?;

    found.incompatible = (found.incompatible.get() | FEATURE_COLD).into();
    (found.cold_uuid, found.cold_path) = (uuid, FromZeros::new_zeroed());
    found.cold_path[..path.len()].copy_from_slice(path);
    let pairing = Pairing::of(&found).ok_or(AttachError::Absent)?;
    // The state may still have the generation of an earlier device.
    volume.change_state(|state| {
        (state.cold_generation, state.next_cold_generation) = Default::default();
    })?;
    if !label(&pairing) {
        return Err(Error::ColdFailed.into());
    }
    volume.reshape(&volume.journal.begin_growth(), found, map)?;
    Ok(())
}

/// Ends the pairing of the volume on `media`, and returns what it was.
pub fn detach<P: Platform>(media: P::Media) -> Result<Pairing, AttachError> {
    let (volume, found) = open::<P>(media)?;
    let pairing = volume.pairing().ok_or(AttachError::Absent)?;
    let room = volume.tier_usage(Tier::Cold);
    if room.free < room.blocks {
        return Err(AttachError::InUse((room.blocks - room.free) * BLOCK_BYTES));
    }
    volume.forget_cold_device(found)?;
    Ok(pairing)
}

impl<P: Platform> Volume<P> {
    /// Takes the cold device, to which no file refers, out of the volume's `superblock`.
    pub(crate) fn forget_cold_device(&self, mut superblock: Superblock) -> Result<(), MountError> {
        superblock.incompatible = (superblock.incompatible.get() & !FEATURE_COLD).into();
        (superblock.cold_blocks, superblock.cold_map) = Default::default();
        superblock.cold_uuid.fill(0);
        superblock.cold_path.fill(0);
        self.reshape(&self.journal.begin_growth(), superblock, None)
    }
}
