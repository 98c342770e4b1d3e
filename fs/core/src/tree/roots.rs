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
    #[inline]
    pub(crate) fn run(self, page: Page, max: u64) -> Run {
        let (first, mut rest) = match page.0.checked_sub(1) {
            None => (self.first, self.rest.iter()),
            Some(index) => match self.rest.get(index as usize..) {
                Some([first, rest @ ..]) => (Pointer(first.get()), rest.iter()),
                _ => return Run::hole(max),
            },
        };
        let mut run = Run { first, len: 1 };
        while run.len < max {
            match rest.next() {
                Some(next) if next.get() == run.nth(run.len).0 => run.len += 1,
                None if first.is_null() => run.len = max,
                _ => break,
            }
        }
        run
    }

    /// The runs that have blocks, if there is no node.
    #[inline]
    pub(crate) fn inline_runs(self) -> impl Iterator<Item = (Page, Run)> + 'a {
        let end = match self.rest.iter().rposition(|slot| slot.get() != 0) {
            _ if self.first.level() > 0 => 0,
            Some(last) => last as u64 + 2,
            None => u64::from(!self.first.is_null()),
        };
        let mut next = Page(0);
        let runs = core::iter::from_fn(move || {
            let (page, left) = (next, end.checked_sub(next.0).filter(|&left| left > 0)?);
            let run = self.run(page, left);
            next = page + run.len;
            Some((page, run))
        });
        runs.filter(|(_, run)| !run.first.is_null())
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
        core::array::from_fn(|index| {
            let slot = index
                .checked_sub(1)
                .map_or(self.data, |index| self.inline[index]);
            (Page(index as u64), Pointer(slot.get()))
        })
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
