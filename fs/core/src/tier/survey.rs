// SPDX-License-Identifier: GPL-2.0

//! Finds out which data lies on which tier.

use crate::error::Result;
use crate::format::{InodeRecord, Pointer, FLAG_PINNED, MAX_PAGES};
use crate::inode::{Inode, Kind};
use crate::platform::{MediaExt, Platform};
use crate::tree::{left_in_leaf, Run};
use crate::units::{Extent, Ino, Page};
use crate::volume::Volume;
use core::ops::Range;

/// Pages that one move could take, as they lie in the committed file.
#[derive(Clone, Debug, Eq, PartialEq)]
pub struct Part {
    /// Either a hole of any length, or pages that share a leaf.
    pub pages: Range<Page>,
    /// How many have a block in persistent memory.
    pub fast: u64,
    /// How many have one on the cold device.
    pub cold: u64,
}

impl Inode {
    /// Whether any visible page is on the cold device.
    #[inline]
    pub fn has_cold_data(&self) -> bool {
        self.shadow.tally().cold > 0
    }

    /// Whether it has data in persistent memory that may be demoted.
    pub fn may_demote(&self) -> bool {
        may_demote(&self.record)
    }
}

fn may_demote(record: &InodeRecord) -> bool {
    Kind::of_mode(record.mode.get()) == Some(Kind::Regular)
        && record.flags.get() & FLAG_PINNED == 0
        && record.blocks > record.cold
}

impl<P: Platform> Volume<P> {
    /// The first part of `pages`, which must not be empty.
    pub fn survey(&self, inode: &Inode, pages: Range<Page>) -> Result<Part> {
        let (live, start) = (inode.shadow.live(), pages.start);
        let end = if start.0 < MAX_PAGES {
            pages.end.min(Page(MAX_PAGES))
        } else {
            pages.end
        };
        let leaf_end = end.min(start + left_in_leaf(start));
        let mut part = Part {
            pages: start..start,
            fast: 0,
            cold: 0,
        };
        while part.pages.end < leaf_end {
            let page = part.pages.end;
            let mut run = self.run(live, page, end.0 - page.0)?;
            if page > start || !run.first.is_null() {
                run = run.truncated(leaf_end.0 - page.0);
            }
            part.fast += u64::from(run.first.is_fast()) * run.len;
            part.cold += u64::from(run.first.is_cold()) * run.len;
            part.pages.end = page + run.len;
        }
        Ok(part)
    }

    /// Fills `pointers` for the pages from `first` on that may move, and clears the others.
    ///
    /// What a write section has changed may not. Neither may an unwritten block that a dirty page
    /// counts on, or a block that a snapshot would keep in persistent memory anyway.
    pub(super) fn movable(&self, inode: &Inode, first: Page, pointers: &mut [Pointer]) -> Result {
        let mut done = 0;
        while done < pointers.len() {
            let page = first + done as u64;
            let live = self.run(inode.shadow.live(), page, (pointers.len() - done) as u64)?;
            let mut run = live;
            if inode.shadow.is_changed() {
                run = inode.shadow.run(self, page, live.len)?;
            }
            if run.first != live.first {
                run = Run::hole(run.len);
            }
            for (index, pointer) in (0..run.len).zip(&mut pointers[done..]) {
                let is_claimed = run.first.is_unwritten() && inode.claims.may_include(page + index);
                let is_held = inode.snapshots > 0
                    && run.first.is_fast()
                    && self.unheld_blocks(Extent::one(run.first.block() + index)) == 0;
                *pointer = if is_claimed || is_held {
                    Pointer::NULL
                } else {
                    run.nth(index)
                };
            }
            done += run.len as usize;
        }
        Ok(())
    }

    /// Looks for a file, from `cursor` on, that seems to have at least `blocks` to demote. The
    /// search takes a bounded time. It gives `None` at the end, and else the file if it found one.
    pub fn next_to_demote(&self, cursor: &mut Ino, blocks: u64) -> Result<Option<Option<Ino>>> {
        let mut found = None;
        let has_more = self.scan_inodes(cursor, |ino| {
            let record: InodeRecord = self.media.get(ino.addr())?;
            let fast = record.blocks.get().saturating_sub(record.cold.get());
            found = (may_demote(&record) && fast >= blocks).then_some(ino);
            Ok(found.is_none())
        })?;
        Ok(has_more.then_some(found))
    }
}
