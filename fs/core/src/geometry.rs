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
    /// The superblock, the state block and the journal.
    head: Extent,
    pub(crate) maps: Extent,
}

impl Geometry {
    /// Checks a layout that came from media.
    pub(crate) fn new(blocks: u64, lanes: usize, maps: Block) -> Option<Self> {
        let in_range = (MIN_BLOCKS..=MAX_BLOCKS).contains(&blocks)
            && (1..=MAX_LANES).contains(&lanes)
            && maps.0 < blocks;
        if !in_range {
            return None;
        }
        let head = Extent {
            start: SUPERBLOCK,
            len: Self::lane_start(lanes).0,
        };
        let maps = Extent {
            start: maps,
            len: blocks.div_ceil(GROUP_BLOCKS) * MAPS,
        };
        let apart = maps.start >= head.end() && !maps.contains(BACKUP_SUPERBLOCK);
        (apart && maps.end().0 < blocks).then_some(Self {
            blocks,
            lanes,
            head,
            maps,
        })
    }

    /// Lays out a new volume.
    pub(crate) fn plan(blocks: u64) -> Option<Self> {
        let lanes = (blocks / MIN_BLOCKS).clamp(4, MAX_LANES as u64) as usize;
        Self::new(blocks, lanes, Self::lane_start(lanes))
            .or_else(|| Self::new(blocks, lanes, BACKUP_SUPERBLOCK + 1))
    }

    /// The blocks that are never allocated.
    pub(crate) fn fixed(&self) -> [Extent; 3] {
        [self.head, self.maps, Extent::one(BACKUP_SUPERBLOCK)]
    }

    /// How many blocks can be allocated.
    pub(crate) fn capacity(&self) -> u64 {
        self.blocks - self.fixed().iter().map(|extent| extent.len).sum::<u64>()
    }

    #[inline]
    pub(crate) fn is_allocatable(&self, block: Block) -> bool {
        block.0 < self.blocks && !self.fixed().iter().any(|extent| extent.contains(block))
    }

    /// Whether a pointer from media is a hole or is safe to follow.
    #[inline]
    pub(crate) fn admits(&self, pointer: Pointer) -> bool {
        pointer.is_null() || (pointer.is_well_formed() && self.is_allocatable(pointer.block()))
    }

    pub(crate) fn groups(&self) -> usize {
        self.blocks.div_ceil(GROUP_BLOCKS) as usize
    }

    /// The word of `map` that holds the bit of `block`.
    #[inline]
    pub(crate) fn map_word(&self, map: Map, block: Block) -> Addr {
        let bitmap = self.maps.start + (block.0 / GROUP_BLOCKS * MAPS + map as u64);
        bitmap.addr() + block.0 % GROUP_BLOCKS / 64 * 8
    }

    #[inline]
    fn lane_start(lane: usize) -> Block {
        JOURNAL_START + lane as u64 * LANE_BLOCKS
    }

    #[inline]
    pub(crate) fn lane_state(lane: usize) -> Addr {
        Self::lane_start(lane).addr()
    }

    #[inline]
    pub(crate) fn lane_record(lane: usize) -> Addr {
        Self::lane_state(lane) + size_of::<LaneState>() as u64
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
