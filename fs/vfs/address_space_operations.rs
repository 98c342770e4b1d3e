// SPDX-License-Identifier: GPL-2.0

//! What the page cache asks of a file system: `struct address_space_operations`.

use crate::{
    address_space::{AddressSpace, Folios},
    bindings,
    folio::{Folio, LockedFolio},
    readahead::Readahead,
    table::AddressSpaceTable,
    FileSystem, Inode,
};
use core::{marker::PhantomData, ops::Range};
use kernel::{
    error::from_result,
    page::{PAGE_SHIFT, PAGE_SIZE},
    prelude::*,
};

/// The operations on the page cache of regular files.
pub trait AddressSpaceOperations: 'static {
    /// The file system that the files belong to.
    type FileSystem: FileSystem;

    /// Fills a folio for a user of the page cache, such as uprobes.
    fn read_folio(
        inode: &Inode<Self::FileSystem>,
        folio: &LockedFolio<'_, Self::FileSystem>,
    ) -> Result;

    /// Starts filling the folios that `folios` yields. The kernel drops those that are not taken.
    fn read_ahead(inode: &Inode<Self::FileSystem>, folios: &mut Readahead<'_, Self::FileSystem>);

    /// Writes back the folios that `writeback` yields.
    ///
    /// Direct I/O into a mapping dirties folios without a fault, so some may have no reservation.
    fn write_pages(
        inode: &Inode<Self::FileSystem>,
        writeback: &mut Writeback<'_, Self::FileSystem>,
    ) -> Result;

    /// Truncation or a memory failure is removing the reserved folio at `index`, under its lock.
    fn reservation_dropped(inode: &Inode<Self::FileSystem>, index: u64);

    /// A memory failure has hit a dirty folio, which is locked and about to leave the cache.
    fn dirty_folio_lost(inode: &Inode<Self::FileSystem>);

    /// A folio that has no reservation is about to be dirty. This must not sleep.
    fn dirtying_unreserved(inode: &Inode<Self::FileSystem>);
}

/// One round of writeback: an iterator over the folios that were dirty, not locked.
///
/// It follows the range and the budget of `struct writeback_control`. A background round starts
/// where the one before it stopped.
pub struct Writeback<'a, T: FileSystem> {
    mapping: &'a AddressSpace<T>,
    control: &'a mut bindings::writeback_control,
    folios: Folios<'a, T>,
}

impl<'a, T: FileSystem> Writeback<'a, T> {
    fn new(mapping: &'a AddressSpace<T>, control: &'a mut bindings::writeback_control) -> Self {
        let pages = Self::pages(mapping, control);
        let mut tag = bindings::PAGECACHE_TAG_DIRTY;
        if control.sync_mode == bindings::writeback_sync_modes_WB_SYNC_ALL
            || control.tagged_writepages() != 0
        {
            // Tag the folios that are dirty now, so that those which are dirtied later cannot keep
            // the round from ending.
            let (first, last) = (pages.start as usize, pages.end as usize - 1);
            // SAFETY: The address space is live.
            unsafe { bindings::tag_pages_for_writeback(mapping.as_raw(), first, last) };
            tag = bindings::PAGECACHE_TAG_TOWRITE;
        }
        Self {
            mapping,
            control,
            folios: mapping.tagged(pages, tag),
        }
    }

    fn pages(mapping: &AddressSpace<T>, control: &bindings::writeback_control) -> Range<u64> {
        if control.range_cyclic() != 0 {
            // SAFETY: The address space is live. The word is a hint that nothing locks.
            let resume =
                unsafe { (&raw const (*mapping.as_raw()).writeback_index).read_volatile() };
            resume as u64..u64::MAX
        } else {
            control.range_start as u64 >> PAGE_SHIFT..(control.range_end as u64 >> PAGE_SHIFT) + 1
        }
    }

    /// Whether a caller such as `sync` is waiting for every folio to be written.
    pub fn is_for_integrity(&self) -> bool {
        self.control.sync_mode == bindings::writeback_sync_modes_WB_SYNC_ALL
    }

    /// Notes that a folio which was yielded stays dirty, so that the flusher does not spin on it.
    pub fn note_skipped(&mut self) {
        self.control.pages_skipped += 1;
    }
}

impl<'a, T: FileSystem> Iterator for Writeback<'a, T> {
    type Item = Folio<'a, T>;

    fn next(&mut self) -> Option<Self::Item> {
        if self.control.nr_to_write <= 0 && !self.is_for_integrity() {
            return None;
        }
        let folio = self.folios.next();
        self.control.nr_to_write -= isize::from(folio.is_some());
        if self.control.range_cyclic() != 0 {
            let resume = folio.as_ref().map_or(0, |folio| folio.index() as usize + 1);
            // SAFETY: The address space is live. The word is a hint that nothing locks.
            unsafe { (&raw mut (*self.mapping.as_raw()).writeback_index).write_volatile(resume) };
        }
        folio
    }
}

impl<T: FileSystem> AddressSpaceTable<T> {
    /// The table for regular files.
    pub const fn of<O: AddressSpaceOperations<FileSystem = T>>() -> Self {
        // SAFETY: The callbacks expect address spaces of `T`, and their folios.
        unsafe { Self::new(&Callbacks::<O>::TABLE) }
    }
}

/// The kernel calls these with an address space of `O::FileSystem`, or with a locked folio that is
/// in one. That is the safety requirement of each.
struct Callbacks<O>(PhantomData<O>);

impl<O: AddressSpaceOperations> Callbacks<O> {
    const TABLE: bindings::address_space_operations = bindings::address_space_operations {
        read_folio: Some(Self::read_folio),
        readahead: Some(Self::readahead),
        writepages: Some(Self::writepages),
        dirty_folio: Some(Self::dirty_folio),
        invalidate_folio: Some(Self::invalidate_folio),
        release_folio: Some(Self::release_folio),
        #[cfg(CONFIG_MIGRATION)]
        migrate_folio: Some(bindings::filemap_migrate_folio),
        error_remove_folio: Some(Self::error_remove_folio),
        ..pin_init::zeroed()
    };

    /// # Safety
    ///
    /// See [`Callbacks`]. The caller gives up the lock.
    unsafe extern "C" fn read_folio(_: *mut bindings::file, raw: *mut bindings::folio) -> c_int {
        // SAFETY: The lock keeps the folio in its address space, and so keeps that alive.
        let mapping = unsafe { AddressSpace::from_raw(bindings::folio_file_mapping(raw)) };
        // SAFETY: The folio is in `mapping`, and its lock is ours to release.
        let folio = unsafe { LockedFolio::adopt(Folio::acquire(raw, mapping)) };
        from_result(|| O::read_folio(mapping.inode(), &folio).map(|()| 0))
    }

    /// # Safety
    ///
    /// See [`Callbacks`]. The caller lends `control`, which names the address space.
    unsafe extern "C" fn readahead(control: *mut bindings::readahead_control) {
        // SAFETY: By the caller's promise.
        let (mapping, mut folios) = unsafe {
            let mapping = AddressSpace::from_raw((*control).mapping);
            (mapping, Readahead::new(control, mapping))
        };
        O::read_ahead(mapping.inode(), &mut folios);
    }

    /// # Safety
    ///
    /// See [`Callbacks`]. The caller lends `control`.
    unsafe extern "C" fn writepages(
        mapping: *mut bindings::address_space,
        control: *mut bindings::writeback_control,
    ) -> c_int {
        // SAFETY: By the caller's promise.
        let (mapping, control) = unsafe { (AddressSpace::from_raw(mapping), &mut *control) };
        let mut writeback = Writeback::new(mapping, control);
        from_result(|| O::write_pages(mapping.inode(), &mut writeback).map(|()| 0))
    }

    /// # Safety
    ///
    /// See [`Callbacks`].
    unsafe extern "C" fn invalidate_folio(raw: *mut bindings::folio, _start: usize, len: usize) {
        // SAFETY: The folio is locked.
        if len == PAGE_SIZE && !unsafe { bindings::folio_detach_private(raw) }.is_null() {
            // SAFETY: The lock keeps the folio in its address space, and so keeps that alive.
            let (mapping, index) = unsafe {
                let mapping = AddressSpace::from_raw(bindings::folio_file_mapping(raw));
                (mapping, bindings::folio_page_index(raw))
            };
            O::reservation_dropped(mapping.inode(), index as u64);
        }
    }

    /// # Safety
    ///
    /// See [`Callbacks`].
    unsafe extern "C" fn error_remove_folio(
        mapping: *mut bindings::address_space,
        raw: *mut bindings::folio,
    ) -> c_int {
        // SAFETY: The lock keeps the folio in `mapping`, and so keeps that alive.
        unsafe {
            if bindings::folio_test_dirty(raw) {
                O::dirty_folio_lost(AddressSpace::from_raw(mapping).inode());
            }
            bindings::generic_error_remove_folio(mapping, raw)
        }
    }

    /// # Safety
    ///
    /// The folio must stay in `mapping` during the call, unless it is persistent memory that names the file.
    unsafe extern "C" fn dirty_folio(
        mapping: *mut bindings::address_space,
        raw: *mut bindings::folio,
    ) -> bool {
        // SAFETY: By the caller's promise.
        unsafe {
            if bindings::folio_is_zone_device(raw) {
                return false;
            }
            if bindings::folio_peek_private(raw).is_null() {
                O::dirtying_unreserved(AddressSpace::from_raw(mapping).inode());
            }
            bindings::filemap_dirty_folio(mapping, raw)
        }
    }

    /// Only reserved folios come here. Reclaim may not take the locks that ending a reservation needs.
    extern "C" fn release_folio(_: *mut bindings::folio, _: bindings::gfp_t) -> bool {
        false
    }
}
