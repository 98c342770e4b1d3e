// SPDX-License-Identifier: GPL-2.0

//! Gives a volume that is not mounted a cold device, and takes an empty one away.
//!
//! The journal cannot change the superblock. If either step is interrupted, the volume has the device
//! or has none, and a repair that loses nothing puts the rest right.

use super::{Pairing, Tier};
use crate::error::{Error, MountError, Result};
use crate::format::{
    seal, Map, Superblock, BACKUP_SUPERBLOCK, COLD_PATH_MAX, FEATURE_COLD, GROUP_BLOCKS,
    MAX_BLOCKS, MIN_BLOCKS, SUPERBLOCK,
};
use crate::platform::{Media, Platform};
use crate::superblock;
use crate::units::{Block, Extent, BLOCK_BYTES, BLOCK_SIZE};
use crate::volume::Volume;
use core::fmt;
use zerocopy::{FromZeros, IntoBytes};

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
                "the cold device still holds {bytes} bytes: mount the volume and run amfs tier drain"
            ),
        }
    }
}

impl core::error::Error for AttachError {}

fn open<P: Platform>(media: P::Media) -> Result<(Volume<P>, Superblock), AttachError> {
    let (found, _) = superblock::read::<P>(&media, SUPERBLOCK)?;
    if found.read_only != 0 {
        return Err(MountError::ReadOnlyFeatures(found.read_only.get()).into());
    }
    Ok((Volume::open(media, true)?, found))
}

/// Pairs the volume on `media` with a device of `bytes`, which lies at `path` and is to be named
/// `uuid`. Once that is sure to fit, `label` must make the device's headers durable.
pub fn attach<P: Platform>(
    media: P::Media,
    (bytes, uuid, path): (u64, [u8; 16], &[u8]),
    label: impl FnOnce(&Pairing) -> bool,
) -> Result<(), AttachError> {
    let (volume, mut found) = open::<P>(media)?;
    let blocks = bytes / BLOCK_BYTES;
    if volume.geometry.cold_blocks > 0 {
        return Err(AttachError::Present);
    }
    if !(MIN_BLOCKS..=MAX_BLOCKS).contains(&blocks) {
        return Err(AttachError::Size(bytes));
    }
    if path.len() > COLD_PATH_MAX || path.contains(&0) {
        return Err(AttachError::Path);
    }
    let len = blocks.div_ceil(GROUP_BLOCKS);
    let map = (volume.find_free_run(len)?).ok_or(AttachError::NoRoom(len * BLOCK_BYTES))?;

    found.incompatible = (found.incompatible.get() | FEATURE_COLD).into();
    (found.cold_blocks, found.cold_map) = (blocks.into(), map.start.0.into());
    (found.cold_uuid, found.cold_path) = (uuid, FromZeros::new_zeroed());
    found.cold_path[..path.len()].copy_from_slice(path);
    let pairing = Pairing {
        volume: found.uuid,
        uuid,
        blocks,
        path: found.cold_path,
    };
    if !label(&pairing) {
        return Err(Error::ColdFailed.into());
    }
    volume
        .media
        .zero(map.start.addr(), len as usize * BLOCK_SIZE);
    volume.mark(Map::Used, map, true)?;
    volume.media.fence();
    volume.replace_superblocks(found);
    Ok(())
}

/// Ends the pairing of the volume on `media`, and returns what it was.
pub fn detach<P: Platform>(media: P::Media) -> Result<Pairing, AttachError> {
    let pairing = Pairing::read::<P>(&media)?.ok_or(AttachError::Absent)?;
    let (volume, mut found) = open::<P>(media)?;
    let room = volume.room(Tier::Cold);
    if room.free < room.blocks {
        return Err(AttachError::InUse((room.blocks - room.free) * BLOCK_BYTES));
    }
    found.incompatible = (found.incompatible.get() & !FEATURE_COLD).into();
    (found.cold_blocks, found.cold_map, found.cold_uuid) = Default::default();
    found.cold_path.fill(0);
    volume.replace_superblocks(found);
    volume.mark(Map::Used, volume.geometry.cold_map, false)?;
    volume.media.fence();
    Ok(pairing)
}

impl<P: Platform> Volume<P> {
    fn find_free_run(&self, len: u64) -> Result<Option<Extent>> {
        let mut start = Block(0);
        if len > self.room(Tier::Fast).free {
            return Ok(None);
        }
        for block in (0..self.geometry.blocks).map(Block) {
            if self.is_published(block)? || self.media.sound_blocks(Extent::one(block)) == 0 {
                start = block + 1;
            } else if start + len == block + 1 {
                return Ok(Some(Extent { start, len }));
            }
        }
        Ok(None)
    }

    /// One after the other, so that an interruption tears at most one.
    fn replace_superblocks(&self, mut superblock: Superblock) {
        superblock.checksum = seal::<P>(0, &superblock);
        for block in [BACKUP_SUPERBLOCK, SUPERBLOCK] {
            self.media.stream(block.addr(), superblock.as_bytes());
            self.media.fence();
        }
    }
}
