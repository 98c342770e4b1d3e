//! A segregated-fit allocator with boundary tags, whose whole state is in the heap.
//!
//! A call dirties a few words, and takes constant time unless the file would have to grow: then it
//! first searches the free lists. No allocator on crates.io fixes the layout of its state, which
//! here is a file format.

use super::format::*;
use super::free_lists::{find_free, link, unlink};
use super::memory::Memory;
use super::realloc;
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

pub(super) fn chunk_size(size: u64) -> Result<u64> {
    if size >= MAX_CAPACITY / 2 {
        return Err(Error::Full);
    }
    Ok((size + TAG).next_multiple_of(GRAIN).max(MIN_CHUNK))
}

/// How many bytes to skip in a chunk at `at`, so that the allocation of a chunk that starts there
/// is aligned. The result is either zero or large enough to form a free chunk.
pub(super) fn gap(at: u64, align: u64) -> u64 {
    if (at + TAG).is_multiple_of(align) {
        return 0;
    }
    (at + TAG + MIN_CHUNK).next_multiple_of(align) - TAG - at
}

/// The allocator of a heap. An allocation is identified by the offset of its first byte. A call
/// that fails changes nothing.
pub(super) trait Allocator: Memory {
    #[inline]
    fn top(&self) -> Result<u64> {
        let top = self.extent(field!(Header.top))?;
        if top < FIRST_CHUNK || top % GRAIN != TAG {
            return Err(Error::Corrupt("its header is overwritten"));
        }
        Ok(top)
    }

    fn chunk(&self, at: u64) -> Result<Chunk> {
        let tag = self.word(at)?;
        let (size, flags) = (tag & !SEAL & !(GRAIN - 1), tag & (GRAIN - 1));
        let is_placed = at >= FIRST_CHUNK && at % GRAIN == TAG && at + size <= self.top()?;
        if is_placed && tag & SEAL == seal(at) && size >= MIN_CHUNK {
            Ok(Chunk { at, size, flags })
        } else {
            Err(Error::Corrupt("the tag of a chunk is overwritten"))
        }
    }

    /// The chunk of an allocation that a caller names.
    fn chunk_of(&self, allocation: u64) -> Result<Chunk> {
        match self.chunk(allocation.wrapping_sub(TAG)) {
            Ok(chunk) if !chunk.is_free() => Ok(chunk),
            _ => Err(Error::Dangling),
        }
    }

    fn usable_size(&self, allocation: u64) -> Result<u64> {
        Ok(self.chunk_of(allocation)?.size - TAG)
    }

    /// Allocates bytes, and reserves no space for them. The caller runs it atomically.
    fn place(&mut self, size: u64, align: u64) -> Result<u64> {
        if !align.is_power_of_two() || align > PAGE {
            return Err(Error::Invalid("an alignment is a power of two up to 4096"));
        }
        let size = chunk_size(size)?;
        let free = find_free(self, size, align)?;
        carve(self, free, size, align)
    }

    /// Allocates bytes and reserves their space, so that no store to them fails before the next
    /// commit.
    fn allocate(&mut self, size: u64, align: u64) -> Result<u64> {
        self.atomically(|heap| {
            let allocation = heap.place(size, align)?;
            heap.reserve_blank(allocation, size)?;
            Ok(allocation)
        })
    }

    fn allocate_zeroed(&mut self, size: u64, align: u64) -> Result<u64> {
        let allocation = self.allocate(size, align)?;
        self.unreserved_mut(allocation, size)?.fill(0);
        Ok(allocation)
    }

    /// Allocates a copy of `bytes`.
    fn allocate_copy(&mut self, bytes: &[u8], align: u64) -> Result<u64> {
        self.atomically(|heap| {
            let allocation = heap.place(bytes.len() as u64, align)?;
            heap.put(allocation, bytes)?;
            Ok(allocation)
        })
    }

    /// Changes the size, in place if it can.
    fn reallocate(&mut self, allocation: u64, size: u64) -> Result<u64> {
        realloc::reallocate(self, self.chunk_of(allocation)?, size)
    }

    fn free(&mut self, allocation: u64) -> Result {
        self.atomically(|heap| release(heap, heap.chunk_of(allocation)?))
    }
}

impl<M: Memory + ?Sized> Allocator for M {}

#[inline]
pub(super) fn write_tag(heap: &mut (impl Memory + ?Sized), chunk: Chunk) -> Result<Chunk> {
    heap.set_word(chunk.at, seal(chunk.at) | chunk.size | chunk.flags)?;
    Ok(chunk)
}

#[inline]
pub(super) fn set_top(heap: &mut (impl Memory + ?Sized), top: u64) -> Result {
    if top > heap.len() {
        heap.grow(top)?;
    }
    heap.set_word(field!(Header.top), top)
}

pub(super) fn after(heap: &(impl Memory + ?Sized), chunk: Chunk) -> Result<Option<Chunk>> {
    let is_last = chunk.end() == heap.top()?;
    (!is_last).then(|| heap.chunk(chunk.end())).transpose()
}

pub(super) fn free_before(heap: &(impl Memory + ?Sized), chunk: Chunk) -> Result<Option<Chunk>> {
    if chunk.flags & FOLLOWS_FREE == 0 {
        return Ok(None);
    }
    let previous = heap.chunk(chunk.at.wrapping_sub(heap.word(chunk.at - 8)?))?;
    if previous.end() != chunk.at {
        return Err(Error::Corrupt("the end of a free chunk is overwritten"));
    }
    Ok(Some(previous))
}

/// Makes a chunk of `size` bytes out of `free`, or else at the top, and returns its allocation.
pub(super) fn carve(
    heap: &mut (impl Memory + ?Sized),
    free: Option<Chunk>,
    size: u64,
    align: u64,
) -> Result<u64> {
    let mut chunk = match free {
        Some(free) => take(heap, free)?,
        None => {
            let at = heap.top()?;
            let chunk = Chunk {
                at,
                size: gap(at, align) + size,
                flags: IN_USE,
            };
            set_top(heap, chunk.end())?;
            write_tag(heap, chunk)?
        }
    };
    let gap = gap(chunk.at, align);
    if gap > 0 {
        let (front, back) = split(heap, chunk, gap)?;
        release(heap, front)?;
        chunk = heap.chunk(back.at)?;
    }
    trim(heap, chunk, size)
}

/// Puts a free chunk in use.
pub(super) fn take(heap: &mut (impl Memory + ?Sized), chunk: Chunk) -> Result<Chunk> {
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

/// Splits a chunk into two, both of which are in use.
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
pub(super) fn trim(heap: &mut (impl Memory + ?Sized), chunk: Chunk, size: u64) -> Result<u64> {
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
    if let Some(previous) = free_before(heap, chunk)? {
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
