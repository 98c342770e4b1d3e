// SPDX-License-Identifier: GPL-2.0

//! Remembers the parts of a device whose pages may have references.
//!
//! Only a mapping gives out such references, and most files are never mapped. Freeing their blocks then
//! need not read a page structure for each.

use crate::{bindings, memory::Memory, task};
use core::sync::atomic::{AtomicBool, Ordering::Relaxed};
use kernel::prelude::*;

/// One flag stands for so many pages.
const CHUNK_PAGES: usize = 512;

/// A flag for each chunk of the device. It is set before a page of the chunk is mapped, and cleared
/// when the whole chunk is freed.
///
/// Whoever frees a block has waited for a lock under which it was mapped, and so sees the flag.
pub(crate) struct Lent(KVVec<AtomicBool>);

impl Lent {
    /// Finds the references that have outlasted an earlier mount.
    pub(crate) fn survey(memory: &Memory) -> Result<Self> {
        let pages = memory.pages();
        let mut flags = KVVec::with_capacity(pages.div_ceil(CHUNK_PAGES), GFP_KERNEL)?;
        for first in (0..pages).step_by(CHUNK_PAGES) {
            let count = CHUNK_PAGES.min(pages - first);
            let is_lent = count_unreferenced(memory, first, count) < count;
            flags.push_within_capacity(AtomicBool::new(is_lent))?;
            task::cond_resched();
        }
        Ok(Self(flags))
    }

    /// Precedes the mapping of `page`.
    #[inline]
    pub(crate) fn note(&self, page: usize) {
        // Most calls change nothing, and must not take the cache line from other CPUs.
        if let Some(flag) = self
            .0
            .get(page / CHUNK_PAGES)
            .filter(|flag| !flag.load(Relaxed))
        {
            flag.store(true, Relaxed);
        }
    }

    /// How many of `count` pages from `first` on come before the first that has a reference.
    /// Nobody may be about to map any of them.
    #[inline(always)]
    pub(crate) fn unreferenced(&self, memory: &Memory, first: usize, count: usize) -> usize {
        let is_lent = |flag: &AtomicBool| flag.load(Relaxed);
        match self
            .0
            .get(first / CHUNK_PAGES..(first + count).div_ceil(CHUNK_PAGES))
        {
            Some(flags) if !flags.iter().any(is_lent) => count,
            Some([_]) if count < CHUNK_PAGES => count_unreferenced(memory, first, count),
            _ => self.search(memory, first, count),
        }
    }

    #[inline(never)]
    fn search(&self, memory: &Memory, first: usize, count: usize) -> usize {
        let mut done = 0;
        while done < count {
            let (page, flag) = (first + done, self.0.get((first + done) / CHUNK_PAGES));
            let len = (count - done).min(CHUNK_PAGES - page % CHUNK_PAGES);
            if flag.is_none_or(|flag| flag.load(Relaxed)) {
                let unreferenced = count_unreferenced(memory, page, len);
                if unreferenced < len {
                    return done + unreferenced;
                }
                if let Some(flag) = flag.filter(|_| len == CHUNK_PAGES) {
                    flag.store(false, Relaxed);
                }
            }
            done += len;
        }
        count
    }
}

#[inline]
fn count_unreferenced(memory: &Memory, first: usize, count: usize) -> usize {
    let mut done = 0;
    while let Some(frames) = memory.frames_from(first + done).filter(|_| done < count) {
        let len = frames.len().min(count - done);
        // SAFETY: Every frame of the memory has a page structure.
        let unreferenced = unsafe { bindings::count_unreferenced_pages(frames.start, len) };
        if unreferenced < len {
            return done + unreferenced;
        }
        done += len;
    }
    count
}
