// SPDX-License-Identifier: GPL-2.0

//! Commits and writes back the dirty folios of a file.

use super::{
    dirty::Dirty,
    regular::{InvalidateGuard, RegularFile, ALL_PAGES},
};
use crate::{
    device::errno,
    state::{InodeExt, Locked},
    Amfs,
};
use amfs_core::{DirtyPages, Member};
use amfs_vfs::{
    address_space_operations::{AddressSpaceOperations, Writeback},
    folio::{Folio, LockedFolio},
    readahead::Readahead,
    task::NoFsReclaim,
    Inode,
};
use core::ops::Range;
use kernel::{prelude::*, sync::atomic::Release};

impl<'a> InvalidateGuard<'a> {
    /// Commits the section, with every dirty folio.
    pub(crate) fn commit(&self, tree: &mut amfs_core::Inode) -> Result {
        let mut dirty = Dirty::of_section(self);
        let outcome = self.core().commit(&mut [Member::new(tree, &mut dirty)]);
        dirty.reserve_again(tree);
        self.inode.volume().watch_room();
        outcome.map_err(errno)
    }

    /// Writes back the dirty folios among `pages`. This never commits a section.
    pub(crate) fn write_back(&self, pages: Range<u64>) -> Result {
        if !self.mapping().has_dirty() {
            return Ok(());
        }
        let mut dirty = Dirty::new(**self, self.mapping().dirty(pages));
        while dirty.start_batch() {
            self.write_back_batch(&mut dirty)?;
        }
        Ok(())
    }

    fn write_back_batch(
        &self,
        dirty: &mut Dirty<'a, impl Iterator<Item = Folio<'a, Amfs>>>,
    ) -> Result {
        let mut tree = self.inode.lock();
        let outcome = self.core().write_back(&mut tree, dirty);
        if self.core().check_writable().is_err() {
            // They can never be written, and must not hold up memory reclaim for ever.
            while let Ok(Some(_)) = dirty.next_run() {}
            self.core().trim_reservation(&mut tree, dirty.settle(false));
        }
        dirty.reserve_again(&mut tree);
        // Writeback can make a file grow after its last writer has gone.
        if !self.has_writers() {
            self.core().release_window(&mut tree);
        }
        self.inode.volume().watch_room();
        outcome.map_err(errno)
    }
}

/// Commits the sections of `files`, whose trees are `trees`, with every dirty folio.
pub(crate) fn commit_together(files: &[InvalidateGuard<'_>], trees: &mut [Locked<'_>]) -> Result {
    let volume = files.first().ok_or(EINVAL)?.inode.volume();
    let _no_reclaim = NoFsReclaim::enter();
    let mut dirty = KVec::with_capacity(files.len(), GFP_KERNEL)?;
    for file in files {
        dirty.push_within_capacity(Dirty::of_section(file))?;
    }
    let mut members = KVec::with_capacity(files.len(), GFP_KERNEL)?;
    for (tree, dirty) in trees.iter_mut().zip(&mut dirty) {
        members.push_within_capacity(Member::new(tree, dirty))?;
    }
    let outcome = volume.core.commit(&mut members);
    drop(members);
    for (dirty, tree) in dirty.iter_mut().zip(trees) {
        dirty.reserve_again(tree);
    }
    volume.watch_room();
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
        let file = RegularFile::new(inode);
        let mut dirty = Dirty::new(file, core::iter::from_fn(next).fuse());
        while dirty.start_batch() {
            file.lock_invalidate().write_back_batch(&mut dirty)?;
        }
        Ok(())
    }

    fn reservation_dropped(inode: &Inode<Amfs>, _index: u64) {
        RegularFile::new(inode).count_unreserved();
    }

    fn dirty_folio_lost(inode: &Inode<Amfs>) {
        RegularFile::new(inode)
            .state()
            .has_lost_folio
            .store(true, Release);
    }
}
