// SPDX-License-Identifier: GPL-2.0

//! Commits a small change to a dirty page as its changed cache lines, through the journal.
//!
//! The page keeps its block, so such a commit allocates nothing and needs no fence for data.

use super::{CowContext, DirtyPages};
use crate::error::Result;
use crate::format::OpHeader;
use crate::journal::Transaction;
use crate::platform::{Media, Platform, CACHE_LINE};
use crate::units::{Addr, Block, Page, BLOCK_SIZE};
use core::mem::size_of;
use zerocopy::IntoBytes;

/// Only the first pages of each file in a commit are compared with their blocks.
pub const COMPARED_PAGES: usize = 8;

/// The journal writes each line twice, so these cost half as much as a copy of one block.
const MAX_LINES: usize = 16;

/// How many bytes are compared at a time.
const STEP: usize = 256;

/// The place and the content of each line.
type Lines = [(Addr, [u8; CACHE_LINE]); MAX_LINES];

fn blank() -> Lines {
    [(Addr(0), [0; CACHE_LINE]); MAX_LINES]
}

/// New content for cache lines of published blocks.
#[derive(Default)]
pub(super) struct ChangedLines {
    /// Many commits have none, and are spared the clearing of this.
    lines: Option<Lines>,
    count: usize,
}

impl ChangedLines {
    /// The most bytes that [`log`](Self::log) adds to a record.
    pub(super) const MAX_LOGGED: usize = MAX_LINES * (size_of::<OpHeader>() + CACHE_LINE);

    /// Takes all that has changed in a dirty page, if its block holds committed data and the lines fit.
    pub(super) fn take_page<P: Platform>(
        &mut self,
        cow: &mut CowContext<'_, P>,
        dirty: &dyn DirtyPages<P::Media>,
        page: Page,
    ) -> Result<bool> {
        let volume = cow.volume;
        let plan = volume.plan_write(cow.inode, page.start(), 1)?;
        let Some(block) = volume.journalled_block(cow.inode, &plan) else {
            return Ok(false);
        };
        let taken = self.gather(volume.media(), dirty, page, block)?;
        if taken > Some(0) {
            cow.inode.change = volume.journal.next_change();
        }
        Ok(taken.is_some())
    }

    /// Takes the lines in which `page` differs from `block`, and returns how many. If they do not
    /// all fit, it takes none.
    fn gather<M: Media>(
        &mut self,
        media: &M,
        dirty: &dyn DirtyPages<M>,
        page: Page,
        block: Block,
    ) -> Result<Option<usize>> {
        let mut buffers = [[0u64; STEP / 8]; 2];
        let lines = self.lines.get_or_insert_with(blank);
        let mut count = self.count;
        for offset in (0..BLOCK_SIZE).step_by(STEP) {
            let (at, [new, old]) = (block.addr() + offset as u64, &mut buffers);
            dirty.read(page, offset, new.as_mut_bytes())?;
            if media.read(at, old.as_mut_bytes()).is_err() {
                // A copy leaves the poisoned block behind.
                return Ok(None);
            }
            let pairs = new
                .chunks_exact(CACHE_LINE / 8)
                .zip(old.chunks_exact(CACHE_LINE / 8));
            for (index, (new, old)) in pairs.enumerate() {
                if new
                    .iter()
                    .zip(old)
                    .fold(0, |bits, (new, old)| bits | (new ^ old))
                    == 0
                {
                    continue;
                }
                let Some((place, line)) = lines.get_mut(count) else {
                    return Ok(None);
                };
                *place = at + (index * CACHE_LINE) as u64;
                line.copy_from_slice(new.as_bytes());
                count += 1;
            }
        }
        let taken = count - self.count;
        self.count = count;
        Ok(Some(taken))
    }

    pub(super) fn log<P: Platform>(&self, txn: &mut Transaction<'_, P>) -> Result {
        let mut lines = self.lines.iter().flatten().take(self.count);
        lines.try_for_each(|(at, line)| txn.store(*at, line))
    }
}
