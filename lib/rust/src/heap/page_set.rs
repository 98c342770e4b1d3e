//! A set of page numbers, whose emptying costs what it holds and not the size of the heap.

use std::ops::Range;

const BITS: u64 = u64::BITS as u64;

#[derive(Default)]
pub(super) struct PageSet {
    words: Vec<u64>,
    /// The indices of the words that are not zero.
    used: Vec<usize>,
}

/// The index of each word that has bits of `pages`, and those bits.
fn masks(pages: Range<u64>) -> impl Iterator<Item = (usize, u64)> {
    let below = |page: u64, base: u64| match page.saturating_sub(base) {
        count @ ..BITS => (1 << count) - 1,
        _ => u64::MAX,
    };
    (pages.start / BITS..pages.end.div_ceil(BITS)).map(move |index| {
        let base = index * BITS;
        (
            index as usize,
            below(pages.end, base) & !below(pages.start, base),
        )
    })
}

impl PageSet {
    #[inline]
    fn word(&self, index: usize) -> u64 {
        self.words.get(index).copied().unwrap_or(0)
    }

    #[inline]
    pub fn contains(&self, page: u64) -> bool {
        self.word((page / BITS) as usize) & 1 << (page % BITS) != 0
    }

    /// The first run within `pages` that the set lacks.
    pub fn first_gap(&self, pages: Range<u64>) -> Option<Range<u64>> {
        let start = masks(pages.clone()).find_map(|(index, mask)| {
            let missing = mask & !self.word(index);
            (missing != 0).then(|| index as u64 * BITS + u64::from(missing.trailing_zeros()))
        })?;
        let end = (start..pages.end).find(|&page| self.contains(page));
        Some(start..end.unwrap_or(pages.end))
    }

    pub fn insert(&mut self, pages: Range<u64>) {
        masks(pages).for_each(|(index, mask)| self.insert_bits(index, mask));
    }

    #[inline]
    pub fn insert_one(&mut self, page: u64) {
        self.insert_bits((page / BITS) as usize, 1 << (page % BITS));
    }

    #[inline]
    fn insert_bits(&mut self, index: usize, mask: u64) {
        if index >= self.words.len() {
            self.words.resize(index + 1, 0);
        }
        if self.words[index] == 0 {
            self.used.push(index);
        }
        self.words[index] |= mask;
    }

    pub fn clear(&mut self) {
        for index in self.used.drain(..) {
            self.words[index] = 0;
        }
    }
}

#[test]
fn gaps_are_those_of_a_plain_array() {
    let (mut set, mut model) = (PageSet::default(), [false; 400]);
    let mut random = fastrand::Rng::with_seed(1);
    for round in 0..5000 {
        let start = random.usize(..250);
        let range = start..start + random.usize(..150);
        let pages = range.start as u64..range.end as u64;
        let first = range.clone().find(|&page| !model[page]);
        let gap = first.map(|first| {
            let len = (first..range.end).take_while(|&page| !model[page]).count();
            first as u64..(first + len) as u64
        });
        assert_eq!(set.first_gap(pages.clone()), gap);
        set.insert(pages);
        model[range].fill(true);
        if round % 5 == 0 {
            set.clear();
            model.fill(false);
        }
    }
}
