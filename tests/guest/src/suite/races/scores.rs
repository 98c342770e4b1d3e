//! Counts what the processes of a run have done, so that a run that does nothing cannot pass.

use std::fmt::{self, Display};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::operations::OPERATIONS;
use crate::support::prelude::*;
use crate::support::transfers::aligned;

pub const STEP: &str = "steps";
pub const COMMIT: &str = "sections committed";
pub const ABORT: &str = "sections aborted";
pub const NO_SPACE: &str = "ENOSPC";
pub const FREEZE: &str = "freeze";
pub const SYNC: &str = "syncfs";
pub const EVICTION: &str = "drop_caches";
pub const COMPACTION: &str = "compact_memory";
pub const UNMOUNT: &str = "unmount";
pub const DETACHMENT: &str = "unmount by killed workers";
pub const MOVE: &str = "moves between the tiers";
pub const INJECTION: &str = "injected failure";

/// How often each operation must succeed. Once is enough for what only root does.
const OFTEN: u64 = 5;

/// Counts that forked processes share, and that outlive them.
pub struct Scores {
    /// What is counted, and how often it must happen.
    goals: Vec<(&'static str, u64)>,
    counts: Mapping,
}

impl Scores {
    pub fn new(with_injection: bool, with_moves: bool) -> Outcome<Self> {
        let often = OPERATIONS.iter().map(|operation| operation.name);
        let often = often
            .chain([STEP, COMMIT, ABORT, NO_SPACE])
            .chain(with_injection.then_some(INJECTION))
            .chain(with_moves.then_some(MOVE));
        let once = [FREEZE, SYNC, EVICTION, COMPACTION, UNMOUNT, DETACHMENT];
        let goals = often.map(|name| (name, OFTEN));
        Ok(Self {
            goals: goals.chain(once.map(|name| (name, 1))).collect(),
            counts: aligned(&[0; PAGE])?,
        })
    }

    fn of(&self, event: &str) -> &AtomicU64 {
        let index = self.goals.iter().position(|(name, _)| *name == event);
        let word = self.counts.pointer(8 * index.expect("it has a goal"), 8);
        // SAFETY: The word is aligned, is mapped for as long as `self` lives, and is only used here.
        unsafe { AtomicU64::from_ptr(word.cast()) }
    }

    pub fn add(&self, event: &str, times: u64) {
        self.of(event).fetch_add(times, Relaxed);
    }

    pub fn count(&self, event: &str) {
        self.add(event, 1);
    }

    pub fn total(&self, event: &str) -> u64 {
        self.of(event).load(Relaxed)
    }

    /// What has not yet happened often enough.
    pub fn lacking(&self) -> Vec<&str> {
        let is_short = |(name, goal): &&(&str, u64)| self.total(name) < *goal;
        let short = self.goals.iter().filter(is_short);
        short.map(|(name, _)| *name).collect()
    }
}

impl Display for Scores {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut names = self.goals.iter().map(|(name, _)| name);
        names.try_for_each(|name| writeln!(out, "{:>10} {name}", self.total(name)))
    }
}
