//! Verifies the heap's own structures.

use super::allocator::Allocator;
use super::format::*;
use super::free_lists::{list, occupancy};
use super::memory::Memory;
use super::roots;
use crate::{Error, Result};

/// What a heap holds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Usage {
    /// Allocations that have not been freed. A root counts as two.
    pub allocations: u64,
    /// Their bytes, with the allocator's overhead.
    pub used_bytes: u64,
    /// The size of the file.
    pub file_bytes: u64,
}

fn require(holds: bool, otherwise: &'static str) -> Result {
    if !holds {
        return Err(Error::Corrupt(otherwise));
    }
    Ok(())
}

pub(super) fn check(heap: &impl Memory) -> Result<Usage> {
    let mut usage = Usage {
        file_bytes: heap.len(),
        ..Usage::default()
    };
    let (mut at, mut follows_free, mut free_chunks) = (FIRST_CHUNK, false, 0);
    while at != heap.top()? {
        let chunk = heap.chunk(at)?;
        let says_so = chunk.flags & FOLLOWS_FREE != 0;
        require(
            says_so == follows_free,
            "a chunk disagrees with the one before",
        )?;
        if chunk.is_free() {
            require(!follows_free, "two free chunks are neighbours")?;
            require(
                heap.word(chunk.end() - 8)? == chunk.size,
                "the end of a free chunk is overwritten",
            )?;
            free_chunks += 1;
        } else {
            usage.allocations += 1;
            usage.used_bytes += chunk.size;
        }
        (at, follows_free) = (chunk.end(), chunk.is_free());
    }
    require(!follows_free, "the last chunk is free")?;
    let listed = (0..CLASSES).map(|class| check_list(heap, class));
    require(
        listed.sum::<Result<u64>>()? == free_chunks,
        "a free chunk is on no list",
    )?;
    for root in roots::all(heap) {
        let root = root?;
        let room = heap.usable_size(root.value).unwrap_or(0);
        require(
            room > 0 && room >= root.size,
            "the value of a root was freed",
        )?;
    }
    Ok(usage)
}

/// Checks one free list, and returns its length. A cycle shows as a wrong backward link.
fn check_list(heap: &impl Memory, class: usize) -> Result<u64> {
    let (mut at, mut previous, mut count) = (heap.word(list(class))?, 0, 0);
    let (word, bit) = occupancy(class);
    require(
        (heap.word(word)? & bit != 0) == (at != 0),
        "a free list disagrees with its bit",
    )?;
    while at != 0 {
        let chunk = heap.chunk(at)?;
        let is_linked = heap.word(at + field!(FreeChunk.previous))? == previous;
        require(
            chunk.is_free() && class_of(chunk.size) == class && is_linked,
            "a free list is broken",
        )?;
        (at, previous, count) = (heap.word(at + field!(FreeChunk.next))?, at, count + 1);
    }
    Ok(count)
}
