// SPDX-License-Identifier: GPL-2.0

//! Commits a small change to a dirty page as its changed cache lines, through the journal.
//!
//! The page keeps its block, so such a commit allocates nothing and needs no fence for data.

use super::{CowContext, DirtyPages};
use crate::error::{Error, Result};
use crate::format::{OpHeader, Pointer};
use crate::journal::Transaction;
use crate::platform::{any_bits, Line, Media, Platform, CACHE_LINE};
use crate::units::{Addr, Block, Page, BLOCK_SIZE};
use core::mem::size_of;
use zerocopy::IntoBytes;

/// Only the first pages of each file in a commit are compared with their blocks.
pub const COMPARED_PAGES: usize = 8;

/// The journal writes each line twice, so these cost half as much as a copy of one block.
const MAX_LINES: usize = 16;

/// New content for cache lines of published blocks.
#[derive(Default)]
pub(super) struct ChangedLines {
    /// The place of each, how many consecutive lines of its block have changed from there on, and its content.
    lines: [Option<(Addr, u8, Line)>; MAX_LINES],
    count: usize,
}

/// Whether a dirty page reads as it does through `pointer`, without its copy in DRAM.
#[inline]
pub(super) fn is_unchanged<M: Media>(
    media: &M,
    dirty: &impl DirtyPages<M>,
    page: Page,
    pointer: Pointer,
) -> Result<bool> {
    if pointer.is_written() {
        return Ok(pointer.is_fast() && dirty.equals(page, media, pointer.block()) == Ok(true));
    }
    for offset in (0..BLOCK_SIZE).step_by(CACHE_LINE) {
        if any_bits(dirty.line(page, offset)?) != 0 {
            return Ok(false);
        }
    }
    Ok(true)
}

impl ChangedLines {
    /// The most bytes that [`log`](Self::log) adds to a record.
    pub(super) const MAX_LOGGED: usize = MAX_LINES * (size_of::<OpHeader>() + CACHE_LINE);

    /// Takes all that has changed in a dirty page, if its block holds committed data and the lines fit.
    /// Returns how many they are.
    #[inline(always)]
    pub(super) fn take_page<P: Platform>(
        &mut self,
        cow: &mut CowContext<'_, P>,
        dirty: &impl DirtyPages<P::Media>,
        page: Page,
    ) -> Result<Option<usize>> {
        let volume = cow.volume;
        cow.inode.shadow.find_leaf(volume.disk(), page)?;
        let Some(block) = volume.journalled_block(cow.inode, page)? else {
            return Ok(None);
        };
        let taken = self.gather(volume.media(), dirty, page, block)?;
        if taken > Some(0) {
            cow.inode.change = volume.journal.next_change();
        }
        Ok(taken)
    }

    /// Takes the lines in which `page` differs from `block`, and returns how many. If they do not
    /// all fit, it takes none.
    #[inline(always)]
    fn gather<M: Media>(
        &mut self,
        media: &M,
        dirty: &impl DirtyPages<M>,
        page: Page,
        block: Block,
    ) -> Result<Option<usize>> {
        let mut changed = match dirty.changed_lines(page, media, block) {
            // A copy also leaves a poisoned block behind.
            Err(Error::Poisoned) => return Ok(None),
            changed => changed?,
        };
        let mut count = self.count;
        while changed != 0 {
            let first = changed.trailing_zeros();
            let (offset, len) = (
                first as usize * CACHE_LINE,
                (changed >> first).trailing_ones(),
            );
            let Some(slot) = self.lines.get_mut(count) else {
                return Ok(None);
            };
            *slot = Some((
                block.addr() + offset as u64,
                len as u8,
                dirty.line(page, offset)?,
            ));
            (count, changed) = (count + 1, changed & (changed - 1));
        }
        let taken = count - self.count;
        self.count = count;
        Ok(Some(taken))
    }

    #[inline(always)]
    pub(super) fn log<P: Platform>(&self, txn: &mut Transaction<'_, P>) -> Result {
        let mut room: &mut [u8] = &mut [];
        for slot in &self.lines[..self.count] {
            let (at, len, line) = slot.as_ref().ok_or(Error::Invalid)?;
            if room.is_empty() {
                room = txn.store_in_place(*at, usize::from(*len) * CACHE_LINE)?;
            }
            let (place, rest) = room
                .split_first_chunk_mut::<CACHE_LINE>()
                .ok_or(Error::Invalid)?;
            place.copy_from_slice(line.as_bytes());
            room = rest;
        }
        Ok(())
    }
}
