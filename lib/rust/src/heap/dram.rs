//! A heap in plain memory for the tests, on a volume that runs out of space as a real one does.

use std::collections::BTreeSet;
use std::ops::Range;

use rustix::io::Errno;

use super::allocator::Allocator;
use super::check::check;
use super::format::*;
use super::memory::{Memory, Scratch, LONG, OUTSIDE};
use crate::{Error, Result};

#[derive(Clone)]
pub(super) struct Dram {
    bytes: Vec<u8>,
    capacity: u64,
    scratch: Scratch,
    /// How many more pages can be reserved.
    pub free_pages: u64,
    reserved: BTreeSet<u64>,
    /// The bytes as of [`commit`](Self::commit).
    committed: Vec<u8>,
}

fn span(at: u64, len: u64) -> Range<usize> {
    at as usize..at.saturating_add(len) as usize
}

impl Dram {
    pub fn new(capacity: u64) -> Self {
        let mut heap = Self {
            bytes: Vec::new(),
            capacity,
            scratch: Scratch::default(),
            free_pages: u64::MAX,
            reserved: BTreeSet::new(),
            committed: Vec::new(),
        };
        super::open::format(&mut heap, 0..capacity as usize).unwrap();
        heap
    }

    /// Ends the reservations. It panics if a page has changed without one, as `SIGBUS` would strike.
    #[track_caller]
    pub fn commit(&mut self) {
        self.committed.resize(self.bytes.len(), 0);
        let pages = self.bytes.chunks(PAGE as usize);
        for (page, (new, old)) in (0..).zip(pages.zip(self.committed.chunks(PAGE as usize))) {
            assert!(new == old || self.reserved.contains(&page), "page {page}");
        }
        self.committed.clone_from(&self.bytes);
        self.reserved.clear();
    }

    #[track_caller]
    pub fn assert_empty(&self) {
        assert_eq!(
            (check(self).unwrap().allocations, self.top().unwrap()),
            (0, FIRST_CHUNK)
        );
    }
}

impl Memory for Dram {
    fn len(&self) -> u64 {
        self.bytes.len() as u64
    }

    fn grow(&mut self, len: u64) -> Result {
        if len > self.capacity {
            return Err(Error::Full);
        }
        self.bytes.resize(len as usize, 0);
        Ok(())
    }

    fn shrink(&mut self, len: u64) {
        self.bytes.truncate(len as usize);
    }

    fn reserve(&mut self, at: u64, len: u64) -> Result {
        if self.bytes(at, len)?.is_empty() {
            return Ok(());
        }
        for page in at / PAGE..(at + len).div_ceil(PAGE) {
            if !self.reserved.contains(&page) {
                self.free_pages = self.free_pages.checked_sub(1).ok_or(Errno::NOSPC)?;
                self.reserved.insert(page);
            }
        }
        Ok(())
    }

    fn preallocate(&mut self, pages: Range<u64>) -> Result {
        let (at, len) = (pages.start * PAGE, (pages.end - pages.start) * PAGE);
        self.unreserved_mut(at, len)?.fill(0);
        self.committed.resize(self.bytes.len(), 0);
        self.committed[span(at, len)].fill(0);
        self.reserved.retain(|page| !pages.contains(page));
        if self.free_pages < pages.end - pages.start {
            return Err(Errno::NOSPC.into());
        }
        self.reserve(at, len)
    }

    fn bytes(&self, at: u64, len: u64) -> Result<&[u8]> {
        self.bytes.get(span(at, len)).ok_or(OUTSIDE)
    }

    fn unreserved_mut(&mut self, at: u64, len: u64) -> Result<&mut [u8]> {
        self.bytes.get_mut(span(at, len)).ok_or(OUTSIDE)
    }

    fn scratch(&mut self) -> &mut Scratch {
        &mut self.scratch
    }

    /// A long put that runs out of space stops halfway, as a `write` does.
    fn put(&mut self, at: u64, bytes: &[u8]) -> Result {
        let step = if bytes.len() < LONG as usize {
            LONG
        } else {
            PAGE
        } as usize;
        let mut pieces = (at..).step_by(step).zip(bytes.chunks(step));
        pieces.try_for_each(|(at, piece)| self.store(at, piece))
    }
}
