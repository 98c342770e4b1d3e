// SPDX-License-Identifier: GPL-2.0

//! Why a device cannot be formatted or mounted, in words for the administrator.

use crate::error::Error;
use crate::format::{MAX_BLOCKS, MIN_BLOCKS, VERSION};
use crate::units::BLOCK_BYTES;
use core::fmt;

/// Why a device cannot be formatted or opened.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum MountError {
    /// The device has fewer bytes than the smallest volume.
    TooSmall(u64),
    /// The device has more bytes than the largest volume.
    TooLarge(u64),
    /// The device has no AMFS superblock.
    Unformatted,
    /// The device has only the backup of a superblock.
    OnlyBackup,
    /// The device is the cold device of some volume.
    ColdDevice,
    /// The volume has another format version.
    Version(u32),
    /// The volume uses features without which it cannot be read.
    Incompatible(u64),
    /// The volume uses features without which it cannot be changed.
    ReadOnlyFeatures(u64),
    /// The superblock's checksum or geometry is wrong.
    BadSuperblock,
    /// The volume is larger than its device.
    Truncated {
        /// The volume's size in bytes.
        volume: u64,
        /// The device's size in bytes.
        device: u64,
    },
    /// The journal must be replayed, and the device cannot be written.
    NeedsRecovery,
    /// Reading or recovering the volume failed.
    Failed(Error),
}

impl From<Error> for MountError {
    fn from(error: Error) -> Self {
        Self::Failed(error)
    }
}

impl fmt::Display for MountError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::TooSmall(bytes) => write!(
                f,
                "the device is too small: it has {bytes} bytes, and a volume needs {} MiB",
                (MIN_BLOCKS * BLOCK_BYTES) >> 20
            ),
            Self::TooLarge(bytes) => write!(
                f,
                "the device is too large: it has {bytes} bytes, and a volume holds at most {} TiB: \
                 give a smaller size",
                (MAX_BLOCKS * BLOCK_BYTES) >> 40
            ),
            // Its data may be precious to someone, so no message suggests formatting it.
            Self::Unformatted => f.write_str("the device is not formatted as AMFS"),
            Self::OnlyBackup => f.write_str(
                "the superblock is missing, but its backup is there: if the device should hold \
                 an AMFS volume, run fsck.amfs",
            ),
            Self::ColdDevice => f.write_str(
                "it has the header of a cold device: name the volume's persistent memory instead",
            ),
            Self::Version(found) if found > VERSION => write!(
                f,
                "the volume has the newer format version {found}, and this AMFS reads {VERSION}: \
                 upgrade AMFS"
            ),
            Self::Version(found) => write!(
                f,
                "the volume has the unknown format version {found}: run fsck.amfs"
            ),
            Self::Incompatible(bits) => write!(
                f,
                "the volume uses features of a newer format ({bits:#x}): upgrade AMFS"
            ),
            Self::ReadOnlyFeatures(bits) => write!(
                f,
                "the volume uses features of a newer format ({bits:#x}): mount it read-only"
            ),
            Self::BadSuperblock => f.write_str("the superblock is damaged: run fsck.amfs"),
            Self::Truncated { volume, device } => write!(
                f,
                "the device is too small: it has {device} bytes, and its volume has {volume}: \
                 enlarge the device"
            ),
            Self::NeedsRecovery => f.write_str(
                "the journal needs recovery, but the device is read-only: make it writable",
            ),
            Self::Failed(error @ (Error::Corrupt | Error::Poisoned)) => {
                write!(f, "{error}: run fsck.amfs")
            }
            Self::Failed(error) => error.fmt(f),
        }
    }
}

impl core::error::Error for MountError {}
