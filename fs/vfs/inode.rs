// SPDX-License-Identifier: GPL-2.0

//! An inode in memory: `struct inode`, and the file system's data beside it.

use crate::{bindings, FileSystem, SuperBlock};
use core::{marker::PhantomData, ptr::NonNull};
use kernel::{sync::aref::AlwaysRefCounted, types::Opaque};

#[repr(C)]
struct Slot<T: FileSystem> {
    inode: Opaque<bindings::inode>,
    data: Opaque<T::InodeData>,
}

/// An inode of the file system `T`.
///
/// # Invariants
///
/// It heads a [`Slot`] whose data is initialised, and its superblock is a [`SuperBlock<T>`].
#[repr(transparent)]
pub struct Inode<T: FileSystem>(Opaque<bindings::inode>, PhantomData<T>);

// SAFETY: `ihold` and `iput` count the references that keep an inode alive.
unsafe impl<T: FileSystem> AlwaysRefCounted for Inode<T> {
    fn inc_ref(&self) {
        // SAFETY: The inode is live.
        unsafe { bindings::ihold(self.as_raw()) }
    }

    unsafe fn dec_ref(inode: NonNull<Self>) {
        // SAFETY: The caller gives up a reference.
        unsafe { bindings::iput(inode.as_ptr().cast()) }
    }
}

impl<T: FileSystem> Inode<T> {
    /// # Safety
    ///
    /// `raw` must satisfy the type's invariants for `'a`.
    pub(crate) unsafe fn from_raw<'a>(raw: *mut bindings::inode) -> &'a Self {
        // SAFETY: `Self` is transparent, and the caller vouches for the invariants.
        unsafe { &*raw.cast() }
    }

    pub(crate) fn as_raw(&self) -> *mut bindings::inode {
        self.0.get()
    }

    /// The file system's state for this inode.
    pub fn data(&self) -> &T::InodeData {
        // SAFETY: By the invariants, the inode heads a slot whose data is initialised.
        unsafe { &*(*self.as_raw().cast::<Slot<T>>()).data.get() }
    }

    /// The volume that the inode is on.
    pub fn super_block(&self) -> &SuperBlock<T> {
        // SAFETY: By the invariants; `i_sb` never changes and outlives the inode.
        unsafe { SuperBlock::from_raw((*self.as_raw()).i_sb) }
    }

    /// The size in bytes.
    pub fn size(&self) -> u64 {
        // SAFETY: The inode is live.
        unsafe { bindings::i_size_read(self.as_raw()) as u64 }
    }
}
