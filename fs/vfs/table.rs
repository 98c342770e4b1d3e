// SPDX-License-Identifier: GPL-2.0

//! Tables of C callbacks, tied to the file system whose objects they expect.

use crate::bindings;
use core::marker::PhantomData;

/// A table `C` of callbacks for the file system `T`.
///
/// # Invariants
///
/// The kernel may call every callback in the table with objects that belong to `T`.
pub struct Table<T, C: 'static>(&'static C, PhantomData<T>);

/// A `struct file_operations`.
pub type FileTable<T> = Table<T, bindings::file_operations>;
/// A `struct address_space_operations`.
pub type AddressSpaceTable<T> = Table<T, bindings::address_space_operations>;

impl<T, C> Table<T, C> {
    /// # Safety
    ///
    /// The callbacks must be sound when the kernel calls them with objects that belong to `T`.
    pub(crate) const unsafe fn new(callbacks: &'static C) -> Self {
        Self(callbacks, PhantomData)
    }

    pub(crate) const fn as_raw(&self) -> *const C {
        self.0
    }
}
