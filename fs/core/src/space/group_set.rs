// SPDX-License-Identifier: GPL-2.0

//! Finds a group with some property in logarithmic time, and without a lock.

use crate::error::Result;
use crate::platform::{Array, Platform};
use core::sync::atomic::{AtomicU64, Ordering::SeqCst};

/// A bitmap of groups, under further bitmaps of which each bit stands for a word that is not zero.
///
/// Only the holder of a group's lock changes its bit. A search may miss a change that is under
/// way, so its answer is a hint.
pub(super) struct GroupSet<P: Platform> {
    levels: P::Array<P::Array<AtomicU64>>,
}

fn bit(index: usize) -> u64 {
    1 << (index % 64)
}

impl<P: Platform> GroupSet<P> {
    /// An empty set of numbers below `count`.
    pub(super) fn new(mut count: usize) -> Result<Self> {
        let mut levels: P::Array<_> = Array::with_capacity(1)?;
        loop {
            count = count.div_ceil(64);
            levels.push(Array::from_fn(count, |_| Ok(AtomicU64::new(0)))?)?;
            if count <= 1 {
                return Ok(Self { levels });
            }
        }
    }

    fn word(&self, level: usize, index: usize) -> Option<&AtomicU64> {
        self.levels.get(level)?.get(index / 64)
    }

    pub(super) fn set(&self, group: usize, is_member: bool) {
        // Most calls change nothing, and must not take the cache line from other CPUs.
        let was_member = |word: &AtomicU64| word.load(SeqCst) & bit(group) != 0;
        match (self.word(0, group).is_some_and(was_member), is_member) {
            (false, true) => self.insert(0, group),
            (true, false) => self.remove(0, group),
            _ => {}
        }
    }

    fn insert(&self, level: usize, index: usize) {
        let old = self.word(level, index);
        if old.is_some_and(|word| word.fetch_or(bit(index), SeqCst) == 0) {
            self.insert(level + 1, index / 64);
        }
    }

    fn remove(&self, level: usize, index: usize) {
        let Some(word) = self.word(level, index) else {
            return;
        };
        if word.fetch_and(!bit(index), SeqCst) & !bit(index) == 0 {
            self.remove(level + 1, index / 64);
            // That may have undone the work of an insertion into the same word.
            if word.load(SeqCst) != 0 {
                self.insert(level + 1, index / 64);
            }
        }
    }

    pub(super) fn first_from(&self, group: usize) -> Option<usize> {
        self.next(0, group)
    }

    /// The first member from `group` on, or else the first of all.
    pub(super) fn nearest(&self, group: usize) -> Option<usize> {
        self.first_from(group).or_else(|| self.first_from(0))
    }

    fn next(&self, level: usize, mut from: usize) -> Option<usize> {
        loop {
            let word = self.word(level, from)?.load(SeqCst) & !(bit(from) - 1);
            if word != 0 {
                return Some(from / 64 * 64 + word.trailing_zeros() as usize);
            }
            from = self.next(level + 1, from / 64 + 1)? * 64;
        }
    }
}
