// SPDX-License-Identifier: GPL-2.0

//! Guards that keep a volume from being frozen while it changes.
//!
//! They nest in this order: [`MountWrite`], `i_rwsem`, the mmap lock, a page fault's guard, an
//! internal one. The VFS takes the first itself around `write_iter`, `fallocate` and `setattr`.

use crate::{bindings, file::File, FileSystem, SuperBlock};
use kernel::{error::to_result, prelude::*, types::NotThreadSafe};

/// Keeps a freeze from passing one of its levels, as `sb_start_write` does.
///
/// # Invariants
///
/// This thread has write access to `super_block` at `level`.
#[must_use = "the volume may freeze once the guard is dropped"]
pub struct Unfrozen<'a, T: FileSystem> {
    super_block: &'a SuperBlock<T>,
    level: c_int,
    _thread: NotThreadSafe,
}

impl<T: FileSystem> SuperBlock<T> {
    /// Waits until the volume is thawed, and keeps it so while a page fault dirties a page.
    pub fn start_pagefault(&self) -> Unfrozen<'_, T> {
        self.start_level(bindings::SB_FREEZE_PAGEFAULT as c_int)
    }

    /// Waits until the volume is thawed, and keeps it so during a change that the file system makes
    /// on its own account, such as writeback.
    pub fn start_intwrite(&self) -> Unfrozen<'_, T> {
        self.start_level(bindings::SB_FREEZE_FS as c_int)
    }

    /// As [`Self::start_intwrite`], but returns `None` instead of waiting.
    pub fn try_start_intwrite(&self) -> Option<Unfrozen<'_, T>> {
        // SAFETY: The superblock is live.
        unsafe { bindings::sb_start_intwrite_trylock(self.as_raw()) }.then(|| Unfrozen {
            super_block: self,
            level: bindings::SB_FREEZE_FS as c_int,
            _thread: NotThreadSafe,
        })
    }

    /// Whether it is frozen, or a freeze has begun.
    pub fn is_freezing(&self) -> bool {
        // SAFETY: The superblock is live.
        unsafe { bindings::sb_is_freezing(self.as_raw()) }
    }

    fn start_level(&self, level: c_int) -> Unfrozen<'_, T> {
        // SAFETY: The superblock is live, and both callers name a level of freezing.
        unsafe { bindings::sb_start_level(self.as_raw(), level) };
        Unfrozen {
            super_block: self,
            level,
            _thread: NotThreadSafe,
        }
    }
}

impl<T: FileSystem> Drop for Unfrozen<'_, T> {
    fn drop(&mut self) {
        // SAFETY: By the invariants, this thread has that access.
        unsafe { bindings::sb_end_level(self.super_block.as_raw(), self.level) }
    }
}

/// Keeps the mount of a file writable, and its volume thawed.
///
/// # Invariants
///
/// This thread has write access to the file's mount.
#[must_use = "the volume may freeze once the guard is dropped"]
pub struct MountWrite<'a, T: FileSystem>(&'a File<T>, NotThreadSafe);

impl<T: FileSystem> File<T> {
    /// Waits until the volume is thawed, and keeps it so while a system call changes it. Fails with
    /// `EROFS` on a read-only mount.
    pub fn want_write(&self) -> Result<MountWrite<'_, T>> {
        // SAFETY: The file is open.
        to_result(unsafe { bindings::mnt_want_write_file(self.as_raw()) })?;
        Ok(MountWrite(self, NotThreadSafe))
    }
}

impl<T: FileSystem> Drop for MountWrite<'_, T> {
    fn drop(&mut self) {
        // SAFETY: By the invariants, this thread has that access.
        unsafe { bindings::mnt_drop_write_file(self.0.as_raw()) }
    }
}
