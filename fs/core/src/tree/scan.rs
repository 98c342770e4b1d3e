// SPDX-License-Identifier: GPL-2.0

//! Goes through the blocks of many pages, and reads each node on the way only once.

use super::slots::{check_extent, check_slot, child_at};
use super::{child, first_used, slot_index, span, Run, Tree};
use crate::error::Result;
use crate::format::{Pointer, FANOUT};
use crate::platform::{Media, Platform};
use crate::units::Page;
use core::ops::Range;

impl<P: Platform> Tree<'_, P> {
    /// Shows `visit` the runs of blocks in the first part of `pages`, until it returns false. Returns
    /// where it has stopped: at the run that was refused, or at the end of that part.
    ///
    /// The tree must have a node. The part lies below one node of the second level, or is a hole.
    #[inline(always)]
    pub(crate) fn scan(
        &self,
        pages: Range<Page>,
        visit: &mut impl FnMut(Page, Run) -> bool,
    ) -> Result<Page> {
        let (mut node, mut page) = (self.roots.first, pages.start);
        if page.0 >= span(node.level()) {
            return Ok(pages.end);
        }
        while node.level() > 2 {
            match child(self.disk, node, slot_index(node, page))? {
                Pointer::NULL => break,
                below => node = below,
            }
        }
        let end = pages.end.min(Page((page.0 | (span(node.level()) - 1)) + 1));
        while page < end {
            let leaf = match node.level() {
                1 => node,
                2 => child_at(self.disk, node, page.0 / FANOUT % FANOUT, 1)?,
                _ => Pointer::NULL,
            };
            if leaf.is_null() {
                return Ok(page + self.extend_run(node, page, leaf, end.0 - page.0)?.len);
            }
            let stop = end.min(Page((page.0 | (FANOUT - 1)) + 1));
            page = self.scan_leaf(leaf, page..stop, visit)?;
            if page < stop {
                break;
            }
        }
        Ok(page)
    }

    #[inline(always)]
    fn scan_leaf(
        &self,
        leaf: Pointer,
        Range { start, end }: Range<Page>,
        visit: &mut impl FnMut(Page, Run) -> bool,
    ) -> Result<Page> {
        let (disk, at, base) = (self.disk, leaf.block().addr(), start.0 & !(FANOUT - 1));
        let head = Pointer(disk.media.load(at)?);
        if let Some(first) = head.first_of_extent() {
            let run = check_extent(disk, at, first)?.truncated(end.0 - base);
            return Ok(if visit(start, run.skip(start.0 - base)) {
                end
            } else {
                start
            });
        }
        check_slot(disk, at, 0, head.0)?;
        let mut page = start;
        loop {
            let index = first_used(&disk.media, leaf, page.0 - base..end.0 - base)?;
            page = Page(base + index);
            if page == end {
                return Ok(end);
            }
            let first = child_at(disk, leaf, index, 0)?;
            let run = self.extend_run(leaf, page, first, end.0 - page.0)?;
            if !visit(page, run) {
                return Ok(page);
            }
            page = page + run.len;
        }
    }
}
