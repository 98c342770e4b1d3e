// SPDX-License-Identifier: GPL-2.0

//! Changes in a section that their writer cannot commit: those of a guest, and those of a
//! description that has been released.

use core::sync::atomic::AtomicU32;
use kernel::prelude::*;

/// What a volume knows of such changes, for `syncfs`.
#[derive(Default)]
pub(crate) struct StrandedSummary {
    /// How many sections have [sessions](Stranded::sessions).
    pub(crate) sections: AtomicU32,
    /// The latest sessions whose changes were lost, and that no `syncfs` has told. 0 is a free slot.
    pub(crate) losers: [AtomicU32; 32],
    pub(crate) next_loser: AtomicU32,
}

/// What a section knows of such changes.
#[derive(Default)]
pub(crate) struct Stranded {
    /// Whether there are any.
    pub(crate) exist: bool,
    /// Whether some were made through no description, or through one that has been released.
    pub(crate) are_orphaned: bool,
    /// The sessions of their writers. Only a `syncfs` from one of these fails, so that a user's
    /// section does not disturb the other programs on the volume.
    pub(crate) sessions: KVec<u32>,
}
