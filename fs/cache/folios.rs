// SPDX-License-Identifier: GPL-2.0

//! Keeps the folios of a file in step with its blocks.

use super::{
    hot::Reserved,
    regular::{indices, InvalidateGuard, RegularFile},
};
use crate::{
    device::{errno, Counter},
    state::{InodeExt, Locked, Reservation},
    Amfs,
};
use amfs_core::{Page, Storage, BLOCK_BYTES, BLOCK_SIZE};
use amfs_vfs::{
    compat::EUCLEAN,
    folio::{Folio, LockedFolio},
};
use core::ops::Range;
use kernel::{prelude::*, sync::atomic::Relaxed};

/// The part of `bytes` that lies in `page`, counted from the page's start.
pub(crate) fn within(page: Page, bytes: &Range<u64>) -> Range<usize> {
    let offset = |position: u64| position.saturating_sub(page.start()).min(BLOCK_BYTES) as usize;
    offset(bytes.start)..offset(bytes.end)
}

impl<'a> RegularFile<'a> {
    /// The filled folios among `pages`. Under the tree lock, only a cold page can become filled.
    #[inline(always)]
    pub(crate) fn filled(self, pages: Range<u64>) -> impl Iterator<Item = Folio<'a, Amfs>> {
        let has_any = self.mapping().cached_pages() > 0;
        let mut cached = self.mapping().cached(if has_any { pages } else { 0..0 });
        core::iter::from_fn(move || cached.find(Folio::is_uptodate))
    }

    /// Fills a new folio, which takes the place of its block in every mapping.
    ///
    /// The folio is in the cache already, so whoever gets the tree lock next will not map the block
    /// again. That is why the lock must be held exclusively.
    pub(crate) fn fill(self, tree: &mut amfs_core::Inode, folio: &LockedFolio<'_, Amfs>) -> Result {
        if folio.is_uptodate() {
            return Ok(());
        }
        self.mapping().unmap(folio.index()..folio.index() + 1);
        self.fill_unmapped(tree, folio)
    }

    /// As [`fill`](Self::fill), for a folio whose page has been unmapped since the tree was locked.
    pub(crate) fn fill_unmapped(
        self,
        tree: &mut amfs_core::Inode,
        folio: &LockedFolio<'_, Amfs>,
    ) -> Result {
        if folio.is_uptodate() {
            return Ok(());
        }
        let page = Page(folio.index());
        match self
            .core()
            .map_blocks(tree, page, 1)
            .map_err(errno)?
            .storage
        {
            Storage::Written(block) => {
                self.count(Counter::PagesCopied);
                let (media, len) = (self.core().media(), within(page, &(0..tree.size())).end);
                (folio.fill(media.pmem(), block.addr().0, len))
                    .map_err(|error| errno(media.refused(error, block.addr())))
            }
            Storage::Cold(block) => {
                let len = within(page, &(0..tree.size())).end;
                let read = |device: &_, at| folio.fill_from_device(device, at, len);
                let media = self.core().media();
                media.on_cold("read at", block, read).map_err(errno)
            }
            Storage::Hole | Storage::Unwritten(_) => folio.fill_with_zeros(),
        }
    }

    /// Reserves space for a folio that is about to be dirty, unless it has some, and notes the `cause`.
    #[inline]
    pub(crate) fn reserve(
        self,
        reservation: &Reservation<'_>,
        tree: &mut amfs_core::Inode,
        folio: &LockedFolio<'_, Amfs>,
        cause: Reserved,
    ) -> Result {
        if folio.reservation().is_none() {
            self.core()
                .reserve_page(reservation, tree, Page(folio.index()))
                .map_err(errno)?;
            self.state().reserved_pages.add(1, Relaxed);
        }
        folio.set_reserved(cause.note());
        Ok(())
    }

    /// Does all that must come before a folio is changed and made dirty.
    pub(crate) fn prepare_store(
        self,
        reservation: &Reservation<'_>,
        tree: &mut Locked<'_>,
        folio: &LockedFolio<'_, Amfs>,
    ) -> Result {
        if Reserved::Kept.is_for(folio) {
            self.stop_keeping(tree, folio);
        }
        self.fill(tree, folio)?;
        self.reserve(reservation, tree, folio, Reserved::Dirty)?;
        let now = tree.now();
        self.core().touch(tree, now);
        Ok(())
    }

    /// Notes that a folio has lost its reservation.
    pub(crate) fn count_unreserved(self) {
        self.state().reserved_pages.fetch_sub(1, Relaxed);
    }

    /// How many of its folios have a reservation.
    pub(crate) fn reserved_pages(self) -> u64 {
        self.state().reserved_pages.load(Relaxed)
    }
}

impl InvalidateGuard<'_> {
    /// Zeroes what processes may have stored past the end of the file, before it grows.
    #[inline]
    pub(crate) fn zero_cached_tail(&self, size: u64) {
        if self.mapping().cached_pages() == 0 {
            return;
        }
        let tail = size..Page::after(size).start();
        for folio in self.filled(indices(&tail)).filter_map(Folio::lock) {
            // The range lies within the page, so this cannot fail.
            let _ = folio.zero((size % BLOCK_BYTES) as usize..BLOCK_SIZE);
        }
    }

    /// Copies `bytes`, which have just been written to their blocks, to the folios that cache them.
    #[inline(always)]
    pub(crate) fn update_cache(&self, tree: &amfs_core::Inode, bytes: &Range<u64>) -> Result {
        if self.mapping().cached_pages() == 0 {
            return Ok(());
        }
        for folio in self.filled(indices(bytes)).filter_map(Folio::lock) {
            let page = Page(folio.index());
            let Storage::Written(block) = self
                .core()
                .map_blocks(tree, page, 1)
                .map_err(errno)?
                .storage
            else {
                return Err(EUCLEAN);
            };
            let part = within(page, bytes);
            folio.write_from(
                part.clone(),
                self.pmem(),
                block.addr().0 + part.start as u64,
            )?;
        }
        Ok(())
    }

    /// Follows a failed change to `bytes`, part of which a write section may have kept.
    pub(crate) fn forget_clean(&self, bytes: &Range<u64>) {
        if self.mapping().has_dirty() {
            self.release_kept_pages(indices(bytes));
        }
        // A dirty folio stays, and will replace its block anyway.
        let _ = self.mapping().invalidate(indices(bytes));
    }

    /// Drops the folios within `bytes`, with their reservations, and zeroes the part of any at an end.
    pub(crate) fn truncate_range(&self, bytes: Range<u64>) {
        let reserved = self.reserved_pages();
        self.mapping().truncate_range(bytes);
        if reserved > 0 {
            self.core()
                .trim_reservation(&mut self.inode.lock(), self.reserved_pages());
        }
    }
}
