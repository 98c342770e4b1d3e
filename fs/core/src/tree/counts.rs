// SPDX-License-Identifier: GPL-2.0

//! Counts the data blocks of a tree.

use crate::format::InodeRecord;
use crate::units::Extent;

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct BlockCounts {
    pub(crate) blocks: u64,
    /// Those of them that are on the cold device.
    pub(crate) cold: u64,
}

impl BlockCounts {
    #[inline]
    pub(crate) fn of(record: &InodeRecord) -> Self {
        Self {
            blocks: record.blocks.get(),
            cold: record.cold.get(),
        }
    }

    /// Counts `new` in and `old` out. Either may be empty.
    #[inline]
    pub(crate) fn replace(&mut self, old: Extent, new: Extent) {
        let cold = |extent: Extent| u64::from(extent.start.is_cold()) * extent.len;
        self.blocks = (self.blocks + new.len).saturating_sub(old.len);
        self.cold = (self.cold + cold(new)).saturating_sub(cold(old));
    }
}
