// SPDX-License-Identifier: GPL-2.0

//! Delayed allocation: counts the blocks that the dirty pages of a file will need.

use crate::shadow::Shadow;
use crate::tree::Run;
use crate::units::{hull, Page};
use core::ops::Range;

/// What is reserved for the pages of one file that are dirty in DRAM, so that writing them back
/// cannot fail. Each count is an upper bound, because a page may get its block in another way first.
#[derive(Clone, Debug, Default)]
pub(crate) struct Delalloc {
    /// How many dirty pages have a reservation.
    pages: u64,
    /// Those whose pointer will change, so that the nodes above them may have to be copied.
    new_pointers: u64,
    /// Those that cannot be written in place.
    new_blocks: u64,
    /// Those that lie in holes.
    holes: u64,
    /// A range that holds them all.
    pub(crate) range: Range<Page>,
    /// How many blocks are reserved for them.
    pub(crate) reserved: u64,
}

/// What writing back one page will take.
#[derive(Clone, Copy)]
pub(crate) struct PageNeeds {
    pub(crate) new_pointer: bool,
    pub(crate) new_block: bool,
    pub(crate) is_hole: bool,
}

impl Delalloc {
    #[inline]
    pub(crate) fn pages(&self) -> u64 {
        self.pages
    }

    #[inline]
    pub(crate) fn holes(&self) -> u64 {
        self.holes
    }

    /// Whether a dirty page may count on the block of `page`.
    pub(crate) fn may_include(&self, page: Page) -> bool {
        self.range.contains(&page)
    }

    /// Whether any of `pages` may be dirty, and have no block reserved because its own is unwritten.
    pub(crate) fn may_count_on_unwritten(&self, pages: &Range<Page>) -> bool {
        self.new_blocks < self.new_pointers
            && pages.start < self.range.end
            && self.range.start < pages.end
    }

    /// How many blocks should be reserved: one for each page that needs it, and the nodes above.
    #[inline]
    pub(crate) fn need(&self, shadow: &Shadow) -> u64 {
        if self.new_pointers == 0 {
            return 0;
        }
        self.new_blocks + shadow.max_new_nodes(&self.range, self.new_pointers)
    }

    /// The counts with one more dirty page.
    #[inline]
    pub(crate) fn with_page(&self, page: Page, needs: PageNeeds) -> Self {
        debug_assert!(needs.new_pointer || !needs.new_block);
        debug_assert!(needs.new_block || !needs.is_hole);
        Self {
            pages: self.pages + 1,
            new_pointers: self.new_pointers + u64::from(needs.new_pointer),
            new_blocks: self.new_blocks + u64::from(needs.new_block),
            holes: self.holes + u64::from(needs.is_hole),
            range: hull(self.range.clone(), page..page + 1),
            reserved: self.reserved,
        }
    }

    /// Notes that dirty pages have got new blocks in the place of `old`.
    ///
    /// They may be more than were counted. A debugger or a device can dirty a page with no fault, and
    /// poison can spoil a block that was to be written in place. The emergency reserve pays for those.
    #[inline]
    pub(crate) fn note_allocated(&mut self, old: Run) {
        self.new_blocks = self.new_blocks.saturating_sub(old.len);
        if old.first.is_null() {
            self.holes = self.holes.saturating_sub(old.len);
        }
    }

    /// Notes that only `pages` pages still have a reservation.
    #[inline]
    pub(crate) fn limit_to(&mut self, pages: u64) {
        for count in [
            &mut self.pages,
            &mut self.new_pointers,
            &mut self.new_blocks,
            &mut self.holes,
        ] {
            *count = pages.min(*count);
        }
        if self.pages == 0 {
            self.range = Range::default();
        }
    }
}
