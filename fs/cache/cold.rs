// SPDX-License-Identifier: GPL-2.0

//! Pages on the cold device, which are read through the page cache.
//!
//! A read is started under the shared `invalidate_lock`, and keeps only its folio locked. So nobody
//! waits for the device but those who need that page, and those who would free its block.

use super::{
    folios::within,
    regular::{InvalidateGuard, RegularFile},
};
use crate::{
    device::{errno, Counter},
    state::InodeExt,
    Amfs, File,
};
use amfs_core::{tier::Access, Page, Storage, BLOCK_BYTES};
use amfs_vfs::{
    folio::Folio,
    readahead::{FolioReads, Readahead},
};
use core::ops::Range;
use kernel::{
    prelude::*,
    time::{Instant, Monotonic},
};

/// The most pages that are read at once without readahead.
const DIRECT_PAGES: u64 = 512;

impl<'a> RegularFile<'a> {
    #[inline]
    pub(crate) fn is_tiered(self) -> bool {
        self.inode.volume().tiering.is_some()
    }

    /// Counts an access to `bytes`, if the volume has a cold device.
    #[inline]
    pub(crate) fn record_access(self, bytes: Range<u64>, access: Access) {
        if let Some(tiering) = &self.inode.volume().tiering {
            let is_read = access == Access::Read;
            self.count(if is_read {
                Counter::Reads
            } else {
                Counter::Writes
            });
            tiering.record_access(self.inode, bytes, access);
        }
    }

    pub(crate) fn is_cold(self, tree: &amfs_core::Inode, page: Page) -> bool {
        let storage = || self.core().map_blocks(tree, page, 1).map(|run| run.storage);
        tree.has_cold_data() && matches!(storage(), Ok(Storage::Cold(_)))
    }

    /// As [`fetch`](Self::fetch), for one page and only if that is cold.
    #[inline]
    pub(crate) fn fetch_if_cold(
        self,
        page: Page,
        reader: Option<&File>,
    ) -> Result<Option<Folio<'a, Amfs>>> {
        let is_cold = self.is_tiered() && self.is_cold(&self.inode.read(), page);
        is_cold
            .then(|| self.fetch(page..page + 1, reader))
            .transpose()
    }

    /// Gets the first of `pages` into the cache, and starts on the others. With a `reader` it reads
    /// ahead. The caller holds no lock past the mmap lock, and keeps the folio there by holding it.
    pub(crate) fn fetch(
        self,
        pages: Range<Page>,
        reader: Option<&File>,
    ) -> Result<Folio<'a, Amfs>> {
        let (mapping, media) = (self.mapping(), self.core().media());
        let Range {
            start: Page(first),
            end: Page(end),
        } = pages;
        let start = Instant::<Monotonic>::now();
        let cached = mapping.find(first);
        let was_ready = cached.as_ref().is_some_and(Folio::is_uptodate);
        match (&cached, reader, media.cold_device()) {
            (None, Some(reader), Ok(device)) => reader.read_ahead(first..end, device),
            (None, None, Ok(_)) => mapping.read_exactly(first..end.min(first + DIRECT_PAGES)),
            _ => {}
        }
        let folio = mapping.find_or_create(first)?;
        if let Some(reader) = reader.filter(|_| folio.asks_for_readahead()) {
            reader.read_further(&folio, end - first);
        }
        if was_ready {
            return Ok(folio);
        }

        folio.wait_for_read()?;
        // The read has failed, or had no memory to start. This one tells why.
        if let Some(locked) = (!folio.is_uptodate())
            .then(|| folio.clone().lock())
            .flatten()
        {
            if !locked.is_uptodate() {
                self.fill(&mut self.inode.lock(), &locked)?;
            }
        }
        self.count(Counter::ColdWaits);
        media.count(
            Counter::ColdWaitNanoseconds,
            start.elapsed().as_nanos() as usize,
        );
        Ok(folio)
    }

    /// Fills the folios that the kernel wants to read ahead. Errors are left for whoever needs one.
    pub(crate) fn read_ahead(self, folios: &mut Readahead<'_, Amfs>) -> Result {
        self.inode.volume().check_alive()?;
        let mut reads = self.core().media().cold_device().ok().map(FolioReads::new);
        while let Some(folio) = folios.next() {
            // The holder of the tree lock may need a bio, and ours may be the last of the pool.
            let tree = self.inode.try_read().unwrap_or_else(|| {
                reads.iter_mut().for_each(FolioReads::submit);
                self.inode.read()
            });
            let page = Page(folio.index());
            let storage = self
                .core()
                .map_blocks(&tree, page, 1)
                .map_err(errno)?
                .storage;
            let len = within(page, &(0..tree.size())).end;
            drop(tree);
            match (storage, &mut reads) {
                (Storage::Cold(block), Some(reads)) => {
                    let offset = block.on_device() * BLOCK_BYTES;
                    reads.add(folio, (offset, len), folios.remaining());
                }
                (_, reads) => {
                    reads.iter_mut().for_each(FolioReads::submit);
                    self.fill(&mut self.inode.lock(), &folio)?;
                }
            }
        }
        Ok(())
    }
}

impl InvalidateGuard<'_> {
    /// Waits for reads of `pages` from the cold device. Call it before changing them, and before taking
    /// the tree lock. No further read starts while this guard lives.
    #[inline(always)]
    pub(crate) fn wait_for_reads(&self, pages: Range<u64>) {
        if self.is_tiered() && self.mapping().cached_pages() > 0 {
            let unfilled = self
                .mapping()
                .cached(pages)
                .filter(|folio| !folio.is_uptodate());
            unfilled.for_each(|folio| drop(folio.lock()));
        }
    }
}
