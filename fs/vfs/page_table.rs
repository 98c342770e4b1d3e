// SPDX-License-Identifier: GPL-2.0

//! Looks at and changes the page table entries of cached folios, in one mapping.
//!
//! The kernel's own functions find every mapping of a folio and flush the TLB for each entry. These spare
//! the current process both, for its own mapping.

use crate::{
    address_space::AddressSpace,
    bindings,
    file::File,
    folio::{Folio, LockedFolio},
    vma::Vma,
    FileSystem,
};
use core::{marker::PhantomData, num::NonZeroU8, ops::Deref, sync::atomic::AtomicU64};
use kernel::{error::to_result, prelude::*, types::NotThreadSafe};

/// What is known of some pages since their entries were [kept open](Vma::keep_open), with a bit for each.
/// A page is in neither set if its entry is gone or has changed, or if there are other ways to its folio.
#[derive(Clone, Copy, Default)]
pub struct Stores {
    /// Those that have had no store.
    pub idle: u16,
    /// Those that have had at least one.
    pub stored: u16,
}

impl<T: FileSystem> AddressSpace<T> {
    /// Looks at those of `indices` that have a bit in `which`, and whose folios have a reservation with `note`.
    /// The current process's mapping would have the start of the file at `base`, and needs no lock.
    ///
    /// A processor dirties an entry before its store can be seen. Whoever writes without the entry either
    /// has the folio pinned or has dirtied it. Nobody may clean any of the folios meanwhile.
    #[inline]
    pub fn stores_to(
        &self,
        indices: &[AtomicU64],
        which: u16,
        base: usize,
        note: NonZeroU8,
    ) -> Stores {
        let which = which & !u16::MAX.checked_shl(indices.len() as u32).unwrap_or(0);
        let indices = indices.as_ptr().cast();
        // SAFETY: The shim loads only the indices that have a bit, each in one access. It accepts any address.
        let found =
            unsafe { bindings::look_at_entries(self.as_raw(), base, indices, which, note.get()) };
        Stores {
            idle: found as u16,
            stored: (found >> u16::BITS) as u16,
        }
    }
}

impl<T: FileSystem> LockedFolio<'_, T> {
    /// As [`clean`](Self::clean), and quicker if the folio's only entry has been [protected](Vma::protect)
    /// in a mapping of the current process that would have the start of the file at `base`.
    #[inline]
    pub fn clean_protected(&self, base: usize) {
        // SAFETY: The folio is locked, and the shim accepts any address.
        if !unsafe { bindings::folio_clean_if_protected(self.as_raw(), base) } {
            self.clean();
        }
    }
}

/// Takes the page fault that a store by the current process to `address` would take, and changes no byte.
/// It fails with `EFAULT` where the store would raise a signal.
#[inline]
pub fn fault_as_store(address: UserPtr) -> Result {
    // SAFETY: The shim checks the address, as any access to user memory does.
    to_result(unsafe { bindings::fault_as_store(address.as_mut_ptr()) })
}

/// A mapping of the current process, locked as by a page fault.
///
/// # Invariants
///
/// It owns a read lock of the mapping.
pub struct OwnVma<'a, T: FileSystem>(&'a Vma<T>, NotThreadSafe);

impl<T: FileSystem> File<T> {
    /// The current process's mapping at `address`, if that is of this description. This never waits.
    #[inline]
    pub fn own_vma(&self, address: usize) -> Option<OwnVma<'_, T>> {
        let task = current!();
        let guard = task.mm()?.lock_vma_under_rcu(address)?;
        let raw = guard.as_ptr();
        // SAFETY: The mapping is locked.
        if unsafe { (*raw).vm_file } != self.as_raw() {
            return None;
        }
        core::mem::forget(guard);
        // SAFETY: A mapping of our file came from `mmap_prepare`, and one that can be locked is linked.
        // INVARIANT: The lock has been taken over. The task keeps its address space until it returns to
        // user space or exits.
        Some(OwnVma(unsafe { Vma::from_raw(raw) }, PhantomData))
    }
}

impl<T: FileSystem> Deref for OwnVma<'_, T> {
    type Target = Vma<T>;

    fn deref(&self) -> &Vma<T> {
        self.0
    }
}

impl<T: FileSystem> Drop for OwnVma<'_, T> {
    #[inline]
    fn drop(&mut self) {
        // SAFETY: By the invariants, the lock is ours.
        unsafe { bindings::vma_end_read(self.0.as_raw()) }
    }
}

impl<T: FileSystem> Vma<T> {
    /// Where it has `folio`, which must be a filled one of its file.
    #[inline]
    fn place_of(&self, folio: &Folio<'_, T>) -> Option<usize> {
        let fits = folio.belongs_to(self.file().inode().mapping()) && folio.is_uptodate();
        self.address_of(folio.index()).filter(|_| fits)
    }

    /// Whether other tasks use its address space, so that a flush of the TLB may interrupt them.
    pub fn has_other_users(&self) -> bool {
        // SAFETY: The mapping and its address space are live.
        unsafe { bindings::vma_has_other_users(self.as_raw()) }
    }

    /// Dirties `folio` and maps it writable, unless its place is taken or somebody relies on a fault
    /// there. It may then be mapped read-only.
    ///
    /// The caller has unmapped the page of persistent memory that it replaces, and keeps it from
    /// being mapped again.
    pub fn map_writable(&self, folio: &LockedFolio<'_, T>) -> Result {
        let address = self.place_of(folio).ok_or(EIO)?;
        folio.mark_dirty();
        let open = || {
            // SAFETY: The mapping is locked, and the folio is the locked and dirty one that belongs there.
            unsafe { bindings::vma_open_dirty(self.as_raw(), address, folio.as_raw()) }
        };
        if !open() {
            // SAFETY: The new reference is handed over. A folio starts with its first page, and a chunk
            // gets no huge entry while it has one.
            unsafe {
                bindings::folio_get(folio.as_raw());
                self.insert(address, &mut [folio.as_raw().cast()])?;
            }
            open();
        }
        Ok(())
    }

    /// Lets the process store to a clean `folio` with no fault, if it can [tell](AddressSpace::stores_to) later
    /// whether that has happened. Returns whether it may.
    ///
    /// The folio must stay tagged as dirty until it has been unmapped or write-protected.
    pub fn keep_open(&self, folio: &LockedFolio<'_, T>) -> bool {
        // SAFETY: The mapping is locked, and the folio is the locked one that belongs there.
        self.place_of(folio).is_some_and(|address| unsafe {
            bindings::vma_keep_open(self.as_raw(), address, folio.as_raw())
        })
    }

    /// As [`keep_open`](Self::keep_open), for a store that is about to happen. It tags `folio` itself, and
    /// the entry counts as stored to.
    pub fn open_for_store(&self, folio: &LockedFolio<'_, T>) -> bool {
        // SAFETY: As in `keep_open`.
        self.place_of(folio).is_some_and(|address| unsafe {
            bindings::vma_open_for_store(self.as_raw(), address, folio.as_raw())
        })
    }

    /// Write-protects the entries of those of `folios` that are dirty, with one flush of the TLB. Cleaning
    /// them afterwards then takes none, unless they are mapped elsewhere or have been stored to again.
    ///
    /// Nobody may clean any of them meanwhile.
    pub fn protect<'a>(&self, folios: impl Iterator<Item = Folio<'a, T>>) {
        // SAFETY: The mapping is locked, and each folio is live. The flush follows in any case.
        unsafe {
            if bindings::vma_start_protecting(self.as_raw()) {
                for folio in folios.filter(Folio::is_dirty) {
                    if let Some(address) = self.place_of(&folio) {
                        bindings::vma_protect_entry(self.as_raw(), address, folio.as_raw());
                    }
                }
            }
            bindings::vma_finish_protecting(self.as_raw());
        }
    }
}
