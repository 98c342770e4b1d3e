// SPDX-License-Identifier: GPL-2.0

//! A sleeping reader-writer lock: `struct rw_semaphore`.

use crate::{bindings, FileSystem, Inode};
use core::{
    cell::UnsafeCell,
    ops::{Deref, DerefMut},
};
use kernel::{
    prelude::*,
    sync::LockClassKey,
    types::{NotThreadSafe, Opaque},
};

/// Makes an initialiser for a [`RwSem`], with a lock class for the place where it is written. `data`
/// is evaluated only when the lock has its place, so that a large value is not moved about.
#[macro_export]
macro_rules! new_rwsem {
    ($data:expr, $name:literal $(,)?) => {
        $crate::rwsem::RwSem::new(
            || $data,
            ::kernel::c_str!($name),
            ::kernel::static_lock_class!(),
        )
    };
}

/// Data that many may read or one may change. A thread must not take it twice, even to read.
///
/// # Invariants
///
/// `semaphore` is initialised, and `data` is reached only through its guards.
#[repr(C)]
#[pin_data]
pub struct RwSem<T> {
    #[pin]
    semaphore: Opaque<bindings::rw_semaphore>,
    data: UnsafeCell<T>,
}

// SAFETY: The lock moves between threads with its data.
unsafe impl<T: Send> Send for RwSem<T> {}
// SAFETY: Readers share the data between threads, and a writer may move it to its own.
unsafe impl<T: Send + Sync> Sync for RwSem<T> {}

impl<T> RwSem<T> {
    /// See [`new_rwsem!`].
    #[inline(always)]
    pub fn new(
        make: impl FnOnce() -> T,
        name: &'static CStr,
        key: Pin<&'static LockClassKey>,
    ) -> impl PinInit<Self> {
        pin_init!(Self {
            // SAFETY: The slot is writable, and the name and the key live for ever.
            semaphore <- Opaque::ffi_init(|slot| unsafe {
                bindings::__init_rwsem(slot, name.as_char_ptr(), key.as_ptr())
            }),
            data: UnsafeCell::new(make()),
        })
    }

    /// Takes the lock shared.
    #[inline]
    pub fn read(&self) -> ReadGuard<'_, T> {
        // SAFETY: By the invariants, the semaphore is initialised.
        unsafe { bindings::down_read(self.semaphore.get()) };
        ReadGuard(self, NotThreadSafe)
    }

    /// Takes the lock exclusively.
    #[inline]
    pub fn write(&self) -> WriteGuard<'_, T> {
        // SAFETY: By the invariants, the semaphore is initialised.
        unsafe { bindings::down_write(self.semaphore.get()) };
        WriteGuard(self, NotThreadSafe)
    }

    /// Takes the lock exclusively, after others of its class that have a lower `rank`. Lockdep
    /// knows eight ranks.
    #[inline]
    pub fn write_nested(&self, rank: u8) -> WriteGuard<'_, T> {
        // SAFETY: By the invariants, the semaphore is initialised.
        unsafe { bindings::down_write_nested(self.semaphore.get(), rank.into()) };
        WriteGuard(self, NotThreadSafe)
    }

    /// Takes the lock exclusively, as one of any number of its class. Lockdep then trusts the
    /// caller to take them in one order.
    pub fn write_under<'a>(&'a self, nest: &'a WriteGuard<'_, ()>) -> WriteGuard<'a, T> {
        // SAFETY: By the invariants, both semaphores are initialised.
        unsafe { bindings::down_write_nest_lock(self.semaphore.get(), nest.0.semaphore.get()) };
        WriteGuard(self, NotThreadSafe)
    }

    /// Takes the lock shared, or returns `None` instead of waiting.
    pub fn try_read(&self) -> Option<ReadGuard<'_, T>> {
        // SAFETY: By the invariants, the semaphore is initialised.
        let taken = unsafe { bindings::down_read_trylock(self.semaphore.get()) } != 0;
        taken.then(|| ReadGuard(self, NotThreadSafe))
    }

    /// Takes the lock exclusively, or returns `None` instead of waiting.
    pub fn try_write(&self) -> Option<WriteGuard<'_, T>> {
        // SAFETY: By the invariants, the semaphore is initialised.
        let taken = unsafe { bindings::down_write_trylock(self.semaphore.get()) } != 0;
        taken.then(|| WriteGuard(self, NotThreadSafe))
    }
}

impl RwSem<()> {
    /// # Safety
    ///
    /// `raw` must be an initialised semaphore for `'a`.
    pub(crate) unsafe fn from_raw<'a>(raw: *mut bindings::rw_semaphore) -> &'a Self {
        // SAFETY: With no data, `Self` has the layout of the semaphore.
        unsafe { &*raw.cast() }
    }
}

impl<T: FileSystem> Inode<T> {
    /// The inode's `i_rwsem`.
    #[inline]
    pub fn rwsem(&self) -> &RwSem<()> {
        // SAFETY: The semaphore lives as long as the inode.
        unsafe { RwSem::from_raw(&raw mut (*self.as_raw()).i_rwsem) }
    }
}

/// Shared access to the data of a [`RwSem`].
///
/// # Invariants
///
/// This thread holds the semaphore for reading.
#[must_use = "the lock is released when the guard is dropped"]
pub struct ReadGuard<'a, T>(&'a RwSem<T>, NotThreadSafe);

impl<T> Deref for ReadGuard<'_, T> {
    type Target = T;

    fn deref(&self) -> &T {
        // SAFETY: By the invariants, there is no writer.
        unsafe { &*self.0.data.get() }
    }
}

impl<T> Drop for ReadGuard<'_, T> {
    #[inline]
    fn drop(&mut self) {
        // SAFETY: By the invariants, this thread holds the semaphore for reading.
        unsafe { bindings::up_read(self.0.semaphore.get()) }
    }
}

/// Exclusive access to the data of a [`RwSem`].
///
/// # Invariants
///
/// This thread holds the semaphore for writing.
#[must_use = "the lock is released when the guard is dropped"]
pub struct WriteGuard<'a, T>(&'a RwSem<T>, NotThreadSafe);

impl<T> Deref for WriteGuard<'_, T> {
    type Target = T;

    fn deref(&self) -> &T {
        // SAFETY: By the invariants, nobody else has access.
        unsafe { &*self.0.data.get() }
    }
}

impl<T> DerefMut for WriteGuard<'_, T> {
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: By the invariants, nobody else has access.
        unsafe { &mut *self.0.data.get() }
    }
}

impl<T> Drop for WriteGuard<'_, T> {
    #[inline]
    fn drop(&mut self) {
        // SAFETY: By the invariants, this thread holds the semaphore for writing.
        unsafe { bindings::up_write(self.0.semaphore.get()) }
    }
}
