// SPDX-License-Identifier: GPL-2.0

//! Finds and reads the visible content of a file.

use crate::error::Result;
use crate::format::Pointer;
use crate::inode::Inode;
use crate::platform::{Array, Media, Platform};
use crate::units::{Block, Page, BLOCK_BYTES, BLOCK_SIZE};
use crate::volume::Volume;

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

impl<P: Platform> Volume<P> {
    /// Maps from one to `max` pages from `page` on. The next mapping may continue this one.
    pub fn map(&self, inode: &Inode, page: Page, max: u64) -> Result<Mapping> {
        let run = inode.shadow.run(self, page, max.max(1))?;
        Ok(Mapping {
            storage: Storage::of(run.first),
            pages: run.len,
        })
    }

    /// Reads a file or the target of a symbolic link. The count is short only at the end.
    pub fn read(&self, inode: &Inode, position: u64, buffer: &mut [u8]) -> Result<usize> {
        let len = inode.size.saturating_sub(position).min(buffer.len() as u64) as usize;
        self.read_runs(position, &mut buffer[..len], |page, max| {
            inode.shadow.run(self, page, max)
        })?;
        Ok(len)
    }

    /// Fills `buffer` from `offset` bytes into the cold block `first` on.
    pub(crate) fn read_cold(&self, first: Block, offset: usize, buffer: &mut [u8]) -> Result {
        let len = (offset + buffer.len()).next_multiple_of(BLOCK_SIZE);
        let mut blocks = P::Array::filled(len, 0)?;
        self.media.read_cold(first, &mut blocks)?;
        buffer.copy_from_slice(&blocks[offset..][..buffer.len()]);
        Ok(())
    }

    /// Whether the last page is zero past the end of the file, so that its block may be mapped.
    pub fn is_tail_zero(&self, inode: &Inode) -> Result<bool> {
        let used = inode.size % BLOCK_BYTES;
        match self.map(inode, Page::holding(inode.size), 1)?.storage {
            Storage::Written(block) if used > 0 => {
                self.is_zero(block.addr() + used, (BLOCK_BYTES - used) as usize)
            }
            _ => Ok(true),
        }
    }
}
