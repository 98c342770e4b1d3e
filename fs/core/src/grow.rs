// SPDX-License-Identifier: GPL-2.0

//! Extends a volume over more of its devices, while it is in use or not.
//!
//! Bitmaps that are too small are copied to a larger place, and so is a journal that gains lanes.
//! Transactions wait during the copy, and until the superblock names the new places. A reader may still
//! be looking at the old ones, so their blocks are free on media but unused until the next mount.

use crate::bitmap;
use crate::error::{Error, Result};
use crate::format::{
    LaneState, Map, Superblock, BACKUP_SUPERBLOCK, DEFAULT_FEATURES, FEATURE_MOVED_JOURNAL,
    GROUP_BLOCKS, LANE_BLOCKS, MAX_BLOCKS, SUPERBLOCK,
};
use crate::geometry::Geometry;
use crate::journal::Growth;
use crate::mount_error::MountError;
use crate::pairing::Pairing;
use crate::platform::{Media, MediaExt, Platform};
use crate::space::NewExtent;
use crate::superblock;
use crate::superblock_update;
use crate::units::{Block, Extent, BLOCK_BYTES};
use crate::volume::Volume;
use core::fmt;

/// Why a volume cannot grow.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum GrowError {
    /// It cannot be opened or changed, or the size is beyond its device or the format.
    Volume(MountError),
    /// It has so many bytes already, which is more.
    Smaller(u64),
    /// The new space lacks so many readable bytes in a row for the bitmaps and the journal.
    NoRoom(u64),
    /// The persistent memory lacks so many free bytes in a row for the bitmap of the cold device.
    NoRoomForColdMap(u64),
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
                "the added space must hold new metadata of {bytes} bytes: grow by more than that"
            ),
            Self::NoRoomForColdMap(bytes) => write!(
                f,
                "the cold device's bitmap needs {bytes} free bytes in a row in persistent memory: \
                 free some, or use a smaller device"
            ),
        }
    }
}

impl core::error::Error for GrowError {}

impl<P: Platform> Volume<P> {
    /// Extends the volume to `bytes` of its persistent memory, and returns how many it had.
    pub fn grow(&self, bytes: u64) -> Result<u64, GrowError> {
        let growth = self.journal.begin_growth();
        let (blocks, device) = (bytes / BLOCK_BYTES, self.media().size());
        let old_bytes = self.geometry().blocks * BLOCK_BYTES;
        if blocks > MAX_BLOCKS {
            return Err(MountError::TooLarge(bytes).into());
        }
        if bytes > device {
            let volume = bytes;
            return Err(MountError::Truncated { volume, device }.into());
        }
        if bytes < old_bytes {
            return Err(GrowError::Smaller(old_bytes));
        }
        if blocks > self.geometry().blocks {
            let (mut superblock, _) = superblock::read::<P>(self.media(), SUPERBLOCK)?;
            superblock.blocks = blocks.into();
            self.place_tables(&mut superblock)?;
            self.reshape(&growth, superblock, None)?;
        }
        Ok(old_bytes)
    }

    /// Lets the volume use all of its cold device, which has `bytes`, and returns how many it used before.
    /// Once that is sure to fit, `label` must make the new headers durable. They are valid for the old size
    /// too. No move between the tiers may be running.
    pub fn grow_cold(
        &self,
        bytes: u64,
        label: impl FnOnce(&Pairing) -> Result,
    ) -> Result<u64, GrowError> {
        let mut pairing = self.pairing().ok_or(Error::Invalid)?;
        let growth = self.journal.begin_growth();
        let old = self.geometry();
        pairing.blocks = bytes / BLOCK_BYTES;
        if pairing.blocks > MAX_BLOCKS {
            return Err(MountError::TooLarge(bytes).into());
        }
        if pairing.blocks > old.cold_blocks {
            self.check_writable()?;
            let (mut superblock, _) = superblock::read::<P>(self.media(), SUPERBLOCK)?;
            let map = self.place_cold_map(&mut superblock, pairing.blocks)?;
            label(&pairing)?;
            self.reshape(&growth, superblock, map)?;
        }
        Ok(old.cold_blocks * BLOCK_BYTES)
    }

    /// Writes both headers of the cold device durably, through [`Media::write_cold`].
    pub fn label_cold(&self, pairing: &Pairing) -> Result {
        let mut block = P::zeroed(BLOCK_BYTES as usize)?;
        pairing.write_header::<P>(block.first_chunk_mut().ok_or(Error::Invalid)?);
        for index in [0, pairing.backup_offset() / BLOCK_BYTES] {
            self.media().write_cold(Block::COLD + index, &block)?;
        }
        self.media().flush_cold()
    }

    /// Finds a place in the added space for whatever is too small for the new size in `superblock`.
    fn place_tables(&self, superblock: &mut Superblock) -> Result<(), GrowError> {
        let (old, blocks) = (self.geometry(), superblock.blocks.get());
        let (features, maps) = (superblock.incompatible.get(), Geometry::map_blocks(blocks));
        // A volume that was made for the oldest module must not get a feature.
        let most_lanes = match features & DEFAULT_FEATURES {
            0 => old.lanes,
            _ => Geometry::lanes_for(blocks).max(old.lanes),
        };
        let mut needed = 0;
        for lanes in [most_lanes, old.lanes] {
            if (lanes, maps) == (old.lanes, old.maps.len) {
                return Ok(());
            }
            let moves_journal = lanes > old.lanes || features & FEATURE_MOVED_JOURNAL != 0;
            let journal = u64::from(moves_journal) * lanes as u64 * LANE_BLOCKS;
            needed = journal + maps;
            // The bitmaps must not end the volume.
            let added = Block(old.blocks).until(Block(blocks - 1));
            if let Some(start) = idle_run(self.media(), added, needed) {
                superblock.lanes = (lanes as u32).into();
                superblock.maps = (start.0 + journal).into();
                superblock.incompatible |= u64::from(moves_journal) * FEATURE_MOVED_JOURNAL;
                return Ok(());
            }
        }
        Err(GrowError::NoRoom(needed * BLOCK_BYTES))
    }

    /// Gives `superblock` a cold device of so many `blocks`, and a new bitmap if that needs one.
    pub(crate) fn place_cold_map(
        &self,
        superblock: &mut Superblock,
        blocks: u64,
    ) -> Result<Option<NewExtent<'_, P>>, GrowError> {
        superblock.cold_blocks = blocks.into();
        let len = blocks.div_ceil(GROUP_BLOCKS);
        if len == self.geometry().cold_map.len {
            return Ok(None);
        }
        let map = (self.reservation().allocate_contiguous(len))
            .map_err(|_| GrowError::NoRoomForColdMap(len * BLOCK_BYTES))?;
        superblock.cold_map = map.extent().start.0.into();
        Ok(Some(map))
    }

    /// Gives the volume a new superblock. If that has another bitmap for the cold device, `cold_map` is its
    /// blocks. A volume that gains or loses its cold device must be opened anew.
    pub(crate) fn reshape(
        &self,
        growth: &Growth<'_, P>,
        superblock: Superblock,
        cold_map: Option<NewExtent<'_, P>>,
    ) -> Result<(), MountError> {
        let (old, new) = (self.geometry(), superblock::geometry_of(&superblock)?);
        if self.media().is_poisoned(BACKUP_SUPERBLOCK.addr()) {
            return Err(Error::Poisoned.into());
        }
        self.allocator().extend(&new)?;
        self.inodes.extend(&new)?;
        growth.while_paused(&new, || {
            self.copy_tables(old, &new)?;
            // A store that the device has lost ends all changes.
            self.check_writable()?;
            self.disk().set_geometry(new)?;
            cold_map.map(NewExtent::into_extent);
            superblock_update::replace::<P>(self.media(), superblock, [old, &new])
                .inspect_err(|_| self.shut_down())
        })?;
        if self.pairing.is_none() && new.cold_blocks > 0 {
            return Ok(());
        }
        Ok(self.allocator().add_space(old)?)
    }

    /// Fills each fixed structure that has another place in `new`. The volume does not see it yet.
    fn copy_tables(&self, old: &Geometry, new: &Geometry) -> Result {
        if new.cold_map != old.cold_map {
            let bytes = old.cold_map.len * BLOCK_BYTES;
            self.copy_and_pad(old.cold_map.start, bytes, new.cold_map)?;
        }
        if new.journal != old.journal {
            for index in 0..new.lanes {
                let bytes = u64::from(index < old.lanes) * size_of::<LaneState>() as u64;
                self.copy_and_pad(old.lane(index).start, bytes, new.lane(index))?;
            }
        }
        if new.maps != old.maps {
            self.copy_and_pad(old.maps.start, old.maps.len * BLOCK_BYTES, new.maps)?;
            for (geometry, is_used) in [(old, false), (new, true)] {
                for extent in geometry.fixed() {
                    bitmap::mark(self.media(), new, Map::Used, extent, is_used)?;
                }
            }
        }
        Ok(())
    }

    /// Fills `to` with so many `bytes` from the block `from` on, and then with zeros.
    fn copy_and_pad(&self, from: Block, bytes: u64, to: Extent) -> Result {
        for index in 0..to.len {
            let copied = bytes.saturating_sub(index * BLOCK_BYTES).min(BLOCK_BYTES);
            let (media, at) = (self.media(), (to.start + index).addr());
            if copied > 0 {
                media.copy((from + index).addr(), at, copied as usize)?;
            }
            if copied < BLOCK_BYTES {
                media.zero(at + copied, (BLOCK_BYTES - copied) as usize);
            }
            P::relax();
        }
        Ok(())
    }
}

/// The start of the first `len` blocks in a row among `blocks` that are neither poisoned nor pinned.
fn idle_run(media: &impl Media, mut blocks: Extent, len: u64) -> Option<Block> {
    while blocks.len >= len {
        let run = blocks.split(len).0;
        let idle = media.unpoisoned_len(run).min(media.unpinned_len(run));
        if idle == len {
            return Some(run.start);
        }
        blocks = blocks.split(idle + 1).1;
    }
    None
}
