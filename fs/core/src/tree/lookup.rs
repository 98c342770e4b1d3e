// SPDX-License-Identifier: GPL-2.0

//! Finds the blocks of pages.

use super::{slot_addr, slot_index, span, Tree};
use crate::disk::Disk;
use crate::error::Result;
use crate::format::{Pointer, FANOUT};
use crate::platform::{Media, MediaExt, Platform};
use crate::units::{Addr, Extent, Page};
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

/// Checks a value that was found in a slot of `node`.
#[inline]
pub(crate) fn check_child<P: Platform>(
    disk: &Disk<P>,
    node: Pointer,
    index: u64,
    value: u64,
) -> Result<Pointer> {
    let child = Pointer(value);
    if disk.geometry.admits(child) && (child.is_null() || child.level() + 1 == node.level()) {
        return Ok(child);
    }
    Err(disk
        .media
        .corrupt("bad pointer in a tree", slot_addr(node, index)))
}

/// Reads and checks a slot of `node`.
#[inline]
pub(crate) fn child<P: Platform>(disk: &Disk<P>, node: Pointer, index: u64) -> Result<Pointer> {
    check_child(disk, node, index, disk.media.load(slot_addr(node, index))?)
}

impl<P: Platform> Tree<'_, P> {
    /// The lowest node on the way to `page`, and what its slot holds: a data pointer or a hole.
    /// The root must be a node that spans the page.
    fn descend(&self, page: Page) -> Result<(Pointer, Pointer)> {
        let mut node = self.root;
        loop {
            let child = child(self.disk, node, slot_index(node, page))?;
            if child.level() == 0 {
                return Ok((node, child));
            }
            node = child;
        }
    }

    /// The level-1 node that holds the pointer of `page`, the pointer's address and its value.
    pub(crate) fn leaf_slot(&self, page: Page) -> Result<Option<(Pointer, Addr, Pointer)>> {
        let root = self.root;
        if root.level() == 0 || page.0 >= span(root.level()) {
            return Ok(None);
        }
        let (node, value) = self.descend(page)?;
        Ok((node.level() == 1).then(|| (node, slot_addr(node, slot_index(node, page)), value)))
    }

    /// A run of one to `max` pages from `page`. It ends, at the latest, where its node does.
    pub(crate) fn run(&self, page: Page, max: u64) -> Result<Run> {
        let root = self.root;
        if root.is_null() || page.0 >= span(root.level()) {
            return Ok(Run::hole(max));
        }
        if root.level() == 0 {
            return Ok(Run {
                first: root,
                len: 1,
            });
        }
        let (node, first) = self.descend(page)?;
        let unit = span(node.level() - 1);
        let mut run = Run {
            first,
            len: unit - (page.0 & (unit - 1)),
        };
        if run.len >= max {
            return Ok(run.truncated(max));
        }
        let mut index = slot_index(node, page) + 1;
        let mut batch = [U64::ZERO; 16];
        while run.len < max && index < FANOUT {
            let count = (max - run.len).min(FANOUT - index).min(batch.len() as u64);
            let batch = &mut batch[..count as usize];
            self.disk
                .media
                .read(slot_addr(node, index), batch.as_mut_bytes())?;
            for value in batch {
                let next = run.nth(run.len);
                if value.get() != next.0 || !self.disk.geometry.admits(next) {
                    return Ok(run.truncated(max));
                }
                run.len += unit;
            }
            index += count;
        }
        Ok(run.truncated(max))
    }
}

/// Fills `buffer` from `position` on, where `find` gives the run of a page.
pub(crate) fn read_runs<P: Platform>(
    disk: &Disk<P>,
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
            first if first.is_cold() => disk.read_cold(first.block(), offset as usize, piece)?,
            first => disk.media.read(first.block().addr() + offset, piece)?,
        }
        (position, buffer) = (position + len, rest);
    }
    Ok(())
}
