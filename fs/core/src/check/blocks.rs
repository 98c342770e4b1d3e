// SPDX-License-Identifier: GPL-2.0

//! Finds the blocks that are referred to, and compares them with the bitmap.

use super::{Checker, Problem, Witness};
use crate::bitmap;
use crate::error::{Error, Result};
use crate::format::{Map, Pointer, FANOUT};
use crate::geometry::Geometry;
use crate::platform::{MediaExt, Platform};
use crate::tree::{check_child, leaf_extent, slot_addr, span};
use crate::units::{Block, Ino, Page};
use crate::volume::Volume;
use alloc::vec;
use alloc::vec::Vec;
use core::ops::Range;
use zerocopy::little_endian::U64;
use zerocopy::IntoBytes;

/// One bit for each block of a volume, in the words of the bitmap on media: for each device.
pub(crate) struct BlockSet([Vec<u64>; 2]);

impl BlockSet {
    pub(crate) fn of(geometry: &Geometry, blocks: impl IntoIterator<Item = Block>) -> Self {
        let words = |blocks: u64| vec![0; blocks.div_ceil(64) as usize];
        let mut set = Self([geometry.blocks, geometry.cold_blocks].map(words));
        for block in blocks {
            set.insert(block);
        }
        set
    }

    pub(crate) fn of_fixed_structures(geometry: &Geometry) -> Self {
        let mut set = Self::of(geometry, []);
        for (base, mask) in geometry.fixed().into_iter().flat_map(bitmap::words) {
            set.add(base, mask);
        }
        set
    }

    /// The word that holds the bit of `block`.
    pub(crate) fn word(&self, block: Block) -> u64 {
        let words = &self.0[usize::from(block.is_cold())];
        words
            .get((block.on_device() / 64) as usize)
            .copied()
            .unwrap_or(0)
    }

    fn add(&mut self, block: Block, mask: u64) {
        let words = &mut self.0[usize::from(block.is_cold())];
        if let Some(word) = words.get_mut((block.on_device() / 64) as usize) {
            *word |= mask;
        }
    }

    pub(crate) fn contains(&self, block: Block) -> bool {
        self.word(block) & (1 << (block.0 % 64)) != 0
    }

    /// Returns whether the block is new to the set.
    pub(crate) fn insert(&mut self, block: Block) -> bool {
        let is_new = !self.contains(block);
        self.add(block, 1 << (block.0 % 64));
        is_new
    }

    pub(crate) fn remove(&mut self, block: Block) {
        let words = &mut self.0[usize::from(block.is_cold())];
        if let Some(word) = words.get_mut((block.on_device() / 64) as usize) {
            *word &= !(1 << (block.0 % 64));
        }
    }
}

/// The slots of a node that are not holes: each one's index, and its pointer if that is safe to
/// follow. A data block has none.
pub(crate) fn children<P: Platform>(
    volume: &Volume<P>,
    node: Pointer,
) -> Result<Vec<(u64, Result<Pointer>)>> {
    const BATCH: usize = 16;
    let mut found = Vec::new();
    if node.level() > 0 {
        let slots: [U64; FANOUT as usize] = volume.media().get(node.block().addr())?;
        if node.level() == 1 && has_implied_pointers(volume, Pointer(slots[0].get())) {
            return Ok(pages_of_extent(volume, node, &slots));
        }
        // Most nodes are mostly holes.
        for (start, batch) in (0..).step_by(BATCH).zip(slots.chunks(BATCH)) {
            if batch.as_bytes() != [0; 8 * BATCH] {
                let used = (start..).zip(batch).filter(|(_, slot)| slot.get() != 0);
                found.extend(used.map(|(index, slot)| {
                    (index, check_child(volume.disk(), node, index, slot.get()))
                }));
            }
        }
    }
    Ok(found)
}

/// Whether a leaf that starts with `head` is an extent, or so damaged that it may have been one.
fn has_implied_pointers<P: Platform>(volume: &Volume<P>, head: Pointer) -> bool {
    let geometry = volume.geometry();
    geometry.has_extent_leaves && !(head.level() == 0 && geometry.admits(head))
}

/// As [`children`], for a leaf that [`has_implied_pointers`].
fn pages_of_extent<P: Platform>(
    volume: &Volume<P>,
    leaf: Pointer,
    slots: &[U64],
) -> Vec<(u64, Result<Pointer>)> {
    let extent = leaf_extent(volume.disk(), leaf);
    let pointer = |index, slot| match extent {
        Ok(Some(extent)) if index == 0 || slot == 0 || slot == extent.nth(index).0 => {
            Ok(extent.nth(index))
        }
        Ok(Some(_)) => {
            Err((volume.media()).corrupt("pointer outside its extent", slot_addr(leaf, index)))
        }
        _ if slot == 0 => Err(Error::Corrupt),
        _ => check_child(volume.disk(), leaf, index, slot),
    };
    Vec::from_iter(
        (0..)
            .zip(slots)
            .map(|(index, slot)| (index, pointer(index, slot.get()))),
    )
}

/// The blocks at which two bitmaps disagree in one way, with neighbours joined.
#[derive(Default)]
struct Ranges(Vec<Range<Block>>);

impl Ranges {
    fn add(&mut self, base: Block, word: u64) {
        for block in bitmap::blocks_of(base, word) {
            match self.0.last_mut() {
                Some(last) if last.end == block => last.end = block + 1,
                _ => self.0.push(block..block + 1),
            }
        }
    }
}

impl<P: Platform<Media: Witness>> Checker<'_, P> {
    /// Notes every block of a tree of `ino`, and shows `visit` each page that has one.
    ///
    /// Returns whether the tree is valid and its own. Only then may anything else walk it.
    pub(super) fn walk_tree(
        &mut self,
        ino: Ino,
        pointer: Pointer,
        first: Page,
        visit: &mut impl FnMut(Page, Pointer),
    ) -> bool {
        if pointer.is_null() {
            return true;
        }
        if !self.referenced.insert(pointer.block()) {
            self.report.add(ino, Problem::SharedBlock(pointer.block()));
            return false;
        }
        if pointer.level() == 0 {
            visit(first, pointer);
            return true;
        }
        let Some(slots) = self.attempt(ino, children(self.volume, pointer)) else {
            return false;
        };
        let mut is_valid = slots.iter().all(|(_, child)| child.is_ok());
        if !is_valid {
            self.report.add_damage(self.volume.media(), Some(ino), None);
        }
        for (index, child) in slots {
            let first = first + index * span(pointer.level() - 1);
            is_valid &= child.is_ok_and(|child| self.walk_tree(ino, child, first, visit));
        }
        is_valid
    }

    /// Shows `visit` each word of a bitmap, and the block of its lowest bit.
    pub(super) fn scan_map(&mut self, map: Map, mut visit: impl FnMut(&Self, Block, u64)) {
        let (media, geometry) = (self.volume.media(), self.volume.geometry());
        for group in geometry.groups_of(map) {
            let scanned = bitmap::scan(media, geometry, map, group, |base, word| {
                visit(self, base, word);
                None::<()>
            });
            self.attempt(None, scanned);
        }
    }

    /// The last pass, when every reference is known.
    pub(super) fn check_allocation(&mut self) {
        let (mut leaked, mut marked_free) = (Ranges::default(), Ranges::default());
        self.scan_map(Map::Used, |checker, base, used| {
            let referenced = checker.referenced.word(base);
            leaked.add(base, used & !referenced);
            marked_free.add(base, referenced & !used);
        });
        for blocks in marked_free.0 {
            self.report.add(None, Problem::MarkedFree(blocks));
        }
        for blocks in leaked.0 {
            self.report.add(None, Problem::Leaked(blocks));
        }
        let count = |words: &Vec<u64>| words.iter().map(|word| u64::from(word.count_ones())).sum();
        [self.report.used_blocks, self.report.used_cold_blocks] =
            self.referenced.0.each_ref().map(count);
    }
}
