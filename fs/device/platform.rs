// SPDX-License-Identifier: GPL-2.0

//! The kernel's locks, allocator and checksum, in the form that the core asks for.

use super::media::Media;
use amfs_core::{Addr, Error, LockClass, Result};
use amfs_vfs::{
    compat, crc32c,
    task::{self, NoFsReclaim},
    versions,
};
use core::ops::{Deref, DerefMut};
use kernel::{
    alloc::{flags::GFP_KERNEL, KBox, KVVec},
    cpu::CpuId,
    prelude::{InPlaceInit, Pin},
    static_lock_class,
    sync::{Mutex, MutexGuard},
};

/// The platform of the core inside the module.
pub(crate) struct Kernel;

impl amfs_core::Platform for Kernel {
    type Media = Media;
    type Lock<T: Send + Unpin> = Lock<T>;
    type Array<T: Send + Unpin> = Array<T>;
    type Versions<T: Send + Unpin> = Versions<T>;

    #[inline]
    fn crc32c(state: u32, bytes: &[u8]) -> u32 {
        crc32c::update(state, bytes)
    }

    fn zeroed(len: usize) -> Result<Array<u8>> {
        allocate(|| compat::zeroed(len)).map(Array)
    }

    #[inline]
    fn read(media: &Media, at: Addr, len: usize) -> Result<Array<u8>> {
        let mut bytes: Array<u8> = amfs_core::Array::with_capacity(len)?;
        let outcome = media.pmem().append_to(&mut bytes.0, at.0, len);
        outcome.map_err(|error| media.refused(error, at))?;
        Ok(bytes)
    }

    fn cpu() -> usize {
        CpuId::current().as_u32() as usize
    }

    #[inline]
    fn relax() {
        task::cond_resched();
    }
}

/// Allocates without reclaim entering a file system, whose locks the caller may hold.
fn allocate<T, E>(allocation: impl FnOnce() -> Result<T, E>) -> Result<T> {
    let _scope = NoFsReclaim::enter();
    allocation().map_err(|_| Error::NoMemory)
}

/// A mutex that may be moved.
pub(crate) struct Lock<T>(Pin<KBox<Mutex<T>>>);

impl<T: Unpin> amfs_core::Lock<T> for Lock<T> {
    type Guard<'a>
        = MutexGuard<'a, T>
    where
        T: 'a;

    fn new(value: T, class: LockClass) -> Result<Self> {
        let (name, key) = match class {
            LockClass::State => (c"amfs_state", static_lock_class!()),
            LockClass::InodeGroup => (c"amfs_inode_group", static_lock_class!()),
            LockClass::Growth => (c"amfs_growth", static_lock_class!()),
            LockClass::Lane => (c"amfs_lane", static_lock_class!()),
            LockClass::BlockGroup => (c"amfs_block_group", static_lock_class!()),
            LockClass::Heat => (c"amfs_heat", static_lock_class!()),
        };
        allocate(|| KBox::pin_init(Mutex::new(value, name, key), GFP_KERNEL)).map(Self)
    }

    #[inline]
    fn lock(&self) -> Self::Guard<'_> {
        self.0.lock()
    }

    #[inline]
    fn try_lock(&self) -> Option<Self::Guard<'_>> {
        self.0.try_lock()
    }
}

/// An array that need not be contiguous in physical memory.
pub(crate) struct Array<T>(KVVec<T>);

impl<T> amfs_core::Array<T> for Array<T> {
    fn with_capacity(capacity: usize) -> Result<Self> {
        if capacity == 0 {
            return Ok(Self(KVVec::new()));
        }
        allocate(|| KVVec::with_capacity(capacity, GFP_KERNEL)).map(Self)
    }

    #[inline]
    fn push(&mut self, value: T) -> Result {
        self.0
            .push_within_capacity(value)
            .or_else(|full| allocate(|| self.0.push(full.0, GFP_KERNEL)))
    }

    fn extend(&mut self, values: &[T]) -> Result
    where
        T: Copy,
    {
        allocate(|| self.0.extend_from_slice(values, GFP_KERNEL))
    }

    #[inline(always)]
    fn filled(len: usize, value: T) -> Result<Self>
    where
        T: Copy,
    {
        if len == 0 {
            return Ok(Self(KVVec::new()));
        }
        allocate(|| KVVec::from_elem(value, len, GFP_KERNEL)).map(Self)
    }
}

impl<T> Deref for Array<T> {
    type Target = [T];

    #[inline]
    fn deref(&self) -> &[T] {
        &self.0
    }
}

impl<T> DerefMut for Array<T> {
    #[inline]
    fn deref_mut(&mut self) -> &mut [T] {
        &mut self.0
    }
}

/// A value that can be replaced while others read it.
pub(crate) struct Versions<T>(versions::Versions<T>);

impl<T> amfs_core::Versions<T> for Versions<T> {
    fn new(value: T) -> Result<Self> {
        allocate(|| versions::Versions::new(value)).map(Self)
    }

    fn push(&self, value: T) -> Result {
        allocate(|| self.0.push(value))
    }

    #[inline(always)]
    fn latest(&self) -> &T {
        self.0.latest()
    }

    fn iter<'a>(&'a self) -> impl Iterator<Item = &'a T>
    where
        T: 'a,
    {
        self.0.iter()
    }
}
