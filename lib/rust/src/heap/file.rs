//! A heap's file and its mapping: the only code that touches raw memory.

#![allow(unsafe_code)]

use std::fs::File;
use std::ops::Range;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::{ptr, slice};

use rustix::fs::{fallocate, FallocateFlags};
use rustix::io::Errno;
use rustix::mm::{madvise, mmap, munmap, Advice, MapFlags, ProtFlags};

use super::format::PAGE;
use super::memory::{Memory, Scratch, LONG, OUTSIDE};
use super::page_set::PageSet;
use crate::{raw, Error, Result};

/// The file grows by an eighth of its size, within these bounds.
const GROWTH: (u64, u64) = (64 << 10, 64 << 20);

/// # Invariants
///
/// `file` is mapped at `addresses`, writable if `is_writable`. `len` exceeds neither the file nor
/// the mapping. Only this value changes the file, and so only under `&mut self`.
pub(super) struct HeapFile {
    file: Arc<File>,
    addresses: Range<usize>,
    len: u64,
    is_writable: bool,
    /// The pages whose space is known to be reserved in this section. A page stays reserved through
    /// writeback, which gives it a block that the section may overwrite.
    reserved: PageSet,
    /// What [`raw::commits`] was when `reserved` was last empty.
    commits: u64,
    scratch: Scratch,
}

impl HeapFile {
    /// Maps the whole capacity at once, so that growth moves nothing.
    ///
    /// # Safety
    ///
    /// Nothing else may change the file while the result lives.
    pub unsafe fn map(
        file: &Arc<File>,
        addresses: Range<usize>,
        is_writable: bool,
    ) -> Result<Self> {
        let mut protection = ProtFlags::READ;
        protection.set(ProtFlags::WRITE, is_writable);
        let (start, flags) = (
            ptr::without_provenance_mut(addresses.start),
            MapFlags::SHARED | MapFlags::FIXED_NOREPLACE,
        );
        // SAFETY: The flag keeps it from replacing anything.
        match unsafe { mmap(start, addresses.len(), protection, flags, file, 0) } {
            Ok(mapped) => mapped.expose_provenance(),
            Err(Errno::EXIST) => return Err(Error::AddressTaken(addresses)),
            Err(error) => return Err(error.into()),
        };
        let mut mapped = Self {
            file: file.clone(),
            addresses,
            len: 0,
            is_writable,
            reserved: PageSet::default(),
            commits: raw::commits(),
            scratch: Scratch::default(),
        };
        mapped.measure().map(|()| mapped)
    }

    fn measure(&mut self) -> Result {
        self.len = 0;
        self.len = self.file.metadata()?.len().min(self.capacity());
        Ok(())
    }

    fn capacity(&self) -> u64 {
        self.addresses.len() as u64
    }

    pub fn addresses(&self) -> Range<usize> {
        self.addresses.clone()
    }

    pub fn is_writable(&self) -> bool {
        self.is_writable
    }

    /// The descriptor to commit through. A shared borrow is enough, since a commit changes no byte.
    pub fn descriptor(&self) -> BorrowedFd<'_> {
        self.file.as_fd()
    }

    /// Commits the sections of `files` as one step, after which each page needs new space.
    pub fn commit(files: &mut [&mut Self]) -> Result {
        files.iter_mut().for_each(|file| file.reserved.clear());
        match files {
            [file] => raw::commit_uncounted(&[file.descriptor()]),
            _ => {
                let descriptors: Vec<_> = files.iter().map(|file| file.descriptor()).collect();
                raw::commit_uncounted(&descriptors)
            }
        }
    }

    pub fn abort(&mut self) -> Result {
        self.reserved.clear();
        self.scratch.cursors.fill(0);
        raw::abort(&self.file).and(self.measure())
    }

    fn pointer(&self, at: u64, len: u64) -> Result<*mut u8> {
        match at.checked_add(len) {
            Some(end) if end <= self.len => Ok(ptr::with_exposed_provenance_mut(
                self.addresses.start + at as usize,
            )),
            _ => Err(OUTSIDE),
        }
    }

    #[inline]
    fn pointer_mut(&self, at: u64, len: u64) -> Result<*mut u8> {
        if !self.is_writable {
            return Err(Error::ReadOnly);
        }
        self.pointer(at, len)
    }

    /// Forgets the reservations if the program may have committed through the descriptor.
    fn notice_commits(&mut self) {
        let commits = raw::commits();
        if commits != self.commits {
            self.commits = commits;
            self.reserved.clear();
        }
    }

    /// As [`reserve_pages`](Self::reserve_pages), and quicker for bytes that lie in one page.
    #[inline(never)]
    fn reserve_bytes(&mut self, at: u64, len: u64) -> Result {
        self.notice_commits();
        let address = self.addresses.start + at as usize;
        if at % PAGE + len <= PAGE && amfs_abi::prefault(&*self.file, address).is_ok() {
            self.reserved.insert_one(at / PAGE);
            return Ok(());
        }
        self.reserve_pages(at, len)
    }

    /// Reserves those pages of the bytes that are not known to be reserved.
    #[inline(never)]
    fn reserve_pages(&mut self, at: u64, len: u64) -> Result {
        let mut pages = at / PAGE..(at + len).div_ceil(PAGE);
        while let Some(gap) = self.reserved.first_gap(pages.clone()) {
            match self.populate(gap.clone()) {
                Err(Errno::FAULT) => {
                    let mut bytes = gap.clone().map(|page| at.max(page * PAGE));
                    bytes.try_for_each(|byte| self.populate_or_explain(byte))?
                }
                outcome => outcome?,
            }
            pages.start = gap.end;
            self.reserved.insert(gap);
        }
        Ok(())
    }

    /// Takes the page faults that stores to `pages` would take, but fails with `EFAULT` where a
    /// store would raise `SIGBUS`.
    fn populate(&self, pages: Range<u64>) -> rustix::io::Result<()> {
        let start =
            ptr::without_provenance_mut(self.addresses.start + (pages.start * PAGE) as usize);
        let len = ((pages.end - pages.start) * PAGE) as usize;
        // SAFETY: This advice changes no byte and no mapping.
        unsafe { madvise(start, len, Advice::LinuxPopulateWrite) }
    }

    /// Faults in the page of `at`. A failed fault does not give its cause, so this then writes the
    /// byte at `at` over itself to get an `errno`. That byte is about to be changed anyway, so no
    /// other thread is storing to it.
    fn populate_or_explain(&self, at: u64) -> Result {
        let page = at / PAGE..at / PAGE + 1;
        if self.populate(page.clone()).is_err() {
            let mut byte = [0];
            self.file.read_exact_at(&mut byte, at)?;
            self.file.write_all_at(&byte, at)?;
            // The write has succeeded, since it needs less free space than a fault. The page now
            // has its block, so try the fault again.
            self.populate(page)?;
        }
        Ok(())
    }

    /// Writes the whole pages of `bytes` with `write`, which copies them once. Stores would take a
    /// fault and two more copies for each page. The partial pages at both ends are stored.
    fn write_through(&mut self, at: u64, bytes: &[u8]) -> Result {
        self.pointer_mut(at, bytes.len() as u64)?;
        let (head, rest) = bytes.split_at((at.next_multiple_of(PAGE) - at) as usize);
        let (pages, tail) = rest.split_at(rest.len() - rest.len() % PAGE as usize);
        let pages_at = at + head.len() as u64;
        self.store(at, head)?;
        self.store(pages_at + pages.len() as u64, tail)?;
        Ok(self.file.write_all_at(pages, pages_at)?)
    }
}

impl Memory for HeapFile {
    fn len(&self) -> u64 {
        self.len
    }

    /// Extends the file with a hole, so that the heap takes no space that it has not allocated.
    fn grow(&mut self, len: u64) -> Result {
        if len > self.capacity() {
            return Err(Error::Full);
        }
        let ample = len.max(self.len + (self.len / 8).clamp(GROWTH.0, GROWTH.1));
        let extend = |len: u64| {
            let len = len.next_multiple_of(PAGE).min(self.capacity());
            self.file.set_len(len).map(|()| len)
        };
        self.len = extend(ample).or_else(|_| extend(len))?;
        Ok(())
    }

    fn shrink(&mut self, len: u64) {
        // If the truncation fails, the file is only longer than it needs to be.
        if len < self.len && self.file.set_len(len).is_ok() {
            self.len = len;
            self.reserved.clear();
        }
    }

    #[inline(always)]
    fn reserve(&mut self, at: u64, len: u64) -> Result {
        self.pointer_mut(at, len)?;
        let is_known = at % PAGE + len <= PAGE && self.reserved.contains(at / PAGE);
        if (is_known && self.commits == raw::commits()) || len == 0 {
            return Ok(());
        }
        self.reserve_bytes(at, len)
    }

    /// Gives the pages new, unwritten blocks, which takes no DRAM and copies nothing.
    fn preallocate(&mut self, pages: Range<u64>) -> Result {
        let (at, len) = (pages.start * PAGE, (pages.end - pages.start) * PAGE);
        self.pointer_mut(at, len)?;
        self.notice_commits();
        if self.reserved.first_gap(pages.clone()).is_none() {
            return Ok(());
        }
        let punch = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
        fallocate(&self.file, punch, at, len)
            .and_then(|()| fallocate(&self.file, FallocateFlags::empty(), at, len))
            .inspect_err(|_| self.reserved.clear())?;
        self.reserved.insert(pages);
        Ok(())
    }

    #[inline]
    fn bytes(&self, at: u64, len: u64) -> Result<&[u8]> {
        // SAFETY: By the invariants, the range is mapped and does not change while `self` is shared.
        Ok(unsafe { slice::from_raw_parts(self.pointer(at, len)?, len as usize) })
    }

    #[inline]
    fn unreserved_mut(&mut self, at: u64, len: u64) -> Result<&mut [u8]> {
        // SAFETY: By the invariants, the range is mapped writable, and nothing else refers to it.
        Ok(unsafe { slice::from_raw_parts_mut(self.pointer_mut(at, len)?, len as usize) })
    }

    #[inline]
    fn scratch(&mut self) -> &mut Scratch {
        &mut self.scratch
    }

    #[inline]
    fn put(&mut self, at: u64, bytes: &[u8]) -> Result {
        match bytes.len() as u64 {
            ..LONG => self.store(at, bytes),
            _ => self.write_through(at, bytes),
        }
    }
}

impl Drop for HeapFile {
    fn drop(&mut self) {
        let start = ptr::with_exposed_provenance_mut(self.addresses.start);
        // SAFETY: The mapping is ours, and every reference into it has borrowed `self`.
        let _ = unsafe { munmap(start, self.addresses.len()) };
    }
}
