// SPDX-License-Identifier: GPL-2.0

//! Moves the pages of one leaf between the tiers, or those of several small files, in three steps:
//!
//! 1. [`Move::add`] notes their blocks, and copies those that are to go cold to DRAM. The
//!    file must not change during this step.
//! 2. [`Move::transfer`] makes copies durable on the other tier. The file is free to change.
//! 3. [`Transferred::commit`] switches the pages that have not changed to their copies.
//!
//! The copies are private until then, so a crash or an error leaves the file as it was.

use super::Tier;
use crate::error::{Error, Result};
use crate::format::{Pointer, FANOUT};
use crate::inode::Inode;
use crate::kind::Kind;
use crate::platform::{Array, Media, Platform};
use crate::space::{Place, Reservation, ReserveClass};
use crate::tree::left_in_leaf;
use crate::units::{Block, Extent, Page, BLOCK_SIZE};
use crate::volume::Volume;
use core::mem::take;
use core::ops::Range;

const PAGES: usize = FANOUT as usize;

/// A demotion leaves a leaf in few pieces if that is cheap, and never in more than the maximum.
const FEW_PIECES: usize = 4;
const MAX_PIECES: usize = 64;

/// The most parts in one move.
pub const MAX_PARTS: usize = 64;

/// How many extents that could not be written are kept out of use.
const SUSPECTS: usize = 8;

/// The memory for a move, so that freeing persistent memory never needs any.
///
/// A volume has one, and so one move at a time. Nothing else writes to the cold device. So a cold
/// pointer that is the same in step 3 as in step 1 has had the same data behind it throughout.
pub struct MigrationBuffer<P: Platform> {
    /// The pages that are to go cold, without gaps.
    pub(super) outgoing: P::Array<u8>,
    pub(super) incoming: P::Array<u8>,
    /// For each page of each part in turn: its block if it moves, and its copy.
    pub(super) old: P::Array<Pointer>,
    pub(super) new: P::Array<Pointer>,
    /// For each page of one part: its pointer in the live tree and in the shadow, when they were last read.
    pub(super) live: P::Array<Pointer>,
    pub(super) visible: P::Array<Pointer>,
    pub(super) parts: P::Array<Part>,
    suspects: [Extent; SUSPECTS],
}

/// Pages of one file that share a leaf.
#[derive(Clone, Copy, Default)]
pub(super) struct Part {
    pub(super) first: Page,
    /// Where their entries start in `old` and `new`.
    start: usize,
    len: usize,
}

impl Part {
    pub(super) fn entries(self) -> Range<usize> {
        self.start..self.start + self.len
    }

    pub(super) fn pages(self) -> Range<Page> {
        self.first..self.first + self.len as u64
    }
}

impl<P: Platform> MigrationBuffer<P> {
    /// It takes 4 MiB.
    pub fn new() -> Result<Self> {
        let pages = || P::zeroed(PAGES * BLOCK_SIZE);
        let pointers = || Array::filled(PAGES, Pointer::NULL);
        Ok(Self {
            outgoing: pages()?,
            incoming: pages()?,
            old: pointers()?,
            new: pointers()?,
            live: pointers()?,
            visible: pointers()?,
            parts: Array::filled(MAX_PARTS, Part::default())?,
            suspects: Default::default(),
        })
    }
}

/// A move during step 1. Dropping it frees its copies.
pub struct Move<'a, P: Platform> {
    pub(super) volume: &'a Volume<P>,
    pub(super) buffer: &'a mut MigrationBuffer<P>,
    /// Those of the buffer's parts that have been added, and not yet committed.
    pub(super) parts: Range<usize>,
    /// How many pages move.
    count: usize,
    pub(super) to: Tier,
    /// The class of the blocks for a promotion.
    class: ReserveClass,
    /// Where the copies should start.
    goal: Option<Block>,
}

/// A move after step 2.
pub struct Transferred<'a, P: Platform>(pub(super) Move<'a, P>);

/// The indices and pointers of the pages that move. Each has the next block of `outgoing`.
pub(super) fn moving(old: &[Pointer]) -> impl Iterator<Item = (usize, Pointer)> + Clone + '_ {
    let all = old.iter().copied().enumerate();
    all.filter(|(_, pointer)| !pointer.is_null())
}

fn has_cold_data(pointer: &Pointer) -> bool {
    pointer.is_cold() && pointer.is_written()
}

/// Whether a demotion should read the cold part of a leaf, and write all of it anew in one piece.
///
/// That spares later readers a request for each piece, but holds up writers now. It counts as cheap
/// if a quarter of the pages have to be written anyway.
fn is_worth_rewriting(old: &[Pointer]) -> bool {
    let fast = old.iter().filter(|old| old.is_fast()).count();
    let is_cheap = fast * 4 >= moving(old).count();
    let runs = old.chunk_by(|a, b| match (a.is_cold(), b.is_cold()) {
        (true, true) => a.block() + 1 == b.block(),
        _ => a.is_fast() && b.is_fast(),
    });
    let pieces = runs.filter(|run| run[0].is_fast() || has_cold_data(&run[0]));
    fast > 0 && pieces.count() > if is_cheap { FEW_PIECES } else { MAX_PIECES }
}

impl<P: Platform> Volume<P> {
    /// A move that has no pages yet.
    pub fn start_move<'a>(&'a self, to: Tier, buffer: &'a mut MigrationBuffer<P>) -> Move<'a, P> {
        buffer.old.fill(Pointer::NULL);
        Move {
            volume: self,
            buffer,
            parts: 0..0,
            count: 0,
            to,
            class: ReserveClass::Grow,
            goal: None,
        }
    }

    /// Returns false for a poisoned block, which stays where it is.
    fn copy_out(&self, pointer: Pointer, slot: &mut [u8]) -> bool {
        if pointer.is_unwritten() {
            slot.fill(0);
            return true;
        }
        self.media().unpoisoned_len(Extent::one(pointer.block())) > 0
            && self.media().read(pointer.block().addr(), slot).is_ok()
    }
}

impl<'a, P: Platform> Move<'a, P> {
    /// Step 1, for those of `pages` that share a leaf with the first. Returns false if the move has no
    /// room for them. Only a demotion takes more than one such part.
    pub fn add(&mut self, inode: &Inode, pages: Range<Page>) -> Result<bool> {
        let (volume, to, buffer) = (self.volume, self.to, &mut *self.buffer);
        inode.require(Kind::Regular)?;
        volume.check_writable()?;
        let first = pages.start;
        let len = pages.end.0.saturating_sub(first.0).min(left_in_leaf(first));
        let len = volume.read_leaf(inode, &(first..first + len), buffer)?;
        let start = buffer.parts[self.parts.clone()]
            .last()
            .map_or(0, |last| last.entries().end);
        let most_parts = if to == Tier::Cold { MAX_PARTS } else { 1 };
        if self.parts.end == most_parts || start + len > PAGES {
            return Ok(false);
        }
        let before = |index: usize| match (first + index as u64).0.checked_sub(1) {
            Some(page) => Ok::<_, Error>(inode.shadow.run(volume.disk(), Page(page), 1)?.first),
            None => Ok(Pointer::NULL),
        };

        let part = Part { first, start, len };
        let old = &mut buffer.old[part.entries()];
        for (index, old) in old.iter_mut().enumerate() {
            let pointers = [buffer.live[index], buffer.visible[index]];
            *old = volume.movable(inode, first + index as u64, pointers, to);
        }
        let rewrites = to == Tier::Cold
            && is_worth_rewriting(old)
            && volume.tier_usage(Tier::Cold).free >= FANOUT;
        for old in old.iter_mut().filter(|old| !old.is_null()) {
            let moves = match to {
                Tier::Fast => old.is_cold(),
                Tier::Cold if old.is_cold() => rewrites && old.is_written(),
                Tier::Cold => volume.copy_out(
                    *old,
                    &mut buffer.outgoing[self.count * BLOCK_SIZE..][..BLOCK_SIZE],
                ),
            };
            if moves {
                self.count += 1;
            } else {
                *old = Pointer::NULL;
            }
        }
        if self.parts.is_empty() {
            // The goal is only a wish, and whoever reads that page meets any error again.
            let before =
                before(moving(old).next().map_or(0, |(index, _)| index)).unwrap_or_default();
            let is_alike = !before.is_null() && before.is_cold() == (to == Tier::Cold);
            (self.class, self.goal) = (inode.growth_class(), is_alike.then(|| before.block() + 1));
        }
        buffer.parts[self.parts.end] = part;
        self.parts.end += 1;
        Ok(true)
    }

    /// Step 2. A demotion takes as many pages as fit, and a promotion all or none.
    pub fn transfer(mut self, reservation: &Reservation<'_, P>) -> Result<Transferred<'a, P>> {
        if self.count > 0 {
            match self.to {
                Tier::Fast => self.bring_in(reservation)?,
                Tier::Cold => self.send_out()?,
            }
        }
        Ok(Transferred(self))
    }

    /// Gives the next pages that move, and have no copy yet, the blocks of `extent`.
    fn assign(&mut self, extent: Extent) {
        let buffer = &mut *self.buffer;
        let pairs = buffer.old.iter().zip(buffer.new.iter_mut());
        let waiting = pairs.filter(|(old, new)| !old.is_null() && new.is_null());
        for (index, (old, new)) in (0..extent.len).zip(waiting) {
            *new = Pointer::new(extent.start + index, 0, old.is_unwritten());
        }
        self.goal = Some(extent.end());
    }

    fn bring_in(&mut self, reservation: &Reservation<'_, P>) -> Result {
        let media = self.volume.media();
        let mut left = moving(&self.buffer.old).count() as u64;
        reservation.ensure(left, self.class)?;
        while left > 0 {
            let next =
                moving(&self.buffer.old).find(|&(index, _)| self.buffer.new[index].is_null());
            let page = self.buffer.parts[0].first + next.map_or(0, |(index, _)| index as u64);
            let copies = reservation.allocate(
                Place::Near {
                    page,
                    goal: self.goal,
                },
                left,
                self.class,
            )?;
            self.assign(copies.extent());
            left -= copies.extent().len;
            copies.into_extent();
        }
        let MigrationBuffer {
            old, new, incoming, ..
        } = &mut *self.buffer;
        let outcome = read_spans(media, old, incoming, |_, index, bytes| {
            media.stream(new[index].block().addr(), bytes);
        });
        media.fence();
        outcome
    }

    fn send_out(&mut self) -> Result {
        let (volume, media) = (self.volume, self.volume.media());
        self.gather_cold();
        let (mut done, count) = (0, moving(&self.buffer.old).count());
        let mut needs_flush = false;
        while done < count {
            let copies = match volume
                .allocator()
                .allocate_cold(self.goal, (count - done) as u64)
            {
                Err(Error::NoSpace) if done > 0 => break,
                copies => copies?,
            };
            let (extent, end) = (copies.extent(), done + copies.extent().len as usize);
            let mut pages = moving(&self.buffer.old).take(end).skip(done);
            let has_data = pages.any(|(_, old)| old.is_written());
            drop(pages);
            copies.into_extent();
            if has_data {
                let bytes = &self.buffer.outgoing[done * BLOCK_SIZE..end * BLOCK_SIZE];
                let written = media.write_cold(extent.start, bytes);
                written.inspect_err(|_| self.suspect(extent))?;
                needs_flush = true;
            }
            self.assign(extent);
            done = end;
        }
        if needs_flush {
            volume.finish_cold_writes(&mut self.buffer.incoming)?;
        }
        Ok(())
    }

    /// Reads the cold pages that are to be written anew. If that fails they stay where they are, so
    /// that a bad sector cannot keep its neighbours in persistent memory.
    fn gather_cold(&mut self) {
        let MigrationBuffer {
            old,
            incoming,
            outgoing,
            ..
        } = &mut *self.buffer;
        let outcome = read_spans(self.volume.media(), old, incoming, |slot, _, bytes| {
            outgoing[slot * BLOCK_SIZE..][..BLOCK_SIZE].copy_from_slice(bytes);
        });
        if outcome.is_ok() {
            return;
        }
        let mut kept = 0;
        for (slot, old) in old.iter_mut().filter(|old| !old.is_null()).enumerate() {
            if old.is_cold() {
                *old = Pointer::NULL;
            } else {
                outgoing.copy_within(
                    slot * BLOCK_SIZE..(slot + 1) * BLOCK_SIZE,
                    kept * BLOCK_SIZE,
                );
                kept += 1;
            }
        }
    }

    /// Keeps the next attempts off blocks that could not be written.
    fn suspect(&mut self, extent: Extent) {
        self.buffer.suspects.rotate_left(1);
        let oldest = core::mem::replace(&mut self.buffer.suspects[SUSPECTS - 1], extent);
        self.volume.allocator().release(oldest);
    }
}

/// Reads the cold data among `old` in the order of the device, with its gaps, which cost less than
/// more requests. `take` gets each page's rank among those that move, its index, and its bytes.
fn read_spans(
    media: &impl Media,
    old: &[Pointer],
    buffer: &mut [u8],
    mut take: impl FnMut(usize, usize, &[u8]),
) -> Result {
    let cold = moving(old).enumerate();
    let cold = cold.filter(|(_, (_, old))| has_cold_data(old));
    let cold = cold.map(|(slot, (index, old))| (slot, index, old.block()));
    let blocks = cold.clone().map(|(_, _, block)| block);
    let mut next = blocks.clone().min();
    while let Some(first) = next {
        let reach = first..first + FANOUT;
        let within = blocks.clone().filter(|block| reach.contains(block));
        let last = within.fold(first, Block::max);
        let offset = |block: Block| (block.0 - first.0) as usize * BLOCK_SIZE;
        media.read_cold(first, &mut buffer[..offset(last + 1)])?;
        for (slot, index, block) in cold.clone().filter(|(_, _, block)| reach.contains(block)) {
            take(slot, index, &buffer[offset(block)..][..BLOCK_SIZE]);
        }
        next = blocks.clone().filter(|&block| block > last).min();
    }
    Ok(())
}

impl<P: Platform> Drop for Move<'_, P> {
    fn drop(&mut self) {
        for copy in self.buffer.new.iter_mut().map(take) {
            if !copy.is_null() {
                self.volume.allocator().release(Extent::one(copy.block()));
            }
        }
    }
}
