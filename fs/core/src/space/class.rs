// SPDX-License-Identifier: GPL-2.0

//! Decides who may use the last free blocks of a volume.
//!
//! Copy-on-write needs new blocks before it frees the old ones. So a volume keeps an *emergency
//! reserve* back from growth, with which it can still overwrite, truncate and rename when it is full.

use crate::geometry::Geometry;
use core::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// What blocks are wanted for. Each class must leave more blocks free than the one before it, so no
/// class can starve an earlier one. The first four give back what they take.
#[derive(Clone, Copy, Debug, Eq, Ord, PartialEq, PartialOrd)]
pub(crate) enum ReserveClass {
    /// A commit, or a truncation outside a section. It may take the very last block.
    Reclaim,
    /// Tree nodes outside a section. They replace nodes, or follow data of a later class.
    Node,
    /// Data that replaces blocks, which the commit frees.
    Overwrite,
    /// Data that replaces cold blocks. Persistent memory comes back only with the next demotion.
    ColdOverwrite,
    /// Tree nodes and partly zeroed pages in a section, which also keeps the old ones until it ends.
    Section,
    /// As [`ColdOverwrite`](Self::ColdOverwrite), in a section. It must leave room for its nodes.
    SectionColdOverwrite,
    /// The first bucket of a directory into which a name is moved.
    Rename,
    /// Whatever else makes the volume fuller. It must leave the whole emergency reserve.
    Grow,
    /// As [`Grow`](Self::Grow), for data that ties up persistent memory which the volume cannot
    /// free by demotion. With a cold device it also leaves a share for all other writers.
    Unmovable,
}

/// The emergency reserve is this fraction of the volume, and at least [`MIN_EMERGENCY`] blocks.
const EMERGENCY_SHARE: u64 = 128;
const MIN_EMERGENCY: u64 = 256;

/// The fraction of persistent memory that [`ReserveClass::Unmovable`] leaves on a tiered volume.
const MOVABLE_SHARE: u64 = 16;

/// How many free blocks each class must leave.
pub(super) struct Floors([AtomicU64; ReserveClass::Unmovable as usize + 1]);

impl Floors {
    pub(super) fn new(geometry: &Geometry) -> Self {
        let floors = Self(Default::default());
        floors.fit(geometry);
        floors
    }

    pub(super) fn fit(&self, geometry: &Geometry) {
        let emergency = (geometry.blocks / EMERGENCY_SHARE).max(MIN_EMERGENCY);
        let sixteenths = [0, 2, 3, 5, 7, 8, 9, 16, 16];
        let mut floors = sixteenths.map(|share| emergency * share / 16);
        if geometry.cold_blocks > 0 {
            floors[ReserveClass::Unmovable as usize] += geometry.blocks / MOVABLE_SHARE;
        }
        for (floor, value) in self.0.iter().zip(floors) {
            floor.store(value, Relaxed);
        }
    }

    #[inline]
    pub(super) fn of(&self, class: ReserveClass) -> u64 {
        self.0[class as usize].load(Relaxed)
    }
}
