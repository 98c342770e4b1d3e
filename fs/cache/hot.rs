// SPDX-License-Identifier: GPL-2.0

//! Keeps the few pages that a process commits again and again writable, so that it takes no fault for them.
//!
//! Such a *kept* folio is clean, but stays reserved and tagged as dirty, so that whatever writes the file
//! back comes to it. It has one writable entry, and while the processor's dirty bit in that is clear, it has
//! had no store. Anything that removes the entry passes that bit on to the folio. So writeback unmaps the
//! folio, and compares it with its block if it is dirty then.
//!
//! The first few store faults of a commit keep their pages too, which spares them the kernel's accounts of
//! dirty memory. Only those that turn out to be hot stay open after the commit.
//!
//! A commit by the [`Keeper`] write-protects the kept folios that have changed, and leaves the others alone.
//! It looks at those again after it has protected the last folio. Dirty bits are only set meanwhile, so
//! all that it finds clean were clean at that moment, which is the instant of the commit.
//!
//! A keeper that is alone in its address space protects nothing before it copies, since nobody else can
//! store. In a repeating section it leaves even the dirty bits of the pages that change in every commit.

use super::regular::{InvalidateGuard, RegularFile, ALL_PAGES};
use crate::{
    state::{Change, FileState, InodeExt, Section, Slots, StoreHistory, Style, BY_BEGINNER},
    Amfs, Open,
};
use amfs_core::{format::FANOUT, Page, Storage};
use amfs_vfs::{
    address_space::Folios,
    folio::{Folio, LockedFolio},
    page_table::{OwnVma, Seclusion, Stores},
    vma::Vma,
};
use core::{num::NonZeroU8, ops::Range, ptr};
use kernel::sync::atomic::{Acquire, Relaxed};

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
    /// Whether it commits a repeating section. Nothing then asks about stores before the next commit.
    repeats: bool,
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
            repeats: false,
        })
    }

    /// As [`of`](Self::of), for the commit of one section, whose `style` is given if it began that itself.
    #[inline(always)]
    pub(crate) fn of_section(open: &'a Open, style: Option<Style>) -> Option<Self> {
        let repeats = style == Some(Style::Repeating);
        Some(Self {
            repeats,
            ..Self::of(open, style.is_some())?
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

    /// Looks at those of `slots` whose pages may be open. Adds the changed ones to `stores`, and returns
    /// the idle ones.
    #[inline(always)]
    fn look_at(&self, slots: Slots, stores: &mut Stores<'_, Amfs>) -> Slots {
        let (pages, open) = self.history.pages();
        stores.look(
            pages,
            slots & open,
            self.history.base(),
            Reserved::Kept.note(),
        )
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
    /// The keeper's pages that are to be yielded after the search: those that it has stored to, and the
    /// slots of those that have changed in another way.
    stored: Stores<'a, Amfs>,
    pending: Slots,
    /// The slots of those that were idle at the last look.
    idle: Slots,
    /// Whether a folio, of this file or of another, may have been protected since the last look.
    is_stale: bool,
}

impl<'a> Changed<'a> {
    /// The caller must [`look`](Self::look) next. It is too large to be moved afterwards.
    #[inline(always)]
    pub(super) fn new(
        file: RegularFile<'a>,
        pages: Range<u64>,
        keeper: Option<&'a Keeper<'a>>,
    ) -> Self {
        Self {
            file,
            keeper,
            tagged: file.mapping().dirty(pages.clone()),
            pages,
            stored: Stores::new(file.mapping()),
            pending: 0,
            idle: 0,
            is_stale: keeper.is_some_and(|it| it.follows_others),
        }
    }

    /// Takes the first look at the keeper's pages. Returns false if no folio can have changed.
    #[inline(always)]
    pub(super) fn look(&mut self) -> bool {
        let Some(keeper) = self
            .keeper
            .filter(|it| it.may_pass_over && self.pages == ALL_PAGES)
        else {
            return true;
        };
        let reserved = self.file.reserved_pages();
        self.idle = keeper.look_at(Slots::MAX, &mut self.stored);
        let is_all = u64::from((self.idle | self.stored.held()).count_ones()) == reserved
            && !self.file.state().had_unreserved_folio.load(Acquire);
        if !is_all {
            self.stored.release_all();
            return true;
        }
        self.tagged.skip_rest();
        self.stored.held() != 0
    }

    /// Makes it needless to protect the folios before they are copied, if that is possible and pays. Only
    /// the keeper then has ways to them.
    #[inline(always)]
    pub(super) fn seclude(&mut self) -> Option<Seclusion> {
        let keeper = self
            .keeper
            .filter(|it| it.repeats && self.stored.held() != 0)?;
        let seclusion = Seclusion::try_enter()?;
        // A debugger may have stored to an idle page before that, but nobody can from now on.
        if self.idle != 0 && keeper.look_at(self.idle, &mut self.stored) != self.idle {
            self.idle &= !self.stored.held();
            return None;
        }
        self.idle = 0;
        Some(seclusion)
    }

    /// As [`Keeper::protect`], before the first folio is taken.
    #[inline(always)]
    pub(super) fn protect(&self, file: &InvalidateGuard<'_>, count: u64) -> Option<usize> {
        let keeper = self.keeper.filter(|_| !self.tagged.is_exhausted())?;
        keeper.protect(file, self.pages.clone(), count)
    }

    /// As [`next`](Iterator::next), for any but a folio that is known to have been stored to.
    #[inline(never)]
    fn next_other(&mut self) -> Option<Folio<'a, Amfs>> {
        let (keeper, idle) = (self.keeper, self.idle);
        let is_idle = |index| keeper.is_some_and(|it| it.history.find_among(idle, index) != 0);
        let tagged = self.tagged.find(|folio| !is_idle(folio.index()));
        if tagged.is_some() {
            return tagged;
        }
        loop {
            if self.pending == 0 && self.idle != 0 && self.is_stale {
                let idle = self.idle;
                self.idle = keeper?.look_at(idle, &mut self.stored);
                self.pending = idle & !self.idle & !self.stored.held();
            }
            if let Some(folio) = self.stored.take() {
                return Some(folio);
            }
            let index = keeper?.history.first_of(self.pending)?;
            self.pending &= self.pending - 1;
            if let Some(folio) = self.file.mapping().find(index) {
                return Some(folio);
            }
        }
    }
}

impl<'a> Iterator for Changed<'a> {
    type Item = Folio<'a, Amfs>;

    /// The caller has write-protected the last folio.
    fn next(&mut self) -> Option<Self::Item> {
        let is_over = self.tagged.is_exhausted() && self.idle | self.pending == 0;
        let folio = match self.stored.take() {
            None if !is_over => self.next_other(),
            folio => folio,
        };
        self.is_stale = folio.is_some();
        folio
    }
}

impl<'a> RegularFile<'a> {
    #[inline(always)]
    fn may_keep_pages(self) -> bool {
        self.takes_unseen_stores()
            && !self.inode.super_block().is_freezing()
            && self.core().can_spare(SPARE_BLOCKS)
    }

    /// Whether nobody needs to learn of further stores by the current process, whose edit has just joined any
    /// section: the file has none, or one that the process began through `writer`.
    #[inline]
    fn may_store_unseen(self, writer: &FileState) -> bool {
        !self.is_in_section()
            || writer.last_change.load(Relaxed) == Change::Edit.by_current() | BY_BEGINNER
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
        writer: &FileState,
        folio: &LockedFolio<'_, Amfs>,
    ) -> bool {
        // A commit protects kept pages one by one, and may have to interrupt other threads for each.
        let is_one_of_few = self.reserved_pages() < FLUSH_ALL_FROM[0] || !vma.has_other_users();
        let may_keep = is_one_of_few
            && folio.is_mapped()
            && !folio.is_dirty()
            && self.may_keep_pages()
            && self.may_store_unseen(writer)
            && writer.stores.add_kept(folio.index());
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

    /// Closes the entry of a kept `folio`, and leaves the folio dirty if it may have been stored to.
    pub(super) fn collect_stores(self, folio: &LockedFolio<'_, Amfs>) {
        if folio.is_mlocked() {
            folio.protect();
            folio.mark_dirty();
        } else {
            self.mapping().unmap(folio.index()..folio.index() + 1);
        }
    }

    /// Ends the keeping of `folio`, and returns whether it has changed. That then counts as the work of the
    /// process that began the file's section. It stays reserved and tagged.
    #[cold]
    pub(super) fn stop_keeping(
        self,
        tree: &amfs_core::Inode,
        folio: &LockedFolio<'_, Amfs>,
    ) -> bool {
        self.collect_stores(folio);
        folio.set_reserved(Reserved::Dirty.note());
        let is_as_stored = || match self
            .core()
            .map_blocks(tree, Page(folio.index()), 1)
            .map(|it| it.storage)
        {
            Ok(Storage::Written(block)) => folio.equals(self.pmem(), block.addr().0) == Ok(true),
            _ => false,
        };
        let has_changed = folio.is_dirty() && !is_as_stored();
        if has_changed {
            self.note_unseen_store();
        }
        has_changed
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
    /// Ends the keeping of `pages`. Those that may have been stored to stay dirty, even with their old bytes.
    /// Their writeback saves the times that the fault has set, and a section has promised them space.
    pub(crate) fn release_kept_pages(&self, pages: Range<u64>) {
        self.release_kept(pages, true);
    }

    /// Precedes an abort, and leaves only those kept pages dirty that have changed.
    pub(crate) fn release_unchanged_pages(&self) {
        self.release_kept(ALL_PAGES, false);
    }

    fn release_kept(&self, pages: Range<u64>, spares_dirty: bool) {
        let mut tree = self.inode.lock();
        let is_kept = |folio: &Folio<'_, Amfs>| Reserved::Kept.is_for(folio);
        for folio in self
            .mapping()
            .dirty(pages)
            .filter(is_kept)
            .filter_map(Folio::lock)
        {
            if self.stop_keeping(&tree, &folio) {
                let now = tree.now();
                self.core().touch(&mut tree, now);
            } else if !(folio.maybe_dma_pinned() || (spares_dirty && folio.is_dirty())) {
                // Its entry is closed, and no fault is served, so it is still as it was compared.
                folio.clean();
                self.untag(folio, false);
            }
        }
        self.core()
            .trim_reservation(&mut tree, self.reserved_pages());
    }
}
