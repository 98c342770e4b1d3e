// SPDX-License-Identifier: GPL-2.0

//! State that is split under several locks, so that CPUs seldom meet.

use crate::error::{Error, Result};
use crate::platform::{Array, Guard, Lock, LockClass, Platform, Versions};
use core::ops::Range;
use core::sync::atomic::{
    AtomicUsize,
    Ordering::{Acquire, Relaxed, Release},
};

/// CPUs beyond this many share their homes.
const HOMES: usize = 64;

/// The operator would bring in a panic that objtool does not know.
#[inline]
fn wrap(index: usize, count: usize) -> usize {
    index.checked_rem(count).unwrap_or(0)
}

/// At least one value, each under its own lock. Indices wrap around.
pub(crate) struct Shards<P: Platform, T: Send + Unpin> {
    first: P::Array<P::Lock<T>>,
    /// Those that were added later, each array with the index at which it starts.
    added: P::Versions<Added<P, T>>,
    count: AtomicUsize,
    class: LockClass,
    homes: P::Array<AtomicUsize>,
}

type Added<P, T> = (usize, <P as Platform>::Array<<P as Platform>::Lock<T>>);

impl<P: Platform, T: Send + Unpin> Shards<P, T> {
    pub(crate) fn new(
        count: usize,
        class: LockClass,
        make: impl FnMut(usize) -> Result<T>,
    ) -> Result<Self> {
        if count == 0 {
            return Err(Error::Invalid);
        }
        Ok(Self {
            first: Self::make_all(0..count, class, make)?,
            added: Versions::new((count, Array::with_capacity(0)?))?,
            count: AtomicUsize::new(count),
            class,
            homes: Array::from_fn(HOMES, |cpu| Ok(AtomicUsize::new(wrap(cpu, count))))?,
        })
    }

    fn make_all(
        indices: Range<usize>,
        class: LockClass,
        mut make: impl FnMut(usize) -> Result<T>,
    ) -> Result<P::Array<P::Lock<T>>> {
        Array::from_fn(indices.len(), |rank| {
            Lock::new(make(indices.start + rank)?, class)
        })
    }

    /// Makes the values that [`extend`](Self::extend) will need. Only one thread at a time may.
    pub(crate) fn prepare(&self, count: usize, make: impl FnMut(usize) -> Result<T>) -> Result {
        let (start, last) = self.added.latest();
        let made = start + last.len();
        if count <= made {
            return Ok(());
        }
        (self.added).push((made, Self::make_all(made..count, self.class, make)?))
    }

    /// Brings shards into use that have been [prepared](Self::prepare), and spreads the CPUs over all.
    pub(crate) fn extend(&self, count: usize) {
        if self.count.fetch_max(count, Release) < count {
            for (cpu, home) in self.homes.iter().enumerate() {
                home.store(wrap(cpu, count), Relaxed);
            }
        }
    }

    #[inline]
    pub(crate) fn count(&self) -> usize {
        self.count.load(Acquire)
    }

    #[inline(always)]
    fn get(&self, index: usize) -> &P::Lock<T> {
        (self.first.get(index)).unwrap_or_else(|| self.get_added(index))
    }

    #[cold]
    fn get_added(&self, index: usize) -> &P::Lock<T> {
        let index = wrap(index, self.count());
        (self.added.iter())
            .find_map(|(start, locks)| locks.get(index.checked_sub(*start)?))
            .unwrap_or_else(|| &self.first[index])
    }

    #[inline]
    pub(crate) fn lock(&self, index: usize) -> Guard<'_, P, T> {
        self.get(index).lock()
    }

    #[inline]
    pub(crate) fn try_lock(&self, index: usize) -> Option<Guard<'_, P, T>> {
        self.get(index).try_lock()
    }

    /// The shard that this CPU tries first.
    #[inline]
    pub(crate) fn home(&self) -> usize {
        self.homes[P::cpu() % HOMES].load(Relaxed)
    }

    pub(crate) fn set_home(&self, index: usize) {
        self.homes[P::cpu() % HOMES].store(wrap(index, self.count()), Relaxed);
    }

    /// Every index once, from this CPU's home on.
    pub(crate) fn nearest_first(&self) -> impl Iterator<Item = usize> {
        let home = self.home();
        (home..self.count()).chain(0..home)
    }
}
