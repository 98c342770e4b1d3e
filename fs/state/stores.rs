// SPDX-License-Identifier: GPL-2.0

//! How a description stores to its mappings, from which the next stores are guessed.
//!
//! A wrong guess costs only time, so nothing here is ordered.

use amfs_core::COMPARED_PAGES;
use core::{
    ops::Range,
    sync::atomic::{AtomicBool, AtomicU32, AtomicU64, AtomicU8, AtomicUsize, Ordering::Relaxed},
};

/// A page is hot while it is among so many that were committed last.
pub(crate) const HOT_PAGES: usize = COMPARED_PAGES;

/// So many faults in sequence are needed before any page is opened ahead.
const SEQUENCE: u32 = 4;
/// The most pages that one fault opens ahead.
pub(crate) const MAX_AHEAD: usize = 63;

#[derive(Default)]
pub(crate) struct StoreHistory {
    /// An address in the mapping that took the last store fault, or 0.
    address: AtomicUsize,
    /// The page at which a fault would continue the sequence, and how many faults that has had.
    next: AtomicU64,
    sequence: AtomicU32,
    /// The pages that were committed last, in a ring, and a bit for each slot that is in use. It changes
    /// only under the file's `invalidate_lock`, and has no page twice.
    committed: [AtomicU64; HOT_PAGES],
    used: AtomicU8,
    oldest: AtomicU32,
    has_kept_pages: AtomicBool,
    /// Where the mapping in which it has last kept a page would have the start of the file.
    base: AtomicUsize,
}

impl StoreHistory {
    pub(crate) fn address(&self) -> Option<usize> {
        Some(self.address.load(Relaxed)).filter(|&address| address != 0)
    }

    /// Notes a store fault at the page `index`. Returns the pages that are likely to be stored to next.
    pub(crate) fn note_fault(&self, index: u64, address: usize) -> Range<u64> {
        if self.address.swap(address, Relaxed) == address {
            return 0..0;
        }
        let continues = self.next.load(Relaxed) == index;
        let sequence = if continues {
            self.sequence.load(Relaxed).saturating_add(1)
        } else {
            1
        };
        let doublings = sequence.checked_sub(SEQUENCE);
        let ahead = doublings.map_or(0, |doublings| ((4 << doublings.min(8)) - 1).min(MAX_AHEAD));
        let pages = index + 1..index + 1 + ahead as u64;
        self.next.store(pages.end, Relaxed);
        self.sequence.store(sequence, Relaxed);
        pages
    }

    /// Notes a commit, which ends any sequence.
    pub(crate) fn end_sequence(&self) {
        self.sequence.store(0, Relaxed);
    }

    /// Whether any commit through the description has kept a page open. Unlike the rest, this can be
    /// relied on by whoever has since taken the file's `invalidate_lock` or the lock of its section.
    pub(crate) fn has_kept_pages(&self) -> bool {
        self.has_kept_pages.load(Relaxed)
    }

    pub(crate) fn note_kept_page(&self, base: usize) {
        self.has_kept_pages.store(true, Relaxed);
        self.base.store(base, Relaxed);
    }

    pub(crate) fn base(&self) -> usize {
        self.base.load(Relaxed)
    }

    /// The ring, and a bit for each slot of it that has a hot page.
    #[inline]
    pub(crate) fn hot_pages(&self) -> (&[AtomicU64; HOT_PAGES], u8) {
        (&self.committed, self.used.load(Relaxed))
    }

    /// The page in the first of `slots`, which is a set of bits.
    #[inline]
    pub(crate) fn first_of(&self, slots: u8) -> Option<u64> {
        Some(
            self.committed
                .get(slots.trailing_zeros() as usize)?
                .load(Relaxed),
        )
    }

    /// The bit of the one of `slots` that has the page `index`, or 0.
    #[inline]
    pub(crate) fn find_among(&self, mut slots: u8, index: u64) -> u8 {
        while self.first_of(slots).is_some_and(|page| page != index) {
            slots &= slots - 1;
        }
        slots & slots.wrapping_neg()
    }

    #[inline]
    pub(crate) fn is_hot(&self, index: u64) -> bool {
        self.find_among(self.used.load(Relaxed), index) != 0
    }

    #[inline]
    pub(crate) fn note_committed(&self, index: u64) {
        let (used, oldest) = (
            self.used.load(Relaxed),
            self.oldest.load(Relaxed) as usize % HOT_PAGES,
        );
        self.used.store(
            (used & !self.find_among(used, index)) | (1 << oldest),
            Relaxed,
        );
        self.committed[oldest].store(index, Relaxed);
        self.oldest.store(oldest as u32 + 1, Relaxed);
    }
}
