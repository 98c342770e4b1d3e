// SPDX-License-Identifier: GPL-2.0

//! The page structures of persistent memory that mappings refer to.
//!
//! A page that is mapped names its file, so that a futex in it is found. An aligned chunk of 2 MiB can
//! become one *huge* folio, which only huge page table entries map. Its pages become small again when it
//! has no reference, and one of them is to be mapped alone or freed.
//!
//! Most files are never mapped. So this remembers the chunks from which pages have been lent, and
//! freeing a block of any other reads no page structure.

use crate::{bindings, compat::EUCLEAN, memory::Memory, task, versions::Versions};
use core::{
    ops::Range,
    ptr,
    sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed},
};
use kernel::{
    new_mutex,
    prelude::*,
    sync::{Mutex, MutexGuard},
};

/// How many pages a huge folio has.
pub const CHUNK_PAGES: usize = 1 << bindings::PMD_ORDER;

/// The chunks share so many locks.
const LOCKS: usize = 32;

/// The page of a file that a page of the device holds.
#[derive(Clone, Copy)]
pub(crate) struct Owner<'a> {
    pub(crate) mapping: *mut bindings::address_space,
    pub(crate) index: u64,
    pub(crate) borrowed: &'a Borrowed,
}

/// A range that holds every page of the device that may name one file.
pub(crate) struct Borrowed {
    start: AtomicUsize,
    end: AtomicUsize,
}

impl Borrowed {
    pub(crate) const fn none() -> Self {
        Self {
            start: AtomicUsize::new(usize::MAX),
            end: AtomicUsize::new(0),
        }
    }

    fn add(&self, pages: Range<usize>) {
        self.start.fetch_min(pages.start, Relaxed);
        self.end.fetch_max(pages.end, Relaxed);
    }

    #[inline]
    pub(crate) fn pages(&self) -> Range<usize> {
        self.start.load(Relaxed)..self.end.load(Relaxed)
    }
}

/// The bit that stands for a file among the borrowers of a chunk. Many files share each.
fn bit_of(mapping: *mut bindings::address_space) -> u64 {
    const GOLDEN_RATIO: u64 = 0x9e37_79b9_7f4a_7c15;
    1 << ((mapping.addr() as u64).wrapping_mul(GOLDEN_RATIO) >> 58)
}

fn no_borrowers(chunks: usize) -> Result<KVVec<AtomicU64>> {
    let mut borrowers = KVVec::with_capacity(chunks, GFP_KERNEL)?;
    for _ in 0..chunks {
        borrowers.push_within_capacity(AtomicU64::new(0))?;
    }
    Ok(borrowers)
}

/// What a device has lent.
pub(crate) struct Lent {
    /// For each chunk of the device, the [bits](bit_of) of the files that may have mapped any of it.
    /// Whoever frees a block has waited for a lock under which it was mapped, and so sees them.
    borrowers: KVVec<AtomicU64>,
    /// The same for the chunks that the device has gained, each array with the number of its first.
    added: Versions<(usize, KVVec<AtomicU64>)>,
    /// Held to take the first reference to a page, and to look at or change the size of its folio.
    /// Nothing allocates under them.
    locks: KVec<Pin<KBox<Mutex<()>>>>,
}

/// Consecutive frames within one chunk, both of the device and of physical memory.
struct Part<'a> {
    page: usize,
    pfn: usize,
    len: usize,
    borrowers: &'a AtomicU64,
    lock: &'a Mutex<()>,
}

impl<'a> Part<'a> {
    fn lock(&self) -> MutexGuard<'a, ()> {
        self.lock.lock()
    }

    fn is_lent(&self) -> bool {
        self.borrowers.load(Relaxed) != 0
    }

    fn lend_to(&self, owner: Owner<'_>) {
        self.borrowers.fetch_or(bit_of(owner.mapping), Relaxed);
        owner.borrowed.add(self.page..self.page + self.len);
    }

    /// Makes the pages small, and returns how many come before the first that has a reference. If all of
    /// a chunk is idle, it forgets its files. Nobody may be about to map any of the pages.
    fn withdraw(&self) -> usize {
        let _locked = self.lock();
        // SAFETY: The frames are those of a part, and its lock is held.
        unsafe {
            let was_huge = bindings::dax_is_large(self.pfn);
            let idle = match bindings::dax_make_small(self.pfn) {
                false => 0,
                true if was_huge => self.len,
                true => bindings::dax_take_back(self.pfn, self.len),
            };
            if idle == CHUNK_PAGES {
                if !was_huge {
                    bindings::dax_disown(self.pfn, self.len, ptr::null_mut());
                }
                self.borrowers.store(0, Relaxed);
            }
            idle
        }
    }

    /// Leaves the pages to those who still use them.
    fn let_go(&self) {
        let _locked = self.lock();
        // SAFETY: The frames are those of a part, and its lock is held.
        unsafe {
            if !bindings::dax_is_large(self.pfn) {
                bindings::dax_let_go(self.pfn, self.len);
            }
        }
    }

    /// Makes the pages that name `mapping`, or all if that is null, name no file.
    fn disown(&self, mapping: *mut bindings::address_space) {
        let _locked = self.lock();
        // SAFETY: The frames are those of a part, and its lock is held.
        unsafe { bindings::dax_disown(self.pfn, self.len, mapping) }
    }
}

impl Lent {
    /// Nothing is lent of a device of so many `pages`.
    pub(crate) fn new(pages: usize) -> Result<Self> {
        let chunks = pages.div_ceil(CHUNK_PAGES);
        let mut locks = KVec::with_capacity(LOCKS, GFP_KERNEL)?;
        for _ in 0..LOCKS {
            locks.push_within_capacity(KBox::pin_init(new_mutex!((), "amfs_lent"), GFP_KERNEL)?)?;
        }
        Ok(Self {
            borrowers: no_borrowers(chunks)?,
            added: Versions::new((chunks, KVVec::new()))?,
            locks,
        })
    }

    /// Takes in the last `pages` of the device, and finds the references to them that have outlasted an
    /// earlier mount.
    pub(crate) fn survey(&self, memory: &Memory, pages: Range<usize>) -> Result {
        let (start, last) = self.added.latest();
        let (known, chunks) = (start + last.len(), pages.end.div_ceil(CHUNK_PAGES));
        if chunks > known {
            self.added.push((known, no_borrowers(chunks - known)?))?;
        }
        for part in self.parts(memory, pages) {
            let locked = part.lock();
            // SAFETY: The frames are those of a part, and its lock is held.
            let is_idle = unsafe {
                bindings::dax_make_small(part.pfn)
                    && bindings::dax_take_back(part.pfn, part.len) == part.len
            };
            part.borrowers.fetch_or(u64::from(!is_idle), Relaxed);
            drop(locked);
            task::cond_resched();
        }
        Ok(())
    }

    #[cold]
    fn borrowers_of_added(&self, chunk: usize) -> Option<&AtomicU64> {
        (self.added.iter()).find_map(|(start, chunks)| chunks.get(chunk.checked_sub(*start)?))
    }

    /// The first part of `pages`, unless they are empty or outside the device.
    #[inline]
    fn part(&self, memory: &Memory, pages: Range<usize>) -> Option<Part<'_>> {
        let frames = memory.frames_from(pages.start)?;
        let left_in_chunk =
            CHUNK_PAGES - (pages.start % CHUNK_PAGES).max(frames.start % CHUNK_PAGES);
        Some(Part {
            page: pages.start,
            pfn: frames.start,
            len: Some(pages.len().min(frames.len()).min(left_in_chunk)).filter(|&len| len > 0)?,
            borrowers: (self.borrowers.get(pages.start / CHUNK_PAGES))
                .or_else(|| self.borrowers_of_added(pages.start / CHUNK_PAGES))?,
            lock: self.locks.get(frames.start / CHUNK_PAGES % LOCKS)?,
        })
    }

    fn parts<'a>(
        &'a self,
        memory: &'a Memory,
        mut pages: Range<usize>,
    ) -> impl Iterator<Item = Part<'a>> {
        core::iter::from_fn(move || {
            (self.part(memory, pages.clone())).inspect(|part| pages.start += part.len)
        })
    }

    /// Fills the start of `pages` with references to the pages from `first` on, and returns that. It
    /// fails with `EBUSY` if they belong to a huge folio that is in use.
    pub(crate) fn get_pages<'p>(
        &self,
        memory: &Memory,
        first: usize,
        owner: Owner<'_>,
        pages: &'p mut [*mut bindings::page],
    ) -> Result<&'p mut [*mut bindings::page]> {
        let part = self
            .part(memory, first..first.saturating_add(pages.len()))
            .ok_or(EUCLEAN)?;
        let (_locked, pages) = (part.lock(), &mut pages[..part.len]);
        // SAFETY: The frames are those of a part, and its lock is held. The pages stop naming the file
        // before it is freed, since they are counted among what it has borrowed.
        unsafe {
            if !bindings::dax_make_small(part.pfn) {
                return Err(EBUSY);
            }
            part.lend_to(owner);
            let index = owner.index as usize;
            bindings::dax_get_pages(part.pfn, part.len, owner.mapping, index, pages.as_mut_ptr());
        }
        Ok(pages)
    }

    /// A reference to the chunk at `first` as one folio, unless it is not aligned or its pages are in
    /// use one by one.
    pub(crate) fn get_huge_folio(
        &self,
        memory: &Memory,
        first: usize,
        owner: Owner<'_>,
    ) -> Option<*mut bindings::folio> {
        let part = self.part(memory, first..first.saturating_add(CHUNK_PAGES));
        let part = part.filter(|part| part.len == CHUNK_PAGES)?;
        let _locked = part.lock();
        // SAFETY: As in `get_pages`.
        unsafe {
            let is_in_the_way = part.is_lent()
                && !bindings::dax_is_large(part.pfn)
                && bindings::dax_take_back(part.pfn, part.len) < part.len;
            (!is_in_the_way).then(|| {
                part.lend_to(owner);
                bindings::dax_get_huge_folio(part.pfn, owner.mapping, owner.index as usize)
            })
        }
    }

    /// How many of `count` pages from `first` on come before the first that has a reference.
    /// Nobody may be about to map any of them.
    #[inline(always)]
    pub(crate) fn unreferenced(&self, memory: &Memory, first: usize, count: usize) -> usize {
        let is_lent = |borrowers: &AtomicU64| borrowers.load(Relaxed) != 0;
        match (self.borrowers).get(first / CHUNK_PAGES..(first + count).div_ceil(CHUNK_PAGES)) {
            Some(chunks) if !chunks.iter().any(is_lent) => count,
            _ => self.withdraw(memory, first..first + count),
        }
    }

    #[inline(never)]
    fn withdraw(&self, memory: &Memory, pages: Range<usize>) -> usize {
        // Most commits free single pages.
        let frames = memory.frames_from(pages.start).filter(|_| pages.len() == 1);
        // SAFETY: The frame is one of the device.
        if frames.is_some_and(|frames| unsafe { bindings::dax_is_small_and_idle(frames.start) }) {
            return 1;
        }
        for part in self.parts(memory, pages.clone()).filter(Part::is_lent) {
            let idle = part.withdraw();
            if idle < part.len {
                return part.page + idle - pages.start;
            }
        }
        pages.len()
    }

    /// Makes none of `pages` name the file of `mapping`. Huge folios stay, for its next mapping.
    pub(crate) fn disown(
        &self,
        memory: &Memory,
        pages: Range<usize>,
        mapping: *mut bindings::address_space,
    ) {
        let has_file = |part: &Part<'_>| part.borrowers.load(Relaxed) & bit_of(mapping) != 0;
        for part in self.parts(memory, pages).filter(has_file) {
            part.disown(mapping);
            task::cond_resched();
        }
    }

    /// Leaves the pages as the next file system on the device expects them, unless they are pinned.
    pub(crate) fn withdraw_all(&self, memory: &Memory) {
        for part in self.parts(memory, 0..memory.pages()).filter(Part::is_lent) {
            if part.withdraw() < part.len {
                part.let_go();
            }
            task::cond_resched();
        }
    }
}
