// SPDX-License-Identifier: GPL-2.0

//! Keeps the few pages that a process commits again and again writable, so that it takes no fault for them.
//!
//! Such a *kept* folio is clean, but stays reserved and tagged as dirty, so that whatever writes the file
//! back comes to it. It has one writable entry, and the processor's dirty bit in that tells of a store.
//! Anything that removes the entry passes that bit on to the folio. So whoever is not the [`Keeper`]
//! unmaps the folio, and then knows.
//!
//! A commit by the keeper write-protects the kept folios that have changed, and leaves the others alone.
//! It looks at those again after it has protected the last folio. Dirty bits are only set meanwhile, so
//! all that it finds clean were clean at that moment, which is the instant of the commit.

use super::regular::{InvalidateGuard, RegularFile, ALL_PAGES};
use crate::{
    state::{InodeExt, Section, StoreHistory, HOT_PAGES},
    Amfs, Open,
};
use amfs_core::format::FANOUT;
use amfs_vfs::{
    address_space::Folios,
    folio::{Folio, LockedFolio},
    page_table::{OwnVma, Stores},
};
use core::{num::NonZeroU8, ops::Range};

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

/// The process that commits, with the mapping through which it has last stored.
pub(crate) struct Keeper<'a> {
    pub(super) vma: OwnVma<'a, Amfs>,
    pub(super) history: &'a StoreHistory,
    /// Whether it may have kept pages.
    pub(super) may_keep: bool,
    /// Whether it may leave kept pages alone. It may not if another file follows in the same commit, whose
    /// instant is then later than the last look at these.
    may_pass_over: bool,
}

impl<'a> Keeper<'a> {
    /// The current process, if it stores through `open`. It `may_keep` pages only if nobody needs to
    /// learn of its stores before they are committed: the file has no section, or one that it began.
    #[inline]
    pub(crate) fn of(open: &'a Open, may_keep: bool) -> Option<Self> {
        let (file, history) = (RegularFile::of(open), &open.data().stores);
        let vma = open.own_vma(history.address()?)?;
        history.end_sequence();
        let may_keep = may_keep
            && file.takes_unseen_stores()
            && !file.inode.super_block().is_freezing()
            && file.core().can_spare(SPARE_BLOCKS);
        Some(Self {
            vma,
            history,
            may_keep,
            may_pass_over: may_keep,
        })
    }

    /// The same for a file that is not the last of its commit.
    pub(crate) fn before_others(self) -> Self {
        Self {
            may_pass_over: false,
            ..self
        }
    }

    /// Whether `folio` is kept and unchanged, and is to stay so.
    #[inline]
    fn passes_over(&self, folio: &Folio<'_, Amfs>) -> bool {
        self.may_pass_over
            && Reserved::Kept.is_for(folio)
            && self.history.is_hot(folio.index())
            && self.vma.stores_to(folio) == Stores::None
    }

    /// Precedes the writeback of the first `count` dirty folios among `pages`, and of the rest of their
    /// last run. If they are many, this write-protects them together.
    #[inline]
    pub(super) fn protect(&self, file: &InvalidateGuard<'_>, pages: Range<u64>, count: u64) {
        let dirty = file.reserved_pages();
        if dirty >= FLUSH_ALL_FROM[0] && (dirty >= FLUSH_ALL_FROM[1] || self.vma.has_other_users())
        {
            let (mut seen, mut next) = (0, 0);
            self.vma
                .protect(file.mapping().dirty(pages).take_while(|folio| {
                    let continues = folio.index() == next && next % FANOUT != 0;
                    (seen, next) = (seen + 1, folio.index() + 1);
                    seen <= count || continues
                }));
        }
    }
}

/// The folios that are tagged as dirty, but for those that a keeper passes over.
pub(super) struct Changed<'a> {
    tagged: Folios<'a, Amfs>,
    keeper: Option<&'a Keeper<'a>>,
    passed: [Option<Folio<'a, Amfs>>; HOT_PAGES],
    passed_count: usize,
    /// Whether a folio has been yielded since one was passed over.
    is_stale: bool,
}

impl<'a> Changed<'a> {
    #[inline(always)]
    pub(super) fn new(
        file: RegularFile<'a>,
        pages: Range<u64>,
        keeper: Option<&'a Keeper<'a>>,
    ) -> Self {
        Self {
            tagged: file.mapping().dirty(pages),
            keeper,
            passed: [const { None }; HOT_PAGES],
            passed_count: 0,
            is_stale: false,
        }
    }
}

impl<'a> Iterator for Changed<'a> {
    type Item = Folio<'a, Amfs>;

    /// The caller has write-protected the last folio.
    fn next(&mut self) -> Option<Self::Item> {
        let passes_over =
            |folio: &Folio<'_, Amfs>| self.keeper.is_some_and(|it| it.passes_over(folio));
        for folio in &mut self.tagged {
            if self.passed_count == HOT_PAGES || !passes_over(&folio) {
                self.is_stale = self.passed_count > 0;
                return Some(folio);
            }
            self.passed[self.passed_count] = Some(folio);
            self.passed_count += 1;
        }
        let passed = self
            .passed
            .iter_mut()
            .take(if self.is_stale { self.passed_count } else { 0 });
        let found = passed
            .into_iter()
            .find_map(|slot| slot.take_if(|folio| !passes_over(folio)));
        self.is_stale = found.is_some();
        found
    }
}

impl<'a> RegularFile<'a> {
    /// Ends the keeping of `folio`, if it is kept, and returns whether it has been stored to. It then counts
    /// as changed by the process that began the file's section. It stays reserved and tagged.
    #[inline]
    pub(super) fn stop_keeping(self, folio: &LockedFolio<'_, Amfs>) -> bool {
        if !Reserved::Kept.is_for(folio) {
            return false;
        }
        self.mapping().unmap(folio.index()..folio.index() + 1);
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
