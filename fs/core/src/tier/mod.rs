// SPDX-License-Identifier: GPL-2.0

//! A block device behind the persistent memory, for the file data that is seldom used.
//!
//! A pointer says on which of the two its block lies, so a page is on exactly one. All else stays in
//! persistent memory, and so does every write. Only a [`Move`] puts data on the cold device.

mod generation;
mod heat;
mod movable;
mod relocate;
mod scan;
mod transfer;
mod trim;

pub use crate::pairing::{Mismatch, Pairing};
pub use crate::space::{Tier, TierUsage};
pub use heat::{Access, Heat, Region, RegionHeat, HEAT_ENTRIES};
pub use scan::LeafUsage;
pub use transfer::{MigrationBuffer, Move, Transferred, MAX_PARTS};
