// SPDX-License-Identifier: GPL-2.0

//! Persistent memory, addressed by byte offset.
//!
//! No reference into it is ever made. Processes map it, other processors write it, and a load
//! from it can raise a machine check, so every access goes through a raw pointer.
//!
//! A store is durable once it has been streamed or flushed, and the same thread has then fenced.

use crate::{
    bindings,
    dax::{DaxDevice, Holder, OpenError, Run},
    iov_iter::{Destination, Source},
    poison,
    super_block::NewSuperBlock,
    FileSystem,
};
use core::{mem::MaybeUninit, ops::Range, ptr::NonNull};
use kernel::{error::to_result, page::PAGE_SIZE, prelude::*, sync::Arc};

// Only these may write to the memory. A test build replaces them with ones that keep a record.
#[cfg(CONFIG_AMFS_TRACE)]
use crate::trace::routines::*;
#[cfg(not(CONFIG_AMFS_TRACE))]
use {
    bindings::{
        __memcpy_flushcache, _copy_from_iter_flushcache, arch_wb_cache_pmem, memcpy, pmem_wmb,
    },
    core::ptr::write_volatile,
};

/// How many bytes a copy within the device carries through the stack at a time.
const BOUNCE_SIZE: usize = 512;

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

/// The memory of a DAX-capable block device.
///
/// An access outside the device fails with `EUCLEAN`, since offsets come from the media. Reading
/// poisoned memory fails with `EIO`. So does any access to a page that is known to be poisoned,
/// which the kernel may have taken out of its own page tables.
///
/// # Invariants
///
/// `run` lies within `_map`, so it is mapped and has page structures. No Rust object lives in it.
pub struct Pmem {
    run: Run,
    _map: PageMap,
    device: DaxDevice,
}

// SAFETY: Neither the memory nor the references that keep it are tied to a thread.
unsafe impl Send for Pmem {}
// SAFETY: The fields never change, and the memory is treated as shared with everyone.
unsafe impl Sync for Pmem {}

impl Pmem {
    /// Claims and maps the device that a volume is being mounted from.
    pub fn open<T: FileSystem>(
        super_block: &NewSuperBlock<T>,
        holder: Arc<dyn Holder>,
    ) -> Result<Self, OpenError> {
        let device = DaxDevice::open(super_block, holder)?;
        let run = device.linear_run()?;
        let map = PageMap::of(run.pfn)?;
        if PageMap::of(run.pfn + run.pages - 1)? != map {
            return Err(OpenError::NotLinear);
        }
        // SAFETY: Both ends of the run belong to `map`.
        unsafe { device.find_poison(run) }.map_err(OpenError::Failed)?;
        #[cfg(CONFIG_AMFS_TRACE)]
        crate::trace::device(run.address.cast(), run.pages * PAGE_SIZE);
        // INVARIANT: As above.
        Ok(Self {
            run,
            _map: map,
            device,
        })
    }

    /// The size in bytes, a multiple of the page size.
    #[inline]
    pub fn size(&self) -> u64 {
        (self.run.pages * PAGE_SIZE) as u64
    }

    /// The frames that hold `len` bytes.
    #[inline]
    fn frames(&self, offset: u64, len: usize) -> Result<Range<usize>> {
        match offset.checked_add(len as u64) {
            Some(end) if end <= self.size() => Ok(self.run.pfn + offset as usize / PAGE_SIZE
                ..self.run.pfn + (end as usize).div_ceil(PAGE_SIZE)),
            _ => Err(EUCLEAN),
        }
    }

    /// How many of `len` bytes come before the first page that is known to be poisoned.
    #[inline]
    pub fn sound_len(&self, offset: u64, len: usize) -> Result<usize> {
        match offset.checked_add(len as u64) {
            Some(end) if end <= self.size() && !self.device.poison().is_known() => Ok(len),
            _ => self.search_poison(offset, len),
        }
    }

    #[cold]
    fn search_poison(&self, offset: u64, len: usize) -> Result<usize> {
        // SAFETY: By the invariants, every frame of the run has a page structure.
        let poisoned = unsafe { poison::first_marked(self.frames(offset, len)?) };
        Ok(poisoned.map_or(len, |pfn| {
            ((pfn - self.run.pfn) * PAGE_SIZE).saturating_sub(offset as usize)
        }))
    }

    /// The address of `len` bytes that, by the invariants, may be read and written.
    #[inline]
    fn span(&self, offset: u64, len: usize) -> Result<*mut c_void> {
        match self.sound_len(offset, len)? == len {
            true => Ok(self.run.address.wrapping_add(offset as usize).cast()),
            false => Err(EIO),
        }
    }

    #[inline]
    fn word(&self, offset: u64) -> Result<*mut u64> {
        let word = self.span(offset, size_of::<u64>())?.cast::<u64>();
        word.is_aligned().then_some(word).ok_or(EUCLEAN)
    }

    /// # Safety
    ///
    /// `target` must be valid for writing `len` bytes.
    #[inline]
    pub(crate) unsafe fn read_raw(&self, offset: u64, target: *mut u8, len: usize) -> Result {
        let source = self.span(offset, len)?;
        let len = c_uint::try_from(len)?;
        // SAFETY: `span` vouches for the source and the caller for the target.
        match unsafe { bindings::copy_mc_to_kernel(target.cast(), source, len) } {
            0 => Ok(()),
            _ => Err(EIO),
        }
    }

    /// # Safety
    ///
    /// `source` must be valid for reading `len` initialised bytes.
    #[inline]
    #[cfg_attr(CONFIG_AMFS_TRACE, track_caller)]
    pub(crate) unsafe fn stream_raw(&self, offset: u64, source: *const u8, len: usize) -> Result {
        let target = self.span(offset, len)?;
        // SAFETY: `span` vouches for the target and the caller for the source.
        unsafe { __memcpy_flushcache(target, source.cast(), len) };
        Ok(())
    }

    /// Fills `buffer` from `offset`.
    #[inline]
    pub fn read(&self, offset: u64, buffer: &mut [u8]) -> Result {
        // SAFETY: The slice is writable for its length.
        unsafe { self.read_raw(offset, buffer.as_mut_ptr(), buffer.len()) }
    }

    /// Reads an aligned word in one access.
    #[inline]
    pub fn load(&self, offset: u64) -> Result<u64> {
        let mut value = 0;
        // SAFETY: `word` vouches for the source.
        to_result(unsafe { bindings::load_mc(self.word(offset)?, &mut value) })?;
        Ok(value)
    }

    /// Stores `bytes` through the cache. If they are whole aligned words, each is stored in one
    /// access, so that neither a reader nor a power cut sees part of one.
    #[inline]
    pub fn store(&self, offset: u64, bytes: &[u8]) -> Result {
        let target = self.span(offset, bytes.len())?;
        let words = bytes.chunks_exact(size_of::<u64>());
        if target.cast::<u64>().is_aligned() && words.remainder().is_empty() {
            for (index, word) in words.enumerate() {
                // SAFETY: The chunk has eight bytes, and its place in the span is aligned.
                unsafe {
                    let value = word.as_ptr().cast::<u64>().read_unaligned();
                    write_volatile(target.cast::<u64>().add(index), value);
                }
            }
        } else {
            // SAFETY: `span` vouches for the target, which no slice can overlap.
            unsafe { memcpy(target, bytes.as_ptr().cast(), bytes.len()) };
        }
        Ok(())
    }

    /// Starts writing back the cache lines that hold the given bytes.
    #[inline]
    pub fn flush(&self, offset: u64, len: usize) -> Result {
        let start = self.span(offset, len)?;
        // SAFETY: `span` vouches for the range, and its lines lie in the same pages.
        unsafe { arch_wb_cache_pmem(start, len) };
        Ok(())
    }

    /// Waits until all that this thread has streamed or flushed is durable.
    #[inline]
    pub fn fence(&self) {
        // SAFETY: A barrier has no precondition.
        unsafe { pmem_wmb() }
    }

    /// Stores `bytes` around the cache, and flushes unaligned ends that cannot go that way.
    #[inline]
    pub fn stream(&self, offset: u64, bytes: &[u8]) -> Result {
        // SAFETY: The slice is readable for its length.
        unsafe { self.stream_raw(offset, bytes.as_ptr(), bytes.len()) }
    }

    /// Streams zeros.
    pub fn zero(&self, offset: u64, len: usize) -> Result {
        static ZEROS: [u64; PAGE_SIZE / 8] = [0; PAGE_SIZE / 8];

        self.span(offset, len)?;
        for done in (0..len).step_by(PAGE_SIZE) {
            let step = (len - done).min(PAGE_SIZE);
            // SAFETY: `ZEROS` is a page long.
            unsafe { self.stream_raw(offset + done as u64, ZEROS.as_ptr().cast(), step)? };
        }
        Ok(())
    }

    /// Streams a copy of `len` bytes at `from` to `to`. The two ranges should not overlap.
    pub fn copy(&self, from: u64, to: u64, len: usize) -> Result {
        self.span(from, len)?;
        self.span(to, len)?;
        // No routine of the kernel both survives poison and stores around the cache.
        let mut bounce = MaybeUninit::<[u8; BOUNCE_SIZE]>::uninit();
        let bounce = bounce.as_mut_ptr().cast::<u8>();
        let mut done = 0;
        while done < len {
            // A step that ended inside a word would store that word through the cache, twice.
            let step = (len - done).min(BOUNCE_SIZE - (to as usize + done) % BOUNCE_SIZE);
            // SAFETY: The buffer has room for `step` bytes, which the read initialises.
            unsafe {
                self.read_raw(from + done as u64, bounce, step)?;
                self.stream_raw(to + done as u64, bounce, step)?;
            }
            done += step;
        }
        Ok(())
    }

    /// Streams up to `len` bytes from `source`, and returns how many it yielded before its end or
    /// a fault.
    ///
    /// A short copy needs no further flush: only the ends of the copy that the kernel meant to make
    /// go through the cache, and it flushes those in any case.
    pub fn stream_from(&self, offset: u64, len: usize, source: &mut Source<'_>) -> Result<usize> {
        let target = self.span(offset, len)?;
        // SAFETY: `span` vouches for the target, and the copy returns how far it advanced.
        Ok(unsafe { source.consume(|iter| _copy_from_iter_flushcache(target, len, iter)) })
    }

    /// Copies up to `len` bytes to `destination`, and returns how many it took before its end or
    /// a fault. Fails only if the very first byte is poisoned.
    pub fn read_to(
        &self,
        offset: u64,
        len: usize,
        destination: &mut Destination<'_>,
    ) -> Result<usize> {
        let len = self.sound_len(offset, len)?.max(len.min(1));
        let source = self.span(offset, len)?;
        // SAFETY: `span` vouches for the source, and the copy returns how far it advanced.
        let copied =
            unsafe { destination.consume(|iter| bindings::_copy_mc_to_iter(source, len, iter)) };
        if copied == 0 && len > 0 {
            // Poison and a bad user address stop the copy alike. Only the latter is worth a retry.
            self.read(offset, &mut [0])?;
        }
        Ok(copied)
    }

    /// The page structure of the page that holds `offset`.
    pub(crate) fn page(&self, offset: u64) -> Result<*mut bindings::page> {
        let pfn = self.frames(offset, 1)?.start;
        // SAFETY: By the invariants, every frame of the run has a page structure.
        Ok(unsafe { bindings::pfn_to_page(pfn) })
    }

    /// Whether a page table, a pipe or direct I/O still refers to the page that holds `offset`.
    ///
    /// Such a reference can last for ever, even across mounts. The page must not be given new
    /// content until it is gone.
    pub fn is_pinned(&self, offset: u64) -> bool {
        let Ok(page) = self.page(offset) else {
            return false;
        };
        // SAFETY: `page` returns a valid page structure.
        unsafe { bindings::page_count(page) != 0 }
    }
}
