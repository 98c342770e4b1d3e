// SPDX-License-Identifier: GPL-2.0

//! Keeps the few pages that a process commits again and again writable, so that it takes no fault for them.
//!
//! Such a *kept* folio is clean, but stays reserved and tagged as dirty, so that whatever writes the file
//! back comes to it. It has one writable entry, and the processor's dirty bit in that tells of a store.
//! Anything that removes the entry passes that bit on to the folio. So whoever is not the [`Keeper`]
//! unmaps the folio, and then knows.
//!
//! The first few store faults of a commit keep their pages too, which spares them the kernel's accounts of
//! dirty memory. Only those that turn out to be hot stay open after the commit.
//!
//! A commit by the keeper write-protects the kept folios that have changed, and leaves the others alone.
//! It looks at those again after it has protected the last folio. Dirty bits are only set meanwhile, so
//! all that it finds clean were clean at that moment, which is the instant of the commit.

use super::regular::{InvalidateGuard, RegularFile, ALL_PAGES};
use crate::{
    state::{FileState, InodeExt, Section, Slots, StoreHistory},
    Amfs, Open,
};
use amfs_core::format::FANOUT;
use amfs_vfs::{
    address_space::Folios,
    folio::{Folio, LockedFolio},
    page_table::{OwnVma, Stores},
    vma::Vma,
};
use core::{cell::Cell, num::NonZeroU8, ops::Range, ptr, sync::atomic::AtomicU64};
use kernel::sync::{
    atomic::{Acquire, Relaxed},
    Arc,
};

/// Why a folio has a reservation.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Reserved {
    /// It has been changed.
    Dirty = 1,
    /// It has been made dirty because the pages before it were stored to in sequence.
    Ahead,
    /// It is kept.
    Kept,
}

impl Reserved {
    #[inline]
    pub(super) fn is_for(self, folio: &Folio<'_, Amfs>) -> bool {
        folio.reservation() == Some(self.note())
    }

    #[inline]
    pub(super) fn note(self) -> NonZeroU8 {
        NonZeroU8::new(self as u8).unwrap_or(NonZeroU8::MIN)
    }
}

/// Pages are kept or opened ahead only while a volume has so many blocks to spare.
pub(crate) const SPARE_BLOCKS: u64 = 1024;

/// From so many dirty pages on, flushing the whole TLB once costs less than flushing each entry. The
/// first is for a process that may have to interrupt other processors for each.
const FLUSH_ALL_FROM: [u64; 2] = [4, 32];

/// The process that commits, with the description through which it stores.
pub(crate) struct Keeper<'a> {
    open: &'a Open,
    pub(super) history: &'a StoreHistory,
    /// Whether it may have kept pages.
    pub(super) may_keep: bool,
    /// Whether it may leave kept pages alone. It may not if another file follows in the same commit, whose
    /// instant is then later than the last look at these.
    may_pass_over: bool,
    /// Whether other files of the same commit are protected after the first look at the kept pages.
    follows_others: bool,
    /// The slots in which it has seen a store, since the search for changes began.
    stored: Cell<Slots>,
}

impl<'a> Keeper<'a> {
    /// The current process, if anybody stores through `open`. It `may_keep` pages only if nobody needs to
    /// learn of its stores before they are committed: the file has no section, or one that it began.
    #[inline(always)]
    pub(crate) fn of(open: &'a Open, may_keep: bool) -> Option<Self> {
        let (file, history) = (RegularFile::of(open), &open.data().stores);
        history.address()?;
        history.end_sequence();
        let may_keep = may_keep && file.may_keep_pages();
        let is_last_keeper =
            file.state().last_keeper.load(Relaxed) == ptr::from_ref(history).addr();
        Some(Self {
            open,
            history,
            may_keep,
            may_pass_over: may_keep && is_last_keeper,
            follows_others: false,
            stored: Cell::new(0),
        })
    }

    /// The same for a file that is not the last of its commit.
    pub(crate) fn before_others(self) -> Self {
        Self {
            may_pass_over: false,
            ..self
        }
    }

    /// The same for the last file of a commit of several.
    pub(crate) fn after_others(self) -> Self {
        Self {
            follows_others: true,
            ..self
        }
    }

    /// The mapping through which it has last stored.
    #[inline]
    fn vma(&self) -> Option<OwnVma<'a, Amfs>> {
        self.open.own_vma(self.history.address()?)
    }

    #[inline]
    fn stores_to(&self, pages: &[AtomicU64], which: Slots) -> Stores {
        let mapping = RegularFile::of(self.open).mapping();
        mapping.stores_to(pages, which, self.history.base(), Reserved::Kept.note())
    }

    /// Looks at those of `slots` that have a page.
    #[inline]
    fn look_at(&self, slots: Slots) -> Stores {
        let (pages, used) = self.history.pages();
        let found = self.stores_to(pages, slots & used);
        self.stored.set(self.stored.get() | found.stored);
        found
    }

    /// Whether the entry of `folio`, which is kept, has shown a store.
    #[inline]
    pub(super) fn has_stored_to(&self, folio: &Folio<'_, Amfs>) -> bool {
        self.history.find_among(self.stored.get(), folio.index()) != 0
            || self.stores_to(&[folio.index().into()], 1).stored != 0
    }

    /// Precedes the keeping of pages, and returns the mapping in which they may be left open.
    #[inline]
    pub(super) fn start_keeping(&self) -> Option<OwnVma<'a, Amfs>> {
        let vma = self.vma()?;
        RegularFile::of(self.open).note_keeper(self.history, &vma);
        Some(vma)
    }

    /// Precedes the writeback of the first `count` dirty folios among `pages`, and of the rest of their
    /// last run. If they are many, this write-protects them together, and returns the mapping's
    /// [base](amfs_vfs::vma::Vma::base).
    fn protect(&self, file: &InvalidateGuard<'_>, pages: Range<u64>, count: u64) -> Option<usize> {
        let dirty = file.reserved_pages();
        let pays = |vma: &OwnVma<'_, Amfs>| dirty >= FLUSH_ALL_FROM[1] || vma.has_other_users();
        let vma = (dirty >= FLUSH_ALL_FROM[0]).then(|| self.vma().filter(pays))??;
        let (mut seen, mut next) = (0, 0);
        vma.protect(file.mapping().dirty(pages).take_while(|folio| {
            let continues = folio.index() == next && next % FANOUT != 0;
            (seen, next) = (seen + 1, folio.index() + 1);
            seen <= count || continues
        }));
        Some(vma.base())
    }
}

/// The folios that are tagged as dirty, but for the kept ones that a keeper finds idle.
pub(super) struct Changed<'a> {
    file: RegularFile<'a>,
    pub(super) keeper: Option<&'a Keeper<'a>>,
    pub(super) pages: Range<u64>,
    /// The search for tags, which is empty if the keeper's pages are known to be all that it would find.
    tagged: Folios<'a, Amfs>,
    /// The slots of the keeper's pages that were idle at the last look, and of those that are to be
    /// yielded after the search.
    idle: Slots,
    pending: Slots,
    /// Whether a folio, of this file or of another, may have been protected since the last look.
    is_stale: bool,
}

impl<'a> Changed<'a> {
    #[inline(always)]
    pub(super) fn new(
        file: RegularFile<'a>,
        pages: Range<u64>,
        keeper: Option<&'a Keeper<'a>>,
    ) -> Self {
        let (mut found, mut searched) = (Stores::default(), pages.clone());
        keeper.inspect(|it| it.stored.set(0));
        if let Some(keeper) = keeper.filter(|it| it.may_pass_over && pages == ALL_PAGES) {
            let reserved = file.reserved_pages();
            found = keeper.look_at(Slots::MAX);
            let is_all = u64::from((found.idle | found.stored).count_ones()) == reserved
                && !file.state().had_unreserved_folio.load(Acquire);
            if is_all {
                searched = 0..0;
            } else {
                found.stored = 0;
            }
        }
        Self {
            file,
            keeper,
            pages,
            tagged: file.mapping().dirty(searched),
            idle: found.idle,
            pending: found.stored,
            is_stale: keeper.is_some_and(|it| it.follows_others),
        }
    }

    /// Whether it is known to have no folio.
    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.tagged.is_exhausted() && self.pending == 0
    }

    /// As [`Keeper::protect`], before the first folio is taken.
    #[inline(always)]
    pub(super) fn protect(&self, file: &InvalidateGuard<'_>, count: u64) -> Option<usize> {
        let are_few =
            self.tagged.is_exhausted() && u64::from(self.pending.count_ones()) < FLUSH_ALL_FROM[0];
        self.keeper
            .filter(|_| !are_few)?
            .protect(file, self.pages.clone(), count)
    }
}

impl<'a> Iterator for Changed<'a> {
    type Item = Folio<'a, Amfs>;

    /// The caller has write-protected the last folio.
    fn next(&mut self) -> Option<Self::Item> {
        let (keeper, idle) = (self.keeper, self.idle);
        let is_idle = |index| keeper.is_some_and(|it| it.history.find_among(idle, index) != 0);
        if let Some(folio) = self.tagged.find(|folio| !is_idle(folio.index())) {
            self.is_stale = true;
            return Some(folio);
        }
        loop {
            if self.pending == 0 && self.idle != 0 && core::mem::take(&mut self.is_stale) {
                self.pending = self.idle & !keeper?.look_at(self.idle).idle;
                self.idle &= !self.pending;
            }
            let index = keeper?.history.first_of(self.pending)?;
            (self.pending, self.is_stale) = (self.pending & (self.pending - 1), true);
            if let Some(folio) = self.file.mapping().find(index) {
                return Some(folio);
            }
        }
    }
}

impl<'a> RegularFile<'a> {
    #[inline(always)]
    fn may_keep_pages(self) -> bool {
        self.takes_unseen_stores()
            && !self.inode.super_block().is_freezing()
            && self.core().can_spare(SPARE_BLOCKS)
    }

    /// Precedes the keeping of pages in `vma`, by the description that has `history`.
    #[inline]
    fn note_keeper(self, history: &StoreHistory, vma: &Vma<Amfs>) {
        (self.state().last_keeper).store(ptr::from_ref(history).addr(), Relaxed);
        history.note_kept_page(vma.base());
    }

    /// Serves a store fault in `vma` by keeping `folio`, if that is possible. The caller has
    /// [prepared](Self::prepare_store) it and holds the tree lock, and must dirty it otherwise.
    #[inline]
    pub(crate) fn keep_for_store(
        self,
        vma: &Vma<Amfs>,
        writer: &Arc<FileState>,
        folio: &LockedFolio<'_, Amfs>,
    ) -> bool {
        // A commit protects kept pages one by one, and may have to interrupt other threads for each.
        let is_one_of_few = self.reserved_pages() < FLUSH_ALL_FROM[0] || !vma.has_other_users();
        let may_keep = is_one_of_few
            && !folio.is_dirty()
            && self.may_keep_pages()
            && writer.stores.add_kept(folio.index())
            && !self.has_section(|section| !section.is_begun_here(writer));
        if !may_keep {
            return false;
        }
        self.note_keeper(&writer.stores, vma);
        let is_open = vma.open_for_store(folio);
        if is_open {
            folio.set_reserved(Reserved::Kept.note());
        }
        is_open
    }

    /// Ends the keeping of `folio`, if it is kept, and returns whether it has been stored to. It then counts
    /// as changed by the process that began the file's section. It stays reserved and tagged.
    #[inline]
    pub(super) fn stop_keeping(self, folio: &LockedFolio<'_, Amfs>) -> bool {
        if !Reserved::Kept.is_for(folio) {
            return false;
        }
        if folio.is_mlocked() {
            folio.mark_dirty();
        } else {
            self.mapping().unmap(folio.index()..folio.index() + 1);
        }
        folio.set_reserved(Reserved::Dirty.note());
        folio.is_dirty().then(|| self.note_unseen_store()).is_some()
    }

    /// Tells the section, if there is one, that its beginner has stored to a kept page.
    #[cold]
    pub(super) fn note_unseen_store(self) {
        if let Some(Section {
            owner: Some(owner), ..
        }) = &mut *self.state().section.lock()
        {
            owner.has_beginner_changed = true;
        }
    }

    /// Takes a clean folio off the dirty ones. The caller trims the file's reservation.
    #[inline]
    pub(super) fn untag(self, folio: LockedFolio<'_, Amfs>, is_writeback: bool) {
        if folio.clear_reserved() {
            self.count_unreserved();
        }
        folio.untag(is_writeback);
    }
}

impl InvalidateGuard<'_> {
    /// Ends the keeping of all pages. Those that have changed stay dirty.
    pub(crate) fn release_kept_pages(&self) {
        let mut tree = self.inode.lock();
        let kept = self
            .mapping()
            .dirty(ALL_PAGES)
            .filter(|folio| Reserved::Kept.is_for(folio));
        for folio in kept.filter_map(Folio::lock) {
            if self.stop_keeping(&folio) {
                let now = tree.now();
                self.core().touch(&mut tree, now);
            } else if !folio.maybe_dma_pinned() && !folio.is_dirty() {
                self.untag(folio, false);
            }
        }
        self.core()
            .trim_reservation(&mut tree, self.reserved_pages());
    }
}
