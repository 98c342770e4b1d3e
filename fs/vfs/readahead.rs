// SPDX-License-Identifier: GPL-2.0

//! Reads folios from a block device before they are needed: `struct readahead_control`.

use crate::{
    address_space::{drain_new_folios, AddressSpace},
    bindings,
    block_device::BlockDevice,
    file::File,
    folio::{Folio, LockedFolio},
    FileSystem,
};
use core::{ops::Range, ptr};
use kernel::{page::PAGE_SIZE, prelude::*};

impl<T: FileSystem> File<T> {
    /// Starts reading `pages`, of which the first is not cached, and as many more as the history of
    /// this description and the window of `device` suggest. This takes `invalidate_lock`.
    pub fn read_ahead(&self, pages: Range<u64>, device: &BlockDevice) {
        let count = pages.end.saturating_sub(pages.start) as usize;
        // SAFETY: The file and the device are open. The window is a hint that nothing locks.
        unsafe {
            bindings::file_widen_readahead(self.as_raw(), device.as_raw());
            bindings::file_sync_readahead(self.as_raw(), pages.start as usize, count);
        }
    }

    /// Goes on reading ahead, for a read of `count` pages that has reached a folio which
    /// [asks for that](Folio::asks_for_readahead). This takes `invalidate_lock`.
    pub fn read_further(&self, folio: &Folio<'_, T>, count: u64) {
        // SAFETY: The file is open, and the folio is live.
        unsafe { bindings::file_async_readahead(self.as_raw(), folio.as_raw(), count as usize) }
    }
}

impl<T: FileSystem> AddressSpace<T> {
    /// Starts reading those of `pages` that are not cached, and no others. This takes
    /// `invalidate_lock`.
    pub fn read_exactly(&self, pages: Range<u64>) {
        let count = pages.end.saturating_sub(pages.start) as usize;
        let _adding = self.invalidate_lock().read();
        // SAFETY: The address space is live and locked, and has a `readahead` that needs no file.
        unsafe { bindings::mapping_read_exactly(self.as_raw(), pages.start as usize, count) };
        // The caller will want to drop them, perhaps from another CPU.
        drain_new_folios();
    }
}

/// New folios of consecutive pages, locked and not filled. `invalidate_lock` is held.
///
/// # Invariants
///
/// `control` is lent to it for `'a`, and its folios are in `mapping`.
pub struct Readahead<'a, T: FileSystem> {
    control: *mut bindings::readahead_control,
    mapping: &'a AddressSpace<T>,
}

impl<'a, T: FileSystem> Readahead<'a, T> {
    /// # Safety
    ///
    /// The caller must lend `control`, which is for `mapping`, for `'a`.
    pub(crate) unsafe fn new(
        control: *mut bindings::readahead_control,
        mapping: &'a AddressSpace<T>,
    ) -> Self {
        Self { control, mapping }
    }

    /// How many folios are left, counting the one that was yielded last.
    pub fn remaining(&self) -> usize {
        // SAFETY: By the invariants.
        unsafe { bindings::readahead_count(self.control) as usize }
    }
}

impl<'a, T: FileSystem> Iterator for Readahead<'a, T> {
    type Item = LockedFolio<'a, T>;

    fn next(&mut self) -> Option<Self::Item> {
        // SAFETY: By the invariants. A folio comes with its lock and with a reference.
        unsafe {
            let raw = bindings::readahead_take_folio(self.control);
            (!raw.is_null()).then(|| LockedFolio::adopt(Folio::adopt(raw, self.mapping)))
        }
    }
}

/// Gathers reads of folios into few requests. Each folio is unlocked when its read ends, and is then
/// filled unless that failed. Dropping this starts what is left.
///
/// # Invariants
///
/// `bio` is null, or is ours, not submitted, and has at least one folio, whose lock it owns.
pub struct FolioReads<'a> {
    device: &'a BlockDevice,
    bio: *mut bindings::bio,
    /// The offset on the device at which `bio` ends.
    end: u64,
}

impl<'a> FolioReads<'a> {
    /// Makes an empty batch of reads.
    pub fn new(device: &'a BlockDevice) -> Self {
        let (bio, end) = (ptr::null_mut(), 0);
        Self { device, bio, end }
    }

    /// Queues a read that fills a new `folio` with `len` bytes from `offset`, and the rest of it
    /// with zeros. `more` is the most folios that may be added after it.
    pub fn add<T: FileSystem>(
        &mut self,
        folio: LockedFolio<'_, T>,
        (offset, len): (u64, usize),
        more: usize,
    ) {
        if folio.is_uptodate() {
            return;
        }
        let folio = folio.into_raw();
        // SAFETY: The bio is ours. The folio's lock keeps it in the cache, and so alive, until
        // `finish`. An allocation that may wait always succeeds, and has room for a folio.
        unsafe {
            let add = |bio| bindings::bio_add_folio(bio, folio, PAGE_SIZE, 0);
            if self.bio.is_null() || offset != self.end || !add(self.bio) {
                self.submit();
                let vectors = more.clamp(1, bindings::BIO_MAX_VECS as usize) as c_uint;
                let (device, read) = (self.device.as_raw(), bindings::REQ_OP_READ);
                self.bio =
                    bindings::blk_next_bio(self.bio, device, vectors, read, bindings::GFP_NOIO);
                bindings::bio_set_offset(self.bio, offset);
                (*self.bio).bi_end_io = Some(finish);
                add(self.bio);
            }
            (*self.bio).bi_private = ptr::without_provenance_mut(len.min(PAGE_SIZE));
            bindings::folio_put(folio);
        }
        self.end = offset.wrapping_add(PAGE_SIZE as u64);
        if len < PAGE_SIZE {
            self.submit();
        }
    }

    /// Submits the queued reads.
    pub fn submit(&mut self) {
        let bio = core::mem::replace(&mut self.bio, ptr::null_mut());
        if !bio.is_null() {
            // SAFETY: By the invariants, it is ours and complete. Eviction waits for the folios'
            // locks, so the volume keeps the device open until the read ends.
            unsafe { bindings::submit_bio(bio) }
        }
    }
}

impl Drop for FolioReads<'_> {
    fn drop(&mut self) {
        self.submit();
    }
}

/// # Safety
///
/// Only for the end of a bio of [`FolioReads`]. Its private word is how many bytes of its last folio
/// belong to the file.
unsafe extern "C" fn finish(bio: *mut bindings::bio) {
    let mut iter: bindings::folio_iter = pin_init::zeroed();
    // SAFETY: The bio and the locks of its folios are ours, and each folio is one mapped page.
    unsafe {
        let (len, succeeded) = ((*bio).bi_private.addr(), (*bio).bi_status == 0);
        bindings::bio_first_folio(&mut iter, bio);
        while !iter.folio.is_null() {
            let folio = iter.folio;
            bindings::bio_next_folio(&mut iter, bio);
            if iter.folio.is_null() {
                let tail = bindings::folio_address(folio).cast::<u8>().add(len);
                tail.write_bytes(0, PAGE_SIZE - len);
            }
            bindings::folio_end_read(folio, succeeded);
        }
        bindings::bio_put(bio);
    }
}
