// SPDX-License-Identifier: GPL-2.0

//! The free blocks of one group, in DRAM.

use super::bitmap::{blocks_of, words};
use super::runs::find_run;
use crate::error::Result;
use crate::format::GROUP_BLOCKS;
use crate::platform::{Array, Platform};
use crate::units::{Block, Extent};

const WORDS: usize = GROUP_BLOCKS as usize / 64;
/// A group has as many chunks as a word has bits.
pub(super) const CHUNKS: usize = 64;
const CHUNK_WORDS: usize = WORDS / CHUNKS;
/// A chunk is an aligned 2 MiB.
pub(super) const CHUNK_BLOCKS: u64 = CHUNK_WORDS as u64 * 64;

/// One bit per block, under a summary that bounds the time of a search.
pub(super) struct Group<P: Platform> {
    start: Block,
    /// Blocks that anyone may take.
    free: P::Array<u64>,
    /// Blocks that would be free if they were not set aside in windows. Empty on the cold device.
    aside: P::Array<u64>,
    /// Blocks that would be free if they were not pinned or held. On the cold device it is empty
    /// until the first hold.
    pinned: P::Array<u64>,
    /// How many snapshots hold each block. Empty while none holds any.
    holds: P::Array<u8>,
    /// Their sum.
    hold_count: u64,
    /// The chunks that are entirely free.
    whole: u64,
    /// The other chunks that have a free block.
    broken: u64,
    /// No run of free blocks in a chunk is longer than this.
    longest: [u16; CHUNKS],
    aside_count: u64,
    has_pins: bool,
    /// How often its windows were taken back. A window of an earlier era is void.
    era: u64,
}

fn word_index(block: Block) -> usize {
    (block.0 / 64) as usize % WORDS
}

impl<P: Platform> Group<P> {
    /// A group with no free block.
    pub(super) fn new(start: Block) -> Result<Self> {
        let bitmap = || Array::filled(if start.is_cold() { 0 } else { WORDS }, 0);
        Ok(Self {
            start,
            free: Array::filled(WORDS, 0)?,
            aside: bitmap()?,
            pinned: bitmap()?,
            holds: Array::with_capacity(0)?,
            hold_count: 0,
            whole: 0,
            broken: 0,
            longest: [0; CHUNKS],
            aside_count: 0,
            has_pins: false,
            era: 0,
        })
    }

    /// Gives back the blocks of one word. Returns how many became free, rather than pinned.
    pub(super) fn add(&mut self, base: Block, mask: u64, is_pinned: impl Fn(Block) -> bool) -> u64 {
        let index = word_index(base);
        let word = |bitmap: &[u64]| bitmap.get(index).copied().unwrap_or(0);
        // A damaged tree can name a block twice.
        let mask = mask & !(self.free[index] | word(&self.aside) | word(&self.pinned));
        let mut pinned = 0;
        if !self.pinned.is_empty() {
            pinned = blocks_of(base, mask)
                .filter(|&block| self.is_held(block) || (!block.is_cold() && is_pinned(block)))
                .fold(0, |bits, block| bits | (1u64 << (block.0 % 64)));
            self.pinned[index] |= pinned;
            self.has_pins |= pinned != 0;
        }
        self.make_free(index, mask & !pinned);
        (mask & !pinned).count_ones().into()
    }

    /// Frees the pinned blocks that have been let go, and returns their count.
    pub(super) fn reclaim(&mut self, is_pinned: impl Fn(Block) -> bool) -> u64 {
        let mut freed = 0;
        self.has_pins = false;
        for index in 0..self.pinned.len() {
            let mask = core::mem::take(&mut self.pinned[index]);
            if mask != 0 {
                freed += self.add(self.start + index as u64 * 64, mask, &is_pinned);
            }
        }
        freed
    }

    pub(super) fn is_held(&self, block: Block) -> bool {
        let holds = self.holds.get((block.0 % GROUP_BLOCKS) as usize);
        holds.is_some_and(|&count| count > 0)
    }

    fn holds_of(&mut self, extent: Extent) -> impl Iterator<Item = &mut u8> {
        let first = (extent.start.0 % GROUP_BLOCKS) as usize;
        self.holds.iter_mut().skip(first).take(extent.len as usize)
    }

    /// Keeps blocks of this group from becoming free until [`let_go`](Self::let_go).
    pub(super) fn hold(&mut self, extent: Extent) -> Result {
        if self.pinned.is_empty() {
            self.pinned = Array::filled(WORDS, 0)?;
        }
        if self.holds.is_empty() {
            self.holds = Array::filled(GROUP_BLOCKS as usize, 0)?;
        }
        // Only a damaged tree names a block often enough to reach the limit.
        (self.holds_of(extent)).for_each(|count| *count = count.saturating_add(1));
        self.hold_count += extent.len;
        Ok(())
    }

    pub(super) fn let_go(&mut self, extent: Extent) {
        (self.holds_of(extent)).for_each(|count| *count = count.saturating_sub(1));
        self.hold_count -= extent.len;
        if let (0, Ok(empty)) = (self.hold_count, Array::with_capacity(0)) {
            self.holds = empty;
        }
    }

    fn make_free(&mut self, index: usize, mask: u64) {
        if mask != 0 {
            self.free[index] |= mask;
            self.longest[index / CHUNK_WORDS] = CHUNK_BLOCKS as u16;
            self.summarize(index / CHUNK_WORDS);
        }
    }

    fn summarize(&mut self, chunk: usize) {
        let words = self.chunk(chunk).into_iter();
        let (all, any) = words.fold((u64::MAX, 0), |(all, any), word| (all & word, any | word));
        let whole = all == u64::MAX;
        self.whole = (self.whole & !(1 << chunk)) | (u64::from(whole) << chunk);
        self.broken = (self.broken & !(1 << chunk)) | (u64::from(any != 0 && !whole) << chunk);
    }

    fn chunk(&self, chunk: usize) -> [u64; CHUNK_WORDS] {
        core::array::from_fn(|index| self.free[chunk * CHUNK_WORDS + index])
    }

    /// The chunks that are entirely free, and the others that have a free block.
    pub(super) fn chunks(&self) -> (u64, u64) {
        (self.whole, self.broken)
    }

    /// The first run of `len` free blocks in a broken chunk.
    pub(super) fn find_gap(&mut self, len: u64) -> Option<Block> {
        for Block(chunk) in blocks_of(Block(0), self.broken) {
            if len <= self.longest[chunk as usize].into() {
                match find_run(self.chunk(chunk as usize), len) {
                    Some(offset) => return Some(self.start + chunk * CHUNK_BLOCKS + offset),
                    None => self.longest[chunk as usize] = len as u16 - 1,
                }
            }
        }
        None
    }

    /// The start of the first run of `count` whole chunks.
    pub(super) fn find_chunks(&self, count: u64) -> Option<Block> {
        find_run([self.whole], count).map(|chunk| self.start + chunk * CHUNK_BLOCKS)
    }

    /// The last free block in the chunk of `block`, which is free.
    pub(super) fn last_in_chunk(&self, block: Block) -> Block {
        let chunk = word_index(block) / CHUNK_WORDS;
        let words = self.chunk(chunk).into_iter().enumerate();
        let last = words.rev().find_map(|(index, word)| {
            let bit = word.checked_ilog2()?;
            Some(self.start + (chunk * CHUNK_WORDS + index) as u64 * 64 + bit.into())
        });
        last.unwrap_or(block)
    }

    /// Takes up to `want` blocks from `start`, a block of this group, if that one is free.
    pub(super) fn take_at(&mut self, start: Block, want: u64) -> Option<Extent> {
        let len = want.min(GROUP_BLOCKS - start.0 % GROUP_BLOCKS);
        let mut taken = Extent { start, len: 0 };
        for (base, mask) in words(Extent { start, len }) {
            let index = word_index(base);
            let busy = mask & !self.free[index];
            // The wanted bits below the lowest busy one: all of them if none is busy.
            let run = mask & (busy & busy.wrapping_neg()).wrapping_sub(1);
            if run != 0 {
                self.free[index] &= !run;
                self.summarize(index / CHUNK_WORDS);
                taken.len += u64::from(run.count_ones());
            }
            if busy != 0 {
                break;
            }
        }
        (taken.len > 0).then_some(taken)
    }

    /// The blocks that are free or set aside, word by word.
    pub(super) fn unused(&self) -> impl Iterator<Item = u64> + '_ {
        let pairs = self.free.iter().zip(self.aside.iter());
        pairs.map(|(free, aside)| free | aside)
    }

    pub(super) fn has_pins(&self) -> bool {
        self.has_pins
    }

    pub(super) fn era(&self) -> u64 {
        self.era
    }

    pub(super) fn aside_count(&self) -> u64 {
        self.aside_count
    }

    /// Makes a window of blocks that have just been taken.
    pub(super) fn set_aside(&mut self, extent: Extent) {
        for (base, mask) in words(extent) {
            self.aside[word_index(base)] |= mask;
        }
        self.aside_count += extent.len;
    }

    /// Takes blocks of a window of this era.
    pub(super) fn take_aside(&mut self, extent: Extent) {
        for (base, mask) in words(extent) {
            self.aside[word_index(base)] &= !mask;
        }
        self.aside_count -= extent.len;
    }

    /// Frees blocks of a window of this era.
    pub(super) fn free_aside(&mut self, extent: Extent) {
        self.take_aside(extent);
        for (base, mask) in words(extent) {
            self.make_free(word_index(base), mask);
        }
    }

    /// Frees the blocks of every window.
    pub(super) fn end_era(&mut self) {
        for index in 0..WORDS {
            let mask = core::mem::take(&mut self.aside[index]);
            self.make_free(index, mask);
        }
        self.aside_count = 0;
        self.era += 1;
    }
}
