// SPDX-License-Identifier: GPL-2.0

//! The buffers of a read or a write: `struct iov_iter`.
//!
//! These add to [`kernel::iov`] a count of what has been consumed, which makes stepping back safe.

use crate::bindings;
use kernel::iov::{IovIterDest, IovIterSource};

pub(crate) mod sealed {
    use crate::bindings;

    pub trait Direction {
        fn remaining(&self) -> usize;
        fn raw(&mut self) -> *mut bindings::iov_iter;
    }
}

impl sealed::Direction for IovIterSource<'_> {
    fn remaining(&self) -> usize {
        self.len()
    }

    fn raw(&mut self) -> *mut bindings::iov_iter {
        self.as_raw()
    }
}

impl sealed::Direction for IovIterDest<'_> {
    fn remaining(&self) -> usize {
        self.len()
    }

    fn raw(&mut self) -> *mut bindings::iov_iter {
        self.as_raw()
    }
}

/// A position in the caller's buffers.
///
/// A copy to or from them may fault, unless it is made under [`NoFaults`](crate::task::NoFaults).
///
/// # Invariants
///
/// `iter` has advanced by at least `consumed` bytes.
pub struct Cursor<'a, D> {
    iter: &'a mut D,
    consumed: usize,
}

/// The buffers from which a write takes its bytes.
pub type Source<'a> = Cursor<'a, IovIterSource<'a>>;
/// The buffers that a read fills.
pub type Destination<'a> = Cursor<'a, IovIterDest<'a>>;

impl<'a, D: sealed::Direction> Cursor<'a, D> {
    pub(crate) fn new(iter: &'a mut D) -> Self {
        Self { iter, consumed: 0 }
    }

    /// How many bytes remain.
    pub fn len(&self) -> usize {
        self.iter.remaining()
    }

    /// Whether no byte remains.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// How many bytes have been copied or skipped since the call began.
    pub fn consumed(&self) -> usize {
        self.consumed
    }

    /// Steps back by `len` bytes, or to where the call began if that is nearer.
    #[inline]
    pub fn revert(&mut self, len: usize) {
        let len = len.min(self.consumed);
        if len == 0 {
            return;
        }
        self.consumed -= len;
        // SAFETY: By the invariants, the iterator has advanced at least that far.
        unsafe { bindings::iov_iter_revert(self.iter.raw(), len) }
    }

    pub(crate) fn as_raw(&mut self) -> *mut bindings::iov_iter {
        self.iter.raw()
    }

    /// # Safety
    ///
    /// `copy` must advance the iterator by the count that it returns.
    pub(crate) unsafe fn consume(
        &mut self,
        copy: impl FnOnce(*mut bindings::iov_iter) -> usize,
    ) -> usize {
        let len = copy(self.iter.raw());
        // INVARIANT: By the caller's promise.
        self.consumed += len;
        len
    }
}

impl Source<'_> {
    /// Faults in the next `len` bytes, and returns how many of them are accessible.
    #[inline]
    pub fn fault_in(&mut self, len: usize) -> usize {
        let len = len.min(self.len());
        // SAFETY: The iterator is valid.
        len - unsafe { bindings::fault_in_iov_iter_readable(self.as_raw(), len) }
    }

    /// Whether this is a splice that ends at `end` and may have been shortened to fit
    /// `RLIMIT_FSIZE`.
    #[inline]
    pub fn is_splice_up_to_limit(&mut self, end: u64) -> bool {
        // SAFETY: The iterator is valid.
        unsafe { bindings::splice_ends_at_limit(self.as_raw(), end) }
    }

    /// Copies the next bytes to `buffer`, and returns how many there were.
    #[inline]
    pub fn read(&mut self, buffer: &mut [u8]) -> usize {
        let len = self.iter.copy_from_iter(buffer);
        self.consumed += len;
        len
    }
}

impl Destination<'_> {
    /// Faults in the next `len` bytes for writing, and returns how many of them are accessible.
    #[inline]
    pub fn fault_in(&mut self, len: usize) -> usize {
        let len = len.min(self.len());
        // SAFETY: The iterator is valid.
        len - unsafe { bindings::fault_in_iov_iter_writeable(self.as_raw(), len) }
    }

    /// Appends `bytes`, and returns how many were taken.
    pub fn write(&mut self, bytes: &[u8]) -> usize {
        let len = self.iter.copy_to_iter(bytes);
        self.consumed += len;
        len
    }

    /// Appends up to `len` zeros, and returns how many were taken.
    pub fn zero(&mut self, len: usize) -> usize {
        // SAFETY: The iterator is a valid destination, and the call returns how far it advanced.
        unsafe { self.consume(|iter| bindings::iov_iter_zero(len, iter)) }
    }
}
