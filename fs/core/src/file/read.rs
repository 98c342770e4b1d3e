// SPDX-License-Identifier: GPL-2.0

//! Finds and reads the visible content of a file.

use crate::error::Result;
use crate::format::Pointer;
use crate::inode::Inode;
use crate::platform::Platform;
use crate::tree::{read_runs, Run};
use crate::units::{Block, Page, BLOCK_BYTES};
use crate::volume::Volume;
use core::ops::Range;

/// What stands behind a page.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Storage {
    /// Nothing. It reads as zeros.
    Hole,
    /// A block that was allocated ahead, on either device. It reads as zeros, whatever the block holds.
    Unwritten(Block),
    /// A block with the page's bytes, unless it is poisoned.
    Written(Block),
    /// A block of the cold device with the page's bytes.
    Cold(Block),
}

impl Storage {
    #[inline]
    pub(super) fn of(pointer: Pointer) -> Self {
        match pointer.block() {
            _ if pointer.is_null() => Self::Hole,
            block if pointer.is_unwritten() => Self::Unwritten(block),
            block if block.is_cold() => Self::Cold(block),
            block => Self::Written(block),
        }
    }
}

/// Consecutive pages that are holes, or lie in consecutive blocks of one kind.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub struct Mapping {
    /// Of the first page.
    pub storage: Storage,
    /// How many pages.
    pub pages: u64,
}

impl Inode {
    /// Whether every page is known to hold data without a look at the tree. That is known only of
    /// content that has been written since the inode was loaded.
    #[inline]
    pub fn is_known_dense(&self) -> bool {
        !self.may_have_unwritten
            && self.truncated_from.is_none()
            && self.shadow.counts().blocks == Page::after(self.size).0
    }
}

impl<P: Platform> Volume<P> {
    /// Maps from one to `max` pages from `page` on. The next mapping may continue this one.
    #[inline]
    pub fn map_blocks(&self, inode: &Inode, page: Page, max: u64) -> Result<Mapping> {
        let max = max.max(1);
        let run = match inode.truncated_from {
            Some(first) if page >= first => Run::hole(max),
            Some(first) => inode
                .shadow
                .run(self.disk(), page, max.min(first.0 - page.0))?,
            None => inode.shadow.run(self.disk(), page, max)?,
        };
        Ok(Mapping {
            storage: Storage::of(run.first),
            pages: run.len,
        })
    }

    /// Shows `visit` the pages that have blocks in the first part of `pages`, until it returns false.
    /// Returns where it has stopped: at the mapping that was refused, or at the end of that part.
    ///
    /// `pages` must not be empty. A part has at most 1 GiB of blocks.
    #[inline(always)]
    pub fn scan_blocks(
        &self,
        inode: &Inode,
        pages: Range<Page>,
        mut visit: impl FnMut(Page, Mapping) -> bool,
    ) -> Result<Page> {
        let end = inode
            .truncated_from
            .map_or(pages.end, |first| first.min(pages.end));
        if pages.start >= end {
            return Ok(pages.end);
        }
        inode
            .shadow
            .scan(self.disk(), pages.start..end, &mut |page, run| {
                let (storage, pages) = (Storage::of(run.first), run.len);
                visit(page, Mapping { storage, pages })
            })
    }

    /// Reads a file or the target of a symbolic link. The count is short only at the end.
    pub fn read(&self, inode: &Inode, position: u64, buffer: &mut [u8]) -> Result<usize> {
        let len = inode.size.saturating_sub(position).min(buffer.len() as u64) as usize;
        read_runs(self.disk(), position, &mut buffer[..len], |page, max| {
            inode.shadow.run(self.disk(), page, max)
        })?;
        Ok(len)
    }

    /// Whether the last page is zero past the end of the file, so that its block may be mapped.
    pub fn is_tail_zero(&self, inode: &Inode) -> Result<bool> {
        let used = inode.size % BLOCK_BYTES;
        match self
            .map_blocks(inode, Page::holding(inode.size), 1)?
            .storage
        {
            Storage::Written(block) if used > 0 => self
                .disk()
                .is_zero(block.addr() + used, (BLOCK_BYTES - used) as usize),
            _ => Ok(true),
        }
    }
}
