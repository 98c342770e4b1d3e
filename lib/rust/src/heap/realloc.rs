//! Changes the size of an allocation. The file grows only if no freed space would do.

use super::allocator::{
    after, carve, chunk_size, free_before, set_top, take, trim, write_tag, Allocator, Chunk,
};
use super::format::{GRAIN, IN_USE, MIN_CHUNK, TAG};
use super::free_lists::{find_free, unlink};
use super::memory::{Memory, LONG};
use crate::{Error, Result};

/// Keeps the content, and reserves space for the bytes that are new. A failure changes nothing.
pub(super) fn reallocate(
    heap: &mut (impl Memory + ?Sized),
    chunk: Chunk,
    size: u64,
) -> Result<u64> {
    let (wanted, room) = (chunk_size(size)?, room(heap, chunk)?);
    if wanted <= room {
        return stay(heap, chunk, size);
    }
    let is_last = chunk.end() == heap.top()?;
    let previous = free_before(heap, chunk)?;
    let free = find_free(heap, wanted, GRAIN)?;
    let moved = match previous {
        Some(previous) if free.is_none() && wanted <= previous.size + room => {
            slide(heap, previous, chunk, size)
        }
        _ if free.is_some() || !is_last => move_to(heap, free, chunk, size),
        _ => return stay_or_slide(heap, previous, chunk, size),
    };
    // The copy did not fit, but growing in place needs less of the volume's space, so try that.
    if is_last && moved.as_ref().is_err_and(Error::is_lack_of_space) {
        return stay_or_slide(heap, previous, chunk, size);
    }
    moved
}

/// Grows the last chunk along with the file. Near the capacity, it needs the free chunk before it too.
fn stay_or_slide(
    heap: &mut (impl Memory + ?Sized),
    previous: Option<Chunk>,
    chunk: Chunk,
    size: u64,
) -> Result<u64> {
    match (stay(heap, chunk, size), previous) {
        (Err(Error::Full), Some(previous)) => slide(heap, previous, chunk, size),
        (outcome, _) => outcome,
    }
}

/// Gives an allocation of `size` bytes in the place of `chunk`, with any content and no space
/// reserved. The caller runs it atomically.
pub(super) fn replace(heap: &mut (impl Memory + ?Sized), chunk: Chunk, size: u64) -> Result<u64> {
    let wanted = chunk_size(size)?;
    if wanted <= chunk.size || wanted <= room(heap, chunk)? {
        return resize(heap, chunk, wanted);
    }
    heap.free(chunk.at + TAG)?;
    heap.place(size, GRAIN)
}

/// The size that `chunk` can have where it is, within the present file.
fn room(heap: &(impl Memory + ?Sized), chunk: Chunk) -> Result<u64> {
    Ok(match after(heap, chunk)? {
        None => heap.len() - chunk.at,
        Some(next) if next.is_free() => chunk.size + next.size,
        Some(_) => chunk.size,
    })
}

/// Resizes `chunk` to `wanted` bytes in place, and returns its allocation. The chunk must have
/// enough free space after it, or be the last one.
fn resize(heap: &mut (impl Memory + ?Sized), mut chunk: Chunk, wanted: u64) -> Result<u64> {
    if chunk.size < wanted {
        match after(heap, chunk)? {
            None => {
                set_top(heap, chunk.at + wanted)?;
                chunk.size = wanted;
            }
            Some(next) => {
                chunk.size += take(heap, next)?.size;
                heap.set_word(next.at, 0)?;
            }
        }
        write_tag(heap, chunk)?;
    }
    trim(heap, chunk, wanted)
}

/// Changes the size in place.
fn stay(heap: &mut (impl Memory + ?Sized), chunk: Chunk, size: u64) -> Result<u64> {
    heap.atomically(|heap| {
        let allocation = resize(heap, chunk, chunk_size(size)?)?;
        let kept = size.min(chunk.size - TAG);
        // Reserve only the end of a long allocation, so that appending does not copy all of it. Its
        // last bytes may be new to the program, since a chunk can be a little larger than was asked
        // for.
        let last = if kept < LONG { kept } else { 2 * MIN_CHUNK };
        heap.reserve_blank(allocation + kept, size - kept)?;
        heap.reserve(allocation + kept - last, last)?;
        Ok(allocation)
    })
}

/// Moves the content to `free`, or else to the top.
fn move_to(
    heap: &mut (impl Memory + ?Sized),
    free: Option<Chunk>,
    chunk: Chunk,
    size: u64,
) -> Result<u64> {
    heap.atomically(|heap| {
        let moved = carve(heap, free, chunk_size(size)?, GRAIN)?;
        heap.reserve_blank(moved, size)?;
        heap.copy(chunk.at + TAG, moved, chunk.size - TAG)?;
        heap.free(chunk.at + TAG)?;
        Ok(moved)
    })
}

/// Merges `chunk` with the free chunk before it, and moves the content to the start.
fn slide(
    heap: &mut (impl Memory + ?Sized),
    previous: Chunk,
    chunk: Chunk,
    size: u64,
) -> Result<u64> {
    heap.atomically(|heap| {
        unlink(heap, previous)?;
        heap.set_word(chunk.at, 0)?;
        let merged = Chunk {
            at: previous.at,
            size: previous.size + chunk.size,
            flags: IN_USE,
        };
        write_tag(heap, merged)?;
        let moved = resize(heap, merged, chunk_size(size)?)?;
        let (old, end) = (chunk.at + TAG..chunk.end(), moved + size);
        heap.reserve_blank(old.end.min(end), end.saturating_sub(old.end))?;
        heap.reserve_blank(moved, size.min(chunk.at - moved))?;
        heap.reserve(moved, size)?;

        // The copy destroys the old content, so it comes after all that can fail. By then the words
        // of a new free chunk may lie in that content, and the undo log has what they replaced.
        heap.copy(old.start, moved, old.end - old.start)?;
        for (at, word) in heap.scratch().undo_log.clone().into_iter().rev() {
            if old.contains(&at) {
                heap.restore(moved + (at - old.start), &word.to_le_bytes())?;
            }
        }
        Ok(moved)
    })
}
