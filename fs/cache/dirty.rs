// SPDX-License-Identifier: GPL-2.0

//! Presents the dirty folios of a file to the core, as runs of consecutive pages.

use super::{
    hot::{Changed, Keeper, Reserved},
    regular::{InvalidateGuard, RegularFile},
};
use crate::{
    device::{errno, Counter, Media},
    state::time,
    Amfs,
};
use amfs_core::{
    format::FANOUT, Addr, Block, DirtyPages, Error, Line, Page, Time, BLOCK_SIZE, COMPARED_PAGES,
};
use amfs_vfs::{
    folio::{Folio, LockedFolio},
    page_table::Seclusion,
    task, tracepoints,
};
use core::{iter::Peekable, ops::Range};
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
    /// While this is held, kept folios are protected only after their copies, if at all.
    seclusion: Option<Seclusion>,
    /// Whether the kernel has asked for this, and so measures its pace.
    is_writeback: bool,
    /// How many more pages the batch takes. It is unlimited for the commit of a section.
    budget: Option<u64>,
    /// The current run, from the page `run_first` on. Its first folio is apart, so that a run of one allocates nothing.
    run_first: u64,
    run_start: Option<LockedFolio<'a, Amfs>>,
    run_rest: Option<KVec<LockedFolio<'a, Amfs>>>,
    /// The first folios that have been copied. They stay locked and tagged until the commit is over, so
    /// that `sync` waits for it, and so that they can be taken back.
    first: [Option<LockedFolio<'a, Amfs>>; COMPARED_PAGES],
    /// How many folios have been copied.
    count: usize,
    /// The page after the last that has been stopped.
    pub(super) next: u64,
    /// A bit for each of `first` that has changed, that is committed as lines, and that is to keep its dirty entry.
    changed: u8,
    journalled: u8,
    left_open: u8,
    /// Whether a kept folio has changed.
    has_unseen_store: bool,
    /// Whether a folio is dirty again because its copy has failed.
    has_failed: bool,
    /// A range that holds the folios that are dirty again and have no reservation.
    unreserved: Range<u64>,
}

impl<'a, 's> Dirty<'a, 's> {
    /// The folios that are `changed`, of which the first `count` are about to be written.
    #[inline(always)]
    pub(super) fn of(file: &InvalidateGuard<'a>, changed: &'s mut Changed<'a>, count: u64) -> Self {
        let (keeper, seclusion) = (changed.keeper, changed.seclude());
        let protected_in = seclusion
            .is_none()
            .then(|| changed.protect(file, count))
            .flatten();
        Self::new(**file, changed, keeper, protected_in, seclusion)
    }

    /// Those that the kernel has asked to be written back.
    pub(super) fn for_writeback(
        file: RegularFile<'a>,
        folios: &'s mut dyn Iterator<Item = Folio<'a, Amfs>>,
    ) -> Self {
        Self {
            is_writeback: true,
            ..Self::new(file, folios, None, None, None)
        }
    }

    #[inline(always)]
    fn new(
        file: RegularFile<'a>,
        folios: &'s mut dyn Iterator<Item = Folio<'a, Amfs>>,
        keeper: Option<&'a Keeper<'a>>,
        protected_in: Option<usize>,
        seclusion: Option<Seclusion>,
    ) -> Self {
        Self {
            file,
            folios: folios.peekable(),
            keeper,
            protected_in,
            seclusion,
            is_writeback: false,
            budget: None,
            run_first: 0,
            run_start: None,
            run_rest: None,
            first: [const { None }; COMPARED_PAGES],
            count: 0,
            next: 0,
            changed: 0,
            journalled: 0,
            left_open: 0,
            has_unseen_store: false,
            has_failed: false,
            unreserved: 0..0,
        }
    }

    /// Begins the next batch of writeback. Returns false if no folio is left.
    pub(super) fn start_batch(&mut self) -> bool {
        self.budget = Some(BATCH);
        self.folios.peek().is_some()
    }

    /// Write-protects a folio and marks it clean, unless it turns out to be unchanged.
    #[inline(always)]
    fn stop(&mut self, folio: Folio<'a, Amfs>) -> Option<LockedFolio<'a, Amfs>> {
        let folio = folio.lock()?;
        let index = folio.index();
        self.next = self.next.max(index + 1);
        let is_kept = Reserved::Kept.is_for(&folio);
        if self.seclusion.is_some() && !folio.is_dirty() {
            self.left_open |= self.bit_of(index);
            return Some(folio);
        }
        // A keeper would rather compare a page in vain than lose its entry.
        if !is_kept || self.keeper.is_none() {
            if is_kept {
                self.file.collect_stores(&folio);
            }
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

    /// Adds the next folio to the current run, unless it turns out to be unchanged.
    #[inline(never)]
    fn extend_run(&mut self) -> Option<()> {
        // Writeback must work with no memory, and then has shorter runs.
        let rest = self.run_rest.get_or_insert_with(KVec::new);
        let more = RUN_CAPACITY.saturating_sub(rest.len()).max(1);
        rest.reserve(more, GFP_NOWAIT | __GFP_NOWARN).ok()?;
        let folio = self.folios.next()?;
        let stopped = self.stop(folio)?;
        self.run_rest.as_mut()?.push_within_capacity(stopped).ok()
    }

    /// Follows the copy of the current run.
    #[inline(always)]
    fn finish_run(&mut self) {
        let Some(start) = self.run_start.take() else {
            return;
        };
        self.finish_folio(start);
        if let Some(mut rest) = self.run_rest.take() {
            rest.drain_all().for_each(|folio| self.finish_folio(folio));
            self.run_rest = Some(rest);
        }
        if self.count > COMPARED_PAGES {
            task::cond_resched();
        }
    }

    #[inline(always)]
    fn finish_folio(&mut self, folio: LockedFolio<'a, Amfs>) {
        self.count += 1;
        let Some(slot) = self.first.get_mut(self.count - 1) else {
            return self.release(folio, false);
        };
        if self.journalled & (1 << (self.count - 1)) == 0 && folio.clear_reserved() {
            self.file.count_unreserved();
        }
        *slot = Some(folio);
    }

    /// Lets go of a folio that has been stopped. It `is_dirty` again if its copy has failed.
    #[inline(never)]
    fn release(&mut self, folio: LockedFolio<'a, Amfs>, is_dirty: bool) {
        if self.seclusion.is_some() {
            folio.protect();
        }
        self.has_failed |= is_dirty;
        self.has_unseen_store |= is_dirty && Reserved::Kept.is_for(&folio);
        if is_dirty || folio.maybe_dma_pinned() || folio.is_dirty() {
            folio.mark_dirty();
            self.note_unreserved(folio.index());
        }
        self.file.untag(folio, self.is_writeback);
    }

    #[inline]
    fn folio_of(&self, page: Page) -> amfs_core::Result<&Folio<'a, Amfs>> {
        let folio = match page.0.wrapping_sub(self.run_first) as usize {
            0 => self.run_start.as_ref(),
            rank => self.run_rest.as_ref().and_then(|rest| rest.get(rank - 1)),
        };
        Ok(folio.ok_or(Error::Invalid)?)
    }

    /// The bit for the place in `first` of a page that is in the current run, or is about to be.
    #[inline(always)]
    fn bit_of(&self, index: u64) -> u8 {
        let rank = self.count as u64 + (index - self.run_first);
        if rank < u8::BITS.into() {
            1 << rank
        } else {
            0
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

    /// Fires the trace event for the core's work, which has ended with `outcome`.
    #[inline(always)]
    pub(super) fn trace(&self, is_writeback: bool, outcome: amfs_core::Result) {
        tracepoints::commit(|| {
            let error = outcome.map_or_else(|error| errno(error).to_errno(), |()| 0);
            let (device, ino) = (self.file.device(), self.file.inode.number());
            (device, ino, self.count as u64, is_writeback, error)
        });
    }

    /// Follows the core's work, which `has_committed` the file's section or not. Keeps the hot folios
    /// open, and reserves space again for them and for those that had to stay dirty.
    pub(super) fn finish(&mut self, tree: &mut amfs_core::Inode, has_committed: bool) {
        if core::mem::take(&mut self.has_unseen_store) && !has_committed {
            self.file.note_unseen_store();
            // The next attempt will not know that the page was kept.
            if self.has_failed {
                self.file
                    .core()
                    .touch(tree, time(self.file.inode.current_time()));
            }
        }
        let count = core::mem::take(&mut self.count);
        let (mut has_released, mut vma) = (false, None);
        for rank in 0..count.min(COMPARED_PAGES) {
            let Some(folio) = self.first[rank].take() else {
                continue;
            };
            let mut reopen = || {
                if self.seclusion.is_some() {
                    folio.protect();
                }
                let vma = vma.get_or_insert_with(|| self.keeper?.start_keeping());
                vma.as_ref().is_some_and(|vma| vma.keep_open(&folio))
            };
            if !(self.reserve_kept(tree, &folio) && (self.left_open & (1 << rank) != 0 || reopen()))
            {
                self.release(folio, false);
                has_released = true;
            }
        }
        drop(vma);
        (self.changed, self.journalled, self.left_open) = (0, 0, 0);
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

    #[inline(always)]
    fn reserve_kept(&self, tree: &mut amfs_core::Inode, folio: &LockedFolio<'a, Amfs>) -> bool {
        Reserved::Kept.is_for(folio)
            || self
                .file
                .reserve(&self.file.core().reservation(), tree, folio, Reserved::Kept)
                .is_ok()
    }
}

impl<'a> DirtyPages<Media> for Dirty<'a, '_> {
    #[inline(always)]
    fn next_run(&mut self) -> amfs_core::Result<Option<Range<Page>>> {
        self.finish_run();
        while self.budget != Some(0) {
            let Some(folio) = self.folios.next() else {
                break;
            };
            let first = folio.index();
            self.run_first = first;
            self.run_start = self.stop(folio);
            if self.run_start.is_none() {
                continue;
            }
            // A run ends with its 2 MiB of the file, which bounds the list.
            let mut end = first + 1;
            while end % FANOUT != 0
                && self.folios.peek().is_some_and(|next| next.index() == end)
                && self.extend_run().is_some()
            {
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

    #[inline(always)]
    fn line(&self, page: Page, offset: usize) -> amfs_core::Result<Line> {
        self.folio_of(page)?.line(offset).map_err(|_| Error::Fault)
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
        (self.folio_of(page))
            .is_ok_and(|folio| Reserved::Ahead.is_for(folio) || Reserved::Kept.is_for(folio))
    }

    #[inline(always)]
    fn note_page(&mut self, page: Page, has_changed: bool, is_journalled: bool) {
        let bit = self.bit_of(page.0);
        if is_journalled {
            self.journalled |= bit;
        }
        if has_changed {
            self.changed |= bit;
            self.has_unseen_store |=
                (self.folio_of(page)).is_ok_and(|folio| Reserved::Kept.is_for(folio));
        }
    }

    fn untimed_change(&self) -> Option<Time> {
        (self.has_unseen_store).then(|| time(self.file.inode.current_time()))
    }

    fn copy_to_media(&self, page: Page, media: &Media, at: Addr) -> amfs_core::Result {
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
        let heat = self
            .keeper
            .map(|it| it.history.note_committed(pages))
            .unwrap_or_default();
        self.left_open &= heat.again & self.changed;
        for rank in 0..count {
            let leaves = |folio: &mut LockedFolio<'a, Amfs>| {
                heat.hot & (1 << rank) == 0 || folio.maybe_dma_pinned() || folio.is_dirty()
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
