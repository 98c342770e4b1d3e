// SPDX-License-Identifier: GPL-2.0

//! What the policy has promoted, and the order in which it moves regions.

use std::collections::BTreeMap;

use super::{Disk, Region, Settings, Targets};

/// A volume, or a model of one.
pub trait Mover {
    /// Whether another move may start in this interval.
    fn has_time(&self) -> bool;
    /// Returns the bytes that the region now takes in persistent memory, or 0 if none had to move.
    /// `None` is a failure.
    fn promote(&mut self, region: Region) -> Option<u64>;
    /// Demotes a region, and returns whether the policy can stop tracking it.
    fn demote(&mut self, region: Region) -> bool;
    /// Demotes a small part of the region, and returns whether requests stayed quick.
    fn try_demoting(&mut self, region: Region) -> bool;
    /// Whether requests stayed quick during the last demotion.
    fn stayed_quick(&self) -> bool;
    fn disk(&self) -> Disk;
}

#[derive(Clone, Copy)]
struct Held {
    /// Zero if the region was in persistent memory anyway. The policy then leaves it there.
    bytes: u64,
    /// The interval in which it was last hot or ahead of a spot.
    wanted: u64,
    /// False once a trial has demoted some of it.
    is_whole: bool,
}

pub struct Placement {
    region_bytes: u64,
    /// The most bytes to hold.
    pub budget: u64,
    held: BTreeMap<Region, Held>,
    now: u64,
}

impl Placement {
    pub fn new(region_bytes: u64, budget: u64) -> Self {
        Self {
            region_bytes,
            budget,
            held: BTreeMap::new(),
            now: 0,
        }
    }

    pub fn region_bytes(&self) -> u64 {
        self.region_bytes
    }

    pub fn bytes(&self) -> u64 {
        self.held.values().map(|held| held.bytes).sum()
    }

    pub fn regions(&self) -> impl Iterator<Item = Region> + '_ {
        self.held.keys().copied()
    }

    pub fn has(&self, region: Region) -> bool {
        self.held.get(&region).is_some_and(|held| held.is_whole)
    }

    /// Updates the held regions for moves that the module or the user has made. `locate` returns a
    /// region's bytes in persistent memory and on the cold device.
    pub fn reconcile(&mut self, mut locate: impl FnMut(Region) -> (u64, u64)) {
        self.held.retain(|&region, held| {
            let (fast, cold) = locate(region);
            held.is_whole = cold == 0;
            held.bytes = held.bytes.min(fast);
            fast > 0
        });
    }

    pub(super) fn next_interval(&mut self) {
        self.now += 1;
    }

    /// Lets at most `most` intervals pass, stopping before the one in which a region has not been
    /// wanted for `intervals`. Returns how many have passed.
    pub(super) fn skip_until_out_for(&mut self, intervals: u32, most: u64) -> u64 {
        let left = |held: &Held| (held.wanted + u64::from(intervals)).saturating_sub(self.now + 1);
        let skipped = self.held.values().map(left).fold(most, u64::min);
        self.now += skipped;
        skipped
    }

    /// The regions that have not been wanted for `intervals`, the longest first.
    pub(super) fn out_for(&self, intervals: u32) -> Vec<Region> {
        let is_out = |(_, held): &(_, &Held)| self.now - held.wanted >= u64::from(intervals);
        let mut out: Vec<_> = self.held.iter().filter(is_out).collect();
        out.sort_by_key(|(_, held)| held.wanted);
        out.into_iter().map(|(&region, _)| region).collect()
    }

    pub(super) fn follow(
        &mut self,
        targets: &Targets,
        settings: &Settings,
        mover: &mut impl Mover,
    ) {
        for region in targets.hot.iter().chain(&targets.ahead) {
            if let Some(held) = self.held.get_mut(region) {
                held.wanted = self.now;
            }
        }
        let (now, patience) = (self.now, u64::from(settings.demote_after));
        self.held
            .retain(|_, held| held.bytes > 0 || now - held.wanted < patience);

        // Many moves at once would delay requests, so predicted regions are promoted only in an
        // interval in which no hot region had to be.
        if !self.promote(&targets.hot, settings, mover) {
            self.promote(&targets.ahead, settings, mover);
        }
        self.demote(&targets.cooled, mover);
    }

    /// Returns whether any of them had to move.
    fn promote(&mut self, regions: &[Region], settings: &Settings, mover: &mut impl Mover) -> bool {
        let due = regions.iter().copied().filter(|&region| !self.has(region));
        let due: Vec<_> = due.take(settings.top as usize).collect();
        let mut was_due = false;
        for region in due {
            if self.has(region) {
                continue;
            }
            if !mover.has_time() || !self.make_room(region, mover) {
                return true;
            }
            let Some(bytes) = mover.promote(region) else {
                continue;
            };
            was_due |= bytes > 0;
            let held = Held {
                bytes: bytes.max(self.bytes_of(region)),
                wanted: self.now,
                is_whole: true,
            };
            self.held.insert(region, held);
        }
        was_due
    }

    pub(super) fn bytes_of(&self, region: Region) -> u64 {
        self.held.get(&region).map_or(0, |held| held.bytes)
    }

    /// These demotions have no trial, since a hot region is waiting for them.
    fn make_room(&mut self, region: Region, mover: &mut impl Mover) -> bool {
        while self.bytes() - self.bytes_of(region) + self.region_bytes > self.budget {
            let mut unwanted = self.out_for(1).into_iter();
            match unwanted.find(|&other| self.bytes_of(other) > 0) {
                Some(other) if mover.has_time() && mover.demote(other) => self.held.remove(&other),
                _ => return false,
            };
        }
        true
    }

    fn demote(&mut self, regions: &[Region], mover: &mut impl Mover) {
        let mut has_tried = false;
        for &region in regions {
            let is_due = |held: &&mut Held| held.bytes > 0 && held.wanted < self.now;
            let Some(held) = self.held.get_mut(&region).filter(is_due) else {
                continue;
            };
            if !mover.has_time() {
                return;
            }
            held.is_whole &= has_tried;
            let is_quick = if has_tried {
                mover.stayed_quick()
            } else {
                mover.try_demoting(region)
            };
            if !is_quick {
                return;
            }
            has_tried = true;
            held.is_whole = false;
            if mover.demote(region) {
                self.held.remove(&region);
            }
        }
    }
}
