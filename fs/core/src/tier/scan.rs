// SPDX-License-Identifier: GPL-2.0

//! Finds out which data lies on which tier.

use crate::error::Result;
use crate::format::{InodeRecord, FLAG_PINNED, MAX_PAGES};
use crate::inode::Inode;
use crate::kind::Kind;
use crate::platform::{MediaExt, Platform};
use crate::tree::left_in_leaf;
use crate::units::{Ino, Page};
use crate::volume::Volume;
use core::ops::Range;

/// One search of a section looks at so many runs at most.
const STEP_RUNS: usize = 4096;

/// Pages that one move could take, as they lie in the committed file.
#[derive(Clone, Debug, Eq, PartialEq)]
pub struct LeafUsage {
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
        self.shadow.counts().cold > 0
    }

    /// How many data blocks a crash would leave it.
    pub fn committed_blocks(&self) -> u64 {
        self.record.blocks.get()
    }

    /// Whether it has data in persistent memory that may be demoted.
    #[inline]
    pub fn may_demote(&self) -> bool {
        may_demote(&self.record)
    }
}

#[inline]
fn may_demote(record: &InodeRecord) -> bool {
    Kind::of_mode(record.mode.get()) == Some(Kind::Regular)
        && record.flags.get() & FLAG_PINNED == 0
        && record.blocks > record.cold
}

impl<P: Platform> Volume<P> {
    /// The first part of `pages`, which must not be empty.
    pub fn scan_leaf(&self, inode: &Inode, pages: Range<Page>) -> Result<LeafUsage> {
        let (live, start) = (inode.live(), pages.start);
        let end = if start.0 < MAX_PAGES {
            pages.end.min(Page(MAX_PAGES))
        } else {
            pages.end
        };
        let leaf_end = end.min(start + left_in_leaf(start));
        let mut part = LeafUsage {
            pages: start..start,
            fast: 0,
            cold: 0,
        };
        while part.pages.end < leaf_end {
            let page = part.pages.end;
            let mut run = self.tree(live).run(page, end.0 - page.0)?;
            if page > start || !run.first.is_null() {
                run = run.truncated(leaf_end.0 - page.0);
            }
            part.fast += u64::from(run.first.is_fast()) * run.len;
            part.cold += u64::from(run.first.is_cold()) * run.len;
            part.pages.end = page + run.len;
        }
        Ok(part)
    }

    /// The first page from `page` on that the file's write section has changed and that it has in
    /// persistent memory. The search takes a bounded time, and may give a page that is neither.
    pub fn next_to_demote_in_section(&self, inode: &Inode, mut page: Page) -> Result<Option<Page>> {
        let changed = inode.section.clone().unwrap_or_default();
        page = page.max(changed.start);
        for _ in 0..STEP_RUNS {
            if page >= changed.end {
                return Ok(None);
            }
            let run = inode
                .shadow
                .run(self.disk(), page, changed.end.0 - page.0)?;
            if run.first.is_fast() {
                break;
            }
            page = page + run.len;
        }
        Ok(Some(page))
    }

    /// Looks for a file, from `cursor` on, that seems to have at least `blocks` to demote. The
    /// search takes a bounded time. It gives `None` at the end, and else the file if it found one.
    pub fn next_to_demote(&self, cursor: &mut Ino, blocks: u64) -> Result<Option<Option<Ino>>> {
        let mut found = None;
        let has_more = self.inodes.scan(self.disk(), cursor, |ino| {
            let record: InodeRecord = self.media().get(ino.addr())?;
            let fast = record.blocks.get().saturating_sub(record.cold.get());
            found = (may_demote(&record) && fast >= blocks).then_some(ino);
            Ok(found.is_none())
        })?;
        Ok(has_more.then_some(found))
    }
}
