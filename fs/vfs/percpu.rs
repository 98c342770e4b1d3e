// SPDX-License-Identifier: GPL-2.0

//! Counters that processors add to without sharing a cache line.

use crate::bindings;
use core::{arch::asm, ptr::NonNull};
use kernel::prelude::*;

/// `N` counters, each the sum of one word per processor.
///
/// # Invariants
///
/// It owns a per-CPU allocation of `N` words.
pub struct Counters<const N: usize>(NonNull<u64>);

// SAFETY: Any thread may free the allocation.
unsafe impl<const N: usize> Send for Counters<N> {}
// SAFETY: Each processor changes only its own words, in a way that preemption cannot split.
unsafe impl<const N: usize> Sync for Counters<N> {}

impl<const N: usize> Counters<N> {
    /// Makes counters that are all zero.
    pub fn new() -> Result<Self> {
        // SAFETY: An allocation has no precondition.
        let words = unsafe { bindings::alloc_percpu_u64s(N) };
        NonNull::new(words).map(Self).ok_or(ENOMEM)
    }

    /// The per-CPU address of a counter. It is an offset, which points into no allocation.
    #[inline]
    fn word(&self, index: usize) -> Option<*mut u64> {
        (index < N).then(|| self.0.as_ptr().wrapping_add(index))
    }

    /// Adds to a counter, if there is one at `index`.
    #[inline]
    pub fn add(&self, index: usize, amount: u64) {
        if let Some(word) = self.word(index) {
            // SAFETY: By the invariants, this is a per-CPU word. The instruction is that of
            // `this_cpu_add`, which is a macro.
            unsafe {
                asm!("add qword ptr gs:[{}], {}", in(reg) word, in(reg) amount, options(nostack))
            }
        }
    }

    /// The value of a counter, or zero if there is none at `index`.
    pub fn sum(&self, index: usize) -> u64 {
        match self.word(index) {
            // SAFETY: By the invariants, this is a per-CPU word.
            Some(word) => unsafe { bindings::per_cpu_sum_u64(word) },
            None => 0,
        }
    }
}

impl<const N: usize> Drop for Counters<N> {
    fn drop(&mut self) {
        // SAFETY: By the invariants, the allocation is ours.
        unsafe { bindings::free_percpu(self.0.as_ptr().cast()) }
    }
}
