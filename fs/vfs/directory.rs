// SPDX-License-Identifier: GPL-2.0

//! An open directory: its `struct file_operations`, and `struct dir_context`.

use crate::{bindings, file::File, file_operations::signed_size, table::FileTable, FileSystem};
use core::marker::PhantomData;
use kernel::{error::from_result, prelude::*, types::Opaque, uaccess::UserPtr};

/// Takes the entries of a directory for one call of `getdents`.
///
/// # Invariants
///
/// It is a live context that the VFS has lent out.
#[repr(transparent)]
pub struct Listing(Opaque<bindings::dir_context>);

impl Listing {
    /// The first position after those of `.` and `..`.
    pub const AFTER_DOTS: u64 = 2;

    /// The position of the next entry.
    pub fn position(&self) -> u64 {
        // SAFETY: By the invariants, the context is live.
        unsafe { (*self.0.get()).pos as u64 }
    }

    /// Sets the position of the next entry.
    pub fn seek(&mut self, position: u64) {
        // SAFETY: By the invariants, the context is ours to change.
        unsafe { (*self.0.get()).pos = position.try_into().unwrap_or(i64::MAX) }
    }

    /// Adds an entry with a `DT_*` type, and returns whether there was room for it.
    ///
    /// This writes to user memory, which may be a mapping of a file on the same volume.
    pub fn add(&mut self, name: &[u8], inode: u64, kind: u8) -> bool {
        // SAFETY: By the invariants, the context is live. The name has the length given.
        name.len().try_into().is_ok_and(|length| unsafe {
            bindings::dir_emit(self.0.get(), name.as_ptr(), length, inode, kind.into())
        })
    }
}

/// The operations on open directories. A position may be any offset that is not negative.
pub trait Operations: FileSystem {
    /// Lists entries other than `.` and `..`. The caller holds `i_rwsem` shared.
    fn list(file: &File<Self>, listing: &mut Listing) -> Result;

    /// Serves `fsync`, and `fdatasync` if `only_data`.
    fn fsync(file: &File<Self>, only_data: bool) -> Result;

    /// Serves an ioctl whose argument, if any, points to a struct that is the same on every ABI.
    fn ioctl(file: &File<Self>, command: u32, argument: UserPtr) -> Result<isize>;
}

impl<T: Operations> FileTable<T> {
    /// The table for directories.
    pub const fn directory() -> Self {
        // SAFETY: The callbacks expect any open file of `T`.
        unsafe { Self::new(&Callbacks::<T>::TABLE) }
    }
}

struct Callbacks<T>(PhantomData<T>);

impl<T: Operations> Callbacks<T> {
    const TABLE: bindings::file_operations = bindings::file_operations {
        llseek: Some(Self::llseek),
        read: Some(bindings::generic_read_dir),
        iterate_shared: Some(Self::iterate),
        fsync: Some(Self::fsync),
        unlocked_ioctl: Some(Self::ioctl),
        compat_ioctl: bindings::compat_ptr_ioctl,
        setlease: Some(bindings::generic_setlease),
        ..pin_init::zeroed()
    };

    /// # Safety
    ///
    /// Only for `file_operations::llseek`.
    unsafe extern "C" fn llseek(file: *mut bindings::file, offset: i64, whence: c_int) -> i64 {
        // SAFETY: The file is open.
        unsafe { bindings::generic_file_llseek_size(file, offset, whence, i64::MAX, i64::MAX) }
    }

    /// # Safety
    ///
    /// Only for `file_operations::iterate_shared` of a file of `T`.
    unsafe extern "C" fn iterate(
        file: *mut bindings::file,
        context: *mut bindings::dir_context,
    ) -> c_int {
        // SAFETY: The file is open, and the VFS lends the context, of which `Listing` is a
        // transparent wrapper.
        from_result(|| unsafe {
            if bindings::dir_emit_dots(file, context) {
                T::list(File::from_raw(file), &mut *context.cast())?;
            }
            Ok(0)
        })
    }

    /// # Safety
    ///
    /// Only for `file_operations::fsync` of a file of `T`.
    unsafe extern "C" fn fsync(
        file: *mut bindings::file,
        _: i64,
        _: i64,
        only_data: c_int,
    ) -> c_int {
        // SAFETY: The file is open.
        from_result(|| T::fsync(unsafe { File::from_raw(file) }, only_data != 0).map(|()| 0))
    }

    /// # Safety
    ///
    /// Only for `file_operations::unlocked_ioctl` of a file of `T`.
    unsafe extern "C" fn ioctl(file: *mut bindings::file, command: u32, argument: usize) -> isize {
        // SAFETY: The file is open.
        let file = unsafe { File::from_raw(file) };
        signed_size(T::ioctl(file, command, UserPtr::from_addr(argument)))
    }
}
