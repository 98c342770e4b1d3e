// SPDX-License-Identifier: GPL-2.0

//! A value that is seldom replaced, and is read with no lock.

use core::{
    iter,
    marker::PhantomData,
    ptr,
    sync::atomic::{
        AtomicPtr,
        Ordering::{AcqRel, Acquire},
    },
};
use kernel::prelude::*;

struct Node<T> {
    value: T,
    older: *mut Node<T>,
}

/// Every version of a value. They all stay until this is dropped, so a reader may keep one and sleep.
///
/// # Invariants
///
/// `latest` starts a list of at least one node. Each is a `KBox` that this owns, and never changes.
pub struct Versions<T> {
    latest: AtomicPtr<Node<T>>,
    _owns: PhantomData<*mut T>,
}

// SAFETY: It owns its values.
unsafe impl<T: Send> Send for Versions<T> {}
// SAFETY: A shared reference lets a thread read values, and add one that another thread drops.
unsafe impl<T: Send + Sync> Sync for Versions<T> {}

impl<T> Versions<T> {
    /// Makes `value` the first version.
    pub fn new(value: T) -> Result<Self> {
        // INVARIANT: The node is new.
        Ok(Self {
            latest: AtomicPtr::new(Self::node(value)?),
            _owns: PhantomData,
        })
    }

    fn node(value: T) -> Result<*mut Node<T>> {
        let older = ptr::null_mut();
        Ok(KBox::into_raw(KBox::new(
            Node { value, older },
            GFP_KERNEL,
        )?))
    }

    /// Makes `value` the latest version.
    pub fn push(&self, value: T) -> Result {
        let node = Self::node(value)?;
        // INVARIANT: The node leads to the rest of the list before anybody can see it.
        _ = self.latest.fetch_update(AcqRel, Acquire, |older| {
            // SAFETY: The node is ours until the exchange has succeeded.
            unsafe { (*node).older = older };
            Some(node)
        });
        Ok(())
    }

    #[inline(always)]
    fn latest_node(&self) -> &Node<T> {
        // SAFETY: By the invariants.
        unsafe { &*self.latest.load(Acquire) }
    }

    /// The version that was added last.
    #[inline(always)]
    pub fn latest(&self) -> &T {
        &self.latest_node().value
    }

    /// Every version, from the latest back.
    pub fn iter(&self) -> impl Iterator<Item = &T> {
        // SAFETY: By the invariants, the pointer is null or leads to a node that lives as long as `self`.
        let nodes = iter::successors(Some(self.latest_node()), |node| unsafe {
            node.older.as_ref()
        });
        nodes.map(|node| &node.value)
    }
}

impl<T> Drop for Versions<T> {
    fn drop(&mut self) {
        let mut next = *self.latest.get_mut();
        while !next.is_null() {
            // SAFETY: By the invariants, the node is ours, and nobody borrows from it any more.
            next = unsafe { KBox::from_raw(next) }.older;
        }
    }
}
