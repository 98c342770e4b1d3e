// SPDX-License-Identifier: GPL-2.0

//! Decides whether a device is the cold device of a volume.

use crate::error::{MountError, Result};
use crate::format::{seal, ColdHeader, COLD_MAGIC, COLD_PATH_MAX, SUPERBLOCK, VERSION};
use crate::platform::Platform;
use crate::superblock;
use crate::units::BLOCK_BYTES;
use core::ffi::CStr;
use core::fmt;
use zerocopy::FromBytes;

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
}

impl fmt::Display for Mismatch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::NotCold => f.write_str("it is no cold device of AMFS"),
            Self::BadHeader => f.write_str("its header is damaged: run fsck.amfs"),
            Self::Foreign => f.write_str("it is the cold device of another volume"),
            Self::Truncated(bytes) => write!(f, "it has shrunk to {bytes} bytes"),
        }
    }
}

impl Pairing {
    /// That of the volume on `media`, if it has a cold device.
    pub fn read<P: Platform>(media: &P::Media) -> Result<Option<Self>, MountError> {
        let (found, geometry) = superblock::read::<P>(media, SUPERBLOCK)?;
        Ok((geometry.cold_blocks > 0).then_some(Self {
            volume: found.uuid,
            uuid: found.cold_uuid,
            blocks: geometry.cold_blocks,
            path: found.cold_path,
        }))
    }

    /// Where the device was when it was added.
    pub fn path(&self) -> &CStr {
        CStr::from_bytes_until_nul(&self.path).unwrap_or_default()
    }

    /// What starts the device's first block, and its last.
    pub fn header<P: Platform>(&self) -> ColdHeader {
        let mut header = ColdHeader {
            checksum: 0.into(),
            version: VERSION.into(),
            magic: COLD_MAGIC,
            volume: self.volume,
            uuid: self.uuid,
            blocks: self.blocks.into(),
            reserved: 0.into(),
        };
        header.checksum = seal::<P>(0, &header);
        header
    }

    /// Checks a device of `bytes` by one of those two blocks. The size in a header is no part of its
    /// identity, as it changes after the superblock's.
    pub fn check<P: Platform>(&self, block: &[u8], bytes: u64) -> Result<(), Mismatch> {
        let identity = |header: ColdHeader| (header.version, header.volume, header.uuid);
        match ColdHeader::read_from_prefix(block) {
            Ok((found, _)) if found.magic != COLD_MAGIC => Err(Mismatch::NotCold),
            Ok((found, _)) if found.checksum != seal::<P>(0, &found) => Err(Mismatch::BadHeader),
            Ok((found, _)) if identity(found) != identity(self.header::<P>()) => {
                Err(Mismatch::Foreign)
            }
            Ok(_) if bytes / BLOCK_BYTES < self.blocks => Err(Mismatch::Truncated(bytes)),
            Ok(_) => Ok(()),
            Err(_) => Err(Mismatch::NotCold),
        }
    }
}
