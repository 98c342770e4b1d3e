// SPDX-License-Identifier: GPL-2.0

//! Gives a volume a cold device, extends that, and takes an empty one away.

use super::{open, unpoisoned_run};
use crate::error::{Error, Result};
use crate::format::{
    Map, Superblock, COLD_PATH_MAX, FEATURE_COLD, GROUP_BLOCKS, MAX_BLOCKS, MIN_BLOCKS,
};
use crate::mount_error::MountError;
use crate::pairing::Pairing;
use crate::platform::{Media, Platform};
use crate::space::BitWriter;
use crate::space::Tier;
use crate::units::{Extent, BLOCK_BYTES};
use crate::volume::Volume;
use core::fmt;
use zerocopy::FromZeros;

/// Why a volume cannot gain, extend or lose a cold device.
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
    /// Its bitmap needs so many free bytes in a row.
    NoRoom(u64),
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
            Self::NoRoom(bytes) => write!(
                f,
                "the cold device's bitmap needs {bytes} free bytes in a row in persistent memory: \
                 free some, or use a smaller device"
            ),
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
    let map = volume.place_cold_map(blocks)?;

    found.incompatible = (found.incompatible.get() | FEATURE_COLD).into();
    (found.cold_blocks, found.cold_map) = (blocks.into(), map.start.0.into());
    (found.cold_uuid, found.cold_path) = (uuid, FromZeros::new_zeroed());
    found.cold_path[..path.len()].copy_from_slice(path);
    let pairing = Pairing::of(&found).ok_or(AttachError::Absent)?;
    // The state may still have the generation of an earlier device.
    volume.disk().set_writable(true);
    volume.change_state(|state| {
        (state.cold_generation, state.next_cold_generation) = Default::default();
    })?;
    if !label(&pairing) {
        return Err(Error::ColdFailed.into());
    }
    volume.write_cold_map(map)?;
    volume.replace_superblocks(found);
    Ok(())
}

/// Lets the volume on `media` use all of its cold device, which has grown to `bytes`. Once that is
/// sure to fit, `label` must make the new headers durable. They are valid for the old size too.
pub fn extend<P: Platform>(
    media: P::Media,
    bytes: u64,
    label: impl FnOnce(&Pairing) -> bool,
) -> Result<Pairing, AttachError> {
    let (volume, mut found) = open::<P>(media)?;
    let mut pairing = volume.pairing().ok_or(AttachError::Absent)?;
    let (blocks, old_map) = (bytes / BLOCK_BYTES, volume.geometry().cold_map);
    if blocks <= pairing.blocks {
        return Ok(pairing);
    }
    if blocks > MAX_BLOCKS {
        return Err(AttachError::Size(bytes));
    }
    let outgrows = blocks.div_ceil(GROUP_BLOCKS) > old_map.len;
    let new_map = outgrows
        .then(|| volume.place_cold_map(blocks))
        .transpose()?;

    pairing.blocks = blocks;
    if !label(&pairing) {
        return Err(Error::ColdFailed.into());
    }
    found.cold_blocks = blocks.into();
    if let Some(map) = new_map {
        volume.write_cold_map(map)?;
        found.cold_map = map.start.0.into();
    }
    volume.replace_superblocks(found);
    if outgrows {
        BitWriter::new(volume.allocator()).set(Map::Used, old_map, false)?;
        volume.media().fence();
    }
    Ok(pairing)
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
    pub(crate) fn forget_cold_device(&self, mut superblock: Superblock) -> Result {
        superblock.incompatible = (superblock.incompatible.get() & !FEATURE_COLD).into();
        (superblock.cold_blocks, superblock.cold_map) = Default::default();
        superblock.cold_uuid.fill(0);
        superblock.cold_path.fill(0);
        self.replace_superblocks(superblock);
        BitWriter::new(self.allocator()).set(Map::Used, self.geometry().cold_map, false)?;
        self.media().fence();
        Ok(())
    }

    /// Finds room for the bitmap of a cold device of so many `blocks`.
    fn place_cold_map(&self, blocks: u64) -> Result<Extent, AttachError> {
        let len = blocks.div_ceil(GROUP_BLOCKS);
        let is_free = |block| self.disk().is_published(block) == Ok(false);
        (len <= self.tier_usage(Tier::Fast).free)
            .then(|| unpoisoned_run(self.media(), 0..self.geometry().blocks, len, is_free))
            .flatten()
            .ok_or(AttachError::NoRoom(len * BLOCK_BYTES))
    }

    /// Makes `map` a durable copy of the cold device's bitmap, if there is one, and then zeros.
    fn write_cold_map(&self, map: Extent) -> Result {
        self.copy_and_extend(self.geometry().cold_map, map)?;
        BitWriter::new(self.allocator()).set(Map::Used, map, true)?;
        self.media().fence();
        Ok(())
    }
}
