// SPDX-License-Identifier: GPL-2.0

//! One read or write in progress: `struct kiocb`.

use crate::{
    bindings,
    file::File,
    file_operations::{signed_size, FileOperations},
    iov_iter::{sealed::Direction, Cursor, Source},
};
use core::marker::PhantomData;
use kernel::{prelude::*, types::Opaque};

/// The file, position and flags of a read or a write.
///
/// # Invariants
///
/// It is live and used by this thread alone, and its file was opened through `O`.
#[repr(transparent)]
pub struct Kiocb<O: FileOperations>(Opaque<bindings::kiocb>, PhantomData<O>);

impl<O: FileOperations> Kiocb<O> {
    /// # Safety
    ///
    /// `raw` must satisfy the type's invariants for `'a`.
    pub(crate) unsafe fn from_raw<'a>(raw: *mut bindings::kiocb) -> &'a Self {
        // SAFETY: `Self` is transparent, and the caller vouches for the invariants.
        unsafe { &*raw.cast() }
    }

    /// The description that is read or written.
    pub fn file(&self) -> &File<O::FileSystem> {
        // SAFETY: By the invariants; the request holds its file.
        unsafe { File::from_raw((*self.0.get()).ki_filp) }
    }

    /// Where in the file the transfer starts.
    pub fn position(&self) -> u64 {
        // SAFETY: By the invariants, nobody else changes it.
        unsafe { (*self.0.get()).ki_pos as u64 }
    }

    /// Advances the position and the buffers by the count that is returned to the caller. The count
    /// is limited to what was copied, because a splice would otherwise hand out the rest of its
    /// pages uninitialised.
    pub(crate) fn finish<D: Direction>(
        &self,
        cursor: &mut Cursor<'_, D>,
        result: Result<usize>,
    ) -> isize {
        let len = result.unwrap_or(0).min(cursor.consumed());
        cursor.revert(cursor.consumed() - len);
        // SAFETY: By the invariants, nobody else uses the position.
        unsafe { (*self.0.get()).ki_pos += len as i64 };
        signed_size(result.map(|_| len as isize))
    }

    fn has_flag(&self, flag: c_int) -> bool {
        // SAFETY: By the invariants, nobody else changes them.
        unsafe { (*self.0.get()).ki_flags & flag != 0 }
    }

    /// Whether a write must be durable when it returns, because of `O_SYNC`, `O_DSYNC`, an
    /// `RWF_*SYNC` flag, `chattr +S` or `mount -o sync`.
    pub fn is_sync(&self) -> bool {
        // SAFETY: By the invariants, the request and its file are live.
        unsafe { bindings::iocb_is_dsync(self.0.get()) }
    }

    /// Whether a write goes to the end of the file, whatever the position.
    pub fn is_append(&self) -> bool {
        self.has_flag(bindings::IOCB_APPEND)
    }

    /// Whether the caller wants `EAGAIN` rather than a wait.
    pub fn is_nowait(&self) -> bool {
        self.has_flag(bindings::IOCB_NOWAIT)
    }

    /// Moves an append to the end of the file, shortens `source` to the limits on the file's size,
    /// and returns what remains of it. The caller holds `i_rwsem`.
    pub fn check_write(&self, source: &mut Source<'_>) -> Result<usize> {
        // SAFETY: Both objects are live, and this thread's alone.
        let len = unsafe { bindings::generic_write_checks(self.0.get(), source.as_raw()) };
        usize::try_from(len).map_err(|_| Error::from_errno(len as c_int))
    }
}
