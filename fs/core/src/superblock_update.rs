// SPDX-License-Identifier: GPL-2.0

//! Replaces the two superblocks in a way that a crash cannot tear.
//!
//! The journal cannot do that, because the superblock says where the journal is. So a
//! [`SuperblockUpdate`] is stored first. Then the backup is written, and then the first superblock, which
//! makes the change happen. A mount that finds the update takes the first superblock unless that is torn,
//! and repeats the steps with it.

use crate::bitmap;
use crate::error::{Error, Result};
use crate::format::{
    struct_checksum, Map, Superblock, SuperblockUpdate, VolumeState, BACKUP_SUPERBLOCK, MIN_BLOCKS,
    STATE_BLOCK, SUPERBLOCK, SUPERBLOCK_UPDATE, UPDATE_MAGIC,
};
use crate::geometry::Geometry;
use crate::mount_error::MountError;
use crate::platform::{Media, MediaExt, Platform};
use crate::superblock;
use crate::units::{Block, Extent, BLOCK_BYTES};
use zerocopy::IntoBytes;

/// Makes `superblock`, which describes `new`, that of a volume that had the geometry `old`.
///
/// No transaction may be running. What this thread has written of the new geometry becomes durable
/// first. If the cold device gets another bitmap, its blocks become used and those of the old one free.
pub(crate) fn replace<P: Platform>(
    media: &P::Media,
    mut superblock: Superblock,
    [old, new]: [&Geometry; 2],
) -> Result {
    superblock.checksum = struct_checksum::<P>(0, &superblock);
    let mut update = SuperblockUpdate {
        checksum: 0.into(),
        magic: UPDATE_MAGIC,
        mounts: media.get::<VolumeState>(STATE_BLOCK.addr())?.mounts,
        cold_maps: [old.cold_map, new.cold_map].map(|map| [map.start.0.into(), map.len.into()]),
    };
    update.checksum = struct_checksum::<P>(0, &update);
    media.stream(SUPERBLOCK_UPDATE, update.as_bytes());
    media.fence();
    check_stored(media)?;
    bitmap::mark(media, new, Map::Used, new.cold_map, true)?;
    finish(media, &superblock, new, &update)
}

/// Completes or undoes an update that a crash has interrupted.
pub(crate) fn recover<P: Platform>(media: &P::Media, may_write: bool) -> Result<(), MountError> {
    if media.size() < MIN_BLOCKS * BLOCK_BYTES {
        return Ok(());
    }
    let update: SuperblockUpdate = media.get(SUPERBLOCK_UPDATE)?;
    if update.magic != UPDATE_MAGIC || update.checksum != struct_checksum::<P>(0, &update) {
        return Ok(());
    }
    let (found, geometry) = match superblock::read::<P>(media, SUPERBLOCK) {
        Err(MountError::BadSuperblock) => superblock::read::<P>(media, BACKUP_SUPERBLOCK)?,
        first => first?,
    };
    if !may_write {
        return Err(MountError::NeedsRecovery);
    }
    Ok(finish(media, &found, &geometry, &update)?)
}

fn finish(
    media: &impl Media,
    superblock: &Superblock,
    geometry: &Geometry,
    update: &SuperblockUpdate,
) -> Result {
    for block in [BACKUP_SUPERBLOCK, SUPERBLOCK] {
        media.stream(block.addr(), superblock.as_bytes());
        media.fence();
        check_stored(media)?;
    }
    // A module that knows no updates may have mounted the volume since, and given the blocks to files.
    if media.get::<VolumeState>(STATE_BLOCK.addr())?.mounts == update.mounts {
        for [start, len] in update.cold_maps {
            let (start, len) = (Block(start.get()), len.get());
            if geometry.is_allocatable(start) && len <= geometry.data_blocks_after(start) + 1 {
                bitmap::mark(media, geometry, Map::Used, Extent { start, len }, false)?;
            }
        }
        media.fence();
        check_stored(media)?;
    }
    media.put(SUPERBLOCK_UPDATE, &[0; 8]);
    media.fence();
    check_stored(media)
}

/// A lost store or a failed flush ends all changes, and so the update must not go on.
fn check_stored(media: &impl Media) -> Result {
    if !media.allows_changes() {
        return Err(Error::ReadOnly);
    }
    Ok(())
}
