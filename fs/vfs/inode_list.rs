// SPDX-License-Identifier: GPL-2.0

//! The inodes that a volume has in memory: `s_inodes`.

use crate::{bindings, task, FileSystem, Inode, SuperBlock};
use core::{mem::offset_of, ptr};

type Filter = unsafe extern "C" fn(*mut bindings::inode) -> bool;

impl<T: FileSystem> SuperBlock<T> {
    /// Calls `visit` on each inode that is open for writing, with no lock held. The caller must
    /// hold no lock of the volume, because this may drop the last reference to an inode.
    pub fn for_each_written(&self, mut visit: impl FnMut(&Inode<T>)) {
        // SAFETY: An inode of this volume that has been opened is filled.
        let visit = |inode| visit(unsafe { Inode::from_raw(inode) });
        // SAFETY: By the invariants, the superblock is live. The filter reads one counter.
        unsafe { for_each(self.as_raw(), bindings::inode_is_open_for_write, visit) }
    }

    /// As [`Self::for_each_written`], and also for each inode that has folios to write back.
    pub fn for_each_written_or_dirty(&self, mut visit: impl FnMut(&Inode<T>)) {
        // SAFETY: An inode of this volume that has been opened, as any with a dirty folio has, is filled.
        let visit = |inode| visit(unsafe { Inode::from_raw(inode) });
        // SAFETY: By the invariants, the superblock is live. The filter reads a counter and two flags.
        unsafe { for_each(self.as_raw(), bindings::inode_is_written_or_dirty, visit) }
    }

    /// Calls `visit` on each file that is mapped by a process which is taking a long-term pin.
    pub fn for_each_being_pinned(&self, mut visit: impl FnMut(&Inode<T>)) {
        let mut found = [ptr::null(); 16];
        // SAFETY: The array has that much room. The pointers are only compared.
        let count = unsafe { bindings::find_pinning_mms(found.as_mut_ptr(), found.len()) };
        let visit = |inode: *mut bindings::inode| {
            // SAFETY: An inode of this volume that is mapped is filled.
            let inode = unsafe { Inode::<T>::from_raw(inode) };
            // SAFETY: The address space is live.
            let is_mapped_in = |&mm: &*const _| unsafe {
                bindings::mapping_has_vma(inode.mapping().as_raw(), 0, usize::MAX, false, mm)
            };
            if found.iter().take(count).any(is_mapped_in) {
                visit(inode);
            }
        };
        if count > 0 {
            // SAFETY: By the invariants, the superblock is live. The filter reads one pointer.
            unsafe { for_each(self.as_raw(), bindings::is_mapped_file, visit) }
        }
    }
}

/// Calls `visit` on each inode for which `wanted` is true, with a reference held and no lock.
///
/// # Safety
///
/// `volume` must stay mounted. `wanted` must be safe to call under a spinlock, on any inode that
/// has not been freed.
pub(crate) unsafe fn for_each(
    volume: *mut bindings::super_block,
    wanted: Filter,
    mut visit: impl FnMut(*mut bindings::inode),
) {
    let mut held: *mut bindings::inode = ptr::null_mut();
    loop {
        // SAFETY: By the caller's promise. `held` is null or a reference of ours.
        let (next, is_wanted) = unsafe { next_after(volume, held, wanted) };
        // SAFETY: The reference is ours, and null is allowed.
        unsafe { bindings::iput(held) };
        if next.is_null() {
            return;
        }
        held = next;
        if is_wanted {
            visit(held);
        }
        task::cond_resched();
    }
}

/// Takes a reference to the next inode after `held` at which the walk should pause. That is one
/// which is `wanted`, or one at which the list's lock should be dropped for a moment, and the
/// result says which. A null pointer stands for the start of the list in `held`, and for its end in
/// the result.
///
/// # Safety
///
/// As for [`for_each`], and `held` must be null or an inode of `volume` that the caller holds.
unsafe fn next_after(
    volume: *mut bindings::super_block,
    held: *mut bindings::inode,
    wanted: Filter,
) -> (*mut bindings::inode, bool) {
    const PATIENCE: usize = 4096;

    // SAFETY: A held inode stays on the list, and under the list's lock no inode on it is freed.
    unsafe {
        let (lock, head) = (
            &raw mut (*volume).s_inode_list_lock,
            &raw mut (*volume).s_inodes,
        );
        let mut link = if held.is_null() {
            head
        } else {
            &raw mut (*held).i_sb_list
        };
        let (mut found, mut is_wanted, mut passed) = (ptr::null_mut::<bindings::inode>(), false, 0);
        bindings::spin_lock(lock);
        while found.is_null() && (*link).next != head {
            link = (*link).next;
            let inode: *mut bindings::inode =
                link.byte_sub(offset_of!(bindings::inode, i_sb_list)).cast();
            passed += 1;
            is_wanted = wanted(inode);
            if is_wanted || (passed > PATIENCE && bindings::is_settled_inode(inode)) {
                found = bindings::igrab(inode);
            }
        }
        bindings::spin_unlock(lock);
        (found, is_wanted)
    }
}
