// SPDX-License-Identifier: GPL-2.0

//! How a description stores to its mappings, from which the next stores are guessed.
//!
//! A wrong guess costs only time, so nothing here is ordered.

use amfs_core::COMPARED_PAGES;
use core::{
    ops::Range,
    sync::atomic::{AtomicBool, AtomicU32, AtomicU64, AtomicUsize, Ordering::Relaxed},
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
    /// One more than the index of each page that was committed last, in a ring. It changes only under the
    /// file's `invalidate_lock`, and has no page twice.
    committed: [AtomicU32; HOT_PAGES],
    oldest: AtomicU32,
    has_kept_pages: AtomicBool,
    /// Where the mapping in which it has last kept a page would have the start of the file.
    base: AtomicUsize,
}

fn key(index: u64) -> u32 {
    (index as u32).wrapping_add(1)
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

    /// Fills the start of `list` with the hot pages, each once, and returns how many they are.
    #[inline]
    pub(crate) fn list_hot(&self, list: &mut [u64; HOT_PAGES]) -> usize {
        let mut count = 0;
        for key in self
            .committed
            .iter()
            .map(|key| key.load(Relaxed))
            .filter(|&key| key != 0)
        {
            list[count % HOT_PAGES] = u64::from(key - 1);
            count += 1;
        }
        count
    }

    pub(crate) fn is_hot(&self, index: u64) -> bool {
        self.committed
            .iter()
            .any(|it| it.load(Relaxed) == key(index))
    }

    pub(crate) fn note_committed(&self, index: u64) {
        if let Some(earlier) = self
            .committed
            .iter()
            .find(|it| it.load(Relaxed) == key(index))
        {
            earlier.store(0, Relaxed);
        }
        let oldest = self.oldest.load(Relaxed) as usize % HOT_PAGES;
        self.committed[oldest].store(key(index), Relaxed);
        self.oldest.store(oldest as u32 + 1, Relaxed);
    }
}
