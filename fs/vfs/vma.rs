// SPDX-License-Identifier: GPL-2.0

//! One mapping of a file: `struct vm_area_struct`.

use crate::{address_space::drain_new_folios, bindings, file::File, FileSystem, CHUNK_PAGES};
use core::{marker::PhantomData, ops::Range, ptr};
use kernel::{
    error::to_result,
    mm::virt::{flags, VmaRef},
    page::PAGE_SIZE,
    prelude::*,
};

/// How many pages go to the kernel in one call.
const BATCH: usize = 32;

/// The pages of its file that a mapping covers.
pub(crate) fn pages_of(vma: &VmaRef) -> Range<u64> {
    // SAFETY: A `VmaRef` is live and does not change.
    let first = unsafe { bindings::vma_start_pgoff(vma.as_ptr()) } as u64;
    first..first + ((vma.end() - vma.start()) / PAGE_SIZE) as u64
}

/// A mapping of a file of `T`, into which pages may be inserted.
///
/// # Invariants
///
/// It is locked against changes, is linked into the address space of its file, and came from
/// `mmap_prepare`. So its file is a [`File<T>`], and its `vm_page_prot` does not allow writing.
#[repr(transparent)]
pub struct Vma<T: FileSystem>(VmaRef, PhantomData<T>);

impl<T: FileSystem> Vma<T> {
    /// # Safety
    ///
    /// `raw` must satisfy the type's invariants for `'a`.
    pub(crate) unsafe fn from_raw<'a>(raw: *const bindings::vm_area_struct) -> &'a Self {
        // SAFETY: `Self` is transparent, and the caller vouches for the invariants.
        unsafe { &*raw.cast() }
    }

    /// The description that is mapped.
    pub fn file(&self) -> &File<T> {
        // SAFETY: By the invariants; the mapping holds its file.
        unsafe { File::from_raw((*self.0.as_ptr()).vm_file) }
    }

    /// The pages of the file that it covers.
    pub fn pages(&self) -> Range<u64> {
        pages_of(&self.0)
    }

    /// Whether stores through it can reach the file, now or after `mprotect`.
    pub fn is_shared(&self) -> bool {
        self.0.flags() & flags::SHARED != 0
    }

    pub(crate) fn as_raw(&self) -> *mut bindings::vm_area_struct {
        self.0.as_ptr()
    }

    /// Whether userfaultfd watches it. Only the kernel can then make its entries, from folios.
    #[inline]
    pub fn is_watched(&self) -> bool {
        // SAFETY: By the invariants, the mapping is live.
        unsafe { bindings::userfaultfd_armed(self.as_raw()) }
    }

    /// Where it has the page at `index`, if it covers that.
    #[inline]
    pub fn address_of(&self, index: u64) -> Option<usize> {
        let pages = self.pages();
        (pages.contains(&index))
            .then(|| self.0.start() + (index - pages.start) as usize * PAGE_SIZE)
    }

    /// The page at `address`, if the process may store to the file there.
    #[inline]
    pub fn writable_page_at(&self, address: usize) -> Option<u64> {
        let may_store = self.is_shared() && self.0.flags() & flags::WRITE != 0;
        (may_store && (self.0.start()..self.0.end()).contains(&address))
            .then(|| self.pages().start + ((address - self.0.start()) / PAGE_SIZE) as u64)
    }

    /// Where it would have the start of its file, modulo the size of an address.
    #[inline]
    pub fn base(&self) -> usize {
        (self.0.start()).wrapping_sub(self.pages().start as usize * PAGE_SIZE)
    }

    /// Whether one huge entry could map the chunk of the file that starts at `first`.
    pub fn fits_chunk(&self, first: u64) -> bool {
        let is_aligned = |address| address % (CHUNK_PAGES * PAGE_SIZE) == 0;
        self.address_of(first).is_some_and(is_aligned)
            && self.pages().contains(&(first + CHUNK_PAGES as u64 - 1))
    }

    /// How many pages of memory its process can have before the OOM killer runs.
    pub fn memory_limit(&self) -> u64 {
        // SAFETY: By the invariants, the mapping and its address space are live.
        unsafe { bindings::vma_memory_limit(self.as_raw()) as u64 }
    }

    /// About how many pages of files its process has mapped. The OOM killer counts each as memory.
    pub fn resident_file_pages(&self) -> u64 {
        // SAFETY: As above.
        unsafe { bindings::vma_resident_file_pages(self.as_raw()) as u64 }
    }

    /// Serves a load from the chunk at `first` in advance, as a fault would. Returns whether all of the
    /// chunk is mapped then. The caller holds no lock that a fault takes.
    pub fn populate_chunk(&self, first: u64) -> bool {
        let (raw, mut are_empty) = (self.as_raw(), true);
        let address = self.address_of(first).filter(|_| self.fits_chunk(first));
        // SAFETY: By the invariants the mapping is locked, and a fault without flags leaves it so. The
        // entries are those of one table.
        address.is_some_and(|address| unsafe {
            bindings::handle_mm_fault(raw, address, 0, ptr::null_mut());
            bindings::vma_count_entries(raw, address, CHUNK_PAGES, &mut are_empty) == CHUNK_PAGES
                && !are_empty
        })
    }

    /// Maps `pages` of the file, read-only, to consecutive pages of persistent memory from `offset` on.
    /// Pages that have an entry already, or that lie outside this mapping, are passed over.
    ///
    /// A page cannot be mapped alone while a huge entry or a pin refers to its chunk. If the caller
    /// `insists`, the huge entries are removed. Pages that remain in that way are passed over too, and
    /// the result is then false.
    ///
    /// The caller holds a lock against whatever frees those blocks, caches those pages, or gives them a
    /// huge entry.
    pub fn map_pmem(&self, pages: Range<u64>, offset: u64, insists: bool) -> Result<bool> {
        let (mapping, covered) = (self.file().inode().mapping(), self.pages());
        let (lent, memory) = mapping.pmem().lent();
        let (mut next, end) = (pages.start.max(covered.start), pages.end.min(covered.end));
        let (mut batch, mut is_complete, mut has_unmapped) =
            ([ptr::null_mut(); BATCH], true, false);
        while let Some(address) = self.address_of(next).filter(|_| next < end) {
            let left_in_table = CHUNK_PAGES - address / PAGE_SIZE % CHUNK_PAGES;
            let (most, mut are_empty) =
                (left_in_table.min((end - next) as usize).min(BATCH), false);
            // SAFETY: By the invariants the mapping is locked, and the entries lie in one table.
            let mut count = unsafe {
                bindings::vma_count_entries(self.as_raw(), address, most, &mut are_empty)
            };
            if are_empty {
                let page = offset as usize / PAGE_SIZE + (next - pages.start) as usize;
                match lent.get_pages(memory, page, mapping.owner(next), &mut batch[..count]) {
                    // SAFETY: The references are ours, and the entries lie in the mapping.
                    Ok(held) => count = unsafe { self.insert(address, held)? },
                    Err(EBUSY) if insists && !core::mem::replace(&mut has_unmapped, true) => {
                        mapping.unmap(next..next + 1);
                        drain_new_folios();
                        count = 0;
                    }
                    Err(EBUSY) => is_complete = false,
                    Err(error) => return Err(error),
                }
            }
            next += count as u64;
        }
        Ok(is_complete)
    }

    /// Maps `pages` from `address` on, read-only. Returns how many it is done with.
    ///
    /// # Safety
    ///
    /// The caller must give up a reference to each. They must be the pages of the file that the mapping
    /// covers there, and no huge entry may be there or be made meanwhile.
    pub(crate) unsafe fn insert(
        &self,
        address: usize,
        pages: &mut [*mut bindings::page],
    ) -> Result<usize> {
        // SAFETY: By the caller's promise. By the invariants the mapping cannot write to the pages, and is
        // found by unmapping.
        let status = unsafe {
            bindings::vma_insert_pages(self.as_raw(), address, pages.as_mut_ptr(), pages.len())
        };
        match to_result(status) {
            // Another thread has made an entry, and the kernel does not say which.
            Err(EBUSY) => Ok(0),
            // The page table is gone, since `MADV_DONTNEED` frees page tables without excluding
            // faults. Skip these pages.
            Err(EFAULT) => Ok(pages.len()),
            result => result.map(|()| pages.len()),
        }
    }
}
