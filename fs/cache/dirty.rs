// SPDX-License-Identifier: GPL-2.0

//! Presents the dirty folios of a file to the core, as runs of consecutive pages.

use super::{
    hot::{Changed, Keeper, Reserved},
    regular::{InvalidateGuard, RegularFile},
};
use crate::{
    device::{Counter, Media},
    state::time,
    Amfs,
};
use amfs_core::{
    format::FANOUT, Addr, Block, DirtyPages, Error, Page, Time, BLOCK_SIZE, COMPARED_PAGES,
};
use amfs_vfs::{
    folio::{Folio, LockedFolio},
    task,
    vma::Vma,
};
use core::{cell::Cell, iter::Peekable, ops::Range};
use kernel::{
    alloc::flags::{__GFP_NOWARN, GFP_NOWAIT},
    prelude::*,
    sync::atomic::Acquire,
};

/// Once a batch of writeback has so many pages, it starts no further run.
pub(super) const BATCH: u64 = 128;

/// The list for a run of several pages starts with room for so many.
const RUN_CAPACITY: usize = 16;

/// Folios that were dirty a moment ago. Whoever hands this to the core holds the file's
/// `invalidate_lock` exclusively, and calls [`finish`](Self::finish) afterwards.
pub(super) struct Dirty<'a, 's> {
    file: RegularFile<'a>,
    folios: Peekable<&'s mut dyn Iterator<Item = Folio<'a, Amfs>>>,
    keeper: Option<&'a Keeper<'a>>,
    /// The base of the mapping in which they have been [protected](Keeper::protect) together.
    protected_in: Option<usize>,
    /// Whether the kernel has asked for this, and so measures its pace.
    is_writeback: bool,
    /// How many more pages the batch takes. It is unlimited for the commit of a section.
    budget: Option<u64>,
    /// The current run. Its first folio is apart, so that a run of one allocates nothing.
    run_start: Option<LockedFolio<'a, Amfs>>,
    run_rest: Option<KVec<LockedFolio<'a, Amfs>>>,
    /// Whether any page of it has been given a block, and so has used its reservation.
    is_run_copied: Cell<bool>,
    /// The first folios that have been copied. They stay locked and tagged until the commit is over, so
    /// that `sync` waits for it, and so that they can be taken back.
    first: [Option<LockedFolio<'a, Amfs>>; COMPARED_PAGES],
    /// How many folios have been copied.
    count: usize,
    /// The page after the last that has been stopped.
    pub(super) next: u64,
    /// Whether a kept folio has been stored to.
    has_unseen_store: bool,
    /// A range that holds the folios that are dirty again and have no reservation.
    unreserved: Range<u64>,
}

impl<'a, 's> Dirty<'a, 's> {
    /// The folios that are `changed`, of which the first `count` are about to be written.
    #[inline(always)]
    pub(super) fn of(file: &InvalidateGuard<'a>, changed: &'s mut Changed<'a>, count: u64) -> Self {
        let (keeper, protected_in) = (changed.keeper, changed.protect(file, count));
        Self::new(**file, changed, keeper, protected_in)
    }

    /// Those that the kernel has asked to be written back.
    pub(super) fn for_writeback(
        file: RegularFile<'a>,
        folios: &'s mut dyn Iterator<Item = Folio<'a, Amfs>>,
    ) -> Self {
        Self {
            is_writeback: true,
            ..Self::new(file, folios, None, None)
        }
    }

    #[inline(always)]
    fn new(
        file: RegularFile<'a>,
        folios: &'s mut dyn Iterator<Item = Folio<'a, Amfs>>,
        keeper: Option<&'a Keeper<'a>>,
        protected_in: Option<usize>,
    ) -> Self {
        Self {
            file,
            folios: folios.peekable(),
            keeper,
            protected_in,
            is_writeback: false,
            budget: None,
            run_start: None,
            run_rest: None,
            is_run_copied: Cell::new(false),
            first: [const { None }; COMPARED_PAGES],
            count: 0,
            next: 0,
            has_unseen_store: false,
            unreserved: 0..0,
        }
    }

    /// Begins the next batch of writeback. Returns false if no folio is left.
    pub(super) fn start_batch(&mut self) -> bool {
        self.budget = Some(BATCH);
        self.folios.peek().is_some()
    }

    /// Write-protects a folio and marks it clean, unless it turns out to be unchanged.
    fn stop(&mut self, folio: Folio<'a, Amfs>) -> Option<LockedFolio<'a, Amfs>> {
        let folio = folio.lock()?;
        self.next = self.next.max(folio.index() + 1);
        let is_stored_to = |keeper: &Keeper<'_>| keeper.has_stored_to(&folio);
        if Reserved::Kept.is_for(&folio) && self.keeper.is_some_and(is_stored_to) {
            self.has_unseen_store = true;
        } else {
            self.has_unseen_store |= self.file.stop_keeping(&folio);
            // A device that has it pinned dirties it only later.
            let is_in_use = folio.reservation().is_some() && folio.maybe_dma_pinned();
            if !is_in_use && !folio.is_dirty() {
                self.file.untag(folio, false);
                return None;
            }
        }
        match self.protected_in {
            Some(base) => folio.clean_protected(base),
            None => folio.clean(),
        }
        Some(folio)
    }

    /// Adds the folio at `index` to the current run, if it is the next dirty one.
    fn extend_run(&mut self, index: u64) -> Option<()> {
        self.folios.peek().filter(|folio| folio.index() == index)?;
        // Writeback must work with no memory, and then has shorter runs.
        let rest = self.run_rest.get_or_insert_with(KVec::new);
        let more = RUN_CAPACITY.saturating_sub(rest.len()).max(1);
        rest.reserve(more, GFP_NOWAIT | __GFP_NOWARN).ok()?;
        let folio = self.folios.next()?;
        let stopped = self.stop(folio)?;
        self.run_rest.as_mut()?.push_within_capacity(stopped).ok()
    }

    /// Follows the copy of the current run.
    fn finish_run(&mut self) {
        let Some(start) = self.run_start.take() else {
            return;
        };
        self.finish_folio(start);
        if let Some(mut rest) = self.run_rest.take() {
            rest.drain_all().for_each(|folio| self.finish_folio(folio));
            self.run_rest = Some(rest);
        }
        self.is_run_copied.set(false);
        if self.count > COMPARED_PAGES {
            task::cond_resched();
        }
    }

    fn finish_folio(&mut self, folio: LockedFolio<'a, Amfs>) {
        self.count += 1;
        let Some(slot) = self.first.get_mut(self.count - 1) else {
            return self.release(folio, false);
        };
        // A page that was opened ahead may have had a block of the section in the place of a reservation.
        let is_spent = self.is_run_copied.get() || Reserved::Ahead.is_for(&folio);
        if is_spent && folio.clear_reserved() {
            self.file.count_unreserved();
        }
        *slot = Some(folio);
    }

    /// Lets go of a folio that has been stopped. It `is_dirty` again if its copy has failed.
    fn release(&mut self, folio: LockedFolio<'a, Amfs>, is_dirty: bool) {
        if is_dirty || folio.maybe_dma_pinned() || folio.is_dirty() {
            folio.mark_dirty();
            self.note_unreserved(folio.index());
        }
        self.file.untag(folio, self.is_writeback);
    }

    #[inline]
    fn folio_of(&self, page: Page) -> amfs_core::Result<&Folio<'a, Amfs>> {
        let start = self.run_start.as_ref().ok_or(Error::Invalid)?;
        match page.0.wrapping_sub(start.index()) as usize {
            0 => Ok(start),
            rank => Ok(self
                .run_rest
                .as_ref()
                .and_then(|rest| rest.get(rank - 1))
                .ok_or(Error::Invalid)?),
        }
    }

    fn note_unreserved(&mut self, index: u64) {
        let Range { start, end } = self.unreserved;
        self.unreserved = if start < end {
            start.min(index)..end.max(index + 1)
        } else {
            index..index + 1
        };
    }

    /// Follows the core's work, which `has_committed` the file's section or not. Keeps the hot folios
    /// open, and reserves space again for them and for those that had to stay dirty.
    pub(super) fn finish(&mut self, tree: &mut amfs_core::Inode, has_committed: bool) {
        if core::mem::take(&mut self.has_unseen_store) && !has_committed {
            self.file.note_unseen_store();
        }
        let count = core::mem::take(&mut self.count);
        let (mut has_released, mut vma) = (false, None);
        for rank in 0..count.min(COMPARED_PAGES) {
            let Some(folio) = self.first[rank].take() else {
                continue;
            };
            let vma = vma.get_or_insert_with(|| self.keeper?.start_keeping());
            if !vma.as_ref().is_some_and(|vma| self.keep(tree, vma, &folio)) {
                self.release(folio, false);
                has_released = true;
            }
        }
        drop(vma);
        if has_released {
            (self.file.core()).trim_reservation(tree, self.file.reserved_pages());
        }
        if self.unreserved.is_empty() {
            return;
        }
        let folios = self
            .file
            .mapping()
            .dirty(core::mem::take(&mut self.unreserved));
        for folio in folios.filter(Folio::is_dirty).filter_map(Folio::lock) {
            // Without a reservation, the next writeback takes its block from the emergency reserve.
            let reservation = self.file.core().reservation();
            if folio.reservation().is_none() {
                _ = self
                    .file
                    .reserve(&reservation, tree, &folio, Reserved::Dirty);
            }
        }
    }

    fn keep(
        &self,
        tree: &mut amfs_core::Inode,
        vma: &Vma<Amfs>,
        folio: &LockedFolio<'a, Amfs>,
    ) -> bool {
        let reservation = self.file.core().reservation();
        (self.file.reserve(&reservation, tree, folio, Reserved::Kept)).is_ok()
            && vma.keep_open(folio)
    }
}

impl<'a> DirtyPages<Media> for Dirty<'a, '_> {
    fn next_run(&mut self) -> amfs_core::Result<Option<Range<Page>>> {
        self.finish_run();
        while self.budget != Some(0) {
            let Some(folio) = self.folios.next() else {
                break;
            };
            let first = folio.index();
            self.run_start = self.stop(folio);
            if self.run_start.is_none() {
                continue;
            }
            // A run ends with its 2 MiB of the file, which bounds the list.
            let mut end = first + 1;
            while end % FANOUT != 0 && self.extend_run(end).is_some() {
                end += 1;
            }
            self.budget = self.budget.map(|budget| budget.saturating_sub(end - first));
            return Ok(Some(Page(first)..Page(end)));
        }
        // A folio that the search has missed was marked as lost before it left the cache.
        if self.budget.is_none() && self.file.state().has_lost_folio.load(Acquire) {
            return Err(Error::Poisoned);
        }
        Ok(None)
    }

    fn read(&self, page: Page, offset: usize, buffer: &mut [u8]) -> amfs_core::Result {
        self.folio_of(page)?
            .read(offset, buffer)
            .map_err(|_| Error::Fault)
    }

    #[inline(always)]
    fn changed_lines(&self, page: Page, media: &Media, block: Block) -> amfs_core::Result<u64> {
        let changed = self
            .folio_of(page)?
            .changed_lines(media.pmem(), block.addr().0);
        changed.map_err(|error| media.refused(error, block.addr()))
    }

    #[inline(always)]
    fn equals(&self, page: Page, media: &Media, block: Block) -> amfs_core::Result<bool> {
        let is_equal = self.folio_of(page)?.equals(media.pmem(), block.addr().0);
        is_equal.map_err(|error| media.refused(error, block.addr()))
    }

    fn is_speculative(&self, page: Page) -> bool {
        (self.folio_of(page)).is_ok_and(|folio| Reserved::Ahead.is_for(folio))
    }

    fn untimed_change(&self) -> Option<Time> {
        (self.has_unseen_store).then(|| time(self.file.inode.current_time()))
    }

    fn copy_to_media(&self, page: Page, media: &Media, at: Addr) -> amfs_core::Result {
        self.is_run_copied.set(true);
        media.count(Counter::BytesFlushed, BLOCK_SIZE);
        let copied = self
            .folio_of(page)?
            .stream_to(0..BLOCK_SIZE, media.pmem(), at.0);
        copied.map_err(|_| Error::Fault)
    }

    fn take_back(&mut self) {
        for rank in 0..COMPARED_PAGES {
            if let Some(folio) = self.first[rank].take() {
                self.release(folio, true);
            }
        }
    }

    fn settle(&mut self, succeeded: bool) -> u64 {
        if self.first[0].is_some() && !succeeded {
            self.file.mapping().set_error(EIO);
        }
        // Those that stay in `first` are to be kept.
        let may_keep =
            succeeded && self.count <= COMPARED_PAGES && self.keeper.is_some_and(|it| it.may_keep);
        let count = self.count.min(COMPARED_PAGES);
        let candidates = &self.first[..if may_keep { count } else { 0 }];
        let pages = candidates.iter().map_while(|it| Some(it.as_ref()?.index()));
        let were_hot = self.keeper.map_or(0, |it| it.history.note_committed(pages));
        for rank in 0..count {
            let leaves = |folio: &mut LockedFolio<'a, Amfs>| {
                were_hot & (1 << rank) == 0 || folio.maybe_dma_pinned() || folio.is_dirty()
            };
            if let Some(folio) = self.first[rank].take_if(leaves) {
                self.release(folio, false);
            }
        }
        while let Some(folio) = self
            .run_start
            .take()
            .or_else(|| self.run_rest.as_mut()?.pop())
        {
            self.release(folio, true);
        }
        self.file.reserved_pages()
    }
}
