// SPDX-License-Identifier: GPL-2.0

//! A block device behind the persistent memory, for the file data that is seldom used.
//!
//! A pointer says on which of the two its block lies, so a page is on exactly one. All else stays in
//! persistent memory, and so does every write. Only a [`Move`] puts data on the cold device.

mod heat;
mod pairing;
mod relocate;
mod survey;
mod transfer;

pub use heat::{Access, Heat, Region, RegionHeat, HEAT_ENTRIES};
pub use pairing::{Mismatch, Pairing};
pub use survey::Part;
pub use transfer::{Move, Stage, Transferred};

/// One of the two devices.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Tier {
    /// Persistent memory.
    Fast,
    /// The block device.
    Cold,
}

/// How full a tier is.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub struct Room {
    /// Blocks that files can take.
    pub blocks: u64,
    /// Those of them that are neither used nor promised.
    pub free: u64,
}
