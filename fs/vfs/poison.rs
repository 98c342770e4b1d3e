// SPDX-License-Identifier: GPL-2.0

//! Pages of persistent memory that have lost their content.
//!
//! The record of such a page is its `PG_hwpoison` flag. That costs no allocation and outlasts a
//! mount, and the device's driver clears it if the page is ever repaired.

use crate::{bindings, inode_list, rwsem::RwSem, task};
use core::{
    ops::Range,
    sync::atomic::{fence, AtomicBool, AtomicU64, Ordering},
};

/// How many pages of a device are poisoned. As long as none is, accesses skip the test of each page's flag.
#[derive(Default)]
pub(crate) struct Poison {
    is_known: AtomicBool,
    pages: AtomicU64,
}

impl Poison {
    /// Marks a page as poisoned. The mark is visible to whoever takes a lock after the caller has
    /// released it.
    ///
    /// # Safety
    ///
    /// `pfn` must be a frame of the device, with a page structure.
    pub(crate) unsafe fn mark(&self, pfn: usize) {
        // SAFETY: By the caller's promise.
        let was_marked = unsafe { bindings::test_set_page_poisoned(bindings::pfn_to_page(pfn)) };
        self.pages
            .fetch_add(u64::from(!was_marked), Ordering::Relaxed);
        self.is_known.store(true, Ordering::Relaxed);
        // If `unmap_all` skips a file because it is not mapped, a later fault on that file must see
        // the mark.
        fence(Ordering::SeqCst);
    }

    /// Takes note of any pages among `frames` that were marked before this mount.
    ///
    /// # Safety
    ///
    /// `frames` must have page structures.
    pub(crate) unsafe fn survey(&self, frames: Range<usize>) {
        const BATCH: usize = 1 << 15;
        for start in frames.clone().step_by(BATCH) {
            let batch = start..frames.end.min(start + BATCH);
            // SAFETY: By the caller's promise.
            let marked = batch.filter(|&pfn| unsafe { is_marked(pfn) }).count();
            self.pages.fetch_add(marked as u64, Ordering::Relaxed);
            self.is_known.fetch_or(marked > 0, Ordering::Relaxed);
            task::cond_resched();
        }
    }

    /// Whether any page of the device is poisoned.
    #[inline]
    pub(crate) fn is_known(&self) -> bool {
        self.is_known.load(Ordering::Relaxed)
    }

    pub(crate) fn pages(&self) -> u64 {
        self.pages.load(Ordering::Relaxed)
    }
}

/// Whether a frame is poisoned.
///
/// # Safety
///
/// `pfn` must have a page structure.
pub(crate) unsafe fn is_marked(pfn: usize) -> bool {
    // SAFETY: By the caller's promise.
    unsafe { bindings::is_pfn_poisoned(pfn) }
}

/// Removes the page-table entries of every mapped file of a volume, except for private copies. All
/// files are unmapped because there is no way from a page to its file. Page faults then map the
/// pages that are not poisoned again.
///
/// # Safety
///
/// The caller must hold an active reference to `volume`, and none of its locks.
pub(crate) unsafe fn unmap_all(volume: *mut bindings::super_block) {
    let unmap = |inode: *mut bindings::inode| {
        // SAFETY: The inode is held, and the semaphore lives as long as it does.
        let faults = unsafe { RwSem::from_raw(&raw mut (*inode).i_data.invalidate_lock) };
        // Wait for the faults in progress, which may have missed the mark.
        let _no_faults = faults.write();
        // SAFETY: The inode is held. A count of zero means all of the file.
        unsafe { bindings::unmap_mapping_pages(&raw mut (*inode).i_data, 0, 0, false) };
    };
    // SAFETY: By the caller's promise. The filter reads one pointer.
    unsafe { inode_list::for_each(volume, bindings::is_mapped_file, unmap) }
}
