// SPDX-License-Identifier: GPL-2.0

//! Reads, checks and searches the slots of one node.

use super::run::left_in_series;
use super::{slot_addr, Run};
use crate::disk::Disk;
use crate::error::Result;
use crate::format::{Pointer, FANOUT};
use crate::platform::{any_bits, Line, Media, MediaExt, Platform};
use crate::units::Addr;
use core::array;
use core::mem::size_of;
use core::ops::Range;

/// How many slots a line holds.
pub(super) const LINE_SLOTS: u64 = size_of::<Line>() as u64 / 8;

/// The index of the first word of `line` from `from` on that is not zero, or else the line's length.
#[inline(always)]
fn first_nonzero(line: Line, from: u64) -> u64 {
    let bits = (line.into_iter().rev()).fold(1u32, |bits, word| (bits << 1) | u32::from(word != 0));
    (bits & (u32::MAX << from)).trailing_zeros().into()
}

/// The first of `slots` of `node` that is no hole, or else their end.
#[inline(always)]
pub(crate) fn first_used(media: &impl Media, node: Pointer, slots: Range<u64>) -> Result<u64> {
    let mut next = slots.start;
    while next < slots.end {
        let mut start = next & !(LINE_SLOTS - 1);
        let count = (slots.end - start).div_ceil(LINE_SLOTS) as usize;
        start += media.zero_lines(slot_addr(node, start), count)? as u64 * LINE_SLOTS;
        if start >= slots.end {
            break;
        }
        let found = first_nonzero(
            media.line(slot_addr(node, start))?,
            next.saturating_sub(start),
        );
        next = start + found;
        if found < LINE_SLOTS {
            return Ok(next.min(slots.end));
        }
    }
    Ok(slots.end)
}

/// The first of `slots` of `leaf` that does not point to the block after that of the slot before it, or
/// else their end. The slot before them holds `last`, and all are in one [series](Pointer::SERIES).
#[inline(never)]
pub(super) fn first_break(
    media: &impl Media,
    leaf: Pointer,
    slots: Range<u64>,
    last: Pointer,
) -> Result<u64> {
    let first = slots.start & !(LINE_SLOTS - 1);
    let count = (slots.end - first).div_ceil(LINE_SLOTS) as usize;
    let mut serial = last
        .serial()
        .wrapping_add(1)
        .wrapping_sub(slots.start - first);
    let found = media.find_in_lines(
        slot_addr(leaf, first),
        count,
        #[inline(always)]
        |index, line| {
            let bits =
                array::from_fn(|at| Pointer(line[at]).serial().wrapping_sub(at as u64) ^ serial);
            serial = serial.wrapping_add(LINE_SLOTS);
            if any_bits(bits) == 0 {
                return None;
            }
            let start = first + index as u64 * LINE_SLOTS;
            let found = first_nonzero(bits, slots.start.saturating_sub(start));
            (found < LINE_SLOTS).then_some(start + found)
        },
    )?;
    Ok(found.map_or(slots.end, |index| index.min(slots.end)))
}

/// The run of all the pages below `node`, if it is a leaf that is an [extent](Pointer::to_extent).
#[inline(always)]
pub(crate) fn leaf_extent<P: Platform>(disk: &Disk<P>, node: Pointer) -> Result<Option<Run>> {
    if node.level() != 1 {
        return Ok(None);
    }
    let at = node.block().addr();
    (Pointer(disk.media.load(at)?).first_of_extent())
        .map(
            #[inline(never)]
            |first| check_extent(disk, at, first),
        )
        .transpose()
}

/// Whether the other slots of `leaf`, which is `extent`, are known to hold their pointers durably. Those
/// of an unwritten extent are not: they may stem from a commit that failed before its fence.
pub(crate) fn has_all_pointers(media: &impl Media, leaf: Pointer, extent: Run) -> Result<bool> {
    let first = extent.first;
    Ok(!first.is_unwritten()
        && left_in_series(first) >= FANOUT
        && first_break(media, leaf, 1..FANOUT, first)? == FANOUT)
}

#[inline(always)]
pub(super) fn check_extent<P: Platform>(disk: &Disk<P>, at: Addr, first: Pointer) -> Result<Run> {
    let geometry = disk.geometry();
    let is_valid = geometry.has_extent_leaves
        && first.level() == 0
        && !first.is_null()
        && geometry.admits(first)
        && geometry.data_blocks_after(first.block()) >= FANOUT - 1;
    if !is_valid {
        return Err(disk.media.corrupt(BAD_POINTER, at));
    }
    Ok(Run { first, len: FANOUT })
}

pub(super) const BAD_POINTER: &str = "bad pointer in a tree";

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
pub(super) fn check_slot<P: Platform>(
    disk: &Disk<P>,
    at: Addr,
    level: u32,
    value: u64,
) -> Result<Pointer> {
    let child = Pointer(value);
    if child.is_null() || (child.level() == level && disk.geometry().admits(child)) {
        return Ok(child);
    }
    Err(disk.media.corrupt(BAD_POINTER, at))
}

/// Reads and checks a slot of `node`.
#[inline(always)]
pub(crate) fn child<P: Platform>(disk: &Disk<P>, node: Pointer, index: u64) -> Result<Pointer> {
    child_at(disk, node, index, node.level() - 1)
}

/// As [`child`], for a caller that knows the child's `level`.
#[inline(always)]
pub(super) fn child_at<P: Platform>(
    disk: &Disk<P>,
    node: Pointer,
    index: u64,
    level: u32,
) -> Result<Pointer> {
    let at = slot_addr(node, index);
    check_slot(disk, at, level, disk.media.load(at)?)
}
