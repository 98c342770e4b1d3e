// SPDX-License-Identifier: GPL-2.0

//! Hands dirty folios to the core, for a commit or for writeback.

use super::regular::{InvalidateGuard, RegularFile, ALL_PAGES};
use crate::{
    device::{errno, Counter, Media},
    state::{InodeExt, Locked},
    Amfs,
};
use amfs_core::{
    Addr, DirtyPage, DirtyPages, Error, Member, Page, PageCopier, BLOCK_SIZE, COMPARED_PAGES,
};
use amfs_vfs::{
    address_space::Folios,
    address_space_operations::{AddressSpaceOperations, Writeback},
    folio::{Folio, LockedFolio, WritebackFolio},
    readahead::Readahead,
    task::{self, NoFsReclaim},
    Inode,
};
use core::ops::Range;
use kernel::{
    prelude::*,
    sync::atomic::{Acquire, Release},
};

/// How many folios writeback takes at a time. A full volume has that many blocks to spare.
const BATCH: usize = 128;

/// The bytes of a folio.
struct Content<'a, 'b>(&'a Folio<'b, Amfs>);

impl DirtyPage<Media> for Content<'_, '_> {
    fn read(&self, offset: usize, buffer: &mut [u8]) -> amfs_core::Result {
        self.0.read(offset, buffer).map_err(|_| Error::Fault)
    }

    fn copy_to_media(&self, media: &Media, at: Addr) -> amfs_core::Result {
        media.count(Counter::BytesFlushed, BLOCK_SIZE);
        self.0
            .stream_to(0..BLOCK_SIZE, media.pmem(), at.0)
            .map_err(|_| Error::Fault)
    }
}

/// Folios that were dirty a moment ago, in a file whose `invalidate_lock` is held exclusively.
struct Dirty<'a, I> {
    file: RegularFile<'a>,
    folios: I,
    /// They stay under writeback until the commit is over. So `sync` waits for that, and reclaim
    /// leaves them to be taken back.
    first: [Option<WritebackFolio<'a, Amfs>>; COMPARED_PAGES],
    /// Holds those that are dirty again and have no claim.
    unclaimed: Range<u64>,
    /// Whether they are to complete a section.
    is_section: bool,
}

impl<'a> Dirty<'a, Folios<'a, Amfs>> {
    /// All of them, for the commit of the file's section.
    fn of_section(file: &InvalidateGuard<'a>) -> Self {
        Self {
            is_section: true,
            ..Self::new(file, file.mapping().dirty(ALL_PAGES))
        }
    }
}

impl<'a, I: Iterator<Item = Folio<'a, Amfs>>> Dirty<'a, I> {
    fn new(file: &InvalidateGuard<'a>, folios: I) -> Self {
        Self {
            file: **file,
            folios,
            first: [const { None }; COMPARED_PAGES],
            unclaimed: 0..0,
            is_section: false,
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
        if let Err(error) = copy(Page(folio.index()), &Content(folio)) {
            writeback.redirty();
            return Err(error);
        }
        if folio.unclaim() {
            self.file.count_unclaimed();
        }
        if folio.maybe_dma_pinned() {
            folio.mark_dirty();
            self.note_unclaimed(folio.index());
        }
        if let Some(slot) = self.first.iter_mut().find(|slot| slot.is_none()) {
            *slot = Some(writeback);
        }
        Ok(())
    }

    fn note_unclaimed(&mut self, index: u64) {
        let Range { start, end } = self.unclaimed;
        self.unclaimed = if start < end {
            start.min(index)..end.max(index + 1)
        } else {
            index..index + 1
        };
    }

    /// Claims space again for the folios that had to stay dirty. Their old blocks were just freed.
    fn claim_again(&self, tree: &mut amfs_core::Inode) {
        if self.unclaimed.is_empty() {
            return;
        }
        for folio in self
            .file
            .mapping()
            .dirty(self.unclaimed.clone())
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
        // A folio that the search has missed was marked as lost before it left the cache.
        if self.is_section && self.file.state().has_lost_folio.load(Acquire) {
            return Err(Error::Poisoned);
        }
        Ok(())
    }

    fn take_back(&mut self) {
        for rank in 0..COMPARED_PAGES {
            if let Some(folio) = self.first[rank].take() {
                self.note_unclaimed(folio.index());
                folio.redirty();
            }
        }
    }

    fn settle(&mut self, succeeded: bool) -> u64 {
        if self.first[0].is_some() && !succeeded {
            self.file.mapping().set_error(EIO);
        }
        self.first.fill_with(|| None);
        self.file.claimed()
    }
}

impl<'a> InvalidateGuard<'a> {
    /// Commits the section, with every dirty folio.
    pub(crate) fn commit(&self, tree: &mut amfs_core::Inode) -> Result {
        let mut dirty = Dirty::of_section(self);
        let outcome = self.core().commit(tree, &mut dirty);
        dirty.claim_again(tree);
        self.watch_room();
        outcome.map_err(errno)
    }

    /// Writes back the dirty folios among `pages`. This never commits a section.
    pub(crate) fn write_back(&self, pages: Range<u64>) -> Result {
        if !self.mapping().has_dirty() {
            return Ok(());
        }
        let mut folios = self.mapping().dirty(pages).peekable();
        while folios.peek().is_some() {
            self.write_back_batch(&mut folios)?;
        }
        Ok(())
    }

    fn write_back_batch(&self, folios: &mut impl Iterator<Item = Folio<'a, Amfs>>) -> Result {
        let mut dirty = Dirty::new(self, folios.take(BATCH));
        let mut tree = self.inode.lock();
        let outcome = self.core().write_back(&mut tree, &mut dirty);
        if self.core().check_writable().is_err() {
            // They can never be written, and must not hold up reclaim for ever.
            let _ = dirty.copy_each(&mut |_, _| Ok(()));
            self.core().keep_claims(&mut tree, dirty.settle(false));
        }
        dirty.claim_again(&mut tree);
        self.release_unused_window(&mut tree);
        self.watch_room();
        outcome.map_err(errno)
    }
}

/// Commits the sections of `files`, whose trees are `trees`, with every dirty folio.
pub(crate) fn commit_together(files: &[InvalidateGuard<'_>], trees: &mut [Locked<'_>]) -> Result {
    let volume = files.first().ok_or(EINVAL)?.core();
    let _no_reclaim = NoFsReclaim::enter();
    let mut dirty = KVec::with_capacity(files.len(), GFP_KERNEL)?;
    for file in files {
        dirty.push_within_capacity(Dirty::of_section(file))?;
    }
    let mut members = KVec::with_capacity(files.len(), GFP_KERNEL)?;
    for (inode, dirty) in trees.iter_mut().zip(&mut dirty) {
        members.push_within_capacity(Member { inode, dirty })?;
    }
    let outcome = volume.commit_together(&mut members);
    drop(members);
    for (dirty, tree) in dirty.iter().zip(trees) {
        dirty.claim_again(tree);
    }
    outcome.map_err(errno)
}

impl RegularFile<'_> {
    /// Writes back every dirty folio, for a caller that holds no lock past the mmap lock.
    pub(crate) fn write_and_wait(self) -> Result {
        if !self.mapping().has_dirty() {
            return Ok(());
        }
        let _thawed = self.inode.super_block().start_intwrite();
        self.lock_invalidate().write_back(ALL_PAGES)
    }

    /// Follows writeback, which can make a file grow after its last writer has gone.
    fn release_unused_window(self, tree: &mut amfs_core::Inode) {
        if !self.has_writers() {
            self.core().release_window(tree);
        }
    }
}

impl AddressSpaceOperations for Amfs {
    type FileSystem = Amfs;

    fn read_folio(inode: &Inode<Amfs>, folio: &LockedFolio<'_, Amfs>) -> Result {
        let file = RegularFile::new(inode);
        file.inode.volume().check_alive()?;
        if folio.is_uptodate() {
            return Ok(());
        }
        file.fill(&mut file.inode.lock(), folio)
    }

    fn read_ahead(inode: &Inode<Amfs>, folios: &mut Readahead<'_, Amfs>) {
        // Whoever needs a folio that this has not filled meets the error again.
        let _ = RegularFile::new(inode).read_ahead(folios);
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
            RegularFile::new(inode)
                .lock_invalidate()
                .write_back_batch(&mut folios)?;
        }
        Ok(())
    }

    fn claim_dropped(inode: &Inode<Amfs>, _index: u64) {
        RegularFile::new(inode).count_unclaimed();
    }

    fn dirty_folio_lost(inode: &Inode<Amfs>) {
        RegularFile::new(inode)
            .state()
            .has_lost_folio
            .store(true, Release);
    }
}
