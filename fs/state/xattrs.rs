// SPDX-License-Identifier: GPL-2.0

//! Keeps the checked index of an inode's extended attributes, so that reading one takes no checksum.

use crate::device::Kernel;
use core::sync::atomic::{AtomicU32, Ordering::Relaxed};
use kernel::{new_spinlock, page::PAGE_SIZE, prelude::*, sync::SpinLock};

pub(crate) type XattrIndex = amfs_core::XattrIndex<Kernel>;

/// Nobody is charged for the memory, so a larger index is read anew each time.
const MAX_CACHED: usize = PAGE_SIZE;

#[pin_data]
pub(crate) struct XattrCache {
    /// An index, and the inode's count of changes at the time when it was read.
    #[pin]
    cached: SpinLock<Option<(XattrIndex, u32)>>,
    /// That count now.
    changes: AtomicU32,
}

impl XattrCache {
    pub(super) fn new() -> impl PinInit<Self> {
        pin_init!(Self {
            cached <- new_spinlock!(None, "amfs_xattrs"),
            changes: AtomicU32::new(0),
        })
    }

    /// Follows a change to the inode, which is still locked.
    pub(super) fn follow(&self, core: &amfs_core::Inode) {
        self.changes.store(core.xattr_changes(), Relaxed);
    }

    /// Shows `read` the current index if that is cached. `read` must not sleep.
    #[inline]
    pub(crate) fn with<R>(&self, read: impl FnOnce(&XattrIndex) -> R) -> Option<R> {
        let cached = self.cached.lock();
        let (index, changes) = cached.as_ref()?;
        (*changes == self.changes.load(Relaxed)).then(|| read(index))
    }

    /// Keeps an `index` that has been read from `core`, which is still locked.
    pub(crate) fn keep(&self, index: XattrIndex, core: &amfs_core::Inode) {
        let mut other = (index.size() <= MAX_CACHED).then(|| (index, core.xattr_changes()));
        // The old index is freed after the lock has been released.
        core::mem::swap(&mut *self.cached.lock(), &mut other);
    }
}
