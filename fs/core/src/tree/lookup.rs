// SPDX-License-Identifier: GPL-2.0

//! Finds the blocks of pages.

use super::run::left_in_series;
use super::slots::{check_extent, check_slot, first_break, BAD_POINTER};
use super::{child, first_used, slot_addr, slot_index, span, Run, Tree};
use crate::disk::Disk;
use crate::error::Result;
use crate::format::{Pointer, FANOUT, FANOUT_BITS};
use crate::platform::{Media, MediaExt, Platform};
use crate::units::Page;

impl<P: Platform> Tree<'_, P> {
    /// The level-1 node that holds the pointer of `page`.
    pub(crate) fn leaf(&self, page: Page) -> Result<Option<Pointer>> {
        let mut node = self.roots.first;
        if page.0 >= span(node.level()) {
            return Ok(None);
        }
        while node.level() > 1 {
            node = child(self.disk, node, slot_index(node, page))?;
        }
        Ok((node.level() == 1).then_some(node))
    }

    /// A run of one to `max` pages from `page`. It ends, at the latest, where its node does.
    pub(crate) fn run(&self, page: Page, max: u64) -> Result<Run> {
        let root = self.roots.first;
        if root.level() == 0 {
            return Ok(self.roots.run(page, max));
        }
        if page.0 >= span(root.level()) {
            return Ok(Run::hole(max));
        }
        let mut node = root;
        while node.level() > 1 {
            match child(self.disk, node, slot_index(node, page))? {
                Pointer::NULL => return self.extend_run(node, page, Pointer::NULL, max),
                below => node = below,
            }
        }
        self.run_in(node, page, max)
    }

    /// As [`run`](Self::run), for a page whose `leaf` is known.
    #[inline(always)]
    pub(crate) fn run_in(&self, leaf: Pointer, page: Page, max: u64) -> Result<Run> {
        let slot = Pointer((self.disk.media).load(slot_addr(leaf, page.0 % FANOUT))?);
        if max == 1 && !slot.is_null() && slot.level() == 0 && self.disk.geometry().admits(slot) {
            return Ok(Run {
                first: slot,
                len: 1,
            });
        }
        self.run_from_slot(leaf, page, slot, max)
    }

    /// As [`run_in`](Self::run_in), with the unchecked value of the page's `slot`.
    #[inline(never)]
    fn run_from_slot(&self, leaf: Pointer, page: Page, slot: Pointer, max: u64) -> Result<Run> {
        let (disk, index) = (self.disk, page.0 % FANOUT);
        let head = Pointer(disk.media.load(leaf.block().addr())?);
        if let Some(first) = head.first_of_extent() {
            let run = check_extent(disk, leaf.block().addr(), first)?.skip(index);
            if index > 0 && !slot.is_null() && slot != run.first {
                return Err(disk.media.corrupt(BAD_POINTER, slot_addr(leaf, index)));
            }
            return Ok(run.truncated(max));
        }
        let first = check_slot(disk, slot_addr(leaf, index), 0, slot.0)?;
        // If the first slot is damaged, the leaf may have been an extent, and then this is no hole.
        if first.is_null() && disk.geometry().has_extent_leaves {
            check_slot(disk, leaf.block().addr(), 0, head.0)?;
        }
        if max == 1 {
            return Ok(Run { first, len: 1 });
        }
        self.extend_run(leaf, page, first, max)
    }

    /// The run that begins with `first`, which is in the slot of `node` for `page`.
    #[inline(never)]
    pub(super) fn extend_run(
        &self,
        node: Pointer,
        page: Page,
        first: Pointer,
        max: u64,
    ) -> Result<Run> {
        let (media, shift) = (&self.disk.media, FANOUT_BITS * (node.level() - 1));
        let (index, before) = (slot_index(node, page), page.0 & ((1 << shift) - 1));
        let wanted = (before.saturating_add(max - 1) >> shift).min(FANOUT - 1 - index);
        let slots = |count: u64| index + 1..index + 1 + count;
        let end = if wanted == 0 {
            index + 1
        } else if first.is_null() {
            first_used(media, node, slots(wanted))?
        } else if media.load(slot_addr(node, index + 1))? != first.plus(1).0 {
            // Most runs of a fragmented file end here.
            index + 1
        } else {
            let most = self.disk.geometry().data_blocks_after(first.block());
            let count = wanted.min(most).min(left_in_series(first) - 1);
            first_break(media, node, slots(count), first)?
        };
        let len = ((end - index) << shift) - before;
        Ok(Run { first, len }.truncated(max))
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
