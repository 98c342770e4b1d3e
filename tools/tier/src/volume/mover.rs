// SPDX-License-Identifier: GPL-2.0

//! Makes the policy's moves on a real volume, and watches what they do to requests.

use amfs_abi::{Direction, Move};
use rustix::io::Errno;
use std::io;
use std::ops::Range;
use std::time::{Duration, Instant};

use super::daemon::Stop;
use super::{explain, is, Volume};
use crate::policy::{Disk, Mover, Region};

/// A trial copies a twentieth of a region, but at least this.
const SMALLEST_TRIAL: u64 = 256 << 10;

/// The totals of the moves of one interval, or of all intervals.
#[derive(Clone, Copy, Default)]
pub struct Work {
    pub promoted: u64,
    pub demoted: u64,
    /// How often demotions were put off.
    pub postponed: u64,
    pub time: Duration,
}

impl std::ops::AddAssign for Work {
    fn add_assign(&mut self, other: Self) {
        self.promoted += other.promoted;
        self.demoted += other.demoted;
        self.postponed += other.postponed;
        self.time += other.time;
    }
}

/// The moves that follow one interval.
pub struct Moves<'a> {
    pub volume: &'a Volume,
    pub stop: &'a Stop,
    pub deadline: Instant,
    /// How long requests are watched after a trial.
    pub watch: Duration,
    pub disk: Disk,
    pub work: Work,
    pub was_quick: bool,
}

impl Moves<'_> {
    /// The region's bytes in persistent memory and on the cold device. A deleted file has none.
    pub fn locate(&self, region: Region) -> (u64, u64) {
        let order = order(region, self.bytes(region), Direction::Nowhere);
        let found = order.finish(&self.volume.handle).unwrap_or_default();
        (found.fast_bytes, found.cold_bytes)
    }

    fn bytes(&self, region: Region) -> Range<u64> {
        let size = self.volume.tiers.region_bytes;
        let start = region.index.saturating_mul(size);
        start..start.saturating_add(size)
    }

    /// Returns the bytes that have moved, and those of the range that are in persistent memory.
    fn shift(
        &mut self,
        region: Region,
        bytes: Range<u64>,
        to: Direction,
    ) -> io::Result<(u64, u64)> {
        let (mut order, mut moved, mut fast) = (order(region, bytes, to), 0, 0);
        while order.length > 0 && !self.stop.has_come() {
            let start = Instant::now();
            order.step(&self.volume.handle)?;
            self.work.time += start.elapsed();
            match to {
                Direction::ToFast => self.work.promoted += order.moved,
                _ => self.work.demoted += order.moved,
            }
            (moved, fast) = (moved + order.moved, fast + order.fast_bytes);
        }
        Ok((moved, fast))
    }

    /// Notes whether the requests that waited for the cold device during `work` were quick enough.
    fn observe<T>(&mut self, work: impl FnOnce(&mut Self) -> io::Result<T>) -> io::Result<T> {
        self.was_quick = true;
        let before = amfs_abi::tiers(&self.volume.handle)?;
        let outcome = work(self)?;
        let after = amfs_abi::tiers(&self.volume.handle)?;
        let waits = after.cold_waits.saturating_sub(before.cold_waits);
        let seconds = after.cold_wait_ns.saturating_sub(before.cold_wait_ns) as f64 / 1e9;
        self.was_quick = waits == 0 || seconds <= self.disk.limit_seconds * waits as f64;
        self.work.postponed += u64::from(!self.was_quick);
        Ok(outcome)
    }

    /// Demotes a small part of the region that is still in persistent memory. Earlier trials may
    /// already have demoted its start.
    fn trial(&mut self, region: Region) -> io::Result<()> {
        let whole = self.bytes(region);
        let size = (self.volume.tiers.region_bytes / 20).next_multiple_of(SMALLEST_TRIAL);
        for start in whole.clone().step_by(size as usize) {
            let part = start..whole.end.min(start.saturating_add(size));
            if self.shift(region, part, Direction::ToCold)?.0 > 0 {
                break;
            }
        }
        self.stop.sleep(self.watch);
        Ok(())
    }
}

fn order(region: Region, bytes: Range<u64>, direction: Direction) -> Move {
    Move::new(region.file.number, region.file.generation, bytes, direction)
}

fn complain(verb: &str, region: Region, error: io::Error) {
    let (index, inode, error) = (region.index, region.file.number, explain(error));
    eprintln!("amfs: cannot {verb} region {index} of inode {inode}: {error}");
}

impl Mover for Moves<'_> {
    fn has_time(&self) -> bool {
        Instant::now() < self.deadline && !self.stop.has_come()
    }

    fn promote(&mut self, region: Region) -> Option<u64> {
        match self.shift(region, self.bytes(region), Direction::ToFast) {
            Ok((0, _)) => Some(0),
            Ok((_, fast)) => Some(fast),
            Err(error) if is(&error, Errno::STALE) => Some(0),
            Err(error) => {
                complain("promote", region, error);
                None
            }
        }
    }

    fn demote(&mut self, region: Region) -> bool {
        match self.observe(|moves| moves.shift(region, moves.bytes(region), Direction::ToCold)) {
            // The policy stops tracking a file that has been deleted or pinned.
            Err(error) if !is(&error, Errno::STALE) && !is(&error, Errno::BUSY) => {
                complain("demote", region, error);
                self.was_quick = false;
                false
            }
            _ => true,
        }
    }

    fn try_demoting(&mut self, region: Region) -> bool {
        // An error counts as a pass, since the full demotion will meet it too and handle it.
        self.observe(|moves| moves.trial(region)).is_err() || self.was_quick
    }

    fn stayed_quick(&self) -> bool {
        self.was_quick
    }

    fn disk(&self) -> Disk {
        self.disk
    }
}
