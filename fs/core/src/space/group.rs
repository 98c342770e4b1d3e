// SPDX-License-Identifier: GPL-2.0

//! The free blocks of one group, in DRAM.

use super::bitmap::words;
use crate::error::Result;
use crate::format::GROUP_BLOCKS;
use crate::platform::{Array, Platform};
use crate::units::{Block, Extent};

const WORDS: usize = GROUP_BLOCKS as usize / 64;
/// A chunk is 2 MiB, and a group has as many chunks as a word has bits.
const CHUNK_WORDS: usize = WORDS / 64;
/// From this many blocks on, a request would rather start a chunk than fill a gap.
const LARGE: u64 = 64;

/// One bit per block, under a summary that finds a free one in constant time.
pub(super) struct Group<P: Platform> {
    start: Block,
    free: P::Array<u64>,
    /// Blocks that would be free if they were not pinned.
    pinned: P::Array<u64>,
    /// The chunks that are entirely free.
    whole: u64,
    /// The other chunks that have a free block.
    partial: u64,
}

fn word_index(block: Block) -> usize {
    (block.0 / 64) as usize % WORDS
}

impl<P: Platform> Group<P> {
    /// A group with no free block.
    pub(super) fn new(start: Block) -> Result<Self> {
        let (free, pinned) = (Array::filled(WORDS, 0)?, Array::filled(WORDS, 0)?);
        Ok(Self {
            start,
            free,
            pinned,
            whole: 0,
            partial: 0,
        })
    }

    /// Gives back the blocks of one word. Returns how many became free and how many are pinned.
    pub(super) fn add(
        &mut self,
        base: Block,
        mask: u64,
        is_pinned: impl Fn(Block) -> bool,
    ) -> (u64, u64) {
        let index = word_index(base);
        // A damaged tree can name a block twice.
        let mask = mask & !self.free[index] & !self.pinned[index];
        let pinned = super::bitmap::blocks_of(base, mask)
            .filter(|&block| is_pinned(block))
            .fold(0, |bits, block| bits | (1u64 << (block.0 % 64)));
        self.pinned[index] |= pinned;
        self.free[index] |= mask & !pinned;
        self.summarize(index);
        (
            (mask & !pinned).count_ones().into(),
            pinned.count_ones().into(),
        )
    }

    /// Frees the pinned blocks that have been let go, and returns their count.
    pub(super) fn reclaim(&mut self, is_pinned: impl Fn(Block) -> bool) -> u64 {
        let mut freed = 0;
        for index in 0..WORDS {
            let mask = core::mem::take(&mut self.pinned[index]);
            if mask != 0 {
                freed += self.add(self.start + index as u64 * 64, mask, &is_pinned).0;
            }
        }
        freed
    }

    /// Takes up to `want` blocks wherever they fit best.
    pub(super) fn take(&mut self, want: u64) -> Option<Extent> {
        let choices = match want {
            LARGE.. => [self.whole, self.partial],
            _ => [self.partial, self.whole],
        };
        let chunk = choices
            .into_iter()
            .find(|&chunks| chunks != 0)?
            .trailing_zeros() as usize;
        let (index, word) = self
            .free
            .iter()
            .enumerate()
            .skip(chunk * CHUNK_WORDS)
            .find(|(_, &word)| word != 0)?;
        let offset = index as u64 * 64 + u64::from(word.trailing_zeros());
        self.take_at(self.start + offset, want)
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
            self.free[index] &= !run;
            self.summarize(index);
            taken.len += u64::from(run.count_ones());
            if busy != 0 {
                break;
            }
        }
        (taken.len > 0).then_some(taken)
    }

    fn summarize(&mut self, index: usize) {
        let chunk = index / CHUNK_WORDS;
        let (all, any) = self.free[chunk * CHUNK_WORDS..][..CHUNK_WORDS]
            .iter()
            .fold((u64::MAX, 0), |(all, any), word| (all & word, any | word));
        let whole = all == u64::MAX;
        self.whole = (self.whole & !(1 << chunk)) | (u64::from(whole) << chunk);
        self.partial = (self.partial & !(1 << chunk)) | (u64::from(any != 0 && !whole) << chunk);
    }
}
