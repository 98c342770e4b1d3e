//! A heap's file and its mapping: the only code that touches raw memory.

#![allow(unsafe_code)]

use std::fs::File;
use std::ops::Range;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::fs::FileExt;
use std::{ptr, slice};

use rustix::fs::{fallocate, FallocateFlags};
use rustix::io::Errno;
use rustix::mm::{mmap, munmap, MapFlags, ProtFlags};

use super::format::PAGE;
use super::memory::{Memory, OUTSIDE};
use crate::{raw, Error, Result};

/// The file grows by an eighth of its size, within these bounds.
const GROWTH: (u64, u64) = (64 << 10, 64 << 20);

/// The fewest bytes for which [`HeapFile::write_through`] is worth a system call.
const LONG: usize = 4 * PAGE as usize;

/// # Invariants
///
/// `file` is mapped at `addresses`, writable if `is_writable`. `len` exceeds neither the file nor
/// the mapping. Only this value changes the file, and so only under `&mut self`.
pub(super) struct HeapFile {
    file: File,
    addresses: Range<usize>,
    len: u64,
    is_writable: bool,
}

impl HeapFile {
    /// Maps the whole capacity at once, so that growth moves nothing.
    ///
    /// # Safety
    ///
    /// Nothing else may change the file while the result lives.
    pub unsafe fn map(file: &File, addresses: Range<usize>, is_writable: bool) -> Result<Self> {
        let file = file.try_clone()?;
        let mut protection = ProtFlags::READ;
        protection.set(ProtFlags::WRITE, is_writable);
        let (start, flags) = (
            ptr::without_provenance_mut(addresses.start),
            MapFlags::SHARED | MapFlags::FIXED_NOREPLACE,
        );
        // SAFETY: The flag keeps it from replacing anything.
        match unsafe { mmap(start, addresses.len(), protection, flags, &file, 0) } {
            Ok(mapped) => mapped.expose_provenance(),
            Err(Errno::EXIST) => return Err(Error::AddressTaken(addresses)),
            Err(error) => return Err(error.into()),
        };
        let mut mapped = Self {
            file,
            addresses,
            len: 0,
            is_writable,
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

    /// For a commit, which changes no byte.
    pub fn descriptor(&self) -> BorrowedFd<'_> {
        self.file.as_fd()
    }

    pub fn abort(&mut self) -> Result {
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

    /// Puts the whole pages of `bytes` by `write`. That copies them once, where stores would take a
    /// fault and two more copies for each. The ends share their pages, and are stored.
    fn write_through(&mut self, at: u64, bytes: &[u8]) -> Result {
        self.bytes_mut(at, bytes.len() as u64)?;
        let (head, rest) = bytes.split_at((at.next_multiple_of(PAGE) - at) as usize);
        let (pages, tail) = rest.split_at(rest.len() - rest.len() % PAGE as usize);
        let pages_at = at + head.len() as u64;
        if self.file.write_all_at(pages, pages_at).is_err() {
            // A caller could not undo half a value. Stores succeed, or end the process.
            self.store(pages_at, pages)?;
        }
        self.store(at, head)?;
        self.store(pages_at + pages.len() as u64, tail)
    }
}

impl Memory for HeapFile {
    fn len(&self) -> u64 {
        self.len
    }

    /// Allocates the blocks, so that a full volume fails this call and not a later store.
    fn grow(&mut self, len: u64) -> Result {
        if len > self.capacity() {
            return Err(Error::Full);
        }
        let ample = len.max(self.len + (self.len / 8).clamp(GROWTH.0, GROWTH.1));
        let extend = |len: u64| {
            let len = len.next_multiple_of(PAGE).min(self.capacity());
            fallocate(
                &self.file,
                FallocateFlags::empty(),
                self.len,
                len - self.len,
            )
            .map(|()| len)
        };
        self.len = extend(ample).or_else(|_| extend(len))?;
        Ok(())
    }

    #[inline]
    fn bytes(&self, at: u64, len: u64) -> Result<&[u8]> {
        // SAFETY: By the invariants, the range is mapped and does not change while `self` is shared.
        Ok(unsafe { slice::from_raw_parts(self.pointer(at, len)?, len as usize) })
    }

    #[inline]
    fn bytes_mut(&mut self, at: u64, len: u64) -> Result<&mut [u8]> {
        if !self.is_writable {
            return Err(Error::ReadOnly);
        }
        // SAFETY: By the invariants, the range is mapped writable, and nothing else refers to it.
        Ok(unsafe { slice::from_raw_parts_mut(self.pointer(at, len)?, len as usize) })
    }

    #[inline]
    fn put(&mut self, at: u64, bytes: &[u8]) -> Result {
        match bytes.len() {
            ..LONG => self.store(at, bytes),
            _ => self.write_through(at, bytes),
        }
    }
}

impl Drop for HeapFile {
    /// Closing the file then aborts what is uncommitted, and drops the lock.
    fn drop(&mut self) {
        let start = ptr::with_exposed_provenance_mut(self.addresses.start);
        // SAFETY: The mapping is ours, and every reference into it has borrowed `self`.
        let _ = unsafe { munmap(start, self.addresses.len()) };
    }
}
