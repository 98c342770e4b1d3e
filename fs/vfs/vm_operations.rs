// SPDX-License-Identifier: GPL-2.0

//! Mapping a file and its page faults: `struct vm_operations_struct`.

use crate::{
    bindings,
    compat::EOPNOTSUPP,
    file::File,
    folio::{Folio, LockedFolio},
    vma::{self, Vma},
    FileSystem, CHUNK_PAGES,
};
use core::{
    marker::PhantomData,
    ops::{Deref, Range},
};
use kernel::{
    error::from_result,
    mm::virt::{flags, VmaRef},
    page::PAGE_SIZE,
    prelude::*,
    types::Opaque,
};

/// A locked and filled folio for the kernel to map. `None` makes the kernel retry the access,
/// either because the handler has installed a page-table entry itself, or because it lost a race.
pub type FaultResult<'a, T> = Result<Option<LockedFolio<'a, T>>>;

/// The operations on mappings. An error in a fault is `SIGBUS`, except for `ENOMEM`.
///
/// Faults on cached folios that only read are served without these, from the page cache.
pub trait VmOperations: 'static {
    /// The file system that the files belong to.
    type FileSystem: FileSystem;

    /// Allows or refuses a new mapping of `file`. `may_store` says whether stores through it can
    /// reach the file.
    fn mmap(file: &File<Self::FileSystem>, may_store: bool) -> Result;

    /// Builds page tables for a new mapping before `mmap` returns. Some mappings do not get this
    /// call, and fill by faults alone.
    fn mapped(vma: &Vma<Self::FileSystem>);

    /// A child is about to inherit the page-table entries of a shared mapping of `pages`, with their
    /// permission to write. The parent cannot fault on that mapping until the child has them. This
    /// is rare, since most mappings are inherited empty.
    fn forking(file: &File<Self::FileSystem>, pages: Range<u64>);

    /// Serves an access to a page that has no entry.
    ///
    /// A private mapping may be given persistent memory even for a store. The store then faults
    /// again, and the kernel copies the page.
    fn fault(fault: &Fault<Self::FileSystem>) -> FaultResult<'_, Self::FileSystem>;

    /// Serves a load from a chunk of 2 MiB that has no entry, and that the mapping
    /// [fits](Vma::fits_chunk). It returns false to leave that to [`fault`](Self::fault).
    fn huge_fault(fault: &HugeFault<Self::FileSystem>) -> Result<bool>;

    /// Prepares for a store to `folio` through a shared mapping, and returns it locked.
    fn page_mkwrite<'a>(
        fault: &'a Fault<Self::FileSystem>,
        folio: Folio<'a, Self::FileSystem>,
    ) -> FaultResult<'a, Self::FileSystem>;

    /// Serves a store to persistent memory through a shared mapping, by putting a folio in its
    /// place. The access is then retried: persistent memory never becomes writable.
    ///
    /// The kernel does not throttle the task after this one.
    fn pfn_mkwrite(fault: &Fault<Self::FileSystem>) -> Result;
}

/// A page fault: `struct vm_fault`.
///
/// # Invariants
///
/// This thread is handling it, and its mapping is a [`Vma<T>`].
#[repr(transparent)]
pub struct Fault<T: FileSystem>(Opaque<bindings::vm_fault>, PhantomData<T>);

impl<T: FileSystem> Fault<T> {
    /// # Safety
    ///
    /// `raw` must satisfy the type's invariants for `'a`.
    unsafe fn from_raw<'a>(raw: *mut bindings::vm_fault) -> &'a Self {
        // SAFETY: `Self` is transparent, and the caller vouches for the invariants.
        unsafe { &*raw.cast() }
    }

    /// The mapping that was accessed.
    pub fn vma(&self) -> &Vma<T> {
        // SAFETY: By the invariants.
        unsafe { Vma::from_raw((*self.0.get()).__bindgen_anon_1.vma) }
    }

    /// The page of the file that was accessed.
    pub fn index(&self) -> u64 {
        // SAFETY: By the invariants, the fault is live.
        unsafe { (*self.0.get()).__bindgen_anon_1.pgoff as u64 }
    }

    /// Whether the access is a store that will reach the file.
    pub fn is_shared_write(&self) -> bool {
        self.has_flag(bindings::fault_flag_FAULT_FLAG_WRITE) && self.vma().is_shared()
    }

    /// Makes sure that mapping `folio` shows the right page, and no stale memory.
    fn check(&self, folio: &LockedFolio<'_, T>) -> Result {
        let fits = folio.belongs_to(self.vma().file().inode().mapping())
            && folio.index() == self.index()
            && folio.is_uptodate();
        if !fits {
            return Err(EIO);
        }
        Ok(())
    }

    /// Whether an instruction of the process has made the access, rather than the kernel for it.
    pub fn is_by_user(&self) -> bool {
        self.has_flag(bindings::fault_flag_FAULT_FLAG_USER)
    }

    fn has_flag(&self, flag: bindings::fault_flag) -> bool {
        // SAFETY: By the invariants, the fault is live.
        unsafe { (*self.0.get()).flags & flag != 0 }
    }

    /// Turns a handler's result into the kernel's. `hand_over` passes on a folio's lock.
    fn conclude<'a>(
        &self,
        resolution: FaultResult<'a, T>,
        hand_over: impl FnOnce(LockedFolio<'a, T>),
    ) -> bindings::vm_fault_t {
        let outcome = resolution.and_then(|folio| match folio {
            Some(folio) => {
                self.check(&folio)?;
                hand_over(folio);
                Ok(bindings::vm_fault_reason_VM_FAULT_LOCKED)
            }
            None => Ok(bindings::vm_fault_reason_VM_FAULT_NOPAGE),
        });
        // SAFETY: This only translates a number.
        outcome.unwrap_or_else(|error| unsafe { bindings::vmf_error(error.to_errno()) })
    }
}

/// A [`Fault`] that one huge entry may serve.
///
/// # Invariants
///
/// It is a load, its `pmd` is set, and its mapping fits the chunk.
#[repr(transparent)]
pub struct HugeFault<T: FileSystem>(Fault<T>);

impl<T: FileSystem> Deref for HugeFault<T> {
    type Target = Fault<T>;

    fn deref(&self) -> &Fault<T> {
        &self.0
    }
}

impl<T: FileSystem> HugeFault<T> {
    /// The pages of the chunk.
    pub fn pages(&self) -> Range<u64> {
        let first = self.index() & !(CHUNK_PAGES as u64 - 1);
        first..first + CHUNK_PAGES as u64
    }

    /// Maps them, read-only, to persistent memory from `offset` on. Returns false if that is not aligned,
    /// or if any of it is mapped by small entries.
    ///
    /// The caller holds a lock against whatever frees those blocks, caches those pages, or gives them
    /// small entries.
    pub fn map_pmem(&self, offset: u64) -> bool {
        let mapping = self.vma().file().inode().mapping();
        let ((lent, memory), owner) = (mapping.pmem().lent(), mapping.owner(self.pages().start));
        let folio = lent.get_huge_folio(memory, offset as usize / PAGE_SIZE, owner);
        // SAFETY: By the invariants, and the reference is handed over.
        folio.is_some_and(|folio| unsafe {
            bindings::vmf_insert_huge_folio(self.0 .0.get(), folio)
                == bindings::vm_fault_reason_VM_FAULT_NOPAGE
        })
    }
}

/// The `mmap_prepare` callback of a file.
///
/// # Safety
///
/// The caller must lend `request`, whose file must belong to `O::FileSystem`.
pub(crate) unsafe extern "C" fn mmap_prepare<O: VmOperations>(
    request: *mut bindings::vm_area_desc,
) -> c_int {
    from_result(|| {
        // SAFETY: By the caller's promise.
        unsafe {
            // Refuse `MAP_SYNC`. Stores go to the page cache, where flushing the processor's cache
            // does not make them durable.
            if bindings::vma_desc_is_sync(request) {
                return Err(EOPNOTSUPP);
            }
            O::mmap(
                File::from_raw((*request).file),
                bindings::vma_desc_is_shared(request),
            )?;
            bindings::vma_desc_set_hugepage(request);
            (*request).vm_ops = &Callbacks::<O>::TABLE;
        }
        Ok(0)
    })
}

/// The kernel calls these for a mapping that [`mmap_prepare`] set up, under the locks that
/// `struct vm_operations_struct` documents. That is the safety requirement of each.
struct Callbacks<O>(PhantomData<O>);

impl<O: VmOperations> Callbacks<O> {
    const TABLE: bindings::vm_operations_struct = bindings::vm_operations_struct {
        open: Some(Self::open),
        mapped: Some(Self::mapped),
        fault: Some(Self::fault),
        huge_fault: Some(Self::huge_fault),
        // Without this, every fault gives up the lock of its mapping and retries under `mmap_lock`.
        map_pages: Some(bindings::filemap_map_pages),
        page_mkwrite: Some(Self::page_mkwrite),
        pfn_mkwrite: Some(Self::pfn_mkwrite),
        ..pin_init::zeroed()
    };

    /// # Safety
    ///
    /// See [`Callbacks`].
    unsafe extern "C" fn open(raw: *mut bindings::vm_area_struct) {
        // SAFETY: The caller lends the new mapping. It is a copy of one of ours, which holds the file.
        let (vma, file) = unsafe { (VmaRef::from_raw(raw), File::from_raw((*raw).vm_file)) };
        // SAFETY: The mapping is live.
        let inherits =
            unsafe { bindings::vma_is_being_forked(raw) && bindings::vma_is_copied_on_fork(raw) };
        if vma.flags() & flags::SHARED != 0 && inherits {
            O::forking(file, vma::pages_of(vma));
        }
    }

    /// # Safety
    ///
    /// See [`Callbacks`].
    unsafe extern "C" fn mapped(
        start: usize,
        end: usize,
        first_page: usize,
        file: *const bindings::file,
        _private: *mut *mut c_void,
    ) -> c_int {
        // A stacking file system calls this before the mapping is linked to the file, so a
        // truncation would miss any entries made now. A lookup of the address would also find an
        // older mapping, or none.
        // SAFETY: The file belongs to the file system.
        if unsafe { File::<O::FileSystem>::from_raw(file) }.is_backing() {
            return 0;
        }
        let task = current!();
        let Some(mm) = task.mm() else { return 0 };
        // SAFETY: The caller holds `mmap_lock` of the current process.
        let raw = unsafe { bindings::find_vma(mm.as_raw(), start) };
        if raw.is_null() {
            return 0;
        }
        // SAFETY: The lock keeps the mapping that was found.
        let is_new_mapping = unsafe {
            let found = VmaRef::from_raw(raw);
            (found.start(), found.end()) == (start, end)
                && bindings::vma_start_pgoff(raw) == first_page
                && (*raw).vm_file.cast_const() == file
                // Coda stacks on ordinary files, so the test above misses it. In that case the
                // lookup can find the detached mapping that is being replaced.
                && bindings::vma_is_attached(raw)
        };
        if is_new_mapping {
            // SAFETY: It is a locked mapping of our file, and is linked since it is attached.
            O::mapped(unsafe { Vma::from_raw(raw) });
        }
        0
    }

    /// # Safety
    ///
    /// See [`Callbacks`].
    unsafe extern "C" fn fault(raw: *mut bindings::vm_fault) -> bindings::vm_fault_t {
        // SAFETY: By the caller's promise.
        let fault = unsafe { Fault::from_raw(raw) };
        fault.conclude(O::fault(fault), |folio| {
            // SAFETY: The fault is ours to answer. A folio starts with its first page.
            unsafe { (*raw).page = folio.into_raw().cast() };
        })
    }

    /// # Safety
    ///
    /// See [`Callbacks`].
    unsafe extern "C" fn huge_fault(
        raw: *mut bindings::vm_fault,
        order: c_uint,
    ) -> bindings::vm_fault_t {
        // SAFETY: By the caller's promise. The invariants of the wrapper are checked before it is handed on.
        let fault = unsafe { &*raw.cast::<HugeFault<O::FileSystem>>() };
        // For a store, the kernel removes any huge entry and goes on to `fault`.
        let is_load = !fault.has_flag(
            bindings::fault_flag_FAULT_FLAG_WRITE | bindings::fault_flag_FAULT_FLAG_UNSHARE,
        );
        let fits =
            order == bindings::PMD_ORDER && is_load && fault.vma().fits_chunk(fault.pages().start);
        // `fault` meets any error again, and reports it.
        if fits && O::huge_fault(fault) == Ok(true) {
            bindings::vm_fault_reason_VM_FAULT_NOPAGE
        } else {
            bindings::vm_fault_reason_VM_FAULT_FALLBACK
        }
    }

    /// # Safety
    ///
    /// See [`Callbacks`].
    unsafe extern "C" fn page_mkwrite(raw: *mut bindings::vm_fault) -> bindings::vm_fault_t {
        // SAFETY: By the caller's promise.
        let fault = unsafe { Fault::<O::FileSystem>::from_raw(raw) };
        // SAFETY: The kernel holds a reference to the page that is written.
        let written = unsafe { bindings::page_folio((*raw).page) };
        // SAFETY: Persistent memory goes to `pfn_mkwrite`, so this came from the file's cache.
        let folio = unsafe { Folio::acquire(written, fault.vma().file().inode().mapping()) };
        // The kernel continues with its own folio and unlocks that one. So if the handler has
        // locked a different folio, the fault must be retried.
        let resolution = O::page_mkwrite(fault, folio)
            .map(|locked| locked.filter(|locked| locked.as_raw() == written));
        fault.conclude(resolution, |locked| {
            // SAFETY: The kernel takes the lock, and has a reference of its own.
            unsafe { bindings::folio_put(locked.into_raw()) };
        })
    }

    /// # Safety
    ///
    /// See [`Callbacks`].
    unsafe extern "C" fn pfn_mkwrite(raw: *mut bindings::vm_fault) -> bindings::vm_fault_t {
        // SAFETY: By the caller's promise.
        let fault = unsafe { Fault::from_raw(raw) };
        fault.conclude(O::pfn_mkwrite(fault).map(|()| None), drop)
    }
}
