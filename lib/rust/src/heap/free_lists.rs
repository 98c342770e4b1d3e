//! The lists of free chunks, one for each class of sizes.

use super::allocator::{gap, Allocator, Chunk};
use super::format::*;
use super::memory::Memory;
use crate::{Error, Result};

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

/// A free chunk with room for a chunk of `size` bytes whose allocation is aligned to `align`.
///
/// It may overlook one if there is room at the top, but never if the file would have to grow.
pub(super) fn find_free(
    heap: &mut (impl Memory + ?Sized),
    size: u64,
    align: u64,
) -> Result<Option<Chunk>> {
    let ample = size + if align > GRAIN { align + MIN_CHUNK } else { 0 };
    if let Some(chunk) = find_first(heap, ample)? {
        return Ok(Some(chunk));
    }
    let top = heap.top()?;
    if top + gap(top, align) + size > heap.len() {
        for class in class_of(size)..=class_of(ample) {
            if let Some(chunk) = search(heap, class, size, align)? {
                return Ok(Some(chunk));
            }
        }
    }
    Ok(None)
}

/// A free chunk of at least `size` bytes: the first of its own class, or of the next larger one.
#[inline]
fn find_first(heap: &(impl Memory + ?Sized), size: u64) -> Result<Option<Chunk>> {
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

/// Goes once round a list. It starts where the last search ended, so that a series of requests
/// passes the chunks that are too small for them once, and not once each.
fn search(
    heap: &mut (impl Memory + ?Sized),
    class: usize,
    size: u64,
    align: u64,
) -> Result<Option<Chunk>> {
    let first = heap.word(list(class))?;
    if first == 0 {
        return Ok(None);
    }
    let or_first = |at| if at == 0 { first } else { at };
    let start = or_first(heap.scratch().cursors[class]);
    let mut at = start;
    for _ in 0..heap.len() / MIN_CHUNK {
        let chunk = heap.chunk(at)?;
        if chunk.size >= gap(at, align) + size {
            heap.scratch().cursors[class] = at;
            return Ok(Some(chunk));
        }
        at = or_first(heap.word(at + field!(FreeChunk.next))?);
        if at == start {
            return Ok(None);
        }
    }
    Err(Error::Corrupt("a free list has a cycle"))
}

pub(super) fn link(heap: &mut (impl Memory + ?Sized), chunk: Chunk) -> Result {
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

/// Takes a chunk off its free list. The caller may go on to overwrite the chunk with data, so its
/// words are saved in the undo log.
pub(super) fn unlink(heap: &mut (impl Memory + ?Sized), chunk: Chunk) -> Result {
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
    heap.save_word(chunk.at + field!(FreeChunk.next))?;
    heap.save_word(chunk.at + field!(FreeChunk.previous))?;
    heap.save_word(chunk.end() - 8)?;
    let cursor = &mut heap.scratch().cursors[class];
    if *cursor == chunk.at {
        *cursor = next;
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
