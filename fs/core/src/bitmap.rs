// SPDX-License-Identifier: GPL-2.0

//! The bitmaps on media.

use crate::error::Result;
use crate::format::{Map, GROUP_BLOCKS};
use crate::geometry::{group_start, Geometry};
use crate::platform::{Media, MediaExt};
use crate::units::{Addr, Block, Extent};
use core::iter;
use zerocopy::little_endian::U64;

/// Cuts an extent at each multiple of `UNIT` blocks.
///
/// Blocks are far below 2 to the 63rd, so nothing here can wrap.
#[inline(always)]
pub(crate) fn pieces<const UNIT: u64>(extent: Extent) -> impl Iterator<Item = Extent> {
    let (mut next, end) = (extent.start.0, extent.end().0);
    iter::from_fn(move || {
        let start = Some(next).filter(|&next| next < end)?;
        next = (start | (UNIT - 1)).wrapping_add(1);
        Some(Extent {
            start: Block(start),
            len: next.min(end).wrapping_sub(start),
        })
    })
}

/// The bitmap words of an extent: the block of each word's lowest bit, and the extent's bits in it.
#[inline(always)]
pub(crate) fn words(extent: Extent) -> impl Iterator<Item = (Block, u64)> {
    pieces::<64>(extent).map(|Extent { start, len }| {
        let bits = u64::MAX.wrapping_shr(len.wrapping_neg() as u32);
        (Block(start.0 & !63), bits << (start.0 % 64))
    })
}

/// The word and the bit of one block, as in [`words`].
#[inline(always)]
pub(crate) fn bit(block: Block) -> (Block, u64) {
    (Block(block.0 & !63), 1 << (block.0 % 64))
}

/// The blocks that the set bits of a word stand for.
#[inline]
pub(crate) fn blocks_of(base: Block, mut word: u64) -> impl Iterator<Item = Block> {
    iter::from_fn(move || {
        let bit = (word != 0).then(|| word.trailing_zeros())?;
        word &= word - 1;
        Some(base + u64::from(bit))
    })
}

#[inline]
pub(crate) fn test(
    media: &impl Media,
    geometry: &Geometry,
    map: Map,
    block: Block,
) -> Result<bool> {
    Ok(media.load(geometry.map_word(map, block))? & (1 << (block.0 % 64)) != 0)
}

/// Sets or clears an extent's bits and flushes them. The caller keeps other writers out.
#[inline]
pub(crate) fn mark(
    media: &impl Media,
    geometry: &Geometry,
    map: Map,
    extent: Extent,
    value: bool,
) -> Result {
    words(extent)
        .try_for_each(|(base, mask)| mark_word(media, geometry.map_word(map, base), mask, value))
}

/// As [`mark`], for the bits of `mask` in the word at `at`.
#[inline(always)]
pub(crate) fn mark_word(media: &impl Media, at: Addr, mask: u64, value: bool) -> Result {
    let old = media.load(at)?;
    let new = if value { old | mask } else { old & !mask };
    media.put(at, &new.to_le_bytes());
    Ok(())
}

/// Shows `visit` each word of a group's bitmap, until it returns something.
pub(crate) fn scan<T>(
    media: &impl Media,
    geometry: &Geometry,
    map: Map,
    group: usize,
    mut visit: impl FnMut(Block, u64) -> Option<T>,
) -> Result<Option<T>> {
    const BATCH: usize = 32;
    for offset in (0..GROUP_BLOCKS).step_by(BATCH * 64) {
        let base = group_start(group) + offset;
        let batch: [U64; BATCH] = media.get(geometry.map_word(map, base))?;
        let found = (0..)
            .zip(batch)
            .find_map(|(index, word)| visit(base + index * 64, word.get()));
        if found.is_some() {
            return Ok(found);
        }
    }
    Ok(None)
}
