// SPDX-License-Identifier: GPL-2.0

//! Where the bytes of a DAX device lie in memory.
//!
//! A namespace or a partition is one run of addresses. The device mapper can join several, and
//! `vmap` cannot make them one, since it refuses more pages than the machine has DRAM.

use crate::{
    bindings,
    dax::{DaxDevice, OpenError, Run},
    pmem_address::Address,
};
use core::{iter, ops::Range, ptr::NonNull};
use kernel::{page::PAGE_SIZE, prelude::*};

/// The most ranges of addresses that a device may consist of. That is far more than concatenating
/// devices produces, and far fewer than striping them does. [`OpenError::message`] repeats the
/// number.
const MAX_PIECES: usize = 1024;

/// A reference to a `struct dev_pagemap`. While it exists, a driver that is unbound waits rather
/// than unmapping the memory and freeing its page structures.
///
/// # Invariants
///
/// It owns a reference to the map.
#[derive(PartialEq)]
struct PageMap(NonNull<bindings::dev_pagemap>);

impl PageMap {
    fn of(pfn: usize) -> Result<Self, OpenError> {
        // SAFETY: Any frame number may be looked up.
        let map = unsafe { bindings::get_dev_pagemap(pfn) };
        // INVARIANT: The lookup took a reference.
        NonNull::new(map).map(Self).ok_or(OpenError::NoPages)
    }
}

impl Drop for PageMap {
    fn drop(&mut self) {
        // SAFETY: By the invariants, the reference is ours.
        unsafe { bindings::put_dev_pagemap(self.0.as_ptr()) }
    }
}

/// The pages of the device from `start` on.
///
/// # Invariants
///
/// `run` lies within `map`, so it is mapped and has page structures.
struct Piece {
    start: usize,
    run: Run,
    map: PageMap,
}

impl Piece {
    fn find(device: &DaxDevice, start: usize) -> Result<Self, OpenError> {
        let run = device.run_at(start).map_err(OpenError::Failed)?;
        let map = PageMap::of(run.pfn)?;
        if PageMap::of(run.pfn + run.pages - 1)? != map {
            return Err(OpenError::NoPages);
        }
        // INVARIANT: Both ends of the run belong to `map`.
        Ok(Self { start, run, map })
    }

    #[inline]
    fn end(&self) -> usize {
        self.start + self.run.pages
    }

    fn continues_in(&self, next: &Self) -> bool {
        next.map == self.map
            && next.run.pfn == self.run.pfn + self.run.pages
            && next.run.address == self.run.address.wrapping_add(self.run.pages * PAGE_SIZE)
    }
}

/// Bytes that follow each other in the kernel's address space.
pub(crate) struct Span {
    pub(crate) address: Address,
    /// How many of the bytes that were asked for come before these.
    pub(crate) skip: usize,
    pub(crate) len: usize,
}

/// All the memory of a device. It stays mapped, with page structures, for as long as this lives.
///
/// # Invariants
///
/// `first` and then `others` cover `0..pages` without a gap.
pub(crate) struct Memory {
    first: Piece,
    others: KVVec<Piece>,
    pages: usize,
}

impl Memory {
    pub(crate) fn of(device: &DaxDevice) -> Result<Self, OpenError> {
        let (pages, mut first) = (device.pages(), Piece::find(device, 0)?);
        let mut others = KVVec::<Piece>::new();
        loop {
            let count = 1 + others.len();
            let last = others.last_mut().unwrap_or(&mut first);
            if last.end() >= pages {
                break;
            }
            // A stacked device returns one segment for each lookup, and so does a device with bad
            // blocks. Adjacent segments are merged here.
            let next = Piece::find(device, last.end())?;
            if last.continues_in(&next) {
                // INVARIANT: Both runs lie within the same map.
                last.run.pages += next.run.pages;
            } else if count == MAX_PIECES {
                return Err(OpenError::Scattered);
            } else if others.push(next, GFP_KERNEL).is_err() {
                return Err(OpenError::Failed(ENOMEM));
            }
        }
        // INVARIANT: Each piece starts where the one before it ends.
        Ok(Self {
            first,
            others,
            pages,
        })
    }

    /// The size in bytes, a multiple of the page size.
    #[inline]
    pub(crate) fn size(&self) -> u64 {
        (self.pages * PAGE_SIZE) as u64
    }

    pub(crate) fn pages(&self) -> usize {
        self.pages
    }

    fn pieces(&self) -> impl Iterator<Item = &Piece> {
        Iterator::chain(iter::once(&self.first), self.others.iter())
    }

    pub(crate) fn runs(&self) -> impl Iterator<Item = Run> + '_ {
        self.pieces().map(|piece| piece.run)
    }

    /// Whether any of it has write queues that only a flush of its block device makes durable.
    ///
    /// # Safety
    ///
    /// `bdev` must be open.
    pub(crate) unsafe fn needs_flush(&self, bdev: *mut bindings::block_device) -> bool {
        self.pieces().any(|piece| {
            // SAFETY: By the caller's promise, and the piece has a reference to its map.
            unsafe { bindings::dev_pagemap_needs_flush(piece.map.0.as_ptr(), bdev) }
        })
    }

    /// Fails unless `len` bytes at `offset` lie within the device.
    #[inline]
    pub(crate) fn bytes(&self, offset: u64, len: usize) -> Result<Range<usize>> {
        match offset.checked_add(len as u64) {
            Some(end) if end <= self.size() => Ok(offset as usize..end as usize),
            _ => Err(EUCLEAN),
        }
    }

    #[inline]
    fn piece(&self, page: usize) -> Option<&Piece> {
        if page < self.first.run.pages {
            Some(&self.first)
        } else {
            self.other_piece(page)
        }
    }

    #[cold]
    fn other_piece(&self, page: usize) -> Option<&Piece> {
        let index = self.others.partition_point(|piece| piece.end() <= page);
        self.others.get(index)
    }

    /// The span of `len` bytes at `offset`, if they all lie in the first piece. Most devices have no other.
    #[inline(always)]
    pub(crate) fn in_first_piece(&self, offset: u64, len: usize) -> Option<Span> {
        let end = (offset as usize).checked_add(len)?;
        // The product cannot overflow, since the pages are mapped.
        (end <= self.first.run.pages.wrapping_mul(PAGE_SIZE)).then(|| Span {
            address: self.first.run.address.wrapping_add(offset as usize),
            skip: 0,
            len,
        })
    }

    /// The frame that holds `offset`.
    #[inline]
    pub(crate) fn frame(&self, offset: u64) -> Result<usize> {
        Ok(self
            .frames_from(offset as usize / PAGE_SIZE)
            .ok_or(EUCLEAN)?
            .start)
    }

    /// The frame of `page`, and those of the pages after it as far as they are consecutive.
    #[inline]
    pub(crate) fn frames_from(&self, page: usize) -> Option<Range<usize>> {
        let Piece { start, run, .. } = self.piece(page)?;
        Some(run.pfn + (page - start)..run.pfn + run.pages)
    }

    /// Iterates over the address ranges of those of `bytes` that lie within the device. A range
    /// ends only at a page boundary or at the end of `bytes`.
    #[inline]
    pub(crate) fn spans(&self, bytes: Range<usize>) -> Spans<'_> {
        Spans {
            memory: self,
            next: bytes.start,
            bytes,
        }
    }
}

/// The iterator behind every access to the device. It is a struct because a closure in its place
/// would not be inlined.
pub(crate) struct Spans<'a> {
    memory: &'a Memory,
    bytes: Range<usize>,
    next: usize,
}

impl Iterator for Spans<'_> {
    type Item = Span;

    #[inline(always)]
    fn next(&mut self) -> Option<Span> {
        if self.next >= self.bytes.end {
            return None;
        }
        let piece = self.memory.piece(self.next / PAGE_SIZE)?;
        let within = self.next - piece.start * PAGE_SIZE;
        let span = Span {
            address: piece.run.address.wrapping_add(within),
            skip: self.next - self.bytes.start,
            len: self.bytes.end.min(piece.end() * PAGE_SIZE) - self.next,
        };
        self.next += span.len;
        Some(span)
    }
}
