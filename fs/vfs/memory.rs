// SPDX-License-Identifier: GPL-2.0

//! Where the bytes of a DAX device lie in memory.
//!
//! A namespace or a partition is one run of addresses. The device mapper can join several, and
//! `vmap` cannot make them one, since it refuses more pages than the machine has DRAM.

use crate::{
    bindings,
    compat::EUCLEAN,
    dax::{DaxDevice, OpenError, Run},
    pmem_address::Address,
    versions::Versions,
};
use core::{
    ops::Range,
    ptr::NonNull,
    sync::atomic::{
        AtomicUsize,
        Ordering::{Acquire, Release},
    },
};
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

    /// Pieces that cover the device without a gap. There is at least one.
    fn find_all(device: &DaxDevice) -> Result<KVVec<Self>, OpenError> {
        let (pages, mut pieces) = (device.pages(), KVVec::<Self>::new());
        loop {
            let (next, count) = (
                Self::find(device, pieces.last().map_or(0, Self::end))?,
                pieces.len(),
            );
            let is_last = next.end() >= pages;
            // A stacked device returns one segment for each lookup, and so does a device with bad
            // blocks. Adjacent segments are merged here.
            if let Some(last) = pieces.last_mut().filter(|last| last.continues_in(&next)) {
                // INVARIANT: Both runs lie within the same map.
                last.run.pages += next.run.pages;
            } else if count == MAX_PIECES {
                return Err(OpenError::Scattered);
            } else if pieces.push(next, GFP_KERNEL).is_err() {
                return Err(OpenError::Failed(ENOMEM));
            }
            if is_last {
                return Ok(pieces);
            }
        }
    }

    /// # Safety
    ///
    /// `bdev` must be open.
    unsafe fn needs_flush(&self, bdev: *mut bindings::block_device) -> bool {
        // SAFETY: By the caller's promise, and the piece has a reference to its map.
        unsafe { bindings::dev_pagemap_needs_flush(self.map.0.as_ptr(), bdev) }
    }

    /// Whether it has all the pages of `earlier`, in the same memory.
    fn extends(&self, earlier: &Self) -> bool {
        let place = |piece: &Self| (piece.start, piece.run.pfn, piece.run.address);
        place(self) == place(earlier) && self.run.pages >= earlier.run.pages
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
/// Each version of `pieces` covers the device from its start without a gap. `first_bytes` from `address`
/// on are the first piece of one, whose first frame is `pfn`.
pub(crate) struct Memory {
    address: Address,
    pfn: usize,
    first_bytes: AtomicUsize,
    /// The pieces may cover more, while the device is growing.
    pages: AtomicUsize,
    pieces: Versions<KVVec<Piece>>,
}

impl Memory {
    /// It has no pages until [`use_all`](Self::use_all).
    pub(crate) fn of(device: &DaxDevice) -> Result<Self, OpenError> {
        let pieces = Piece::find_all(device)?;
        // INVARIANT: The pieces have no gap.
        Ok(Self {
            address: pieces[0].run.address,
            pfn: pieces[0].run.pfn,
            first_bytes: AtomicUsize::new(0),
            pages: AtomicUsize::new(0),
            pieces: Versions::new(pieces).map_err(OpenError::Failed)?,
        })
    }

    /// Finds the memory that the device has gained. It must need no flush of `bdev`, unless that `is_flushed`.
    ///
    /// # Safety
    ///
    /// `bdev` must be open.
    pub(crate) unsafe fn find_more(
        &self,
        device: &DaxDevice,
        bdev: *mut bindings::block_device,
        is_flushed: bool,
    ) -> Result<(), OpenError> {
        let (old, new) = (self.pieces.latest(), Piece::find_all(device)?);
        if new.len() < old.len()
            || !new
                .iter()
                .zip(old.iter())
                .all(|(new, old)| new.extends(old))
        {
            return Err(OpenError::Moved);
        }
        // SAFETY: By the caller's promise.
        if !is_flushed && new.iter().any(|piece| unsafe { piece.needs_flush(bdev) }) {
            return Err(OpenError::NeedsFlush);
        }
        // INVARIANT: The first piece starts where it did.
        self.pieces.push(new).map_err(OpenError::Failed)
    }

    /// The pages that have been found, and are not in use yet.
    pub(crate) fn unused(&self) -> Range<usize> {
        self.pages()..self.pieces.latest().last().map_or(0, Piece::end)
    }

    /// Lets all the pages that have been found be accessed.
    pub(crate) fn use_all(&self) {
        // INVARIANT: The length is that of a first piece.
        (self.first_bytes).store(self.pieces.latest()[0].run.pages * PAGE_SIZE, Release);
        self.pages.store(self.unused().end, Release);
    }

    /// The size in bytes, a multiple of the page size.
    #[inline]
    pub(crate) fn size(&self) -> u64 {
        // The product cannot overflow, since the pages are mapped.
        self.pages().wrapping_mul(PAGE_SIZE) as u64
    }

    #[inline]
    pub(crate) fn pages(&self) -> usize {
        self.pages.load(Acquire)
    }

    fn pieces(&self) -> impl Iterator<Item = &Piece> {
        self.pieces.latest().iter()
    }

    /// The ranges of frames that hold `pages`.
    pub(crate) fn frames(&self, pages: Range<usize>) -> impl Iterator<Item = Range<usize>> + '_ {
        self.pieces().map(move |Piece { start, run, .. }| {
            let frame = |page: usize| run.pfn + page.saturating_sub(*start).min(run.pages);
            frame(pages.start)..frame(pages.end)
        })
    }

    #[cfg(CONFIG_AMFS_TRACE)]
    pub(crate) fn runs(&self) -> impl Iterator<Item = Run> + '_ {
        self.pieces().map(|piece| piece.run)
    }

    /// Whether any of it has write queues that only a flush of its block device makes durable.
    ///
    /// # Safety
    ///
    /// `bdev` must be open.
    pub(crate) unsafe fn needs_flush(&self, bdev: *mut bindings::block_device) -> bool {
        // SAFETY: By the caller's promise.
        let needs_flush = |piece: &Piece| unsafe { piece.needs_flush(bdev) };
        self.pieces().any(needs_flush)
    }

    /// Fails unless `len` bytes at `offset` lie within the device.
    #[inline]
    pub(crate) fn bytes(&self, offset: u64, len: usize) -> Result<Range<usize>> {
        match offset.checked_add(len as u64) {
            Some(end) if end <= self.size() => Ok(offset as usize..end as usize),
            _ => Err(EUCLEAN),
        }
    }

    /// The number of the first page of the piece that holds `page`, and its run.
    #[inline]
    fn piece(&self, page: usize) -> Option<(usize, Run)> {
        let (address, pfn) = (self.address, self.pfn);
        match self.first_bytes.load(Acquire) / PAGE_SIZE {
            pages if page < pages => Some((
                0,
                Run {
                    address,
                    pfn,
                    pages,
                },
            )),
            _ => self.other_piece(page),
        }
    }

    #[cold]
    fn other_piece(&self, page: usize) -> Option<(usize, Run)> {
        let pieces = self.pieces.latest();
        let piece = pieces.get(pieces.partition_point(|piece| piece.end() <= page))?;
        Some((piece.start, piece.run))
    }

    /// The span of `len` bytes at `offset`, if they all lie in the first piece. Most devices have no other.
    #[inline(always)]
    pub(crate) fn in_first_piece(&self, offset: u64, len: usize) -> Option<Span> {
        let end = (offset as usize).checked_add(len)?;
        (end <= self.first_bytes.load(Acquire)).then(|| Span {
            address: self.address.wrapping_add(offset as usize),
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
        let (start, run) = self.piece(page)?;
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
        let (start, run) = self.memory.piece(self.next / PAGE_SIZE)?;
        let within = self.next - start * PAGE_SIZE;
        let span = Span {
            address: run.address.wrapping_add(within),
            skip: self.next - self.bytes.start,
            len: self.bytes.end.min((start + run.pages) * PAGE_SIZE) - self.next,
        };
        self.next += span.len;
        Some(span)
    }
}
