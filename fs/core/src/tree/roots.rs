// SPDX-License-Identifier: GPL-2.0

//! The pointers that an inode holds itself.

use super::Run;
use crate::format::{InodeRecord, Pointer, INLINE_POINTERS};
use crate::units::Page;
use zerocopy::little_endian::U64;

/// Either one pointer to a node, or the pointers of the first few pages. The checks of an inode have
/// made sure of that.
#[derive(Clone, Copy)]
pub(crate) struct Roots<'a> {
    pub(crate) first: Pointer,
    pub(crate) rest: &'a [U64],
}

impl<'a> Roots<'a> {
    /// Those of an inode's content.
    #[inline]
    pub(crate) fn of(record: &'a InodeRecord) -> Self {
        Self {
            first: Pointer(record.data.get()),
            rest: &record.inline,
        }
    }

    /// The pointer at `index`. Past the last, it is a hole.
    #[inline(always)]
    pub(crate) fn get(self, index: usize) -> Pointer {
        match index.checked_sub(1) {
            None => self.first,
            Some(index) => self
                .rest
                .get(index)
                .map_or(Pointer::NULL, |slot| Pointer(slot.get())),
        }
    }

    /// The root node, or null if there is none.
    #[inline]
    pub(crate) fn node(self) -> Pointer {
        if self.first.level() > 0 {
            self.first
        } else {
            Pointer::NULL
        }
    }

    /// As [`Tree::run`](super::Tree::run), if there is no node.
    pub(crate) fn run(self, page: Page, max: u64) -> Run {
        let (start, end) = (page.0 as usize, self.rest.len() + 1);
        let mut run = Run {
            first: self.get(start),
            len: 1,
        };
        while run.len < max && self.get(start + run.len as usize) == run.nth(run.len) {
            // Only holes lie past the end.
            run.len = if start + run.len as usize >= end {
                max
            } else {
                run.len + 1
            };
        }
        run
    }
}

impl From<Pointer> for Roots<'_> {
    #[inline]
    fn from(first: Pointer) -> Self {
        Self { first, rest: &[] }
    }
}

impl InodeRecord {
    /// Each pointer to the content that the inode holds, with its first page. Most are holes.
    pub fn roots(&self) -> [(Page, Pointer); INLINE_POINTERS] {
        core::array::from_fn(|index| (Page(index as u64), Roots::of(self).get(index)))
    }

    /// Changes the one at `page`.
    #[inline]
    pub fn set_root(&mut self, page: Page, pointer: Pointer) {
        match page.0.checked_sub(1) {
            None => self.data.set(pointer.0),
            Some(index) => self.inline[index as usize].set(pointer.0),
        }
    }
}
