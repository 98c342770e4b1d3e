// SPDX-License-Identifier: GPL-2.0

//! Counts the accesses to regions of files, in a fixed amount of memory.
//!
//! A region hashes to a set of a few entries, which forgets its least recently used.

use crate::error::Result;
use crate::platform::{LockClass, Platform};
use crate::shards::Shards;
use crate::units::Ino;

/// The most regions that are counted for.
pub const HEAT_ENTRIES: usize = 16384;
const WAYS: usize = 8;
const SETS: usize = HEAT_ENTRIES / WAYS;

/// So that a region which was busy long ago cools within a few steps.
const MAX_WARMTH: u16 = 4095;

/// An aligned range of a file.
#[derive(Clone, Copy, Debug, Default, Eq, PartialEq)]
pub struct Region {
    /// The file. No inode has the number 0.
    pub ino: Ino,
    /// Its generation.
    pub generation: u32,
    /// The region's first byte.
    pub offset: u64,
}

/// What has happened to a region.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Access {
    /// A read, or a fault that loads.
    Read,
    /// A write, or a fault that stores.
    Write,
    /// A promotion. It counts as no access, but the region must not be demoted at once.
    Promotion,
}

/// The counts of one region.
#[derive(Clone, Copy, Debug, Default, Eq, PartialEq)]
pub struct RegionHeat {
    /// Which.
    pub region: Region,
    /// Differs from that of the region's earlier entries.
    pub serial: u64,
    /// Since the entry was made.
    pub reads: u64,
    /// Since the entry was made.
    pub writes: u64,
    /// Accesses, of which each cooling forgets three quarters.
    warmth: u16,
}

#[derive(Default)]
struct Set {
    /// The most recently used first.
    entries: [RegionHeat; WAYS],
    admissions: u64,
}

impl Set {
    fn position(&self, region: Region) -> Option<usize> {
        self.entries.iter().position(|entry| entry.region == region)
    }
}

/// The counts of a volume.
pub struct Heat<P: Platform>(Shards<P, Set>);

fn set_of(region: Region) -> usize {
    const GOLDEN_RATIO: u64 = 0x9e37_79b9_7f4a_7c15;
    let key = region.ino.0.wrapping_mul(GOLDEN_RATIO) ^ (region.offset >> 20);
    (key.wrapping_mul(GOLDEN_RATIO) >> (u64::BITS - SETS.ilog2())) as usize
}

impl<P: Platform> Heat<P> {
    /// It has counted nothing.
    pub fn new() -> Result<Self> {
        Shards::new(SETS, LockClass::Heat, |_| Ok(Set::default())).map(Self)
    }

    /// Counts one access.
    pub fn note(&self, region: Region, access: Access) {
        let mut set = self.0.lock(set_of(region));
        let position = set.position(region).unwrap_or_else(|| {
            set.admissions += 1;
            set.entries[WAYS - 1] = RegionHeat {
                region,
                serial: set.admissions,
                ..RegionHeat::default()
            };
            WAYS - 1
        });
        set.entries[..=position].rotate_right(1);
        let entry = &mut set.entries[0];
        entry.warmth = MAX_WARMTH.min(entry.warmth + 1);
        match access {
            Access::Read => entry.reads += 1,
            Access::Write => entry.writes += 1,
            Access::Promotion => entry.warmth = MAX_WARMTH,
        }
    }

    /// How much a region has been used lately. If it `cools`, most of that is then forgotten.
    pub fn warmth(&self, region: Region, cools: bool) -> u16 {
        let mut set = self.0.lock(set_of(region));
        set.position(region).map_or(0, |position| {
            let warmth = &mut set.entries[position].warmth;
            core::mem::replace(warmth, if cools { *warmth / 4 } else { *warmth })
        })
    }

    /// Every region that it counts for. No lock is held between two of them.
    pub fn entries(&self) -> impl Iterator<Item = RegionHeat> + '_ {
        let all = (0..SETS).flat_map(|set| self.0.lock(set).entries);
        all.filter(|entry| entry.region.ino != Ino(0))
    }
}
