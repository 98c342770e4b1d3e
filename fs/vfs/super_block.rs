// SPDX-License-Identifier: GPL-2.0

//! A mounted volume: `struct super_block`.

use crate::{bindings, FileSystem};
use core::marker::PhantomData;
use kernel::types::Opaque;

/// A superblock of the file system `T`.
///
/// # Invariants
///
/// It is a live superblock of `T`, and `s_fs_info` points to a pinned `T::Volume`.
#[repr(transparent)]
pub struct SuperBlock<T: FileSystem>(Opaque<bindings::super_block>, PhantomData<T>);

impl<T: FileSystem> SuperBlock<T> {
    /// # Safety
    ///
    /// `raw` must satisfy the type's invariants for `'a`.
    pub(crate) unsafe fn from_raw<'a>(raw: *mut bindings::super_block) -> &'a Self {
        // SAFETY: `Self` is transparent, and the caller vouches for the invariants.
        unsafe { &*raw.cast() }
    }

    pub(crate) fn as_raw(&self) -> *mut bindings::super_block {
        self.0.get()
    }

    /// The file system's state for this volume.
    pub fn data(&self) -> &T::Volume {
        // SAFETY: By the invariants, `s_fs_info` points to a `T::Volume`.
        unsafe { &*(*self.as_raw()).s_fs_info.cast() }
    }
}
