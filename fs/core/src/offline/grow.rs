// SPDX-License-Identifier: GPL-2.0

//! Extends a volume over more persistent memory.

use super::{open, unpoisoned_run};
use crate::bitmap;
use crate::error::Result;
use crate::format::{Map, GROUP_BLOCKS, MAPS, MAX_BLOCKS};
use crate::geometry::Geometry;
use crate::mount_error::MountError;
use crate::platform::{Media, Platform};
use crate::units::BLOCK_BYTES;
use core::fmt;

/// Why a volume cannot grow.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum GrowError {
    /// It cannot be opened or changed, or the size is beyond its device or the format.
    Volume(MountError),
    /// It has so many bytes already, which is more.
    Smaller(u64),
    /// The new space lacks so many readable bytes in a row for the bitmaps.
    NoRoom(u64),
}

impl<T: Into<MountError>> From<T> for GrowError {
    fn from(error: T) -> Self {
        Self::Volume(error.into())
    }
}

impl fmt::Display for GrowError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Volume(error) => error.fmt(f),
            Self::Smaller(bytes) => write!(
                f,
                "the volume has {bytes} bytes, and cannot shrink: copy its files to a smaller one"
            ),
            Self::NoRoom(bytes) => write!(
                f,
                "the added space must hold new bitmaps of {bytes} bytes: grow by more than that"
            ),
        }
    }
}

impl core::error::Error for GrowError {}

/// Extends the volume on `media` to `bytes`, and returns how many it had.
pub fn grow<P: Platform>(media: P::Media, bytes: u64) -> Result<u64, GrowError> {
    let (blocks, device) = (bytes / BLOCK_BYTES, media.size());
    if blocks > MAX_BLOCKS {
        return Err(MountError::TooLarge(bytes).into());
    }
    let (volume, mut found) = open::<P>(media)?;
    let (media, old) = (volume.media(), volume.geometry());
    let old_bytes = old.blocks * BLOCK_BYTES;
    if bytes > device {
        let volume = bytes;
        return Err(MountError::Truncated { volume, device }.into());
    }
    if blocks < old.blocks {
        return Err(GrowError::Smaller(old_bytes));
    }

    let len = blocks.div_ceil(GROUP_BLOCKS) * MAPS;
    if len > old.maps.len {
        // The old volume does not see the new space, so it stays whole until it is replaced.
        let new = unpoisoned_run(media, old.blocks..blocks, len, |_| true)
            .and_then(|maps| Geometry::new(blocks, old.lanes, maps.start))
            .ok_or(GrowError::NoRoom(len * BLOCK_BYTES))?;
        volume.copy_and_extend(old.maps, new.maps)?;
        bitmap::mark(media, &new, Map::Used, old.maps, false)?;
        bitmap::mark(media, &new, Map::Used, new.maps, true)?;
        media.fence();
        found.maps = new.maps.start.0.into();
    }
    if blocks > old.blocks {
        found.blocks = blocks.into();
        volume.replace_superblocks(found);
    }
    Ok(old_bytes)
}
