// SPDX-License-Identifier: GPL-2.0

//! Writes an empty volume.

use crate::bitmap;
use crate::error::Result;
use crate::format::{
    struct_checksum, InodeBlockHeader, InodeRecord, Map, Superblock, VolumeState,
    BACKUP_SUPERBLOCK, DEFAULT_FEATURES, INODE_SIZE, INODE_SLOTS, MAGIC, MIN_BLOCKS, STATE_BLOCK,
    SUPERBLOCK, VERSION,
};
use crate::geometry::Geometry;
use crate::inode_ops::NewInode;
use crate::kind::Kind;
use crate::mount_error::MountError;
use crate::platform::{Media, Platform};
use crate::units::{Block, Extent, Ino, Time, BLOCK_BYTES, BLOCK_SIZE};
use crate::volume::padded_label;
use zerocopy::{FromZeros, IntoBytes};

/// What a new volume is made from.
#[derive(Clone, Copy, Debug, Default)]
pub struct MkfsOptions<'a> {
    /// Its size, if it is not to fill the device.
    pub bytes: Option<u64>,
    /// Random.
    pub uuid: [u8; 16],
    /// Random, so that nobody can choose names that collide.
    pub hash_key: [u64; 2],
    /// At most [`LABEL_MAX`](crate::format::LABEL_MAX) bytes.
    pub label: &'a [u8],
    /// The root directory's times.
    pub now: Time,
    /// Which of the [`DEFAULT_FEATURES`] to leave out, so that older modules can mount the volume.
    pub without_features: u64,
}

/// Formats `media`. If this is interrupted, the device holds no volume.
pub fn mkfs<P: Platform>(media: &P::Media, options: &MkfsOptions<'_>) -> Result<(), MountError> {
    let device = media.size();
    let volume = options.bytes.unwrap_or(device);
    if volume > device {
        return Err(MountError::Truncated { volume, device });
    }
    if volume < MIN_BLOCKS * BLOCK_BYTES {
        return Err(MountError::TooSmall(volume));
    }
    let geometry = Geometry::plan(volume / BLOCK_BYTES).ok_or(MountError::TooLarge(volume))?;
    let mut state = VolumeState::new_zeroed();
    state.label = padded_label(options.label)?;
    state.checksum = struct_checksum::<P>(STATE_BLOCK.0, &state);

    for block in [SUPERBLOCK, BACKUP_SUPERBLOCK] {
        media.zero(block.addr(), BLOCK_SIZE);
    }
    media.fence();

    for extent in geometry.fixed() {
        media.zero(extent.start.addr(), extent.len as usize * BLOCK_SIZE);
    }
    for extent in geometry.fixed() {
        bitmap::mark(media, &geometry, Map::Used, extent, true)?;
    }
    media.stream(STATE_BLOCK.addr(), state.as_bytes());
    let root = write_root::<P>(media, &geometry, options.now)?;
    media.fence();

    let mut superblock = Superblock {
        version: VERSION.into(),
        magic: MAGIC,
        incompatible: (DEFAULT_FEATURES & !options.without_features).into(),
        blocks: geometry.blocks.into(),
        uuid: options.uuid,
        hash_key: options.hash_key.map(Into::into),
        root: root.0.into(),
        maps: geometry.maps.start.0.into(),
        lanes: (geometry.lanes as u32).into(),
        ..Superblock::new_zeroed()
    };
    superblock.checksum = struct_checksum::<P>(0, &superblock);
    for block in [BACKUP_SUPERBLOCK, SUPERBLOCK] {
        media.stream(block.addr(), superblock.as_bytes());
    }
    media.fence();
    Ok(())
}

fn write_root<P: Platform>(
    media: &P::Media,
    geometry: &Geometry,
    now: Time,
) -> Result<Ino, MountError> {
    let block = (0..geometry.blocks)
        .map(Block)
        .find(|&block| geometry.is_allocatable(block))
        .ok_or(MountError::TooSmall(media.size()))?;
    for map in [Map::Used, Map::Inodes, Map::Vacant] {
        bitmap::mark(media, geometry, map, Extent::one(block), true)?;
    }
    media.stream(
        block.addr(),
        InodeBlockHeader::with_checksum::<P>(block, 0b11).as_bytes(),
    );

    let root = Ino(block.0 * INODE_SLOTS + 1);
    let new = NewInode {
        mode: Kind::Directory.mode() | 0o755,
        ..NewInode::default()
    };
    let mut record = new.record(now);
    record.parent = root.0.into();
    record.checksum = struct_checksum::<P>(root.0, &record);
    let mut slot = [0; INODE_SIZE as usize];
    slot[..size_of::<InodeRecord>()].copy_from_slice(record.as_bytes());
    media.stream(root.addr(), &slot);
    Ok(root)
}
