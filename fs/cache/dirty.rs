// SPDX-License-Identifier: GPL-2.0

//! Presents the dirty folios of a file to the core, as runs of consecutive pages.

use super::regular::{InvalidateGuard, RegularFile, ALL_PAGES};
use crate::{
    device::{Counter, Media},
    Amfs,
};
use amfs_core::{format::FANOUT, Addr, DirtyPages, Error, Page, BLOCK_SIZE, COMPARED_PAGES};
use amfs_vfs::{
    address_space::Folios,
    folio::{Folio, WritebackFolio},
    task,
};
use core::{iter::Peekable, ops::Range};
use kernel::{
    alloc::flags::{__GFP_NOWARN, GFP_NOWAIT},
    prelude::*,
    sync::atomic::Acquire,
};

/// Once a batch of writeback has so many pages, it starts no further run.
const BATCH: u64 = 128;

/// The list for a run of several pages starts with room for so many.
const RUN_CAPACITY: usize = 16;

/// Folios that were dirty a moment ago. Whoever hands this to the core holds the file's
/// `invalidate_lock` exclusively.
pub(super) struct Dirty<'a, I: Iterator> {
    file: RegularFile<'a>,
    folios: Peekable<I>,
    /// How many more pages the batch takes. It is unlimited for the commit of a section.
    budget: Option<u64>,
    /// The current run. Its first folio is apart, so that a run of one allocates nothing.
    run_start: Option<WritebackFolio<'a, Amfs>>,
    run_rest: KVec<WritebackFolio<'a, Amfs>>,
    /// The first folios that have been copied. They stay under writeback until the commit is over,
    /// so that `sync` waits for it, and memory reclaim leaves them to be taken back.
    first: [Option<WritebackFolio<'a, Amfs>>; COMPARED_PAGES],
    /// A range that holds the folios that are dirty again and have no reservation.
    unreserved: Range<u64>,
}

impl<'a> Dirty<'a, Folios<'a, Amfs>> {
    /// All of them, for the commit of the file's section.
    pub(super) fn of_section(file: &InvalidateGuard<'a>) -> Self {
        Self::new(**file, file.mapping().dirty(ALL_PAGES))
    }
}

impl<'a, I: Iterator<Item = Folio<'a, Amfs>>> Dirty<'a, I> {
    #[inline]
    pub(super) fn new(file: RegularFile<'a>, folios: I) -> Self {
        Self {
            file,
            folios: folios.peekable(),
            budget: None,
            run_start: None,
            run_rest: KVec::new(),
            first: [const { None }; COMPARED_PAGES],
            unreserved: 0..0,
        }
    }

    /// Begins the next batch of writeback. Returns false if no folio is left.
    pub(super) fn start_batch(&mut self) -> bool {
        self.budget = Some(BATCH);
        self.folios.peek().is_some()
    }

    /// Write-protects a folio, marks it clean, and hands its reservation to the copy that follows.
    fn stop(&mut self, folio: Folio<'a, Amfs>) -> Option<WritebackFolio<'a, Amfs>> {
        task::cond_resched();
        let folio = folio.lock()?;
        let stopped = folio.start_writeback()?;
        if folio.clear_reserved() {
            self.file.count_unreserved();
        }
        if folio.maybe_dma_pinned() {
            folio.mark_dirty();
            self.note_unreserved(folio.index());
        }
        Some(stopped)
    }

    /// Adds the folio at `index` to the current run, if it is the next dirty one.
    fn extend_run(&mut self, index: u64) -> Option<()> {
        self.folios.peek().filter(|folio| folio.index() == index)?;
        // Writeback must work with no memory, and then has shorter runs.
        let more = RUN_CAPACITY.saturating_sub(self.run_rest.len()).max(1);
        self.run_rest
            .reserve(more, GFP_NOWAIT | __GFP_NOWARN)
            .ok()?;
        let folio = self.folios.next()?;
        let stopped = self.stop(folio)?;
        self.run_rest.push_within_capacity(stopped).ok()
    }

    /// Follows the copy of the current run.
    fn finish_run(&mut self) {
        let Some(start) = self.run_start.take() else {
            return;
        };
        let mut slots = self.first.iter_mut().filter(|slot| slot.is_none());
        for folio in Iterator::chain([start].into_iter(), self.run_rest.drain_all()) {
            if let Some(slot) = slots.next() {
                *slot = Some(folio);
            }
        }
    }

    fn folio_of(&self, page: Page) -> amfs_core::Result<&Folio<'a, Amfs>> {
        let start = self.run_start.as_ref().ok_or(Error::Invalid)?;
        match page.0.wrapping_sub(start.index()) as usize {
            0 => Ok(start),
            rank => Ok(self.run_rest.get(rank - 1).ok_or(Error::Invalid)?),
        }
    }

    fn redirty(&mut self, folio: WritebackFolio<'a, Amfs>) {
        self.note_unreserved(folio.index());
        folio.redirty();
    }

    fn note_unreserved(&mut self, index: u64) {
        let Range { start, end } = self.unreserved;
        self.unreserved = if start < end {
            start.min(index)..end.max(index + 1)
        } else {
            index..index + 1
        };
    }

    /// Reserves space again for the folios that had to stay dirty. Their old blocks were just freed.
    pub(super) fn reserve_again(&mut self, tree: &mut amfs_core::Inode) {
        if self.unreserved.is_empty() {
            return;
        }
        let folios = self
            .file
            .mapping()
            .dirty(core::mem::take(&mut self.unreserved));
        for folio in folios.filter_map(Folio::lock) {
            // Without a reservation, the next writeback takes its block from the emergency reserve.
            let _ = self
                .file
                .reserve(&self.file.core().reservation(), tree, &folio);
        }
    }
}

impl<'a, I: Iterator<Item = Folio<'a, Amfs>>> DirtyPages<Media> for Dirty<'a, I> {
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
                self.redirty(folio);
            }
        }
    }

    fn settle(&mut self, succeeded: bool) -> u64 {
        if self.first[0].is_some() && !succeeded {
            self.file.mapping().set_error(EIO);
        }
        self.first.fill_with(|| None);
        while let Some(folio) = self.run_start.take().or_else(|| self.run_rest.pop()) {
            self.redirty(folio);
        }
        self.file.reserved_pages()
    }
}
