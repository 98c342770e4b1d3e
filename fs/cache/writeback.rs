// SPDX-License-Identifier: GPL-2.0

//! Commits and writes back the dirty folios of a file.

use super::{
    dirty::{Dirty, BATCH},
    hot::{Changed, Keeper},
    regular::{InvalidateGuard, RegularFile, ALL_PAGES},
};
use crate::{
    device::errno,
    state::{InodeExt, Locked},
    Amfs, Open,
};
use amfs_core::{DirtyPages, Member};
use amfs_vfs::{
    address_space_operations::{AddressSpaceOperations, Writeback},
    folio::LockedFolio,
    readahead::Readahead,
    task::{self, NoFsReclaim},
    Inode,
};
use core::ops::Range;
use kernel::{prelude::*, sync::atomic::Release};

impl<'a> InvalidateGuard<'a> {
    /// Commits the section, with every dirty folio.
    pub(crate) fn commit(
        &self,
        tree: &mut amfs_core::Inode,
        keeper: Option<&'a Keeper<'a>>,
    ) -> Result {
        let mut changed = Changed::new(**self, ALL_PAGES, keeper);
        changed.look();
        let mut dirty = Dirty::of(self, &mut changed, u64::MAX);
        let outcome = self.core().commit_one(tree, &mut dirty);
        dirty.trace(false, outcome);
        dirty.finish(tree, outcome.is_ok());
        self.inode.volume().watch_room();
        outcome.map_err(errno)
    }

    /// Writes back the dirty folios among `pages`. This never commits a section.
    pub(crate) fn write_back(&self, pages: Range<u64>) -> Result {
        self.write_back_for(pages, None)
    }

    /// As [`write_back`](Self::write_back). A `keeper` may leave its hot pages open.
    #[inline(always)]
    pub(crate) fn write_back_for(
        &self,
        mut pages: Range<u64>,
        keeper: Option<&'a Keeper<'a>>,
    ) -> Result {
        while let Some(next) = self.write_back_some(pages.clone(), keeper)? {
            pages.start = next;
        }
        Ok(())
    }

    /// As [`write_back_for`](Self::write_back_for), for one batch. Returns where the next starts, if any
    /// is needed.
    #[inline(always)]
    pub(crate) fn write_back_some(
        &self,
        pages: Range<u64>,
        keeper: Option<&'a Keeper<'a>>,
    ) -> Result<Option<u64>> {
        if !self.mapping().has_dirty() {
            return Ok(None);
        }
        let mut changed = Changed::new(**self, pages, keeper);
        if !changed.look() {
            return Ok(None);
        }
        self.write_back_first(&mut changed)
    }

    /// Writes back the first batch of `changed`, and returns where the next starts.
    #[inline(never)]
    fn write_back_first(&self, changed: &mut Changed<'a>) -> Result<Option<u64>> {
        let first = changed.pages.start;
        let mut dirty = Dirty::of(self, changed, BATCH);
        if !dirty.start_batch() {
            return Ok(None);
        }
        self.write_back_batch(&mut dirty)?;
        Ok(dirty.start_batch().then(|| dirty.next.max(first + 1)))
    }

    fn write_back_batch(&self, dirty: &mut Dirty<'a, '_>) -> Result {
        let mut tree = self.inode.lock();
        let outcome = self.core().write_back(&mut tree, dirty);
        dirty.trace(true, outcome);
        if self.core().check_writable().is_err() {
            // They can never be written, and must not hold up memory reclaim for ever.
            while let Ok(Some(_)) = dirty.next_run() {}
            self.core().trim_reservation(&mut tree, dirty.settle(false));
        }
        dirty.finish(&mut tree, false);
        // Writeback can make a file grow after its last writer has gone.
        if !self.has_writers() {
            self.core().release_window(&mut tree);
        }
        self.inode.volume().watch_room();
        outcome.map_err(errno)
    }
}

/// Commits the sections of `files`, whose trees are `trees`, with every dirty folio.
pub(crate) fn commit_together<'a>(
    files: &[InvalidateGuard<'a>],
    trees: &mut [Locked<'_>],
    keepers: &'a [Option<Keeper<'a>>],
) -> Result {
    let volume = files.first().ok_or(EINVAL)?.inode.volume();
    let _no_reclaim = NoFsReclaim::enter();
    let mut searches = KVec::with_capacity(files.len(), GFP_KERNEL)?;
    for (file, keeper) in files.iter().zip(keepers) {
        searches.push_within_capacity(Changed::new(**file, ALL_PAGES, keeper.as_ref()))?;
    }
    let mut dirty = KVec::with_capacity(files.len(), GFP_KERNEL)?;
    for (file, changed) in files.iter().zip(&mut searches) {
        changed.look();
        dirty.push_within_capacity(Dirty::of(file, changed, u64::MAX))?;
    }
    let mut members = KVec::with_capacity(files.len(), GFP_KERNEL)?;
    for (tree, dirty) in trees.iter_mut().zip(&mut dirty) {
        members.push_within_capacity(Member::new(tree, dirty))?;
    }
    let outcome = volume.core.commit(&mut members);
    drop(members);
    for (dirty, tree) in dirty.iter_mut().zip(trees) {
        dirty.trace(false, outcome);
        dirty.finish(tree, outcome.is_ok());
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
        self.write_back_in_turns(0, None)
    }

    /// Writes back the dirty folios from the page `from` on, and lets others use the file between the
    /// batches. The caller keeps the volume thawed, and may store through `open`.
    pub(crate) fn write_back_in_turns(self, from: u64, open: Option<&Open>) -> Result {
        let mut next = Some(from);
        while let Some(from) = next {
            task::cond_resched();
            let file = self.lock_invalidate();
            let keeper = open.and_then(|open| Keeper::of(open, false));
            next = file.write_back_some(from..u64::MAX, keeper.as_ref())?;
        }
        Ok(())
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
        let mut folios = core::iter::from_fn(next).fuse();
        let mut dirty = Dirty::for_writeback(file, &mut folios);
        while dirty.start_batch() {
            file.lock_invalidate().write_back_batch(&mut dirty)?;
        }
        Ok(())
    }

    fn reservation_dropped(inode: &Inode<Amfs>, _index: u64) {
        RegularFile::new(inode).count_unreserved();
    }

    fn dirtying_unreserved(inode: &Inode<Amfs>) {
        RegularFile::new(inode)
            .state()
            .had_unreserved_folio
            .store(true, Release);
    }

    fn dirty_folio_lost(inode: &Inode<Amfs>) {
        RegularFile::new(inode)
            .state()
            .has_lost_folio
            .store(true, Release);
    }
}
