// SPDX-License-Identifier: GPL-2.0

//! How a description stores to its mappings, from which the next stores are guessed.
//!
//! A wrong guess costs only time, so nothing here is ordered.

use amfs_core::COMPARED_PAGES;
use amfs_vfs::page_table::WATCHED_PAGES;
use core::{
    ops::Range,
    sync::atomic::{AtomicBool, AtomicU16, AtomicU32, AtomicU64, AtomicUsize, Ordering::Relaxed},
};

/// A page is hot while it is among so many that were committed last.
const HOT_PAGES: usize = COMPARED_PAGES;

/// The slots of the hot pages come first, and then those of the pages that faults have kept since.
const SLOTS: usize = WATCHED_PAGES;

/// A set of slots, with a bit for each.
pub(crate) type Slots = u16;

const HOT_SLOTS: Slots = (1 << HOT_PAGES) - 1;

/// So many faults in sequence are needed before any page is opened ahead.
const SEQUENCE: u32 = 4;
/// The most pages that one fault opens ahead.
pub(crate) const MAX_AHEAD: usize = 63;

/// What is known of the pages of a commit, with a bit for each.
#[derive(Clone, Copy, Default)]
pub(crate) struct Heat {
    pub(crate) hot: u8,
    /// Those that the commit before had too.
    pub(crate) again: u8,
}

#[derive(Default)]
pub(crate) struct StoreHistory {
    /// An address in the mapping that took the last store fault, or 0.
    address: AtomicUsize,
    /// The page at which a fault would continue the sequence, and how many faults that has had.
    next: AtomicU64,
    sequence: AtomicU32,
    /// The pages that may be kept, each in one slot, and the slots that are in use. The hot ones are a ring.
    /// They change only under the file's tree lock and its `invalidate_lock`.
    pages: [AtomicU64; SLOTS],
    used: AtomicU16,
    /// Those of the very last commit.
    latest: AtomicU16,
    /// Those whose pages may be open.
    open: AtomicU16,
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

    /// All slots, and those whose pages may be open.
    #[inline]
    pub(crate) fn pages(&self) -> (&[AtomicU64; SLOTS], Slots) {
        (&self.pages, self.open.load(Relaxed))
    }

    /// The page in the first of `slots`.
    #[inline]
    pub(crate) fn first_of(&self, slots: Slots) -> Option<u64> {
        Some(
            self.pages
                .get(slots.trailing_zeros() as usize)?
                .load(Relaxed),
        )
    }

    /// The one of `slots` that has the page `index`, or 0.
    #[inline]
    pub(crate) fn find_among(&self, mut slots: Slots, index: u64) -> Slots {
        while slots != 0
            && self.pages[slots.trailing_zeros() as usize % SLOTS].load(Relaxed) != index
        {
            slots &= slots - 1;
        }
        slots & slots.wrapping_neg()
    }

    /// Gives a slot to a page that a fault is about to keep. Returns false if none is left.
    #[inline]
    pub(crate) fn add_kept(&self, index: u64) -> bool {
        let used = self.used.load(Relaxed);
        let mut slot = self.find_among(used, index);
        if slot == 0 {
            let rank = (used | HOT_SLOTS).trailing_ones();
            let Some(free) = self.pages.get(rank as usize) else {
                return false;
            };
            free.store(index, Relaxed);
            slot = 1 << rank;
        }
        self.used.store(used | slot, Relaxed);
        self.open.store(self.open.load(Relaxed) | slot, Relaxed);
        true
    }

    /// Notes a commit of `pages`, which are few, and tells how hot they were.
    #[inline]
    pub(crate) fn note_committed(&self, pages: impl Iterator<Item = u64> + Clone) -> Heat {
        let (mut used, mut heat) = (self.used.load(Relaxed) & HOT_SLOTS, Heat::default());
        for (rank, index) in pages.clone().enumerate() {
            // It is quicker to search the open pages, and nearly all are among them.
            let slot = match self.find_among(self.open.load(Relaxed), index) {
                0 => self.find_among(used, index),
                slot => slot & HOT_SLOTS,
            };
            heat.hot |= u8::from(slot != 0) << rank;
            heat.again |= u8::from(slot & self.latest.load(Relaxed) != 0) << rank;
            used &= !slot;
        }
        let (mut latest, mut open, mut oldest) = (0, 0, self.oldest.load(Relaxed) as usize);
        for (rank, index) in pages.enumerate() {
            let slot = oldest % HOT_PAGES;
            self.pages[slot].store(index, Relaxed);
            open |= Slots::from((heat.hot >> rank) & 1) << slot;
            (latest, oldest) = (latest | (1 << slot), oldest + 1);
        }
        self.open
            .store((self.open.load(Relaxed) & used & !latest) | open, Relaxed);
        self.used.store(used | latest, Relaxed);
        self.latest.store(latest, Relaxed);
        self.oldest.store(oldest as u32, Relaxed);
        heat
    }
}
