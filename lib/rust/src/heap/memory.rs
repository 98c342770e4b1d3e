//! The bytes of a heap. Every access is checked, so no content of the file can cause a wild one.
//!
//! A store to a mapping raises `SIGBUS` if the volume has no block for its page. So space is
//! reserved for each page before the first store to it, which turns that signal into an error. A
//! call can then fail between two of its stores, and an undo log takes back the earlier ones.

use std::ops::Range;

use super::format::{CLASSES, MIN_CHUNK, PAGE};
use crate::{Error, Result};

pub(super) const OUTSIDE: Error = Error::Corrupt("an offset lies outside the file");

/// A value of this size or more is not reserved when it is lent, because it costs too much to dirty
/// pages that may never be stored to.
pub(super) const LONG: u64 = 4 * PAGE;

/// The fewest pages for which [`Memory::preallocate`] is worth its system calls.
const PREALLOCATED_PAGES: u64 = 16;

/// What a writer keeps in DRAM.
#[derive(Clone)]
pub(super) struct Scratch {
    /// The offset and the old value of each word that the current call may have changed.
    pub undo_log: Vec<(u64, u64)>,
    /// How many calls of [`Memory::atomically`] are running.
    depth: u32,
    /// For each free list, the chunk at which its next search starts, or 0 for its first.
    pub cursors: [u64; CLASSES],
}

impl Default for Scratch {
    fn default() -> Self {
        Self {
            undo_log: Vec::new(),
            depth: 0,
            cursors: [0; CLASSES],
        }
    }
}

pub(super) trait Memory {
    fn len(&self) -> u64;

    /// Makes it at least `len` bytes long, which reserves no space. A failure changes nothing.
    fn grow(&mut self, len: u64) -> Result;

    /// Takes back growth, and with it the space that was reserved there.
    fn shrink(&mut self, len: u64);

    /// Makes sure that no store to these bytes fails before the next commit or abort.
    fn reserve(&mut self, at: u64, len: u64) -> Result;

    /// Reserves whole pages more cheaply, where that is possible. Their content is lost even if the
    /// call fails.
    fn preallocate(&mut self, pages: Range<u64>) -> Result;

    fn bytes(&self, at: u64, len: u64) -> Result<&[u8]>;

    /// As [`bytes_mut`](Self::bytes_mut), but it reserves nothing.
    fn unreserved_mut(&mut self, at: u64, len: u64) -> Result<&mut [u8]>;

    fn scratch(&mut self) -> &mut Scratch;

    /// Reserves the bytes and lends them. Stores through the result are not recorded in the undo
    /// log.
    #[inline(always)]
    fn bytes_mut(&mut self, at: u64, len: u64) -> Result<&mut [u8]> {
        self.reserve(at, len)?;
        self.unreserved_mut(at, len)
    }

    /// Lends bytes to the program, which may mean to change only a few of them.
    fn lend(&mut self, at: u64, len: u64) -> Result<&mut [u8]> {
        if len < LONG {
            self.reserve(at, len)?;
        }
        self.unreserved_mut(at, len)
    }

    /// As [`reserve`](Self::reserve), for bytes that were free and whose content does not matter.
    #[inline]
    fn reserve_blank(&mut self, at: u64, len: u64) -> Result {
        // The words at the two ends of a free chunk must survive, since they may have to be restored.
        let pages = (at + MIN_CHUNK).div_ceil(PAGE)..(at + len).saturating_sub(MIN_CHUNK) / PAGE;
        if pages.end >= pages.start + PREALLOCATED_PAGES {
            self.preallocate(pages)?;
        }
        self.reserve(at, len)
    }

    #[inline]
    fn word(&self, at: u64) -> Result<u64> {
        let mut word = [0; 8];
        word.copy_from_slice(self.bytes(at, 8)?);
        Ok(u64::from_le_bytes(word))
    }

    /// Reads a word that holds an offset or a length, and fails if it exceeds the file's length.
    fn extent(&self, at: u64) -> Result<u64> {
        let value = self.word(at)?;
        if value > self.len() {
            return Err(OUTSIDE);
        }
        Ok(value)
    }

    /// Changes a word, and puts its old value in the undo log.
    #[inline(always)]
    fn set_word(&mut self, at: u64, value: u64) -> Result {
        let mut word = value.to_le_bytes();
        self.bytes_mut(at, 8)?.swap_with_slice(&mut word);
        self.scratch().undo_log.push((at, u64::from_le_bytes(word)));
        Ok(())
    }

    /// Puts a word in the undo log, because a plain store may overwrite it.
    #[inline]
    fn save_word(&mut self, at: u64) -> Result {
        let old = self.word(at)?;
        self.scratch().undo_log.push((at, old));
        Ok(())
    }

    /// Runs `change`. If that fails, the logged words and the length are as they were before.
    #[inline(always)]
    fn atomically<T>(&mut self, change: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        let (len, scratch) = (self.len(), self.scratch());
        if scratch.depth == 0 {
            scratch.undo_log.clear();
        }
        let start = scratch.undo_log.len();
        scratch.depth += 1;
        let outcome = change(self);
        self.scratch().depth -= 1;
        if outcome.is_err() {
            self.roll_back(start, len)?;
        }
        outcome
    }

    /// Undoes the log from entry `start` on, and any growth beyond `len`.
    #[cold]
    fn roll_back(&mut self, start: usize, len: u64) -> Result {
        for (at, old) in self.scratch().undo_log.split_off(start).into_iter().rev() {
            self.restore(at, &old.to_le_bytes())?;
        }
        self.scratch().cursors.fill(0);
        self.shrink(len);
        Ok(())
    }

    /// Restores the bytes that a failed call has overwritten. It stores only to bytes that have
    /// changed, whose pages are therefore already reserved.
    fn restore(&mut self, at: u64, old: &[u8]) -> Result {
        for (byte, old) in self
            .unreserved_mut(at, old.len() as u64)?
            .iter_mut()
            .zip(old)
        {
            if byte != old {
                *byte = *old;
            }
        }
        Ok(())
    }

    /// Copies `bytes` in. A failure changes nothing.
    #[inline(always)]
    fn store(&mut self, at: u64, bytes: &[u8]) -> Result {
        self.bytes_mut(at, bytes.len() as u64)?
            .copy_from_slice(bytes);
        Ok(())
    }

    /// As [`store`](Self::store), by the fastest way. A failure may have put some of the bytes.
    fn put(&mut self, at: u64, bytes: &[u8]) -> Result {
        self.store(at, bytes)
    }

    /// Puts `parts` one after the other. A failure changes nothing within `kept`.
    #[inline]
    fn put_parts(&mut self, at: u64, parts: [&[u8]; 3], kept: Range<u64>) -> Result {
        let len = parts.iter().map(|part| part.len() as u64).sum();
        if len < LONG {
            let mut rest = self.bytes_mut(at, len)?;
            for part in parts {
                let (place, after) = rest.split_at_mut(part.len());
                place.copy_from_slice(part);
                rest = after;
            }
            return Ok(());
        }
        let at_risk = kept.start.max(at)..kept.end.min(at + len);
        let old = self
            .bytes(at_risk.start, at_risk.end.saturating_sub(at_risk.start))?
            .to_vec();
        let mut next = at;
        for part in parts {
            if let Err(error) = self.put(next, part) {
                return self.restore(at_risk.start, &old).and(Err(error));
            }
            next += part.len() as u64;
        }
        Ok(())
    }

    /// Copies bytes to a lower offset, or to a range that does not overlap them. A failure changes
    /// nothing.
    fn copy(&mut self, from: u64, to: u64, len: u64) -> Result {
        self.bytes(from, len)?;
        self.reserve(to, len)?;
        let mut buffer = [0; PAGE as usize];
        for done in (0..len).step_by(buffer.len()) {
            let piece = &mut buffer[..(len - done).min(PAGE) as usize];
            piece.copy_from_slice(self.bytes(from + done, piece.len() as u64)?);
            self.unreserved_mut(to + done, piece.len() as u64)?
                .copy_from_slice(piece);
        }
        Ok(())
    }
}
