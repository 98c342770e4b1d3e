// SPDX-License-Identifier: GPL-2.0

//! One mapping of a file: `struct vm_area_struct`.

use crate::{bindings, file::File, FileSystem, Pmem};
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
/// `mmap_prepare`. So it is `VM_MIXEDMAP`, its file is a
/// [`File<T>`], and its `vm_page_prot` does not allow writing.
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

    /// Maps `pages` of the file, read-only, to consecutive pages of `pmem` from `offset` on. Pages
    /// that are mapped already, that lie outside this mapping, or whose page table goes away
    /// meanwhile, are passed over.
    ///
    /// The caller holds a lock against whatever frees those blocks or caches those pages.
    pub fn map_pmem(&self, pages: Range<u64>, pmem: &Pmem, offset: u64) -> Result {
        let covered = self.pages();
        let end = pages.end.min(covered.end);
        let mut next = pages.start.max(covered.start);
        let mut limit = BATCH;
        while next < end {
            let mut batch = [ptr::null_mut(); BATCH];
            let mut count = 0;
            for (slot, page) in batch.iter_mut().take(limit).zip(next..end) {
                let distance = (page - pages.start).saturating_mul(PAGE_SIZE as u64);
                *slot = pmem.page(offset.saturating_add(distance))?;
                count += 1;
            }
            let address = self.0.start() + (next - covered.start) as usize * PAGE_SIZE;
            // SAFETY: The first `count` entries came from `pmem`, which is still borrowed.
            let done = unsafe { self.insert(address, batch.split_at_mut(count).0)? };
            next += done as u64;
            // The kernel stops a batch at the first page that is already mapped. Such pages usually
            // come in runs, so start again with a small batch.
            limit = if done < count {
                1
            } else {
                BATCH.min(limit * 2)
            };
        }
        Ok(())
    }

    /// Maps `pages` from `address` on. Returns how many it has mapped or skipped, which is at least
    /// one.
    ///
    /// # Safety
    ///
    /// `pages` must belong to a live [`Pmem`].
    unsafe fn insert(&self, address: usize, pages: &mut [*mut bindings::page]) -> Result<usize> {
        let mut left = pages.len();
        // SAFETY: The pages are valid, and hold the reference that insertion insists on. By the
        // invariants the mapping takes pages, cannot write to them, and is found by unmapping.
        let status = unsafe {
            pages.iter().for_each(|&page| bindings::get_dax_page(page));
            let status =
                bindings::vm_insert_pages(self.0.as_ptr(), address, pages.as_mut_ptr(), &mut left);
            pages.iter().for_each(|&page| bindings::put_page(page));
            status
        };
        match to_result(status) {
            Err(EBUSY) => Ok(pages.len() - left + 1),
            // The page table is gone, since `MADV_DONTNEED` frees page tables without excluding
            // faults. Skip these pages.
            Err(EFAULT) => Ok(pages.len()),
            result => result.map(|()| pages.len()),
        }
    }
}
