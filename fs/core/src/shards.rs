// SPDX-License-Identifier: GPL-2.0

//! State that is split under several locks, so that CPUs seldom meet.

use crate::error::{Error, Result};
use crate::platform::{Array, Guard, Lock, LockClass, Platform};
use core::num::NonZeroUsize;
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// CPUs beyond this many share their homes.
const HOMES: usize = 64;

/// At least one value, each under its own lock. Indices wrap around.
pub(crate) struct Shards<P: Platform, T: Send + Unpin> {
    locks: P::Array<P::Lock<T>>,
    count: NonZeroUsize,
    homes: P::Array<AtomicUsize>,
}

impl<P: Platform, T: Send + Unpin> Shards<P, T> {
    pub(crate) fn new(
        count: usize,
        class: LockClass,
        mut make: impl FnMut(usize) -> Result<T>,
    ) -> Result<Self> {
        let count = NonZeroUsize::new(count).ok_or(Error::Invalid)?;
        Ok(Self {
            locks: Array::from_fn(count.get(), |index| Lock::new(make(index)?, class))?,
            count,
            homes: Array::from_fn(HOMES, |cpu| Ok(AtomicUsize::new(cpu % count)))?,
        })
    }

    #[inline]
    pub(crate) fn count(&self) -> usize {
        self.count.get()
    }

    #[inline]
    pub(crate) fn lock(&self, index: usize) -> Guard<'_, P, T> {
        self.locks[index % self.count].lock()
    }

    #[inline]
    pub(crate) fn try_lock(&self, index: usize) -> Option<Guard<'_, P, T>> {
        self.locks[index % self.count].try_lock()
    }

    /// The shard that this CPU tries first.
    #[inline]
    pub(crate) fn home(&self) -> usize {
        self.homes[P::cpu() % HOMES].load(Relaxed)
    }

    pub(crate) fn set_home(&self, index: usize) {
        self.homes[P::cpu() % HOMES].store(index % self.count, Relaxed);
    }

    /// Every index once, from this CPU's home on.
    pub(crate) fn nearest_first(&self) -> impl Iterator<Item = usize> {
        let home = self.home();
        (home..self.count()).chain(0..home)
    }
}
