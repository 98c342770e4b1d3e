// SPDX-License-Identifier: GPL-2.0

//! What can go wrong.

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
