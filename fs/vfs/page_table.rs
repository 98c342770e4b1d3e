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
use core::{
    marker::PhantomData, mem::MaybeUninit, num::NonZeroU8, ops::Deref, sync::atomic::AtomicU64,
};
use kernel::{error::to_result, prelude::*, types::NotThreadSafe};

/// How many pages [`Stores`] can look at.
pub const WATCHED_PAGES: usize = u16::BITS as usize;

/// The folios, among some that were [kept open](Vma::keep_open), whose entries have shown a store.
///
/// # Invariants
///
/// It owns a reference to each of `folios` that has a bit in `held`, all found in `mapping`.
pub struct Stores<'a, T: FileSystem> {
    mapping: &'a AddressSpace<T>,
    folios: [MaybeUninit<*mut bindings::folio>; WATCHED_PAGES],
    held: u16,
}

impl<'a, T: FileSystem> Stores<'a, T> {
    /// None yet.
    #[inline(always)]
    pub fn new(mapping: &'a AddressSpace<T>) -> Self {
        Self {
            mapping,
            folios: [MaybeUninit::uninit(); WATCHED_PAGES],
            held: 0,
        }
    }

    /// Looks at those of `indices` that have a bit in `which`, and whose folios have a reservation with `note`.
    /// The current process's mapping would have the start of the file at `base`, and needs no lock.
    ///
    /// It takes those that have had a store, and returns a bit for each that has had none. A page is neither
    /// if its entry is gone or has changed, or if there are other ways to its folio.
    ///
    /// A processor dirties an entry before its store can be seen. Whoever writes without the entry either
    /// has the folio pinned or has dirtied it. Nobody may clean any of the folios meanwhile.
    #[inline(always)]
    pub fn look(
        &mut self,
        indices: &[AtomicU64; WATCHED_PAGES],
        which: u16,
        base: usize,
        note: NonZeroU8,
    ) -> u16 {
        let (mapping, indices, folios) = (
            self.mapping.as_raw(),
            indices.as_ptr().cast(),
            self.folios.as_mut_ptr().cast(),
        );
        // SAFETY: The shim loads each index in one access, and accepts any address.
        // INVARIANT: It fills the places that the high half of its result names, which were empty.
        let found = unsafe {
            bindings::look_at_entries(
                mapping,
                base,
                indices,
                which & !self.held,
                note.get(),
                folios,
            )
        };
        self.held |= (found >> u16::BITS) as u16;
        found as u16
    }

    /// A bit for each that it has.
    #[inline]
    pub fn held(&self) -> u16 {
        self.held
    }

    /// Gives up the one that has the lowest bit.
    #[inline]
    pub fn take(&mut self) -> Option<Folio<'a, T>> {
        let raw = self.folios.get(self.held.trailing_zeros() as usize)?;
        self.held &= self.held - 1;
        // SAFETY: By the invariants this reference was ours, and now it is no longer counted.
        Some(unsafe { Folio::adopt(raw.assume_init(), self.mapping) })
    }

    /// Gives up all of them.
    #[inline]
    pub fn release_all(&mut self) {
        while self.take().is_some() {}
    }
}

impl<T: FileSystem> Drop for Stores<'_, T> {
    #[inline]
    fn drop(&mut self) {
        self.release_all();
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

/// Whether a store by the current process to `address` would probably take no fault.
#[inline]
pub fn seems_writable(address: usize) -> bool {
    // SAFETY: The shim accepts any address.
    unsafe { bindings::has_writable_entry(address) }
}

/// Takes the page fault that a store by the current process to `address` would take, and changes no byte.
/// It fails with `EFAULT` where the store would raise a signal.
#[inline]
pub fn fault_as_store(address: UserPtr) -> Result {
    // SAFETY: The shim checks the address, as any access to user memory does.
    to_result(unsafe { bindings::fault_as_store(address.as_mut_ptr()) })
}

/// Keeps the current task the only one that can store through the entries of its address space.
///
/// # Invariants
///
/// It owns the write lock of that address space.
pub struct Seclusion(NotThreadSafe);

impl Seclusion {
    /// Fails if the process has other threads, or if a debugger or a device is using its memory.
    #[inline]
    pub fn try_enter() -> Option<Self> {
        // SAFETY: The shim has no precondition. INVARIANT: It has taken the lock if it returns true.
        unsafe { bindings::try_seclude_mm() }.then(|| Self(PhantomData))
    }
}

impl Drop for Seclusion {
    #[inline]
    fn drop(&mut self) {
        // SAFETY: By the invariants. The task keeps its address space until it returns to user space.
        unsafe { bindings::share_mm() }
    }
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

    /// Lets the process store to a clean `folio` with no fault, if it can [tell](Stores::look) later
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
