// SPDX-License-Identifier: GPL-2.0

//! The free blocks of one group, in DRAM.

use super::runs::find_run;
use crate::bitmap::{bit, blocks_of, words};
use crate::error::Result;
use crate::format::GROUP_BLOCKS;
use crate::platform::{any_bits, Array, Platform};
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
    /// Blocks that would be free if they were not in windows. Empty on the cold device.
    preallocated: P::Array<u64>,
    /// Blocks that would be free if they were not pinned or in a snapshot. On the cold device it is
    /// empty until the first snapshot.
    pinned: P::Array<u64>,
    /// How many snapshots have each block. It is empty while none has any.
    snapshot_refs: P::Array<u8>,
    /// Their sum.
    total_snapshot_refs: u64,
    /// The chunks that are entirely free.
    whole: u64,
    /// The other chunks that have a free block.
    broken: u64,
    broken_count: u32,
    /// How many blocks are free in each chunk.
    free_in: [u16; CHUNKS],
    /// No run of free blocks in a chunk is longer than this.
    longest: [u16; CHUNKS],
    window_blocks: u64,
    has_pins: bool,
    /// How often its windows were taken back. A window of an earlier generation is void.
    generation: u64,
    /// The sets of its pool that hold it, a bit for each.
    pub(super) member_of: u32,
}

#[inline]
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
            preallocated: bitmap()?,
            pinned: bitmap()?,
            snapshot_refs: Array::with_capacity(0)?,
            total_snapshot_refs: 0,
            whole: 0,
            broken: 0,
            broken_count: 0,
            free_in: [0; CHUNKS],
            longest: [0; CHUNKS],
            window_blocks: 0,
            has_pins: false,
            generation: 0,
            member_of: 0,
        })
    }

    /// Those blocks of one word, given by `mask`, that the group has handed out.
    #[inline]
    pub(super) fn allocated_among(&self, base: Block, mask: u64) -> u64 {
        let word = |bitmap: &[u64]| bitmap.get(word_index(base)).copied().unwrap_or(0);
        mask & !(word(&self.free) | word(&self.preallocated) | word(&self.pinned))
    }

    /// Takes back allocated blocks of one word, of which those in `busy` must stay out of use for now.
    /// Returns how many became free.
    #[inline(always)]
    pub(super) fn add(&mut self, base: Block, mask: u64, busy: u64) -> u64 {
        let index = word_index(base);
        let mut pinned = busy;
        if self.total_snapshot_refs > 0 {
            let in_snapshots = blocks_of(base, mask).filter(|&block| self.is_in_snapshot(block));
            pinned = in_snapshots.fold(busy, |bits, block| bits | (1u64 << (block.0 % 64)));
        }
        if pinned != 0 {
            self.pinned[index] |= pinned;
            self.has_pins = true;
        }
        self.make_free(index, mask & !pinned)
    }

    /// Takes back the chunk at `start`, whose blocks are idle and unpublished. Returns false and does
    /// nothing if the group has not handed out all of them, or if a snapshot may have any.
    #[inline]
    pub(super) fn add_chunk(&mut self, start: Block) -> bool {
        let (first, chunk) = (word_index(start), word_index(start) / CHUNK_WORDS);
        let has_any = |bitmap: &[u64]| {
            let words = bitmap.get(first..).and_then(<[u64]>::first_chunk);
            words.is_some_and(|&words| any_bits(words) != 0)
        };
        let is_allocated = self.free_in[chunk] == 0
            && !(self.window_blocks > 0 && has_any(&self.preallocated))
            && !(self.has_pins && has_any(&self.pinned));
        if !is_allocated || self.total_snapshot_refs > 0 {
            return false;
        }
        self.free[first..][..CHUNK_WORDS].copy_from_slice(&[u64::MAX; CHUNK_WORDS]);
        self.longest[chunk] = CHUNK_BLOCKS as u16;
        self.count_free(first, CHUNK_BLOCKS as i16);
        true
    }

    /// Frees the pinned blocks that are no longer busy, and returns their count.
    pub(super) fn reclaim(&mut self, busy_among: impl Fn(Block, u64) -> u64) -> u64 {
        let mut freed = 0;
        self.has_pins = false;
        for index in 0..self.pinned.len() {
            let mask = core::mem::take(&mut self.pinned[index]);
            if mask != 0 {
                let base = self.start + index as u64 * 64;
                freed += self.add(base, mask, busy_among(base, mask));
            }
        }
        freed
    }

    pub(super) fn is_in_snapshot(&self, block: Block) -> bool {
        let refs = self.snapshot_refs.get((block.0 % GROUP_BLOCKS) as usize);
        refs.is_some_and(|&count| count > 0)
    }

    fn snapshot_refs_of(&mut self, extent: Extent) -> impl Iterator<Item = &mut u8> {
        let first = (extent.start.0 % GROUP_BLOCKS) as usize;
        self.snapshot_refs
            .iter_mut()
            .skip(first)
            .take(extent.len as usize)
    }

    /// Keeps blocks of this group from becoming free until [`snapshot_put`](Self::snapshot_put).
    pub(super) fn snapshot_get(&mut self, extent: Extent) -> Result {
        if self.pinned.is_empty() {
            self.pinned = Array::filled(WORDS, 0)?;
        }
        if self.snapshot_refs.is_empty() {
            self.snapshot_refs = Array::filled(GROUP_BLOCKS as usize, 0)?;
        }
        // Only a damaged tree names a block often enough to reach the limit.
        (self.snapshot_refs_of(extent)).for_each(|count| *count = count.saturating_add(1));
        self.total_snapshot_refs += extent.len;
        Ok(())
    }

    pub(super) fn snapshot_put(&mut self, extent: Extent) {
        (self.snapshot_refs_of(extent)).for_each(|count| *count = count.saturating_sub(1));
        self.total_snapshot_refs -= extent.len;
        if let (0, Ok(empty)) = (self.total_snapshot_refs, Array::with_capacity(0)) {
            self.snapshot_refs = empty;
        }
    }

    /// Frees blocks of the word at `index` that are not free, and returns how many.
    #[inline(always)]
    fn make_free(&mut self, index: usize, mask: u64) -> u64 {
        if mask == 0 {
            return 0;
        }
        // The kernel is built without the instruction that counts bits.
        let count = if mask & (mask - 1) == 0 {
            1
        } else {
            mask.count_ones()
        };
        self.free[index] |= mask;
        self.longest[index / CHUNK_WORDS] = CHUNK_BLOCKS as u16;
        self.count_free(index, count as i16);
        count.into()
    }

    /// Follows a `change` in the number of free blocks of the chunk that has the word at `index`.
    #[inline(always)]
    fn count_free(&mut self, index: usize, change: i16) {
        let chunk = index / CHUNK_WORDS % CHUNKS;
        let before = u64::from(self.free_in[chunk]);
        self.free_in[chunk] = self.free_in[chunk].wrapping_add_signed(change);
        let after = u64::from(self.free_in[chunk]);
        self.whole ^= ((before ^ after) / CHUNK_BLOCKS) << chunk;
        let is_broken = after % CHUNK_BLOCKS != 0;
        if is_broken != (before % CHUNK_BLOCKS != 0) {
            self.broken ^= 1 << chunk;
            self.broken_count =
                (self.broken_count).wrapping_add_signed(if is_broken { 1 } else { -1 });
        }
    }

    fn chunk(&self, chunk: usize) -> [u64; CHUNK_WORDS] {
        let words = &self.free[chunk * CHUNK_WORDS..][..CHUNK_WORDS];
        core::array::from_fn(|index| words[index])
    }

    /// The chunks that are entirely free, a bit for each.
    pub(super) fn whole_chunks(&self) -> u64 {
        self.whole
    }

    /// How many other chunks have a free block.
    pub(super) fn broken_chunks(&self) -> u32 {
        self.broken_count
    }

    /// Whether all of the chunk that holds `block` is free.
    pub(super) fn is_chunk_free(&self, block: Block) -> bool {
        self.whole & (1 << (word_index(block) / CHUNK_WORDS)) != 0
    }

    /// How many blocks from `start` on come before the next chunk that is not entirely free.
    pub(super) fn len_to_broken_chunk(&self, start: Block) -> u64 {
        let following = (self.whole >> (word_index(start) / CHUNK_WORDS) >> 1).trailing_ones();
        (u64::from(following) + 1) * CHUNK_BLOCKS - start.0 % CHUNK_BLOCKS
    }

    /// Counts the free blocks one by one, and asserts that the summary agrees.
    pub(super) fn free_blocks(&self) -> u64 {
        let count = |chunk| {
            let free: u32 = self.chunk(chunk).into_iter().map(u64::count_ones).sum();
            assert!(free == self.free_in[chunk].into(), "a chunk is miscounted");
            u64::from(free)
        };
        (0..CHUNKS).map(count).sum()
    }

    /// A run of `len` free blocks in the fullest broken chunk that has one. The emptier ones then have
    /// time to become whole again.
    pub(super) fn find_gap(&mut self, len: u64) -> Option<Block> {
        loop {
            let chunk = blocks_of(Block(0), self.broken)
                .map(|Block(chunk)| chunk as usize % CHUNKS)
                .filter(|&chunk| len <= self.longest[chunk].min(self.free_in[chunk]).into())
                .min_by_key(|&chunk| self.free_in[chunk])?;
            match find_run(self.chunk(chunk), len) {
                Some(offset) => return Some(self.start + chunk as u64 * CHUNK_BLOCKS + offset),
                None => self.longest[chunk] = len as u16 - 1,
            }
        }
    }

    /// The first run of free blocks at or after `from`, a block of this group.
    pub(super) fn next_run(&self, from: Block) -> Option<Extent> {
        let end = self.start + GROUP_BLOCKS;
        let next = |from: Block, flip: u64| {
            words(from.until(end)).find_map(|(base, mask)| {
                blocks_of(base, (self.free[word_index(base)] ^ flip) & mask).next()
            })
        };
        let start = next(from, 0)?;
        Some(start.until(next(start, u64::MAX).unwrap_or(end)))
    }

    /// The start of the first run of `count` whole chunks.
    pub(super) fn find_chunks(&self, count: u64) -> Option<Block> {
        find_run([self.whole], count).map(|chunk| self.start + chunk * CHUNK_BLOCKS)
    }

    /// The last free block in the chunk of `block`, which has one.
    #[inline(always)]
    pub(super) fn last_in_chunk(&self, block: Block) -> Block {
        let first = word_index(block) & !(CHUNK_WORDS - 1);
        let words = &self.free[first..][..CHUNK_WORDS];
        (words.iter().rposition(|&word| word != 0)).map_or(block, |index| {
            self.start
                + ((((first | index) as u64) << 6)
                    | u64::from(words[index].checked_ilog2().unwrap_or(0)))
        })
    }

    /// Takes `goal`, a block of this group, or else the first free block of a broken chunk.
    #[inline(always)]
    pub(super) fn take_one(&mut self, goal: Option<Block>) -> Option<Block> {
        let is_free = |&goal: &Block| self.free[word_index(goal)] & bit(goal).1 != 0;
        let block = goal.filter(is_free).or_else(|| {
            let first = blocks_of(Block(0), self.broken).next()?.0 as usize * CHUNK_WORDS;
            let index = first + self.free[first..].iter().position(|&word| word != 0)?;
            blocks_of(self.start + index as u64 * 64, self.free[index]).next()
        })?;
        Some(self.take(block))
    }

    /// Takes the last free block of the first broken chunk.
    #[inline(never)]
    pub(super) fn take_last(&mut self) -> Option<Block> {
        let chunk = blocks_of(Block(0), self.broken).next()?.0;
        Some(self.take(self.last_in_chunk(self.start + chunk * CHUNK_BLOCKS)))
    }

    #[inline(always)]
    fn take(&mut self, block: Block) -> Block {
        self.free[word_index(block)] &= !bit(block).1;
        self.count_free(word_index(block), -1);
        block
    }

    /// Takes up to `want` blocks from `start`, a block of this group, if that one is free.
    #[inline(always)]
    pub(super) fn take_at(&mut self, start: Block, want: u64) -> Option<Extent> {
        let len = want.min(GROUP_BLOCKS - start.0 % GROUP_BLOCKS);
        let mut taken = Extent { start, len: 0 };
        while start.0 % CHUNK_BLOCKS == 0
            && taken.len + CHUNK_BLOCKS <= len
            && self.is_chunk_free(taken.end())
        {
            let first = word_index(taken.end());
            self.free[first..][..CHUNK_WORDS].copy_from_slice(&[0; CHUNK_WORDS]);
            self.count_free(first, -(CHUNK_BLOCKS as i16));
            taken.len += CHUNK_BLOCKS;
        }
        for (base, mask) in words(Extent { start, len }.split(taken.len).1) {
            let index = word_index(base);
            let busy = mask & !self.free[index];
            // The wanted bits below the lowest busy one: all of them if none is busy.
            let run = mask & (busy & busy.wrapping_neg()).wrapping_sub(1);
            if run != 0 {
                self.free[index] &= !run;
                let count = (run >> run.trailing_zeros()).trailing_ones();
                self.count_free(index, -(count as i16));
                taken.len += u64::from(count);
            }
            if busy != 0 {
                break;
            }
        }
        (taken.len > 0).then_some(taken)
    }

    /// The blocks that are free or in windows, word by word.
    pub(super) fn unused(&self) -> impl Iterator<Item = u64> + '_ {
        let pairs = self.free.iter().zip(self.preallocated.iter());
        pairs.map(|(free, preallocated)| free | preallocated)
    }

    pub(super) fn has_pins(&self) -> bool {
        self.has_pins
    }

    pub(super) fn generation(&self) -> u64 {
        self.generation
    }

    pub(super) fn window_blocks(&self) -> u64 {
        self.window_blocks
    }

    /// Makes a window of blocks that have just been taken.
    pub(super) fn preallocate(&mut self, extent: Extent) {
        for (base, mask) in words(extent) {
            self.preallocated[word_index(base)] |= mask;
        }
        self.window_blocks += extent.len;
    }

    /// Takes blocks of a window of this generation.
    pub(super) fn take_preallocated(&mut self, extent: Extent) {
        for (base, mask) in words(extent) {
            self.preallocated[word_index(base)] &= !mask;
        }
        self.window_blocks -= extent.len;
    }

    /// Frees blocks of a window of this generation.
    pub(super) fn free_preallocated(&mut self, extent: Extent) {
        self.take_preallocated(extent);
        for (base, mask) in words(extent) {
            self.make_free(word_index(base), mask);
        }
    }

    /// Frees the blocks of every window.
    pub(super) fn discard_preallocations(&mut self) {
        for index in 0..WORDS {
            let mask = core::mem::take(&mut self.preallocated[index]);
            self.make_free(index, mask);
        }
        self.window_blocks = 0;
        self.generation += 1;
    }
}
