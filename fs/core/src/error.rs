// SPDX-License-Identifier: GPL-2.0

//! What can go wrong.

use crate::format::{MAX_BLOCKS, MIN_BLOCKS, VERSION};
use crate::units::{Addr, BLOCK_BYTES};
use core::fmt;

/// The result of an operation on a volume.
pub type Result<T = (), E = Error> = core::result::Result<T, E>;

/// Why an operation failed.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Error {
    /// The volume is full, or so is the inode's list of attributes.
    NoSpace,
    /// The platform is out of memory.
    NoMemory,
    /// A value on media is wrong. [`Media::report`](crate::Media::report) has been told which.
    Corrupt,
    /// The media cannot be read.
    Poisoned,
    /// The cold device has failed a request, or is not there.
    ColdFailed,
    /// A [`Source`](crate::Source) could not deliver its bytes.
    Fault,
    /// The volume is read-only.
    ReadOnly,
    /// The volume has been shut down.
    ShutDown,
    /// The directory has no such name.
    NotFound,
    /// The directory has that name already.
    Exists,
    /// The directory has entries.
    NotEmpty,
    /// A name or a link target is over its limit.
    NameTooLong,
    /// The link count is at its limit.
    TooManyLinks,
    /// The file would pass the largest size.
    TooBig,
    /// An ACL would pass 64 KiB.
    AclTooBig,
    /// No inode has that number, or the volume does not know that mark.
    Stale,
    /// An argument makes no sense for this operation.
    Invalid,
    /// The file has a write section, or too many snapshots.
    Busy,
    /// The inode has no such attribute.
    NoAttribute,
    /// The buffer is too small for the value, or the value too large for an attribute.
    Range,
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::NoSpace => "no space left",
            Self::NoMemory => "out of memory",
            Self::Corrupt => "the volume is damaged",
            Self::Poisoned => "the memory cannot be read",
            Self::ColdFailed => "the cold device has failed",
            Self::Fault => "the source cannot be read",
            Self::ReadOnly => "the volume is read-only",
            Self::ShutDown => "the volume is shut down",
            Self::NotFound => "no such name",
            Self::Exists => "the name exists",
            Self::NotEmpty => "the directory is not empty",
            Self::NameTooLong => "the name is too long",
            Self::TooManyLinks => "too many links",
            Self::TooBig => "the file is too large",
            Self::AclTooBig => "the ACL is too large",
            Self::Stale => "no such inode",
            Self::Invalid => "invalid argument",
            Self::Busy => "the file has a write section",
            Self::NoAttribute => "no such attribute",
            Self::Range => "the value does not fit",
        })
    }
}

impl core::error::Error for Error {}

/// A wrong value on media.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub struct Damage {
    /// What is wrong, as a noun phrase.
    pub what: &'static str,
    /// Where the structure lies.
    pub at: Addr,
}

impl fmt::Display for Damage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (block, byte) = (self.at.0 / BLOCK_BYTES, self.at.0 % BLOCK_BYTES);
        write!(f, "{} at block {block}, byte {byte}", self.what)
    }
}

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
