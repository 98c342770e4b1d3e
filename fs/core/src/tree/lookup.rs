// SPDX-License-Identifier: GPL-2.0

//! Finds the blocks of pages.

use super::{slot_addr, slot_index, span};
use crate::error::Result;
use crate::format::{Pointer, FANOUT};
use crate::platform::{Media, MediaExt, Platform};
use crate::units::{Addr, Extent, Page};
use crate::volume::Volume;
use zerocopy::little_endian::U64;
use zerocopy::IntoBytes;

/// Consecutive pages that are all holes, or lie in consecutive blocks with the same flags.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Run {
    pub(crate) first: Pointer,
    pub(crate) len: u64,
}

impl Run {
    pub(crate) fn hole(len: u64) -> Self {
        Self {
            first: Pointer::NULL,
            len,
        }
    }

    #[inline]
    pub(crate) fn of(extent: Extent, unwritten: bool) -> Self {
        Self {
            first: Pointer::new(extent.start, 0, unwritten),
            len: extent.len,
        }
    }

    /// The pointer that the page at `index` has, or would have if the run were longer.
    #[inline]
    pub(crate) fn nth(self, index: u64) -> Pointer {
        if self.first.is_null() {
            return Pointer::NULL;
        }
        Pointer::new(self.first.block() + index, 0, self.first.is_unwritten())
    }

    #[inline]
    pub(crate) fn truncated(self, len: u64) -> Self {
        Self {
            len: self.len.min(len),
            ..self
        }
    }

    /// Its blocks: none for a hole.
    #[inline]
    pub(crate) fn extent(self) -> Extent {
        Extent {
            start: self.first.block(),
            len: if self.first.is_null() { 0 } else { self.len },
        }
    }
}

impl<P: Platform> Volume<P> {
    /// Checks a value that was found in a slot of `node`.
    #[inline]
    pub(crate) fn check_child(&self, node: Pointer, index: u64, value: u64) -> Result<Pointer> {
        let child = Pointer(value);
        if self.geometry.admits(child) && (child.is_null() || child.level() + 1 == node.level()) {
            return Ok(child);
        }
        Err(self
            .media
            .corrupt("bad pointer in a tree", slot_addr(node, index)))
    }

    pub(crate) fn child(&self, node: Pointer, index: u64) -> Result<Pointer> {
        self.check_child(node, index, self.media.load(slot_addr(node, index))?)
    }

    /// The lowest node on the way to `page`, and what its slot holds: a data pointer or a hole.
    /// `root` must be a node that spans the page.
    fn descend(&self, root: Pointer, page: Page) -> Result<(Pointer, Pointer)> {
        let mut node = root;
        loop {
            let child = self.child(node, slot_index(node, page))?;
            if child.level() == 0 {
                return Ok((node, child));
            }
            node = child;
        }
    }

    /// The level-1 node that holds the pointer of `page`, the pointer's address and its value.
    pub(crate) fn leaf_slot(
        &self,
        root: Pointer,
        page: Page,
    ) -> Result<Option<(Pointer, Addr, Pointer)>> {
        if root.level() == 0 || page.0 >= span(root.level()) {
            return Ok(None);
        }
        let (node, value) = self.descend(root, page)?;
        Ok((node.level() == 1).then(|| (node, slot_addr(node, slot_index(node, page)), value)))
    }

    /// A run of one to `max` pages from `page`. It ends, at the latest, where its node does.
    pub(crate) fn run(&self, root: Pointer, page: Page, max: u64) -> Result<Run> {
        if root.is_null() || page.0 >= span(root.level()) {
            return Ok(Run::hole(max));
        }
        if root.level() == 0 {
            return Ok(Run {
                first: root,
                len: 1,
            });
        }
        let (node, first) = self.descend(root, page)?;
        let unit = span(node.level() - 1);
        let mut run = Run {
            first,
            len: unit - (page.0 & (unit - 1)),
        };
        let mut index = slot_index(node, page) + 1;
        let mut batch = [U64::ZERO; 16];
        while run.len < max && index < FANOUT {
            let count = (max - run.len).min(FANOUT - index).min(batch.len() as u64);
            let batch = &mut batch[..count as usize];
            self.media
                .read(slot_addr(node, index), batch.as_mut_bytes())?;
            for value in batch {
                let next = run.nth(run.len);
                if value.get() != next.0 || !self.geometry.admits(next) {
                    return Ok(run.truncated(max));
                }
                run.len += unit;
            }
            index += count;
        }
        Ok(run.truncated(max))
    }

    /// How many runs a tree can have. One ends before a block, after one, or with its node. Only a
    /// damaged tree, which reaches a node by many ways, has more.
    pub(crate) fn most_runs(&self) -> u64 {
        4 * self.geometry.all_blocks()
    }

    /// Fills `buffer` from `position` on, where `find` gives the run of a page.
    pub(crate) fn read_runs(
        &self,
        mut position: u64,
        mut buffer: &mut [u8],
        find: impl Fn(Page, u64) -> Result<Run>,
    ) -> Result {
        while !buffer.is_empty() {
            let pages = Page::covering(&(position..position + buffer.len() as u64));
            let run = find(pages.start, pages.end.0 - pages.start.0)?;
            let len = ((pages.start + run.len).start() - position).min(buffer.len() as u64);
            let (piece, rest) = buffer.split_at_mut(len as usize);
            let offset = position - pages.start.start();
            match run.first {
                first if !first.is_written() => piece.fill(0),
                first if first.is_cold() => {
                    self.read_cold(first.block(), offset as usize, piece)?
                }
                first => self.media.read(first.block().addr() + offset, piece)?,
            }
            (position, buffer) = (position + len, rest);
        }
        Ok(())
    }
}
