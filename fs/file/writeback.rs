// SPDX-License-Identifier: GPL-2.0

//! Hands dirty folios to the core, for a commit or for writeback.

use super::{
    regular::{Quiet, Regular, ALL_PAGES},
    Operations,
};
use crate::{
    error::errno,
    inode::InodeExt,
    media::{Counter, Media},
    Amfs,
};
use amfs_core::{Addr, DirtyPages, Error, Page, PageCopier};
use amfs_vfs::{
    address_space_operations::{AddressSpaceOperations, Writeback},
    folio::{Folio, LockedFolio, WritebackFolio},
    task, Inode,
};
use core::ops::Range;
use kernel::prelude::*;

/// How many folios writeback takes at a time. A full volume has that many blocks to spare.
const BATCH: usize = 128;

/// The bytes of a folio, in order.
struct FolioBytes<'a, 'b> {
    folio: &'a Folio<'b, Amfs>,
    offset: usize,
}

impl FolioBytes<'_, '_> {
    fn next(&mut self, len: usize) -> Range<usize> {
        self.offset += len;
        self.offset - len..self.offset
    }
}

impl amfs_core::Source<Media> for FolioBytes<'_, '_> {
    fn copy_to_media(&mut self, media: &Media, at: Addr, len: usize) -> amfs_core::Result {
        media.count(Counter::BytesFlushed, len);
        self.folio
            .stream_to(self.next(len), media.pmem(), at.0)
            .map_err(|_| Error::Fault)
    }

    fn copy_to_slice(&mut self, buffer: &mut [u8]) -> amfs_core::Result {
        self.folio
            .read(self.next(buffer.len()).start, buffer)
            .map_err(|_| Error::Fault)
    }
}

/// Folios of a quiet file that were dirty a moment ago.
struct Dirty<'a, I> {
    file: Regular<'a>,
    folios: I,
    /// Stays under writeback until the commit is over, so that `sync` waits for that.
    first: Option<WritebackFolio<'a, Amfs>>,
    /// Holds those that a device may still write to.
    pinned: Range<u64>,
}

impl<'a, I: Iterator<Item = Folio<'a, Amfs>>> Dirty<'a, I> {
    fn new(file: &Quiet<'a>, folios: I) -> Self {
        Self {
            file: **file,
            folios,
            first: None,
            pinned: 0..0,
        }
    }

    /// Copies one folio and gives up its claim.
    fn clean(
        &mut self,
        folio: &LockedFolio<'a, Amfs>,
        copy: &mut PageCopier<'_, Media>,
    ) -> amfs_core::Result {
        let Some(writeback) = folio.start_writeback() else {
            return Ok(());
        };
        if let Err(error) = copy(Page(folio.index()), &mut FolioBytes { folio, offset: 0 }) {
            writeback.redirty();
            return Err(error);
        }
        if folio.unclaim() {
            self.file.count_unclaimed();
        }
        if folio.maybe_dma_pinned() {
            folio.mark_dirty();
            let start = if self.pinned.is_empty() {
                folio.index()
            } else {
                self.pinned.start
            };
            self.pinned = start..folio.index() + 1;
        }
        self.first.get_or_insert(writeback);
        Ok(())
    }

    /// Claims space again for the folios that had to stay dirty. Their old blocks were just freed.
    fn claim_pinned(self, tree: &mut amfs_core::Inode) {
        for folio in self
            .file
            .mapping()
            .dirty(self.pinned)
            .filter_map(Folio::lock)
        {
            // Without a claim, the next writeback takes its block from the emergency reserve.
            let _ = self.file.claim(tree, &folio);
        }
    }
}

impl<'a, I: Iterator<Item = Folio<'a, Amfs>>> DirtyPages<Media> for Dirty<'a, I> {
    fn copy_each(&mut self, copy: &mut PageCopier<'_, Media>) -> amfs_core::Result {
        while let Some(folio) = self.folios.next() {
            if let Some(folio) = folio.lock() {
                self.clean(&folio, copy)?;
            }
            task::cond_resched();
        }
        Ok(())
    }

    fn settle(&mut self, succeeded: bool) -> u64 {
        if self.first.take().is_some() && !succeeded {
            self.file.mapping().set_error(EIO);
        }
        self.file.claimed()
    }
}

impl<'a> Quiet<'a> {
    /// Commits the section, with every dirty folio.
    pub(super) fn commit(&self, tree: &mut amfs_core::Inode) -> Result {
        let mut dirty = Dirty::new(self, self.mapping().dirty(ALL_PAGES));
        let outcome = self.core().commit(tree, &mut dirty);
        dirty.claim_pinned(tree);
        outcome.map_err(errno)
    }

    /// Writes back the dirty folios among `pages`. This never commits a section.
    pub(super) fn write_back(&self, pages: Range<u64>) -> Result {
        let mut folios = self.mapping().dirty(pages).peekable();
        while folios.peek().is_some() {
            self.write_back_batch(&mut folios)?;
        }
        Ok(())
    }

    fn write_back_batch(&self, folios: &mut impl Iterator<Item = Folio<'a, Amfs>>) -> Result {
        let mut dirty = Dirty::new(self, folios.take(BATCH));
        let mut tree = self.0.lock();
        let outcome = self.core().write_back(&mut tree, &mut dirty);
        if self.core().check_writable().is_err() {
            // They can never be written, and must not hold up reclaim for ever.
            let _ = dirty.copy_each(&mut |_, _| Ok(()));
            self.core().keep_claims(&mut tree, dirty.settle(false));
        }
        dirty.claim_pinned(&mut tree);
        self.release_unused_window(&mut tree);
        outcome.map_err(errno)
    }
}

impl Regular<'_> {
    /// Writes back every dirty folio, for a caller that holds no lock past the mmap lock.
    pub(super) fn flush(self) -> Result {
        if !self.mapping().has_dirty() {
            return Ok(());
        }
        let _thawed = self.0.super_block().start_internal();
        self.quiet().write_back(ALL_PAGES)
    }
}

impl AddressSpaceOperations for Operations {
    type FileSystem = Amfs;

    fn read_folio(inode: &Inode<Amfs>, folio: &LockedFolio<'_, Amfs>) -> Result {
        let file = Regular(inode);
        file.0.volume().check_alive()?;
        if folio.is_uptodate() {
            return Ok(());
        }
        file.fill(&mut file.0.lock(), folio)
    }

    fn write_pages(inode: &Inode<Amfs>, writeback: &mut Writeback<'_, Amfs>) -> Result {
        // A pinned folio would be dirty again at once, so only `sync` gains from copying it.
        let takes_pinned = writeback.is_for_integrity();
        let next = || loop {
            match writeback.next() {
                Some(folio) if !takes_pinned && folio.maybe_dma_pinned() => {
                    writeback.note_skipped()
                }
                folio => return folio,
            }
        };
        let mut folios = core::iter::from_fn(next).fuse().peekable();
        while folios.peek().is_some() {
            Regular(inode).quiet().write_back_batch(&mut folios)?;
        }
        Ok(())
    }

    fn claim_dropped(inode: &Inode<Amfs>, _index: u64) {
        Regular(inode).count_unclaimed();
    }
}
