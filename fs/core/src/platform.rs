// SPDX-License-Identifier: GPL-2.0

//! All that the file system asks of its surroundings.

use crate::error::{Damage, Error, Result};
use crate::units::{Addr, Block, Extent, BLOCK_BYTES};
use core::ops::{DerefMut, Range};
use zerocopy::{FromBytes, IntoBytes};

/// The size of a cache line.
pub const CACHE_LINE: usize = 64;

/// The content of a cache line, as little-endian words.
pub type Line = [u64; CACHE_LINE / 8];

/// The bits that are set in any word of `line`.
#[inline(always)]
pub(crate) fn any_bits(line: Line) -> u64 {
    line.into_iter().fold(0, |all, word| all | word)
}

/// Persistent memory.
///
/// A write is visible at once. It is durable once it has been flushed, or was non-temporal, and
/// the same thread has then called [`fence`](Self::fence). Until then any of its aligned 8-byte
/// words may or may not survive a crash.
///
/// The file system checks addresses before it uses them. Even so, an implementation must not touch
/// anything outside the device.
pub trait Media {
    /// The size of the device in bytes.
    fn size(&self) -> u64;

    /// Fills `buffer`, or fails with [`Error::Poisoned`].
    fn read(&self, at: Addr, buffer: &mut [u8]) -> Result;

    /// Reads an aligned little-endian word.
    fn load(&self, at: Addr) -> Result<u64> {
        let mut word = [0; 8];
        self.read(at, &mut word)?;
        Ok(u64::from_le_bytes(word))
    }

    /// Shows `visit` up to `count` lines of one block with their indices, until it returns something.
    /// `at` must be the start of a line, and `visit` must not wait.
    fn find_in_lines<T>(
        &self,
        at: Addr,
        count: usize,
        mut visit: impl FnMut(usize, Line) -> Option<T>,
    ) -> Result<Option<T>> {
        for index in 0..count {
            let mut line = Line::default();
            self.read(at + (index * CACHE_LINE) as u64, line.as_mut_bytes())?;
            if let Some(found) = visit(index, line.map(u64::from_le)) {
                return Ok(Some(found));
            }
        }
        Ok(None)
    }

    /// How many of `count` lines of one block come before the first that is not all zeros.
    fn zero_lines(&self, at: Addr, count: usize) -> Result<usize> {
        let has_bits = |index, line| (any_bits(line) != 0).then_some(index);
        Ok(self.find_in_lines(at, count, has_bits)?.unwrap_or(count))
    }

    /// How many of `count` lines of one block come before the first that differs from its counterpart
    /// at `other`.
    fn equal_lines(&self, at: Addr, other: Addr, count: usize) -> Result<usize> {
        let differs = |index, line| match self.line(other + (index * CACHE_LINE) as u64) {
            Ok(theirs) if theirs == line => None,
            outcome => Some(outcome.map(|_| index)),
        };
        self.find_in_lines(at, count, differs)?.unwrap_or(Ok(count))
    }

    /// Writes through the cache. An aligned 8-byte store is a single one.
    fn store(&self, at: Addr, bytes: &[u8]);

    /// Starts writing back the cache lines of a range.
    #[cfg_attr(feature = "sites", deprecated = "a site")]
    fn flush(&self, at: Addr, len: usize);

    /// Stores and flushes.
    // The crash explorer tells flushes apart by their callers.
    #[cfg_attr(feature = "check", track_caller)]
    #[cfg_attr(feature = "sites", deprecated = "a site", allow(deprecated))]
    #[inline]
    fn put(&self, at: Addr, bytes: &[u8]) {
        self.store(at, bytes);
        self.flush(at, bytes.len());
    }

    /// Writes non-temporally, and flushes the ends if they go through the cache.
    #[cfg_attr(feature = "sites", deprecated = "a site")]
    fn stream(&self, at: Addr, bytes: &[u8]);

    /// Streams zeros.
    #[cfg_attr(feature = "sites", deprecated = "a site")]
    fn zero(&self, at: Addr, len: usize);

    /// Streams from one range to another that it does not overlap.
    #[cfg_attr(feature = "sites", deprecated = "a site")]
    fn copy(&self, from: Addr, to: Addr, len: usize) -> Result;

    /// Waits until this thread's flushes and non-temporal writes are durable.
    #[cfg_attr(feature = "sites", deprecated = "a site")]
    fn fence(&self);

    /// How many blocks of `extent` come before the first whose memory something outside the file
    /// system still refers to.
    ///
    /// Such a block is not handed out again, or its holder would see another file's data.
    fn unpinned_len(&self, extent: Extent) -> u64 {
        extent.len
    }

    /// How many blocks of `extent` come before the first that is known to be poisoned.
    ///
    /// Such a block is neither written nor handed out again.
    fn unpoisoned_len(&self, extent: Extent) -> u64 {
        extent.len
    }

    /// Tells the administrator about a wrong value.
    fn report(&self, damage: Damage);

    /// Learns that `extent` has been allocated, where `wanted` blocks were asked for.
    #[inline]
    fn note_allocation(&self, _extent: Extent, _wanted: u64) {}

    /// Whether changes may go on. A [`report`](Self::report) can end them.
    fn allows_changes(&self) -> bool {
        true
    }

    /// Whether the volume is in use without its cold device, which then has no free space.
    fn is_degraded(&self) -> bool {
        false
    }

    /// Fills an [`Array`] of whole blocks from the cold device.
    fn read_cold(&self, _first: Block, _blocks: &mut [u8]) -> Result {
        Err(Error::ColdFailed)
    }

    /// Writes an [`Array`] of whole blocks to the cold device. Until
    /// [`flush_cold`](Self::flush_cold), any of them may or may not survive a crash.
    fn write_cold(&self, _first: Block, _blocks: &[u8]) -> Result {
        Err(Error::ColdFailed)
    }

    /// Waits until what has been written to the cold device is durable.
    #[cfg_attr(feature = "sites", deprecated = "a site")]
    fn flush_cold(&self) -> Result {
        Err(Error::ColdFailed)
    }
}

/// What the file system builds from the operations of [`Media`].
pub(crate) trait MediaExt: Media {
    #[inline(always)]
    fn get<T: FromBytes + IntoBytes>(&self, at: Addr) -> Result<T> {
        let mut value = T::new_zeroed();
        self.read(at, value.as_mut_bytes())?;
        Ok(value)
    }

    /// Reads the line that starts at `at`.
    #[inline(always)]
    fn line(&self, at: Addr) -> Result<Line> {
        let line = self.find_in_lines(at, 1, |_, line| Some(line));
        line.map(Option::unwrap_or_default)
    }

    /// Whether the block that holds `at` is known to be poisoned.
    #[inline]
    fn is_poisoned(&self, at: Addr) -> bool {
        self.unpoisoned_len(Extent::one(Block(at.0 / BLOCK_BYTES))) == 0
    }

    /// Reports damage and returns the error that stands for it.
    #[cold]
    #[inline(never)]
    fn corrupt(&self, what: &'static str, at: Addr) -> Error {
        self.report(Damage { what, at });
        Error::Corrupt
    }
}

impl<M: Media + ?Sized> MediaExt for M {}

/// Bytes on their way into a file. Each call consumes the next ones.
///
/// The file system calls these with locks held. A source that cannot deliver every byte without
/// waiting for such a lock fails with [`Error::Fault`].
pub trait Source<M> {
    /// Writes `len` bytes as [`Media::stream`] does.
    fn copy_to_media(&mut self, media: &M, at: Addr, len: usize) -> Result;

    /// How many bytes the last [`copy_to_media`](Self::copy_to_media) wrote before it failed.
    fn copied_before_failure(&self) -> usize {
        0
    }

    /// Whether the next `len` bytes can be delivered at this instant. It consumes nothing.
    fn is_present(&mut self, _len: usize) -> bool {
        true
    }

    /// Fills `buffer`.
    fn copy_to_slice(&mut self, buffer: &mut [u8]) -> Result;

    /// Streams `bytes` of the file itself, which lie in one cold page, if it has them in a cache.
    /// That spares a write to a part of the page a wait for the device. It consumes nothing.
    fn copy_cached(&self, _media: &M, _bytes: Range<u64>, _at: Addr) -> bool {
        false
    }
}

impl<M: Media> Source<M> for &[u8] {
    fn copy_to_media(&mut self, media: &M, at: Addr, len: usize) -> Result {
        let (bytes, rest) = self.split_at_checked(len).ok_or(Error::Fault)?;
        media.stream(at, bytes);
        *self = rest;
        Ok(())
    }

    fn copy_to_slice(&mut self, buffer: &mut [u8]) -> Result {
        let (bytes, rest) = self.split_at_checked(buffer.len()).ok_or(Error::Fault)?;
        buffer.copy_from_slice(bytes);
        *self = rest;
        Ok(())
    }
}

/// The kinds of lock. The crate's documentation has their order.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum LockClass {
    /// Guards the label and the mount history.
    State,
    /// Guards the inode slots in one group of blocks.
    InodeGroup,
    /// Held while the volume grows.
    Growth,
    /// Guards one lane of the journal.
    Lane,
    /// Guards the allocation state of one group of blocks.
    BlockGroup,
    /// Guards the access counts of a few regions.
    Heat,
}

/// A sleeping mutex.
pub trait Lock<T>: Sized {
    /// Unlocks when dropped.
    type Guard<'a>: DerefMut<Target = T>
    where
        Self: 'a;

    /// Puts `value` under a new lock.
    fn new(value: T, class: LockClass) -> Result<Self>;

    /// Waits for the lock.
    fn lock(&self) -> Self::Guard<'_>;

    /// Takes the lock if it is free.
    fn try_lock(&self) -> Option<Self::Guard<'_>>;
}

/// A heap array whose allocation can fail. It must not reenter the file system to find memory.
pub trait Array<T>: DerefMut<Target = [T]> + Sized {
    /// An empty array with room for `capacity` elements.
    fn with_capacity(capacity: usize) -> Result<Self>;

    /// Appends an element.
    fn push(&mut self, value: T) -> Result;

    /// Puts an element before the one at `index`, or at the end.
    fn insert(&mut self, index: usize, value: T) -> Result {
        self.push(value)?;
        for at in (index + 1..self.len()).rev() {
            self.swap(at - 1, at);
        }
        Ok(())
    }

    /// Appends copies of elements.
    fn extend(&mut self, values: &[T]) -> Result
    where
        T: Copy,
    {
        values.iter().try_for_each(|&value| self.push(value))
    }

    /// An array of `len` elements, each made from its index.
    fn from_fn(len: usize, mut make: impl FnMut(usize) -> Result<T>) -> Result<Self> {
        let mut array = Self::with_capacity(len)?;
        for index in 0..len {
            array.push(make(index)?)?;
        }
        Ok(array)
    }

    /// An array of `len` equal elements.
    fn filled(len: usize, value: T) -> Result<Self>
    where
        T: Copy,
    {
        Self::from_fn(len, |_| Ok(value))
    }
}

/// A value that can be replaced while others read it. Each earlier version stays until this is dropped.
pub trait Versions<T>: Sized {
    /// Makes `value` the first version.
    fn new(value: T) -> Result<Self>;

    /// Makes `value` the latest version.
    fn push(&self, value: T) -> Result;

    /// The version that was added last.
    fn latest(&self) -> &T;

    /// Every version, in any order.
    fn iter<'a>(&'a self) -> impl Iterator<Item = &'a T>
    where
        T: 'a;
}

/// The kernel, or a host program.
pub trait Platform: Sized + 'static {
    /// Its persistent memory.
    type Media: Media;
    /// Its mutex.
    type Lock<T: Send + Unpin>: Lock<T> + Send + Unpin;
    /// Its heap array.
    type Array<T: Send + Unpin>: Array<T> + Send + Unpin;
    /// Its cell for what changes only when a volume grows.
    type Versions<T: Send + Unpin>: Versions<T> + Send + Unpin;

    /// Continues a CRC-32C from `state`, with no inversion before or after.
    fn crc32c(state: u32, bytes: &[u8]) -> u32;

    /// An array of `len` zero bytes.
    fn zeroed(len: usize) -> Result<Self::Array<u8>> {
        Array::filled(len, 0)
    }

    /// A copy of `len` bytes of `media`.
    fn read(media: &Self::Media, at: Addr, len: usize) -> Result<Self::Array<u8>> {
        let mut bytes = Self::zeroed(len)?;
        media.read(at, &mut bytes).map(|()| bytes)
    }

    /// A small number that tends to differ between threads that run at the same time.
    fn cpu() -> usize;

    /// Lets other threads run during a long operation.
    fn relax();
}

pub(crate) type Guard<'a, P, T> = <<P as Platform>::Lock<T> as Lock<T>>::Guard<'a>;
