// SPDX-License-Identifier: GPL-2.0

//! Where the fixed structures of a volume lie.

use crate::format::{
    LaneState, Map, Pointer, BACKUP_SUPERBLOCK, GROUP_BLOCKS, JOURNAL_START, LANE_BLOCKS, MAPS,
    MAX_BLOCKS, MAX_LANES, MIN_BLOCKS, SUPERBLOCK,
};
use crate::units::{Addr, Block, Extent};
use core::mem::size_of;

/// A layout whose parts fit the volume and do not overlap.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Geometry {
    pub(crate) blocks: u64,
    pub(crate) lanes: usize,
    /// The superblock, the state block, and the journal unless it has moved.
    head: Extent,
    pub(crate) journal: Extent,
    pub(crate) maps: Extent,
    /// The bitmaps, with the journal if it has moved.
    tables: Extent,
    /// The size of the cold device, or 0.
    pub(crate) cold_blocks: u64,
    pub(crate) cold_map: Extent,
    /// How many pages of its content an inode may point to without a node.
    pub(crate) inline_pointers: u64,
    /// Whether a leaf may be an [extent](Pointer::to_extent).
    pub(crate) has_extent_leaves: bool,
}

impl Geometry {
    /// Checks a layout that came from media.
    pub(crate) fn new(
        blocks: u64,
        lanes: usize,
        maps: Block,
        has_moved_journal: bool,
    ) -> Option<Self> {
        let in_range = (MIN_BLOCKS..=MAX_BLOCKS).contains(&blocks)
            && (1..=MAX_LANES).contains(&lanes)
            && maps.0 < blocks;
        if !in_range {
            return None;
        }
        let maps = Extent {
            start: maps,
            len: Self::map_blocks(blocks),
        };
        let mut journal = Extent {
            start: JOURNAL_START,
            len: lanes as u64 * LANE_BLOCKS,
        };
        let (mut head, mut tables) = (SUPERBLOCK.until(journal.end()), maps);
        if has_moved_journal {
            journal.start = Block(maps.start.0.checked_sub(journal.len)?);
            head = SUPERBLOCK.until(JOURNAL_START);
            tables = journal.start.until(maps.end());
        }
        let apart = tables.start >= head.end() && !tables.contains(BACKUP_SUPERBLOCK);
        (apart && maps.end().0 < blocks).then_some(Self {
            blocks,
            lanes,
            head,
            journal,
            maps,
            tables,
            cold_blocks: 0,
            cold_map: Extent::default(),
            inline_pointers: 1,
            has_extent_leaves: false,
        })
    }

    /// Checks the addition of a cold device, whose bitmap starts at `map`.
    pub(crate) fn with_cold(self, cold_blocks: u64, map: Block) -> Option<Self> {
        if !(MIN_BLOCKS..=MAX_BLOCKS).contains(&cold_blocks) || map.0 >= self.blocks {
            return None;
        }
        let cold_map = Extent {
            start: map,
            len: cold_blocks.div_ceil(GROUP_BLOCKS),
        };
        let is_apart = |other: &Extent| other.end() <= map || cold_map.end() <= other.start;
        (cold_map.end().0 <= self.blocks && self.fixed().iter().all(is_apart)).then_some(Self {
            cold_blocks,
            cold_map,
            ..self
        })
    }

    /// The blocks of the cold device that can be allocated: all between its two headers.
    #[inline]
    pub(crate) fn cold_data(&self) -> Extent {
        Extent {
            start: Block::COLD + 1,
            len: self.cold_blocks.saturating_sub(2),
        }
    }

    /// The size of both devices, which no valid tree exceeds.
    #[inline]
    pub(crate) fn all_blocks(&self) -> u64 {
        self.blocks + self.cold_blocks
    }

    /// How many runs a tree can have. One ends before a block, after one, or with its node. Only a
    /// damaged tree, which reaches a node by many ways, has more.
    #[inline]
    pub(crate) fn most_runs(&self) -> u64 {
        4 * self.all_blocks()
    }

    /// Lays out a new volume.
    pub(crate) fn plan(blocks: u64) -> Option<Self> {
        let lanes = Self::lanes_for(blocks);
        [
            JOURNAL_START + lanes as u64 * LANE_BLOCKS,
            BACKUP_SUPERBLOCK + 1,
        ]
        .into_iter()
        .find_map(|maps| Self::new(blocks, lanes, maps, false))
    }

    /// How many lanes a volume of so many `blocks` should have.
    pub(crate) fn lanes_for(blocks: u64) -> usize {
        (blocks / MIN_BLOCKS).clamp(4, MAX_LANES as u64) as usize
    }

    /// The size of the bitmaps of a volume of so many `blocks`.
    pub(crate) fn map_blocks(blocks: u64) -> u64 {
        blocks.div_ceil(GROUP_BLOCKS) * MAPS
    }

    /// The blocks that are never allocated.
    pub(crate) fn fixed(&self) -> [Extent; 4] {
        let backup = Extent::one(BACKUP_SUPERBLOCK);
        [self.head, self.tables, backup, self.cold_map]
    }

    /// How many blocks can be allocated.
    pub(crate) fn capacity(&self) -> u64 {
        self.blocks - self.fixed().iter().map(|extent| extent.len).sum::<u64>()
    }

    #[inline(always)]
    pub(crate) fn is_allocatable(&self, block: Block) -> bool {
        (self.head.len..self.blocks).contains(&block.0)
            && block != BACKUP_SUPERBLOCK
            && !self.tables.contains(block)
            && !self.cold_map.contains(block)
    }

    /// Whether a file may have its data in `block`, on either device.
    #[inline(always)]
    pub(crate) fn may_hold_data(&self, block: Block) -> bool {
        self.is_allocatable(block) || self.cold_data().contains(block)
    }

    /// How many blocks that may hold data follow such a `block` without a gap.
    #[inline]
    pub(crate) fn data_blocks_after(&self, block: Block) -> u64 {
        let end = if block.is_cold() {
            self.cold_data().end()
        } else {
            let fixed = [self.tables.start, BACKUP_SUPERBLOCK, self.cold_map.start].into_iter();
            fixed
                .filter(|&start| start > block)
                .fold(Block(self.blocks), Block::min)
        };
        end.0 - block.0 - 1
    }

    /// Whether a pointer from media is a hole or is safe to follow.
    #[inline(always)]
    pub(crate) fn admits(&self, pointer: Pointer) -> bool {
        pointer.is_null() || (pointer.is_well_formed() && self.may_hold_data(pointer.block()))
    }

    pub(crate) fn groups(&self) -> usize {
        self.blocks.div_ceil(GROUP_BLOCKS) as usize
    }

    /// The groups that have a bitmap `map`.
    #[cfg(feature = "check")]
    pub(crate) fn groups_of(&self, map: Map) -> impl Iterator<Item = usize> {
        let cold = if map == Map::Used {
            self.cold_map.len
        } else {
            0
        };
        (0..self.groups()).chain((group_of(Block::COLD)..).take(cold as usize))
    }

    /// The word of `map` that holds the bit of `block`. A cold block has only [`Map::Used`].
    #[inline(always)]
    pub(crate) fn map_word(&self, map: Map, block: Block) -> Addr {
        let group = block.on_device() / GROUP_BLOCKS;
        let (first, index) = if block.is_cold() {
            (self.cold_map.start, group)
        } else {
            (self.maps.start, group * MAPS + map as u64)
        };
        Addr(Block(first.on_device() + index).addr().0 + block.0 % GROUP_BLOCKS / 64 * 8)
    }

    /// The blocks of a lane, which start with its state.
    pub(crate) fn lane(&self, index: usize) -> Extent {
        Extent {
            start: self.journal.start + index as u64 * LANE_BLOCKS,
            len: LANE_BLOCKS,
        }
    }

    pub(crate) fn lane_state(&self, index: usize) -> Addr {
        self.lane(index).start.addr()
    }

    pub(crate) fn lane_record(&self, index: usize) -> Addr {
        self.lane_state(index) + size_of::<LaneState>() as u64
    }
}

/// The index of the group that holds `block`.
#[inline]
pub(crate) fn group_of(block: Block) -> usize {
    (block.0 / GROUP_BLOCKS) as usize
}

/// The first block of a group.
#[inline]
pub(crate) fn group_start(group: usize) -> Block {
    Block(group as u64 * GROUP_BLOCKS)
}
