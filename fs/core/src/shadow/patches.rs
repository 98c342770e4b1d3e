// SPDX-License-Identifier: GPL-2.0

//! The pointers that a shadow keeps in DRAM rather than in a node.

use crate::format::{Pointer, INLINE_POINTERS};
use crate::tree::{Roots, Run};
use crate::units::Page;
use core::ops::Range;

pub(super) const MAX_PATCHES: usize = 16;

/// How many low bits of [`Patch::place`] hold the length. A run within a leaf fits.
const LEN_BITS: u32 = 16;

/// A run and its first page, in two words, because every cached inode has room for all its patches.
#[derive(Clone, Copy, Default)]
struct Patch {
    place: u64,
    first: Pointer,
}

impl Patch {
    #[inline]
    fn new(page: Page, run: Run) -> Self {
        Self {
            place: (page.0 << LEN_BITS) | run.len,
            first: run.first,
        }
    }

    #[inline]
    fn get(self) -> (Page, Run) {
        let (first, len) = (self.first, self.place % (1 << LEN_BITS));
        (Page(self.place >> LEN_BITS), Run { first, len })
    }
}

/// Runs of pages that do not overlap, in no order.
pub(super) struct Patches {
    /// The spare one takes the second part of a patch that is [cut](Self::take) in two.
    all: [Patch; MAX_PATCHES + 1],
    count: usize,
}

impl Patches {
    /// One for each of the inline pointers among `roots`, up to the last that is no hole.
    #[inline(always)]
    pub(super) fn inline(roots: Roots<'_>) -> Self {
        let mut patches = Self {
            all: Default::default(),
            count: 0,
        };
        for index in 0..INLINE_POINTERS {
            let first = roots.get(index);
            patches.all[index] = Patch::new(Page(index as u64), Run { first, len: 1 });
            if !first.is_null() && first.level() == 0 {
                patches.count = index + 1;
            }
        }
        patches
    }

    #[inline]
    pub(super) fn len(&self) -> usize {
        self.count
    }

    #[inline]
    pub(super) fn clear(&mut self) {
        self.count = 0;
    }

    #[inline]
    pub(super) fn iter(&self) -> impl Iterator<Item = (Page, Run)> + '_ {
        self.all.iter().take(self.count).map(|patch| patch.get())
    }

    /// Adds a patch. There must be room for it.
    #[inline]
    pub(super) fn push(&mut self, page: Page, run: Run) {
        self.all[self.count] = Patch::new(page, run);
        self.count += 1;
    }

    /// The run of up to `max` pages at `page` if that page is patched. Otherwise the error tells how
    /// many pages from there on are not.
    #[inline(always)]
    pub(super) fn find(&self, page: Page, mut max: u64) -> Result<Run, u64> {
        for (start, run) in self.iter() {
            if start > page {
                max = max.min(start.0 - page.0);
            } else if page < start + run.len {
                return Ok(run.skip(page.0 - start.0).truncated(max));
            }
        }
        Err(max)
    }

    /// Removes the part of some patch that lies within `pages`, and returns it.
    #[inline]
    pub(super) fn take(&mut self, pages: &Range<Page>) -> Option<(Page, Run)> {
        let overlaps =
            |(start, run): (Page, Run)| start < pages.end && pages.start < start + run.len;
        let index = self.iter().position(overlaps)?;
        Some(self.cut(index, pages))
    }

    fn cut(&mut self, index: usize, pages: &Range<Page>) -> (Page, Run) {
        let (start, run) = self.all[index].get();
        self.count -= 1;
        self.all[index] = self.all[self.count];
        let before = pages.start.0.saturating_sub(start.0);
        let end = run.len.min(pages.end.0 - start.0);
        if before > 0 {
            self.push(start, run.truncated(before));
        }
        if end < run.len {
            self.push(start + end, run.skip(end));
        }
        (start + before, run.truncated(end).skip(before))
    }
}
