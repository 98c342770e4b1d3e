// SPDX-License-Identifier: GPL-2.0

//! Finds the blocks of pages.

use super::{slot_addr, slot_index, span, Tree};
use crate::disk::Disk;
use crate::error::Result;
use crate::format::{Pointer, FANOUT};
use crate::geometry::Geometry;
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
    #[inline]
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
        self.first.plus(index)
    }

    /// The run without its first `count` pages.
    #[inline]
    pub(crate) fn skip(self, count: u64) -> Self {
        Self {
            first: self.nth(count),
            len: self.len - count,
        }
    }

    /// Fills `slots`, which are whole words, with its first pointers.
    #[inline]
    pub(crate) fn encode(self, slots: &mut [u8]) {
        if let Ok(only) = <&mut [u8; 8]>::try_from(&mut *slots) {
            return *only = self.first.0.to_le_bytes();
        }
        let (count, slots) = (slots.len() as u64 / 8, slots.chunks_exact_mut(8));
        if count <= left_in_series(self.first) && !self.first.is_null() {
            let mut serial = self.first.serial();
            for slot in slots {
                slot.copy_from_slice(&Pointer::from_serial(serial).0.to_le_bytes());
                serial = serial.wrapping_add(1);
            }
        } else {
            for (index, slot) in (0..).zip(slots) {
                slot.copy_from_slice(&self.nth(index).0.to_le_bytes());
            }
        }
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

/// How many blocks of its [series](Pointer::SERIES) there are from that of `pointer` on.
#[inline]
fn left_in_series(pointer: Pointer) -> u64 {
    Pointer::SERIES - pointer.0 % Pointer::SERIES
}

/// How many of `slots` there are before the first for which `differs` gives bits. It also gets the
/// slot's index. Whole groups are tested at once, which takes no branch for each slot.
#[inline(always)]
fn count_alike(slots: &[U64], differs: impl Fn(u64, u64) -> u64) -> usize {
    const GROUP: usize = 8;
    let mut done = 0;
    for group in slots.chunks_exact(GROUP) {
        let bits = |index: usize| differs((done | index) as u64, group[index].get());
        if (0..GROUP).fold(0, |all, index| all | bits(index)) != 0 {
            break;
        }
        done += GROUP;
    }
    while slots
        .get(done)
        .is_some_and(|slot| differs(done as u64, slot.get()) == 0)
    {
        done += 1;
    }
    done
}

/// How many of `slots` continue the run that ends in `last`, a hole or a checked pointer to data.
pub(super) fn continuation(geometry: &Geometry, last: Pointer, slots: &[U64]) -> usize {
    if last.is_null() {
        return count_alike(slots, |_, slot| slot);
    }
    let most = (geometry.data_blocks_after(last.block())).min(left_in_series(last) - 1);
    let next = last.serial().wrapping_add(1);
    count_alike(&slots[..slots.len().min(most as usize)], |index, slot| {
        Pointer(slot).serial().wrapping_sub(index) ^ next
    })
}

/// Checks a value that was found in a slot of `node`.
#[inline]
pub(crate) fn check_child<P: Platform>(
    disk: &Disk<P>,
    node: Pointer,
    index: u64,
    value: u64,
) -> Result<Pointer> {
    check_slot(disk, slot_addr(node, index), node.level() - 1, value)
}

#[inline(always)]
fn check_slot<P: Platform>(disk: &Disk<P>, at: Addr, level: u32, value: u64) -> Result<Pointer> {
    let child = Pointer(value);
    if child.is_null() || (child.level() == level && disk.geometry.admits(child)) {
        return Ok(child);
    }
    Err(disk.media.corrupt("bad pointer in a tree", at))
}

/// Reads and checks a slot of `node`.
#[inline(always)]
pub(crate) fn child<P: Platform>(disk: &Disk<P>, node: Pointer, index: u64) -> Result<Pointer> {
    child_at(disk, node, index, node.level() - 1)
}

/// As [`child`], for a caller that knows the child's `level`.
#[inline(always)]
fn child_at<P: Platform>(disk: &Disk<P>, node: Pointer, index: u64, level: u32) -> Result<Pointer> {
    let at = slot_addr(node, index);
    check_slot(disk, at, level, disk.media.load(at)?)
}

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
        let first = child_at(self.disk, leaf, page.0 % FANOUT, 0)?;
        if max == 1 {
            return Ok(Run { first, len: 1 });
        }
        self.extend_run(leaf, page, first, max)
    }

    /// The run that begins with `first`, which is in the slot of `node` for `page`.
    #[inline(never)]
    fn extend_run(&self, node: Pointer, page: Page, first: Pointer, max: u64) -> Result<Run> {
        let unit = span(node.level() - 1);
        let mut run = Run {
            first,
            len: unit - (page.0 & (unit - 1)),
        };
        let mut index = slot_index(node, page) + 1;
        // One slot is tried first, since most runs of a fragmented file end there.
        if run.len >= max
            || index == FANOUT
            || self.disk.media.load(slot_addr(node, index))? != run.nth(run.len).0
        {
            return Ok(run.truncated(max));
        }
        let mut batch = [U64::ZERO; 64];
        while run.len < max && index < FANOUT {
            let count = (max - run.len).div_ceil(unit).min(FANOUT - index);
            let batch = &mut batch[..count.min(64) as usize];
            (self.disk.media).read(slot_addr(node, index), batch.as_mut_bytes())?;
            let continued = continuation(&self.disk.geometry, run.nth(run.len - 1), batch);
            run.len += continued as u64 * unit;
            if continued < batch.len() {
                break;
            }
            index += continued as u64;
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
