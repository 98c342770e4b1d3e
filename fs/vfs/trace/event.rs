// SPDX-License-Identifier: GPL-2.0

//! The format of the record. `tests/trace` compiles this file too, to read it.

use zerocopy_derive::{Immutable, IntoBytes, TryFromBytes};

#[derive(
    Clone, Copy, Debug, Eq, Immutable, IntoBytes, Ord, PartialEq, PartialOrd, TryFromBytes,
)]
#[repr(u8)]
pub(crate) enum Kind {
    /// A mount has claimed the range.
    Device,
    /// A note from user space.
    Mark,
    /// `mov` to the range.
    Store,
    /// `movnti` to the range.
    NonTemporalStore,
    /// `clwb` of each line of the range.
    Flush,
    /// `sfence`.
    Fence,
}

impl Kind {
    /// Whether the event is followed by its `len` bytes.
    pub(crate) fn has_bytes(self) -> bool {
        matches!(self, Self::Mark | Self::Store | Self::NonTemporalStore)
    }
}

/// The kernel's copy routine that an instruction belongs to.
#[derive(
    Clone, Copy, Debug, Eq, Immutable, IntoBytes, Ord, PartialEq, PartialOrd, TryFromBytes,
)]
#[repr(u8)]
pub(crate) enum Routine {
    /// None: the module asked for just this.
    Direct,
    MemcpyFlushcache,
    CopyUserFlushcache,
}

/// The name of a site, padded with zeros.
pub(crate) type SiteName = [u8; 18];

/// A run of instructions of one kind.
#[derive(Clone, Copy, Immutable, IntoBytes, TryFromBytes)]
#[repr(C)]
pub(crate) struct Event {
    /// In the kernel's address space.
    pub(crate) address: u64,
    pub(crate) len: u64,
    /// Not the CPU: the core may rely only on the fences of its own thread.
    pub(crate) thread: i32,
    /// The site that caused it. A `Device` or a `Mark` has none, and holds zeros here.
    pub(crate) site: SiteName,
    pub(crate) routine: Routine,
    pub(crate) kind: Kind,
}
