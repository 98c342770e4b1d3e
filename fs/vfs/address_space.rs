// SPDX-License-Identifier: GPL-2.0

//! The page cache and the mappings of one file: `struct address_space`.
//!
//! Ranges of pages are half-open, and may end at `u64::MAX`.

use crate::{
    bindings,
    folio::Folio,
    inode::Slot,
    lent::{Borrowed, Owner},
    FileSystem, Inode, Pmem, RwSem,
};
use core::{marker::PhantomData, mem::MaybeUninit, ops::Range, ptr};
use kernel::{
    error::{from_err_ptr, to_result},
    prelude::*,
    types::Opaque,
};

/// The address space of an inode of the file system `T`.
///
/// # Invariants
///
/// It is the `i_data` of a live [`Inode<T>`].
#[repr(transparent)]
pub struct AddressSpace<T: FileSystem>(Opaque<bindings::address_space>, PhantomData<T>);

impl<T: FileSystem> Inode<T> {
    /// The inode's page cache and mappings.
    pub fn mapping(&self) -> &AddressSpace<T> {
        // SAFETY: This is the `i_data` of `self`.
        unsafe { AddressSpace::from_raw(&raw mut (*self.as_raw()).i_data) }
    }
}

impl<T: FileSystem> AddressSpace<T> {
    /// # Safety
    ///
    /// `raw` must satisfy the type's invariants for `'a`.
    pub(crate) unsafe fn from_raw<'a>(raw: *mut bindings::address_space) -> &'a Self {
        // SAFETY: `Self` is transparent, and the caller vouches for the invariants.
        unsafe { &*raw.cast() }
    }

    pub(crate) fn as_raw(&self) -> *mut bindings::address_space {
        self.0.get()
    }

    /// The inode that it belongs to.
    pub fn inode(&self) -> &Inode<T> {
        // SAFETY: By the invariants; `host` never changes.
        unsafe { Inode::from_raw((*self.as_raw()).host) }
    }

    /// Held shared while adding folios or page-table entries, and exclusively to keep anybody from
    /// adding them.
    pub fn invalidate_lock(&self) -> &RwSem<()> {
        // SAFETY: The semaphore lives as long as the address space.
        unsafe { RwSem::from_raw(&raw mut (*self.as_raw()).invalidate_lock) }
    }

    fn borrowed(&self) -> &Borrowed {
        // SAFETY: By the invariants the inode is live, and so heads a slot.
        unsafe { &(*self.inode().as_raw().cast::<Slot<T>>()).borrowed }
    }

    /// Its page at `index`, as the owner of a page of persistent memory.
    pub(crate) fn owner(&self, index: u64) -> Owner<'_> {
        Owner {
            mapping: self.as_raw(),
            index,
            borrowed: self.borrowed(),
        }
    }

    /// The persistent memory of its volume.
    pub(crate) fn pmem(&self) -> &Pmem {
        T::pmem(self.inode().super_block().data())
    }

    /// Precedes the eviction of the inode. No page of persistent memory names it afterwards.
    #[inline]
    pub(crate) fn return_pages(&self) {
        let pages = self.borrowed().pages();
        if !pages.is_empty() {
            let (lent, memory) = self.pmem().lent();
            lent.disown(memory, pages, self.as_raw());
        }
    }

    /// Whether a mapping has any of `pages` locked in memory.
    pub fn has_locked(&self, pages: Range<u64>) -> bool {
        let (first, last) = (pages.start as usize, (pages.end as usize).wrapping_sub(1));
        if pages.is_empty() {
            return false;
        }
        // SAFETY: The address space is live.
        unsafe { bindings::mapping_has_vma(self.as_raw(), first, last, true, ptr::null()) }
    }

    /// How many folios are cached at this instant.
    pub fn cached_pages(&self) -> usize {
        // SAFETY: The address space is live, and C reads this word without a lock too.
        unsafe { (&raw const (*self.as_raw()).nrpages).read_volatile() }
    }

    /// Whether any folio is tagged as dirty at this instant.
    pub fn has_dirty(&self) -> bool {
        // SAFETY: The address space is live.
        unsafe { bindings::mapping_tagged(self.as_raw(), bindings::PAGECACHE_TAG_DIRTY) }
    }

    /// Whether an allocation for this file may reclaim memory by entering a file system.
    pub fn allows_fs_reclaim(&self) -> bool {
        // SAFETY: The address space is live.
        unsafe { bindings::mapping_allows_fs_reclaim(self.as_raw()) }
    }

    fn get(&self, index: u64, flags: bindings::fgf_t) -> Result<Folio<'_, T>> {
        // SAFETY: The address space is live, and a folio comes back with a reference.
        unsafe {
            let raw = bindings::filemap_get_folio_with(self.as_raw(), index as usize, flags);
            Ok(Folio::adopt(from_err_ptr(raw)?, self))
        }
    }

    /// The cached folio at `index`, which may not have been filled.
    pub fn find(&self, index: u64) -> Option<Folio<'_, T>> {
        self.get(index, 0).ok()
    }

    /// As [`Self::find`], but adds an unfilled folio if there is none. This may wait for writeback
    /// to free memory.
    pub fn find_or_create(&self, index: u64) -> Result<Folio<'_, T>> {
        let flags = bindings::FGP_CREAT | bindings::FGP_FOR_MMAP | bindings::FGP_ACCESSED;
        self.get(index, flags)
    }

    /// Iterates over the cached folios among `pages`, in order, in time proportional to their
    /// number.
    #[inline(always)]
    pub fn cached(&self, pages: Range<u64>) -> Folios<'_, T> {
        self.tagged(pages, bindings::XA_PRESENT)
    }

    /// Iterates over the folios that are tagged as dirty among `pages`, in order, in time proportional to their
    /// number.
    #[inline(always)]
    pub fn dirty(&self, pages: Range<u64>) -> Folios<'_, T> {
        self.tagged(pages, bindings::PAGECACHE_TAG_DIRTY)
    }

    #[inline(always)]
    pub(crate) fn tagged(&self, pages: Range<u64>, tag: bindings::xa_mark_t) -> Folios<'_, T> {
        // INVARIANT: The batch is empty.
        Folios {
            mapping: self,
            pages,
            tag,
            batch: MaybeUninit::uninit(),
            left: 0..0,
        }
    }

    /// Removes `pages` from every page table. Private copies of them stay.
    pub fn unmap(&self, pages: Range<u64>) {
        self.unmap_pages(pages, false);
    }

    /// Removes `pages` from every page table, and private copies of them too, as truncation must.
    pub fn unmap_with_copies(&self, pages: Range<u64>) {
        self.unmap_pages(pages, true);
    }

    fn unmap_pages(&self, pages: Range<u64>, copies: bool) {
        // An empty range must be skipped, as the kernel takes a count of zero for the rest of the
        // file.
        if !pages.is_empty() {
            let (first, count) = (pages.start as usize, (pages.end - pages.start) as usize);
            // SAFETY: The address space is live.
            unsafe { bindings::unmap_mapping_pages(self.as_raw(), first, count, copies) }
        }
    }

    /// Drops the folios that lie within `bytes`, even dirty ones, and zeroes the part of any that
    /// straddles an end. Pages of persistent memory stay mapped.
    pub fn truncate_range(&self, bytes: Range<u64>) {
        let (Ok(first), false) = (i64::try_from(bytes.start), bytes.is_empty()) else {
            return;
        };
        let last = if bytes.end > i64::MAX as u64 {
            u64::MAX
        } else {
            bytes.end - 1
        };
        // SAFETY: The address space is live.
        unsafe { bindings::truncate_inode_pages_range(self.as_raw(), first, last) }
    }

    /// Unmaps and drops the folios among `pages`. `EBUSY` if a dirty or reserved one had to stay.
    pub fn invalidate(&self, pages: Range<u64>) -> Result {
        if pages.is_empty() {
            return Ok(());
        }
        let (first, last) = (pages.start as usize, pages.end as usize - 1);
        // SAFETY: The address space is live.
        to_result(unsafe { bindings::invalidate_inode_pages2_range(self.as_raw(), first, last) })
    }

    /// Drops the folios among `pages` that are clean, and that nobody maps or uses.
    pub fn drop_unused(&self, pages: Range<u64>) {
        if !pages.is_empty() {
            let (first, last) = (pages.start as usize, pages.end as usize - 1);
            drain_new_folios();
            // SAFETY: The address space is live.
            unsafe { bindings::invalidate_mapping_pages(self.as_raw(), first, last) };
        }
    }

    /// Slows a task that has dirtied a folio down to the pace of writeback. The caller holds no
    /// lock that writeback takes.
    pub fn throttle(&self) {
        // SAFETY: The address space is live.
        unsafe { bindings::balance_dirty_pages_ratelimited(self.as_raw()) }
    }

    /// Records a failure of writeback for each description's next `fsync`, and for `syncfs`.
    pub fn set_error(&self, error: Error) {
        // SAFETY: The address space is live.
        unsafe { bindings::mapping_set_error(self.as_raw(), error.to_errno()) }
    }
}

/// Moves this CPU's new folios to the LRU lists. Until then they wait in a per-CPU batch, whose
/// reference makes them look as if they were in use.
pub(crate) fn drain_new_folios() {
    // SAFETY: The batch is empty. Releasing one is the way to `lru_add_drain` that modules have.
    unsafe { bindings::__folio_batch_release(&mut pin_init::zeroed()) }
}

/// Folios of one address space, looked up a batch at a time and not locked.
///
/// # Invariants
///
/// It owns a reference to each folio of `batch` whose place is in `left`, all found in `mapping`.
pub struct Folios<'a, T: FileSystem> {
    mapping: &'a AddressSpace<T>,
    /// What has not been searched yet.
    pages: Range<u64>,
    tag: bindings::xa_mark_t,
    batch: MaybeUninit<bindings::folio_batch>,
    left: Range<usize>,
}

impl<'a, T: FileSystem> Folios<'a, T> {
    #[inline]
    fn take_from_batch(&mut self) -> Option<Folio<'a, T>> {
        let place = self.left.next()?;
        // SAFETY: By the invariants this reference was ours, and now it is no longer counted.
        Some(unsafe { Folio::adopt((*self.batch.as_ptr()).folios[place], self.mapping) })
    }

    /// Searches no further.
    #[inline]
    pub fn skip_rest(&mut self) {
        self.pages.start = self.pages.end;
    }

    /// Whether nothing is left to search or to yield.
    #[inline]
    pub fn is_exhausted(&self) -> bool {
        self.left.is_empty() && self.pages.is_empty()
    }

    fn fill_batch(&mut self) {
        let (mapping, batch) = (self.mapping.as_raw(), self.batch.as_mut_ptr());
        let (mut next, last) = (self.pages.start as usize, self.pages.end as usize - 1);
        // SAFETY: The address space is live, and the lookup reads only the count of the batch.
        // INVARIANT: It takes a reference to each folio that it adds.
        let count = unsafe {
            (*batch).nr = 0;
            bindings::filemap_get_folios_tag(mapping, &mut next, last, self.tag, batch)
        };
        (self.pages.start, self.left) = (next as u64, 0..count as usize);
    }
}

impl<'a, T: FileSystem> Iterator for Folios<'a, T> {
    type Item = Folio<'a, T>;

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        if self.left.is_empty() && !self.pages.is_empty() {
            self.fill_batch();
        }
        self.take_from_batch()
    }
}

impl<T: FileSystem> Drop for Folios<'_, T> {
    #[inline]
    fn drop(&mut self) {
        while self.take_from_batch().is_some() {}
    }
}
