// SPDX-License-Identifier: GPL-2.0

//! Tells the cold device which of its blocks hold nothing.

use super::MigrationBuffer;
use crate::error::Result;
use crate::platform::Platform;
use crate::units::{Block, Extent};
use crate::volume::Volume;
use core::ops::Range;

/// One step looks at so many free extents at most, because demotion waits for it.
const EXTENTS_PER_STEP: usize = 64;

impl<P: Platform> Volume<P> {
    /// Passes to `discard` the first free extents of at least `min_len` among the cold `blocks`, and takes
    /// what it has looked at out of that range. Returns how many blocks were discarded.
    ///
    /// Only a move writes to cold blocks, so they hold no data while the caller has its `buffer`.
    pub fn trim_cold(
        &self,
        buffer: &mut MigrationBuffer<P>,
        blocks: &mut Range<Block>,
        min_len: u64,
        mut discard: impl FnMut(Extent) -> Result,
    ) -> Result<u64> {
        let mut trimmed = 0;
        for _ in 0..EXTENTS_PER_STEP {
            let run = self.allocator().next_free_cold(blocks.start);
            let Some(run) = run.filter(|run| run.start < blocks.end) else {
                blocks.start = blocks.end;
                break;
            };
            let (run, _) = run.split(blocks.end.0 - run.start.0);
            if run.len >= min_len {
                // An older copy of the persistent memory may have data here, and must refuse the device.
                if trimmed == 0 {
                    self.finish_cold_writes(&mut buffer.incoming)?;
                }
                discard(run)?;
                trimmed += run.len;
            }
            blocks.start = run.end();
        }
        Ok(trimmed)
    }
}
