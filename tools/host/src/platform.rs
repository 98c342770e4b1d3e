// SPDX-License-Identifier: GPL-2.0

//! The core's platform, made from the standard library.

use crate::Image;
use amfs_core::{Array, Error, Lock, LockClass, Media, Platform, Result, Versions};
use std::cell::Cell;
use std::iter::successors;
use std::marker::PhantomData;
use std::ops::{Deref, DerefMut};
use std::sync::{Mutex, MutexGuard, OnceLock, PoisonError};

thread_local! {
    static CPU: Cell<usize> = const { Cell::new(0) };
}

/// A user program whose persistent memory is `M`.
pub struct Host<M = Image>(PhantomData<M>);

impl Host {
    /// Chooses the processor that this thread seems to run on, and with it the lane and the group
    /// that it prefers. It is 0 until then, so that a run can be repeated exactly.
    pub fn set_cpu(cpu: usize) {
        CPU.set(cpu);
    }
}

impl<M: Media + 'static> Platform for Host<M> {
    type Media = M;
    type Lock<T: Send + Unpin> = HostLock<T>;
    type Array<T: Send + Unpin> = HostArray<T>;
    type Versions<T: Send + Unpin> = HostVersions<T>;

    fn crc32c(state: u32, bytes: &[u8]) -> u32 {
        // The crate inverts the state on the way in and on the way out.
        !crc32c::crc32c_append(!state, bytes)
    }

    fn cpu() -> usize {
        CPU.get()
    }

    fn relax() {}
}

/// A mutex that, like the kernel's, knows no poisoning.
pub struct HostLock<T>(Mutex<T>);

impl<T> Lock<T> for HostLock<T> {
    type Guard<'a>
        = MutexGuard<'a, T>
    where
        T: 'a;

    fn new(value: T, _: LockClass) -> Result<Self> {
        Ok(Self(Mutex::new(value)))
    }

    fn lock(&self) -> Self::Guard<'_> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn try_lock(&self) -> Option<Self::Guard<'_>> {
        self.0.try_lock().ok()
    }
}

/// A vector that reports a failed allocation.
pub struct HostArray<T>(Vec<T>);

impl<T> Array<T> for HostArray<T> {
    fn with_capacity(capacity: usize) -> Result<Self> {
        let mut elements = Vec::new();
        elements
            .try_reserve_exact(capacity)
            .map_err(|_| Error::NoMemory)?;
        Ok(Self(elements))
    }

    fn push(&mut self, value: T) -> Result {
        self.0.try_reserve(1).map_err(|_| Error::NoMemory)?;
        self.0.push(value);
        Ok(())
    }

    fn filled(len: usize, value: T) -> Result<Self>
    where
        T: Copy,
    {
        let mut array = Self::with_capacity(len)?;
        array.0.resize(len, value);
        Ok(array)
    }
}

impl<T> Deref for HostArray<T> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        &self.0
    }
}

impl<T> DerefMut for HostArray<T> {
    fn deref_mut(&mut self) -> &mut [T] {
        &mut self.0
    }
}

/// A list of versions, from the first on.
pub struct HostVersions<T> {
    value: T,
    next: OnceLock<Box<Self>>,
}

impl<T> HostVersions<T> {
    fn last(&self) -> &Self {
        self.next.get().map_or(self, |next| next.last())
    }
}

impl<T> Versions<T> for HostVersions<T> {
    fn new(value: T) -> Result<Self> {
        let next = OnceLock::new();
        Ok(Self { value, next })
    }

    fn push(&self, value: T) -> Result {
        let new = Box::new(Self::new(value)?);
        self.last().next.set(new).map_err(|_| Error::Busy)
    }

    fn latest(&self) -> &T {
        &self.last().value
    }

    fn iter<'a>(&'a self) -> impl Iterator<Item = &'a T>
    where
        T: 'a,
    {
        successors(Some(self), |node| node.next.get().map(Box::as_ref)).map(|node| &node.value)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_checksum_is_crc32c_without_inversions() {
        assert_eq!(!<Host>::crc32c(!0, b"123456789"), 0xe306_9283);
    }
}
