// SPDX-License-Identifier: GPL-2.0

//! Decides whether a device is the cold device of a volume, and not an older copy of it.
//!
//! The two devices share a generation, which grows whenever data is written to the cold one. They
//! cannot be written in one step, so the volume first records the next generation, then the device
//! stores it, and then the volume makes it the current one. After a power cut the device has one
//! of those two generations, and either is right: no file refers to the new data yet.

use crate::format::{
    struct_checksum, ColdHeader, Superblock, COLD_MAGIC, COLD_PATH_MAX, FEATURE_COLD,
    UNKNOWN_GENERATION, VERSION,
};
use crate::platform::Platform;
use crate::units::{BLOCK_BYTES, BLOCK_SIZE};
use core::ffi::CStr;
use core::fmt;
use zerocopy::{FromBytes, IntoBytes};

/// What a volume knows of its cold device.
#[derive(Clone, Debug, Eq, PartialEq)]
pub struct Pairing {
    /// Names the volume.
    pub volume: [u8; 16],
    /// Names the device.
    pub uuid: [u8; 16],
    /// How much of it the volume uses.
    pub blocks: u64,
    pub(crate) path: [u8; COLD_PATH_MAX + 1],
    /// As in [`VolumeState`](crate::format::VolumeState).
    pub(crate) generation: u64,
    pub(crate) next_generation: u64,
}

/// Why a device is not the one.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Mismatch {
    /// It has no header.
    NotCold,
    /// Its header is damaged.
    BadHeader,
    /// It belongs to another volume, or did so to this one before it was replaced.
    Foreign,
    /// It has only so many bytes.
    Truncated(u64),
    /// It lacks data that the volume has written.
    Older,
    /// It has been written since the volume was copied.
    Newer,
}

impl fmt::Display for Mismatch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::NotCold => f.write_str("it is no cold device of AMFS"),
            Self::BadHeader => f.write_str("its header is damaged: run fsck.amfs"),
            Self::Foreign => f.write_str("it is the cold device of another volume"),
            Self::Truncated(bytes) => write!(f, "it has shrunk to {bytes} bytes"),
            Self::Older => f.write_str("it is an older copy, and lacks what was written since"),
            Self::Newer => f.write_str("the persistent memory is an older copy than it"),
        }
    }
}

impl Pairing {
    /// What a valid superblock says, if the volume has a cold device. The generation is that of a
    /// new device: [`Volume::pairing`](crate::Volume::pairing) has the present one.
    pub(crate) fn of(superblock: &Superblock) -> Option<Self> {
        (superblock.incompatible.get() & FEATURE_COLD != 0).then_some(Self {
            volume: superblock.uuid,
            uuid: superblock.cold_uuid,
            blocks: superblock.cold_blocks.get(),
            path: superblock.cold_path,
            generation: 0,
            next_generation: 0,
        })
    }

    /// Whether [`Self::check`] can tell the device from its older and newer copies.
    pub fn knows_generation(&self) -> bool {
        self.generation != UNKNOWN_GENERATION
    }

    /// Where the device was when it was added.
    pub fn path(&self) -> &CStr {
        CStr::from_bytes_until_nul(&self.path).unwrap_or_default()
    }

    /// The offset of the device's last block, which has the backup of its header.
    pub fn backup_offset(&self) -> u64 {
        self.blocks.saturating_sub(1) * BLOCK_BYTES
    }

    /// The content of the device's first block, and of its last.
    pub fn write_header<P: Platform>(&self, block: &mut [u8; BLOCK_SIZE]) {
        let mut header = ColdHeader {
            checksum: 0.into(),
            version: VERSION.into(),
            magic: COLD_MAGIC,
            volume: self.volume,
            uuid: self.uuid,
            blocks: self.blocks.into(),
            generation: self.generation.into(),
        };
        header.checksum = struct_checksum::<P>(0, &header);
        block.fill(0);
        block[..size_of::<ColdHeader>()].copy_from_slice(header.as_bytes());
    }

    /// Checks a device of `bytes` by its first block.
    pub fn check<P: Platform>(&self, block: &[u8], bytes: u64) -> Result<(), Mismatch> {
        let found = self.identify::<P>(block, bytes)?.generation.get();
        if !self.knows_generation() || found == self.generation || found == self.next_generation {
            Ok(())
        } else if found < self.generation || found == UNKNOWN_GENERATION {
            Err(Mismatch::Older)
        } else {
            Err(Mismatch::Newer)
        }
    }

    /// Checks a device of `bytes` by its last block, which cannot tell the generation.
    pub fn check_backup<P: Platform>(&self, block: &[u8], bytes: u64) -> Result<(), Mismatch> {
        self.identify::<P>(block, bytes).map(drop)
    }

    /// The size in a header is no part of its identity, as it changes before the superblock's.
    fn identify<P: Platform>(&self, block: &[u8], bytes: u64) -> Result<ColdHeader, Mismatch> {
        let (found, _) = ColdHeader::read_from_prefix(block).map_err(|_| Mismatch::NotCold)?;
        if found.magic != COLD_MAGIC {
            return Err(Mismatch::NotCold);
        }
        if found.checksum != struct_checksum::<P>(0, &found) {
            return Err(Mismatch::BadHeader);
        }
        if (found.version.get(), found.volume, found.uuid) != (VERSION, self.volume, self.uuid) {
            return Err(Mismatch::Foreign);
        }
        if bytes / BLOCK_BYTES < self.blocks {
            return Err(Mismatch::Truncated(bytes));
        }
        Ok(found)
    }
}
