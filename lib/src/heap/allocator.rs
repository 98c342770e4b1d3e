//! A segregated-fit allocator with boundary tags, whose whole state is in the heap.
//!
//! Each call takes constant time and dirties a few words. No allocator on crates.io fixes the
//! layout of its state, which here is a file format.

use super::format::*;
use super::memory::Memory;
use crate::{Error, Result};

/// A chunk whose tag is plausible.
#[derive(Clone, Copy)]
pub(super) struct Chunk {
    pub at: u64,
    pub size: u64,
    pub flags: u64,
}

impl Chunk {
    pub fn end(self) -> u64 {
        self.at + self.size
    }

    pub fn is_free(self) -> bool {
        self.flags & IN_USE == 0
    }
}

fn chunk_size(size: u64) -> Result<u64> {
    let fits = size < MAX_CAPACITY / 2;
    let rounded = || (size + TAG).next_multiple_of(GRAIN).max(MIN_CHUNK);
    fits.then(rounded).ok_or(Error::Full)
}

pub(super) fn list(class: usize) -> u64 {
    field!(Header.lists) + 8 * class as u64
}

/// The word and the bit that say whether a free list has a chunk.
pub(super) fn occupancy(class: usize) -> (u64, u64) {
    (
        field!(Header.occupied) + 8 * (class as u64 / 64),
        1 << (class % 64),
    )
}

/// An allocation is known by the offset of its first byte.
pub(super) trait Allocator: Memory {
    fn top(&self) -> Result<u64> {
        let top = self.extent(field!(Header.top))?;
        let is_placed = top >= FIRST_CHUNK && top % GRAIN == TAG;
        is_placed
            .then_some(top)
            .ok_or(Error::Corrupt("its header is overwritten"))
    }

    fn chunk(&self, at: u64) -> Result<Chunk> {
        let tag = self.word(at)?;
        let (size, flags) = (tag & !SEAL & !(GRAIN - 1), tag & (GRAIN - 1));
        let is_placed = at >= FIRST_CHUNK && at % GRAIN == TAG && at + size <= self.top()?;
        match is_placed && tag & SEAL == seal(at) && size >= MIN_CHUNK {
            true => Ok(Chunk { at, size, flags }),
            false => Err(Error::Corrupt("the tag of a chunk is overwritten")),
        }
    }

    /// The chunk of an allocation that a caller names.
    fn chunk_of(&self, allocation: u64) -> Result<Chunk> {
        let chunk = self.chunk(allocation.wrapping_sub(TAG)).ok();
        chunk
            .filter(|chunk| !chunk.is_free())
            .ok_or(Error::Dangling)
    }

    fn usable_size(&self, allocation: u64) -> Result<u64> {
        Ok(self.chunk_of(allocation)?.size - TAG)
    }

    fn allocate(&mut self, size: u64, align: u64) -> Result<u64> {
        if !align.is_power_of_two() || align > PAGE {
            return Err(Error::Invalid("an alignment is a power of two up to 4096"));
        }
        let size = chunk_size(size)?;
        let slack = if align > GRAIN { align + MIN_CHUNK } else { 0 };
        let mut chunk = match find_free(self, size + slack)? {
            Some(free) => take(self, free)?,
            None => {
                let chunk = Chunk {
                    at: self.top()?,
                    size: size + slack,
                    flags: IN_USE,
                };
                set_top(self, chunk.end())?;
                write_tag(self, chunk)?
            }
        };
        if !(chunk.at + TAG).is_multiple_of(align) {
            let gap = (chunk.at + TAG + MIN_CHUNK).next_multiple_of(align) - TAG - chunk.at;
            let (front, back) = split(self, chunk, gap)?;
            release(self, front)?;
            chunk = self.chunk(back.at)?;
        }
        trim(self, chunk, size)
    }

    fn allocate_zeroed(&mut self, size: u64, align: u64) -> Result<u64> {
        let allocation = self.allocate(size, align)?;
        self.bytes_mut(allocation, size)?.fill(0);
        Ok(allocation)
    }

    /// Changes the size, in place if it can. A failure leaves the allocation as it was.
    fn reallocate(&mut self, allocation: u64, size: u64) -> Result<u64> {
        let (mut chunk, wanted) = (self.chunk_of(allocation)?, chunk_size(size)?);
        if chunk.size < wanted {
            match after(self, chunk)? {
                None => {
                    set_top(self, chunk.at + wanted)?;
                    chunk.size = wanted;
                }
                Some(next) if next.is_free() && chunk.size + next.size >= wanted => {
                    chunk.size += take(self, next)?.size;
                    self.set_word(next.at, 0)?;
                }
                Some(_) => {
                    let moved = self.allocate(size, GRAIN)?;
                    self.copy(allocation, moved, chunk.size - TAG)?;
                    return self.free(allocation).map(|()| moved);
                }
            }
            write_tag(self, chunk)?;
        }
        trim(self, chunk, wanted)
    }

    fn free(&mut self, allocation: u64) -> Result {
        release(self, self.chunk_of(allocation)?)
    }
}

impl<M: Memory + ?Sized> Allocator for M {}

fn write_tag(heap: &mut (impl Memory + ?Sized), chunk: Chunk) -> Result<Chunk> {
    heap.set_word(chunk.at, seal(chunk.at) | chunk.size | chunk.flags)?;
    Ok(chunk)
}

fn set_top(heap: &mut (impl Memory + ?Sized), top: u64) -> Result {
    if top > heap.len() {
        heap.grow(top)?;
    }
    heap.set_word(field!(Header.top), top)
}

fn after(heap: &(impl Memory + ?Sized), chunk: Chunk) -> Result<Option<Chunk>> {
    let is_last = chunk.end() == heap.top()?;
    (!is_last).then(|| heap.chunk(chunk.end())).transpose()
}

/// A free chunk of at least `size` bytes: the first of its own class, or of the next larger one.
fn find_free(heap: &(impl Memory + ?Sized), size: u64) -> Result<Option<Chunk>> {
    let mut class = class_of(size);
    while class < CLASSES {
        let (word, bit) = occupancy(class);
        match heap.word(word)? & !(bit - 1) {
            0 => class = (class + 1).next_multiple_of(64),
            bits => {
                class = class / 64 * 64 + bits.trailing_zeros() as usize;
                let first = heap.chunk(heap.word(list(class))?)?;
                if first.size >= size {
                    return Ok(Some(first));
                }
                class += 1;
            }
        }
    }
    Ok(None)
}

/// Puts a free chunk in use.
fn take(heap: &mut (impl Memory + ?Sized), chunk: Chunk) -> Result<Chunk> {
    unlink(heap, chunk)?;
    if let Some(next) = after(heap, chunk)? {
        write_tag(
            heap,
            Chunk {
                flags: IN_USE,
                ..next
            },
        )?;
    }
    write_tag(
        heap,
        Chunk {
            flags: IN_USE,
            ..chunk
        },
    )
}

/// Makes two chunks that are in use out of one.
fn split(heap: &mut (impl Memory + ?Sized), chunk: Chunk, size: u64) -> Result<(Chunk, Chunk)> {
    let back = Chunk {
        at: chunk.at + size,
        size: chunk.size - size,
        flags: IN_USE,
    };
    Ok((
        write_tag(heap, Chunk { size, ..chunk })?,
        write_tag(heap, back)?,
    ))
}

/// Frees what `chunk` has beyond `size`, and returns its allocation.
fn trim(heap: &mut (impl Memory + ?Sized), chunk: Chunk, size: u64) -> Result<u64> {
    if chunk.size >= size + MIN_CHUNK {
        let (_, back) = split(heap, chunk, size)?;
        release(heap, back)?;
    }
    Ok(chunk.at + TAG)
}

/// Frees a chunk and merges it with its neighbours. Tags that vanish are erased, so that freeing
/// twice is noticed.
fn release(heap: &mut (impl Memory + ?Sized), chunk: Chunk) -> Result {
    let (mut start, mut end, next) = (chunk.at, chunk.end(), after(heap, chunk)?);
    if chunk.flags & FOLLOWS_FREE != 0 {
        let previous = heap.chunk(chunk.at.wrapping_sub(heap.word(chunk.at - 8)?))?;
        if previous.end() != chunk.at {
            return Err(Error::Corrupt("the end of a free chunk is overwritten"));
        }
        unlink(heap, previous)?;
        start = previous.at;
    }
    heap.set_word(chunk.at, 0)?;
    match next {
        None => return set_top(heap, start),
        Some(next) if next.is_free() => {
            unlink(heap, next)?;
            heap.set_word(next.at, 0)?;
            end = next.end();
        }
        Some(next) => drop(write_tag(
            heap,
            Chunk {
                flags: IN_USE | FOLLOWS_FREE,
                ..next
            },
        )?),
    }
    let free = write_tag(
        heap,
        Chunk {
            at: start,
            size: end - start,
            flags: 0,
        },
    )?;
    heap.set_word(end - 8, free.size)?;
    link(heap, free)
}

fn link(heap: &mut (impl Memory + ?Sized), chunk: Chunk) -> Result {
    let class = class_of(chunk.size);
    let next = heap.extent(list(class))?;
    heap.set_word(chunk.at + field!(FreeChunk.next), next)?;
    heap.set_word(chunk.at + field!(FreeChunk.previous), 0)?;
    heap.set_word(list(class), chunk.at)?;
    if next != 0 {
        return heap.set_word(next + field!(FreeChunk.previous), chunk.at);
    }
    let (word, bit) = occupancy(class);
    heap.set_word(word, heap.word(word)? | bit)
}

fn unlink(heap: &mut (impl Memory + ?Sized), chunk: Chunk) -> Result {
    let class = class_of(chunk.size);
    let next = heap.extent(chunk.at + field!(FreeChunk.next))?;
    let previous = heap.extent(chunk.at + field!(FreeChunk.previous))?;
    let forward = if previous == 0 {
        list(class)
    } else {
        previous + field!(FreeChunk.next)
    };
    let backward = next + field!(FreeChunk.previous);
    let is_linked =
        heap.word(forward)? == chunk.at && (next == 0 || heap.word(backward)? == chunk.at);
    if !chunk.is_free() || !is_linked {
        return Err(Error::Corrupt("a free chunk is overwritten"));
    }
    heap.set_word(forward, next)?;
    match (previous, next) {
        (0, 0) => {
            let (word, bit) = occupancy(class);
            heap.set_word(word, heap.word(word)? & !bit)
        }
        (_, 0) => Ok(()),
        _ => heap.set_word(backward, previous),
    }
}
