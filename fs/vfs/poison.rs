// SPDX-License-Identifier: GPL-2.0

//! Pages of persistent memory that have lost their content.
//!
//! The record of such a page is its `PG_hwpoison` flag. That costs no allocation and outlasts a
//! mount, and the device's driver clears it if the page is ever repaired.

use crate::{bindings, inode_list, rwsem::RwSem, task};
use core::{
    ops::Range,
    sync::atomic::{fence, AtomicBool, Ordering},
};

/// Whether one device has any poisoned page. Until it does, no access looks at the flags.
#[derive(Default)]
pub(crate) struct Poison(AtomicBool);

impl Poison {
    /// Notes that a page is poisoned. Whoever next takes a lock that the caller has held sees that.
    ///
    /// # Safety
    ///
    /// `pfn` must be a frame of the device, with a page structure.
    pub(crate) unsafe fn mark(&self, pfn: usize) {
        // SAFETY: By the caller's promise.
        unsafe { bindings::set_page_poisoned(bindings::pfn_to_page(pfn)) };
        self.0.store(true, Ordering::Relaxed);
        // A file that `unmap_all` finds unmapped must see the mark once it is mapped.
        fence(Ordering::SeqCst);
    }

    /// Takes over the marks that were made before this mount.
    ///
    /// # Safety
    ///
    /// `frames` must have page structures.
    pub(crate) unsafe fn survey(&self, frames: Range<usize>) {
        const BATCH: usize = 1 << 15;
        for start in frames.clone().step_by(BATCH) {
            // SAFETY: By the caller's promise.
            if (start..frames.end.min(start + BATCH)).any(|pfn| unsafe { is_marked(pfn) }) {
                return self.0.store(true, Ordering::Relaxed);
            }
            task::cond_resched();
        }
    }

    /// Whether any page of the device is poisoned.
    #[inline]
    pub(crate) fn is_known(&self) -> bool {
        self.0.load(Ordering::Relaxed)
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

/// Empties the page tables of every mapped file of a volume, but for private copies. Nothing leads
/// from a page to its file, and faults bring back all that is sound.
///
/// # Safety
///
/// The caller must hold an active reference to `volume`, and none of its locks.
pub(crate) unsafe fn unmap_all(volume: *mut bindings::super_block) {
    let unmap = |inode: *mut bindings::inode| {
        // SAFETY: The inode is held, and the semaphore lives as long as it does.
        let faults = unsafe { RwSem::from_raw(&raw mut (*inode).i_data.invalidate_lock) };
        // A fault that has not seen the mark ends first.
        let _no_faults = faults.write();
        // SAFETY: The inode is held. A count of zero means all of the file.
        unsafe { bindings::unmap_mapping_pages(&raw mut (*inode).i_data, 0, 0, false) };
    };
    // SAFETY: By the caller's promise. The filter reads one pointer.
    unsafe { inode_list::for_each(volume, bindings::is_mapped_file, unmap) }
}
