// SPDX-License-Identifier: GPL-2.0

//! Pages of persistent memory that have lost their content.
//!
//! The record of such a page is its `PG_hwpoison` flag. That costs no allocation and outlasts a
//! mount, and the device's driver clears it if the page is ever repaired.

use crate::{bindings, rwsem::RwSem, task};
use core::{
    mem::offset_of,
    ops::Range,
    ptr,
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
            if unsafe { first_marked(start..frames.end.min(start + BATCH)) }.is_some() {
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

/// The first poisoned one of `frames`.
///
/// # Safety
///
/// `frames` must have page structures.
pub(crate) unsafe fn first_marked(mut frames: Range<usize>) -> Option<usize> {
    // SAFETY: By the caller's promise.
    frames.find(|&pfn| unsafe { bindings::is_pfn_poisoned(pfn) })
}

/// Empties the page tables of every mapped file of a volume, but for private copies. Nothing leads
/// from a page to its file, and faults bring back all that is sound.
///
/// # Safety
///
/// The caller must hold an active reference to `volume`, and none of its locks.
pub(crate) unsafe fn unmap_all(volume: *mut bindings::super_block) {
    let mut held: *mut bindings::inode = ptr::null_mut();
    loop {
        // SAFETY: By the caller's promise. `held` is null or a reference of ours.
        let next = unsafe { next_mapped(volume, held) };
        // SAFETY: The reference is ours, and null is allowed.
        unsafe { bindings::iput(held) };
        if next.is_null() {
            return;
        }
        held = next;
        // SAFETY: The inode is held, and the semaphore lives as long as it does.
        let faults = unsafe { RwSem::from_raw(&raw mut (*held).i_data.invalidate_lock) };
        // A fault that has not seen the mark ends first.
        let _quiet = faults.write();
        // SAFETY: The inode is held. A count of zero means all of the file.
        unsafe { bindings::unmap_mapping_pages(&raw mut (*held).i_data, 0, 0, false) };
    }
}

/// Takes a reference to the first inode after `held` that is mapped, or that is a good place to
/// drop the list's lock. Null stands for both ends of the list.
///
/// # Safety
///
/// `volume` must be active, and `held` null or an inode of it that the caller holds.
unsafe fn next_mapped(
    volume: *mut bindings::super_block,
    held: *mut bindings::inode,
) -> *mut bindings::inode {
    const PATIENCE: usize = 4096;

    // SAFETY: A held inode stays on the list, and under the list's lock no inode on it is freed.
    unsafe {
        let (lock, head) = (
            &raw mut (*volume).s_inode_list_lock,
            &raw mut (*volume).s_inodes,
        );
        let mut link = match held.is_null() {
            true => head,
            false => &raw mut (*held).i_sb_list,
        };
        let (mut found, mut passed) = (ptr::null_mut::<bindings::inode>(), 0);
        bindings::spin_lock(lock);
        while found.is_null() && (*link).next != head {
            link = (*link).next;
            let inode: *mut bindings::inode =
                link.byte_sub(offset_of!(bindings::inode, i_sb_list)).cast();
            passed += 1;
            if bindings::is_mapped_file(inode)
                || (passed > PATIENCE && bindings::is_settled_inode(inode))
            {
                found = bindings::igrab(inode);
            }
        }
        bindings::spin_unlock(lock);
        found
    }
}
