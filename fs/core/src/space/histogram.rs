// SPDX-License-Identifier: GPL-2.0

//! Counts the free extents of a volume by their size.

use super::runs::RunLengths;
use super::Allocator;
use crate::platform::Platform;

const CLASSES: usize = 32;

/// How the free space of a volume is laid out. Windows count as free.
#[derive(Clone, Debug, Default, Eq, PartialEq)]
pub struct FreeSpaceHistogram {
    /// Entry `n` counts the extents of 2^n blocks up to twice that, and the last all larger ones too.
    pub extents: [u64; CLASSES],
    /// The blocks of those extents.
    pub blocks: [u64; CLASSES],
    /// The blocks that are in windows.
    pub window_blocks: u64,
    /// The most that were, since the volume was opened.
    pub peak_window_blocks: u64,
}

impl<P: Platform> Allocator<P> {
    /// Looks at one group after the other, so on a busy volume this is no single instant.
    pub(crate) fn free_space(&self) -> FreeSpaceHistogram {
        let pool = &self.pool;
        let mut histogram = FreeSpaceHistogram::default();
        (histogram.window_blocks, histogram.peak_window_blocks) = pool.window_blocks();
        let mut count = |len: u64| {
            let class = (len.checked_ilog2().unwrap_or(0) as usize).min(CLASSES - 1);
            histogram.extents[class] += 1;
            histogram.blocks[class] += len;
        };
        let mut runs = RunLengths::default();
        for index in 0..pool.count() {
            pool.with(index, |group| {
                group.unused().for_each(|word| runs.feed(word, &mut count));
            });
            P::relax();
        }
        runs.feed(0, count);
        histogram
    }
}
