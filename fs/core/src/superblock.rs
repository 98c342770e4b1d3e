// SPDX-License-Identifier: GPL-2.0

//! Decides whether a device holds a volume that this code can use.

use crate::error::Result;
use crate::format::{
    struct_checksum, ColdHeader, Superblock, BACKUP_SUPERBLOCK, COLD_MAGIC, DEFAULT_FEATURES,
    FEATURE_COLD, FEATURE_EXTENT_LEAVES, FEATURE_INLINE_POINTERS, FEATURE_MOVED_JOURNAL,
    INLINE_POINTERS, MAGIC, MIN_BLOCKS, SUPERBLOCK, VERSION,
};
use crate::geometry::Geometry;
use crate::mount_error::MountError;
use crate::platform::{Media, MediaExt, Platform};
use crate::units::{Block, BLOCK_BYTES};

/// Reads and checks the superblock in `block`.
pub(crate) fn read<P: Platform>(
    media: &P::Media,
    block: Block,
) -> Result<(Superblock, Geometry), MountError> {
    let device = media.size();
    if device < MIN_BLOCKS * BLOCK_BYTES {
        return Err(MountError::TooSmall(device));
    }
    let found: Superblock = media.get(block.addr())?;
    if found.magic != MAGIC {
        if block == SUPERBLOCK {
            return Err(explain_missing(media));
        }
        return Err(MountError::Unformatted);
    }
    // Another version may be summed in another way.
    if found.version != VERSION {
        return Err(MountError::Version(found.version.get()));
    }
    if found.checksum != struct_checksum::<P>(0, &found) {
        return Err(MountError::BadSuperblock);
    }
    let geometry = geometry_of(&found)?;
    let volume = geometry.blocks * BLOCK_BYTES;
    if volume > device {
        return Err(MountError::Truncated { volume, device });
    }
    Ok((found, geometry))
}

/// Checks the features and the layout that a superblock describes.
pub(crate) fn geometry_of(found: &Superblock) -> Result<Geometry, MountError> {
    let features = found.incompatible.get();
    let unknown = features & !(FEATURE_COLD | FEATURE_MOVED_JOURNAL | DEFAULT_FEATURES);
    if unknown != 0 {
        return Err(MountError::Incompatible(unknown));
    }
    let (lanes, maps) = (found.lanes.get() as usize, Block(found.maps.get()));
    let has_moved_journal = features & FEATURE_MOVED_JOURNAL != 0;
    let mut geometry = Geometry::new(found.blocks.get(), lanes, maps, has_moved_journal)
        .and_then(|geometry| match features & FEATURE_COLD {
            0 => Some(geometry),
            _ => geometry.with_cold(found.cold_blocks.get(), Block(found.cold_map.get())),
        })
        .ok_or(MountError::BadSuperblock)?;
    if features & FEATURE_INLINE_POINTERS != 0 {
        geometry.inline_pointers = INLINE_POINTERS as u64;
    }
    geometry.has_extent_leaves = features & FEATURE_EXTENT_LEAVES != 0;
    Ok(geometry)
}

/// Tells what a device is that does not start with a superblock.
fn explain_missing(media: &impl Media) -> MountError {
    let has_cold_header = |block: Block| {
        let header = media.get::<ColdHeader>(block.addr());
        header.is_ok_and(|header| header.magic == COLD_MAGIC)
    };
    let backup = media.get::<Superblock>(BACKUP_SUPERBLOCK.addr());
    // A cold device may have anything in the place of the backup, and a volume in its last block.
    if has_cold_header(SUPERBLOCK) {
        MountError::ColdDevice
    } else if backup.is_ok_and(|backup| backup.magic == MAGIC) {
        MountError::OnlyBackup
    } else if has_cold_header(Block(media.size() / BLOCK_BYTES - 1)) {
        MountError::ColdDevice
    } else {
        MountError::Unformatted
    }
}
