// SPDX-License-Identifier: GPL-2.0

//! One page of a file in the page cache: `struct folio`.
//!
//! Processes may store to a folio at any time, so its bytes are only ever copied, never lent.

use crate::{
    address_space::AddressSpace, bindings, block_device::BlockDevice, iov_iter::Destination,
    pmem_address::CACHE_LINE, site::site, FileSystem, Pmem,
};
use core::{
    mem::ManuallyDrop,
    num::NonZeroU8,
    ops::{Deref, Range},
    ptr::{self, NonNull},
};
use kernel::{error::to_result, page::PAGE_SIZE, prelude::*};

/// A reference to a folio that is, or once was, in the page cache of a file.
///
/// Copying out of it fails with `EIO` until it has been filled, and with `EINVAL` for a range that
/// leaves the page.
///
/// # Invariants
///
/// It owns a reference to `raw`, which is a single page and was added to `mapping`.
pub struct Folio<'a, T: FileSystem> {
    raw: NonNull<bindings::folio>,
    mapping: &'a AddressSpace<T>,
}

impl<'a, T: FileSystem> Folio<'a, T> {
    /// # Safety
    ///
    /// The caller must give up a reference to `raw`, a folio that was added to `mapping`.
    pub(crate) unsafe fn adopt(raw: *mut bindings::folio, mapping: &'a AddressSpace<T>) -> Self {
        // INVARIANT: Large folios are never enabled on an address space.
        Self {
            // SAFETY: The caller has a reference to it.
            raw: unsafe { NonNull::new_unchecked(raw) },
            mapping,
        }
    }

    /// # Safety
    ///
    /// `raw` must be a live folio that was added to `mapping`.
    pub(crate) unsafe fn acquire(raw: *mut bindings::folio, mapping: &'a AddressSpace<T>) -> Self {
        // SAFETY: The folio is live, and the new reference is handed over.
        unsafe {
            bindings::folio_get(raw);
            Self::adopt(raw, mapping)
        }
    }

    pub(crate) fn as_raw(&self) -> *mut bindings::folio {
        self.raw.as_ptr()
    }

    pub(crate) fn belongs_to(&self, mapping: &AddressSpace<T>) -> bool {
        core::ptr::eq(self.mapping, mapping)
    }

    /// Which page of the file it holds.
    #[inline]
    pub fn index(&self) -> u64 {
        // SAFETY: By the invariants the folio is live, and the reference keeps its index fixed.
        unsafe { bindings::folio_page_index(self.as_raw()) as u64 }
    }

    /// Whether it has been filled.
    #[inline]
    pub fn is_uptodate(&self) -> bool {
        // SAFETY: By the invariants, the folio is live.
        unsafe { bindings::folio_test_uptodate(self.as_raw()) }
    }

    /// Whether it is marked dirty. Its page table entries may be dirty without that.
    #[inline]
    pub fn is_dirty(&self) -> bool {
        // SAFETY: By the invariants, the folio is live.
        unsafe { bindings::folio_test_dirty(self.as_raw()) }
    }

    /// The note with which the file system has [reserved](LockedFolio::set_reserved) space for it.
    #[inline]
    pub fn reservation(&self) -> Option<NonZeroU8> {
        // SAFETY: By the invariants, the folio is live.
        NonZeroU8::new(unsafe { bindings::folio_peek_private(self.as_raw()) }.addr() as u8)
    }

    /// Whether a device may write to it at any time, whatever the page tables say.
    #[inline]
    pub fn maybe_dma_pinned(&self) -> bool {
        // SAFETY: By the invariants, the folio is live.
        unsafe { bindings::folio_maybe_dma_pinned(self.as_raw()) }
    }

    /// Whether any page table has an entry for it.
    #[inline]
    pub fn is_mapped(&self) -> bool {
        // SAFETY: By the invariants, the folio is live.
        unsafe { bindings::folio_mapped(self.as_raw()) }
    }

    /// Whether `mlock` keeps it in memory. That ends when it is unmapped.
    pub fn is_mlocked(&self) -> bool {
        // SAFETY: By the invariants, the folio is live.
        unsafe { bindings::folio_test_mlocked(self.as_raw()) }
    }

    /// Whether a reader that has come this far should start the next readahead.
    pub fn asks_for_readahead(&self) -> bool {
        // SAFETY: By the invariants, the folio is live.
        unsafe { bindings::folio_test_readahead(self.as_raw()) }
    }

    /// Tells reclaim that it has been used.
    pub fn mark_accessed(&self) {
        // SAFETY: By the invariants, the folio is live.
        unsafe { bindings::folio_mark_accessed(self.as_raw()) }
    }

    /// Waits until it is unlocked, as it is when a read ends. A fatal signal gives `EINTR`.
    pub fn wait_for_read(&self) -> Result {
        // SAFETY: By the invariants, the folio is live.
        to_result(unsafe { bindings::folio_wait_locked_killable(self.as_raw()) })
    }

    /// Waits for the folio's lock. Returns `None` if the folio has left the cache meanwhile.
    #[inline]
    pub fn lock(self) -> Option<LockedFolio<'a, T>> {
        // SAFETY: By the invariants the folio is live, and the lock is then ours.
        unsafe {
            bindings::folio_lock(self.as_raw());
            self.locked()
        }
    }

    /// As [`lock`](Self::lock), and also returns `None` rather than wait.
    pub fn try_lock(self) -> Option<LockedFolio<'a, T>> {
        // SAFETY: As in `lock`.
        unsafe { bindings::folio_trylock(self.as_raw()).then(|| self.locked())? }
    }

    /// # Safety
    ///
    /// The caller must give up the folio's lock.
    #[inline]
    unsafe fn locked(self) -> Option<LockedFolio<'a, T>> {
        let raw = self.as_raw();
        // SAFETY: By the invariants the folio is live, and under its lock its mapping is stable.
        unsafe {
            if bindings::folio_file_mapping(raw) == self.mapping.as_raw() {
                return Some(LockedFolio::adopt(self));
            }
            bindings::folio_unlock(raw);
        }
        None
    }

    /// The address of `len` bytes at `start`, which may be read and written.
    #[inline]
    fn span(&self, start: usize, len: usize) -> Result<*mut u8> {
        if start > PAGE_SIZE || len > PAGE_SIZE - start {
            return Err(EINVAL);
        }
        // SAFETY: By the invariants the folio is live. There is no high memory, so it is mapped.
        Ok(unsafe {
            bindings::folio_address(self.as_raw())
                .cast::<u8>()
                .add(start)
        })
    }

    /// As [`Self::span`], and the bytes are initialised.
    #[inline]
    fn content(&self, start: usize, len: usize) -> Result<*const u8> {
        if !self.is_uptodate() {
            return Err(EIO);
        }
        Ok(self.span(start, len)?)
    }

    /// The cache line that holds byte `offset` of the page.
    #[inline(always)]
    pub fn line(&self, offset: usize) -> Result<[u64; CACHE_LINE / 8]> {
        let source = self
            .content(offset % PAGE_SIZE / CACHE_LINE * CACHE_LINE, CACHE_LINE)?
            .cast::<u64>();
        // SAFETY: `content` vouches for the words, which are aligned.
        Ok(core::array::from_fn(|index| unsafe {
            source.add(index).read_volatile()
        }))
    }

    /// Whether it equals the page at `offset` in persistent memory. This stops at the first difference.
    #[inline]
    pub fn equals(&self, pmem: &Pmem, offset: u64) -> Result<bool> {
        const LINES: usize = PAGE_SIZE / CACHE_LINE;
        // SAFETY: `content` vouches for the lines.
        Ok(unsafe { pmem.equal_lines_raw(offset, self.content(0, PAGE_SIZE)?, LINES)? } == LINES)
    }

    /// A bit for each cache line in which it differs from the page at `offset` in persistent memory.
    #[inline]
    pub fn changed_lines(&self, pmem: &Pmem, offset: u64) -> Result<u64> {
        // SAFETY: `content` vouches for the page.
        unsafe { pmem.changed_lines(offset, self.content(0, PAGE_SIZE)?) }
    }

    /// Copies `bytes` to `destination`, and returns how many it took.
    pub fn read_to(&self, bytes: Range<usize>, destination: &mut Destination<'_>) -> Result<usize> {
        let source = self.content(bytes.start, bytes.len())?.cast();
        // SAFETY: `content` vouches for the source, and the copy returns how far it advanced.
        Ok(unsafe {
            destination.consume(|iter| bindings::_copy_to_iter(source, bytes.len(), iter))
        })
    }

    /// Streams `bytes` to `offset` in persistent memory.
    pub fn stream_to(&self, bytes: Range<usize>, pmem: &Pmem, offset: u64) -> Result {
        let source = self.content(bytes.start, bytes.len())?;
        // SAFETY: `content` vouches for the source.
        unsafe { pmem.stream_raw(site!("stream folio"), offset, source, bytes.len()) }
    }
}

impl<T: FileSystem> Clone for Folio<'_, T> {
    fn clone(&self) -> Self {
        // SAFETY: By the invariants.
        unsafe { Self::acquire(self.as_raw(), self.mapping) }
    }
}

impl<T: FileSystem> Drop for Folio<'_, T> {
    #[inline]
    fn drop(&mut self) {
        // SAFETY: By the invariants, the reference is ours.
        unsafe { bindings::folio_put(self.as_raw()) }
    }
}

/// A locked folio.
///
/// # Invariants
///
/// It owns the lock of the folio, which therefore stays in its address space.
pub struct LockedFolio<'a, T: FileSystem>(Folio<'a, T>);

impl<'a, T: FileSystem> LockedFolio<'a, T> {
    /// # Safety
    ///
    /// The caller must give up the lock of `folio`, which must still be in its address space.
    pub(crate) unsafe fn adopt(folio: Folio<'a, T>) -> Self {
        Self(folio)
    }

    /// Hands the lock and the reference to C.
    pub(crate) fn into_raw(self) -> *mut bindings::folio {
        ManuallyDrop::new(self).as_raw()
    }

    /// Fills a new folio with `len` bytes from `offset` in persistent memory, and then zeros.
    pub fn fill(&self, pmem: &Pmem, offset: u64, len: usize) -> Result {
        self.write_from(0..len, pmem, offset)?;
        self.finish_filling(len)
    }

    /// As [`Self::fill`], from the page at `offset` of a block device.
    pub fn fill_from_device(&self, device: &BlockDevice, offset: u64, len: usize) -> Result {
        // SAFETY: `span` vouches for the target.
        unsafe { device.read_raw(offset, self.span(0, PAGE_SIZE)?, PAGE_SIZE)? };
        self.finish_filling(len)
    }

    /// Fills a new folio with zeros.
    pub fn fill_with_zeros(&self) -> Result {
        self.finish_filling(0)
    }

    fn finish_filling(&self, filled: usize) -> Result {
        self.zero(filled..PAGE_SIZE)?;
        // SAFETY: The folio is live, and now initialised to its end.
        unsafe { bindings::folio_mark_uptodate(self.as_raw()) };
        Ok(())
    }

    /// Overwrites `bytes` from `offset` in persistent memory.
    pub fn write_from(&self, bytes: Range<usize>, pmem: &Pmem, offset: u64) -> Result {
        let target = self.span(bytes.start, bytes.len())?;
        // SAFETY: `span` vouches for the target.
        unsafe { pmem.read_raw(offset, target, bytes.len()) }
    }

    /// Overwrites the bytes from `start` on.
    pub fn write(&self, start: usize, bytes: &[u8]) -> Result {
        let target = self.span(start, bytes.len())?;
        // SAFETY: `span` vouches for the target, which no slice can overlap.
        unsafe { bindings::memcpy(target.cast(), bytes.as_ptr().cast(), bytes.len()) };
        Ok(())
    }

    /// Overwrites `bytes` with zeros.
    pub fn zero(&self, bytes: Range<usize>) -> Result {
        let target = self.span(bytes.start, bytes.len())?;
        // SAFETY: `span` vouches for the target.
        unsafe { bindings::memset(target.cast(), 0, bytes.len()) };
        Ok(())
    }

    /// Queues a filled folio, and its inode, for writeback.
    #[inline]
    pub fn mark_dirty(&self) {
        // SAFETY: By the invariants, the folio stays in its address space.
        unsafe { bindings::folio_mark_dirty(self.as_raw()) };
    }

    /// Write-protects it, and forgets which entries were dirty.
    #[inline]
    pub fn protect(&self) {
        // SAFETY: By the invariants, the folio is locked.
        unsafe { bindings::folio_mkclean(self.as_raw()) };
    }

    /// Write-protects it and marks it clean, but leaves it tagged as dirty.
    #[inline]
    pub fn clean(&self) {
        // Cleaning a clean folio that is writable would dirty it first, which costs more.
        if !self.is_dirty() {
            self.protect();
        }
        if self.is_dirty() {
            // SAFETY: By the invariants, the folio is locked.
            unsafe { bindings::folio_clear_dirty_for_io(self.as_raw()) };
        }
    }

    /// Follows [`clean`](Self::clean): removes the tag, unless the folio is dirty again. If the copy
    /// `is_writeback`, it counts towards the pace at which the kernel lets tasks dirty folios.
    #[inline]
    pub fn untag(self, is_writeback: bool) {
        // SAFETY: By the invariants the folio is locked, and none stays under writeback when unlocked.
        unsafe {
            if is_writeback {
                bindings::__folio_start_writeback(self.as_raw(), false);
                bindings::folio_end_writeback(self.as_raw());
            } else {
                bindings::folio_clear_dirty_tags(self.as_raw());
            }
        }
    }

    /// Marks it as backed by a reservation, with a `note` for the file system. Only truncation or a memory
    /// failure then removes it from the cache.
    #[inline]
    pub fn set_reserved(&self, note: NonZeroU8) {
        // Page migration preserves `PG_private` only if the private pointer is not null.
        let data = ptr::without_provenance_mut(note.get().into());
        // SAFETY: The folio is locked, and the pointer is never followed.
        unsafe {
            match self.reservation() {
                Some(_) => bindings::folio_change_private(self.as_raw(), data),
                None => bindings::folio_attach_private(self.as_raw(), data),
            }
        }
    }

    /// Removes the mark, and tells whether it was there.
    #[inline]
    pub fn clear_reserved(&self) -> bool {
        // SAFETY: The folio is locked.
        !unsafe { bindings::folio_detach_private(self.as_raw()) }.is_null()
    }
}

impl<'a, T: FileSystem> Deref for LockedFolio<'a, T> {
    type Target = Folio<'a, T>;

    fn deref(&self) -> &Self::Target {
        &self.0
    }
}

impl<T: FileSystem> Drop for LockedFolio<'_, T> {
    #[inline]
    fn drop(&mut self) {
        // SAFETY: By the invariants, the lock is ours.
        unsafe { bindings::folio_unlock(self.as_raw()) }
    }
}
