// SPDX-License-Identifier: GPL-2.0

//! Access to the parts of a regular file, and the proof that nobody else is changing it.

use super::State;
use crate::{error::errno, inode::InodeExt, media::Counter, volume::Core, Amfs};
use amfs_core::{Page, Time};
use amfs_vfs::{
    address_space::AddressSpace, file::File, file_attributes::Flags, rwsem::WriteGuard, Inode, Pmem,
};
use core::{
    ops::{Deref, Range},
    sync::atomic::Ordering::Relaxed,
};
use kernel::prelude::*;

/// Every page of a file.
pub(super) const ALL_PAGES: Range<u64> = 0..u64::MAX;

/// The page cache's indices for the pages that hold any of `bytes`.
pub(super) fn indices(bytes: &Range<u64>) -> Range<u64> {
    let pages = Page::covering(bytes);
    pages.start.0..pages.end.0
}

/// A regular file.
#[derive(Clone, Copy)]
pub(super) struct Regular<'a>(pub(super) &'a Inode<Amfs>);

impl<'a> Regular<'a> {
    pub(super) fn of(file: &'a File<Amfs>) -> Self {
        Self(file.inode())
    }

    pub(super) fn core(self) -> &'a Core {
        self.0.core()
    }

    pub(super) fn pmem(self) -> &'a Pmem {
        self.core().media().pmem()
    }

    pub(super) fn count(self, counter: Counter) {
        self.core().media().count(counter, 1);
    }

    pub(super) fn mapping(self) -> &'a AddressSpace<Amfs> {
        self.0.mapping()
    }

    pub(super) fn state(self) -> &'a State {
        &self.0.data().file
    }

    pub(super) fn flags(self) -> u32 {
        self.0.data().flags.load(Relaxed)
    }

    /// Fails unless the content may change. The VFS checks the immutable flag only at `open`.
    pub(super) fn check_writable(self) -> Result {
        self.core().check_writable().map_err(errno)?;
        let is_immutable = self.flags() & Flags::IMMUTABLE != 0;
        (!is_immutable).then_some(()).ok_or(EPERM)
    }

    /// Waits for faults and other changes to end, and keeps new ones out.
    pub(super) fn quiet(self) -> Quiet<'a> {
        Quiet {
            file: self,
            _lock: self.mapping().invalidate_lock().write(),
        }
    }

    /// As [`quiet`](Self::quiet), for one of many files that are locked in turn under `nest`.
    pub(super) fn quiet_under(self, nest: &'a WriteGuard<'a, ()>) -> Quiet<'a> {
        Quiet {
            file: self,
            _lock: self.mapping().invalidate_lock().write_under(nest),
        }
    }
}

/// A file in which no fault is served. So a block that has been unmapped stays unmapped and may be
/// freed, and a folio that has been write-protected takes no store.
pub(super) struct Quiet<'a> {
    file: Regular<'a>,
    _lock: WriteGuard<'a, ()>,
}

impl<'a> Deref for Quiet<'a> {
    type Target = Regular<'a>;

    fn deref(&self) -> &Regular<'a> {
        &self.file
    }
}

impl Quiet<'_> {
    /// Makes a change that may free the blocks of `bytes`, and may extend the file to `size`.
    pub(super) fn change<R>(
        &self,
        bytes: &Range<u64>,
        size: u64,
        change: impl FnOnce(&mut amfs_core::Inode, Time) -> amfs_core::Result<R>,
    ) -> amfs_core::Result<R> {
        if !bytes.is_empty() {
            self.wait_for_reads(indices(bytes));
            self.mapping().unmap(indices(bytes));
        }
        if size > self.0.size() {
            self.wait_for_reads(indices(&(self.0.size()..self.0.size())));
        }
        let mut tree = self.0.lock();
        if size > tree.size() {
            self.zero_cached_tail(tree.size());
        }
        let now = tree.now();
        change(&mut tree, now)
    }
}
