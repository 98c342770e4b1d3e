// SPDX-License-Identifier: GPL-2.0

//! Changes the bitmaps on media, for the holder of a lane of the journal.

use super::group::Group;
use super::pool::group_of;
use super::Allocator;
use crate::bitmap;
use crate::error::Result;
use crate::format::{Map, GROUP_BLOCKS};
use crate::platform::{Guard, Media, Platform};
use crate::units::{Block, Extent};

/// So many words are changed under one hold of a lock at most.
const WORDS_PER_HOLD: u32 = 64;

/// Keeps a group locked from one change to the next, since those of a small commit are mostly in one.
pub(crate) struct BitWriter<'a, P: Platform> {
    allocator: &'a Allocator<P>,
    guard: Option<Guard<'a, P, Group<P>>>,
    /// The group that is locked, numbered across both devices.
    group: u64,
    /// It is 0 while no group is locked.
    words_left: u32,
}

impl<'a, P: Platform> BitWriter<'a, P> {
    #[inline]
    pub(crate) fn new(allocator: &'a Allocator<P>) -> Self {
        Self {
            allocator,
            guard: None,
            group: 0,
            words_left: 0,
        }
    }

    /// Sets or clears the bits of `extent`, and flushes them.
    #[inline(always)]
    pub(crate) fn set(&mut self, map: Map, extent: Extent, value: bool) -> Result {
        if extent.len == 1 {
            let (base, mask) = bitmap::bit(extent.start);
            return self.set_word(map, base, mask, value);
        }
        self.set_many(map, extent, value)
    }

    #[inline(never)]
    fn set_many(&mut self, map: Map, extent: Extent, value: bool) -> Result {
        static FILLED: [[u8; 8 * WORDS_PER_HOLD as usize]; 2] = [
            [0; 8 * WORDS_PER_HOLD as usize],
            [u8::MAX; 8 * WORDS_PER_HOLD as usize],
        ];
        for piece in bitmap::pieces::<{ 64 * WORDS_PER_HOLD as u64 }>(extent) {
            let (head, rest) = piece.split(piece.start.0.wrapping_neg() % 64);
            let (body, tail) = rest.split(rest.len & !63);
            for (base, mask) in [head, tail].into_iter().flat_map(bitmap::words) {
                self.set_word(map, base, mask, value)?;
            }
            if body.len > 0 {
                self.hold(body.start, (body.len / 64) as u32)?;
                let disk = &self.allocator.disk;
                let words = &FILLED[usize::from(value)][..body.len as usize / 8];
                disk.media
                    .put(disk.geometry().map_word(map, body.start), words);
            }
        }
        Ok(())
    }

    #[inline(never)]
    fn set_word(&mut self, map: Map, base: Block, mask: u64, value: bool) -> Result {
        self.hold(base, 1)?;
        let disk = &self.allocator.disk;
        bitmap::mark_word(
            &disk.media,
            disk.geometry().map_word(map, base),
            mask,
            value,
        )
    }

    /// Has the group of `block` locked for a change of so many `words`.
    #[inline(always)]
    fn hold(&mut self, block: Block, words: u32) -> Result {
        if self.words_left < words || self.group != block.0 / GROUP_BLOCKS {
            self.lock(block)?;
        }
        self.words_left = self.words_left.wrapping_sub(words);
        Ok(())
    }

    #[inline]
    fn lock(&mut self, block: Block) -> Result {
        (self.guard, self.words_left) = (None, 0);
        self.guard = Some(self.allocator.pool_of(block)?.lock(group_of(block)));
        (self.group, self.words_left) = (block.0 / GROUP_BLOCKS, WORDS_PER_HOLD);
        Ok(())
    }
}
