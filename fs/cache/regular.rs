// SPDX-License-Identifier: GPL-2.0

//! Gives access to the parts of a regular file, and takes its `invalidate_lock`.

use crate::{
    device::{errno, Counter},
    state::{ContentState, Core, InodeExt},
    Amfs,
};
use amfs_core::{format::FLAG_ATOMIC, Page, Time};
use amfs_vfs::{
    address_space::AddressSpace, file::File, file_attributes::Flags, rwsem::WriteGuard,
    tracepoints, Inode, Pmem,
};
use core::{
    ops::{Deref, Range},
    sync::atomic::Ordering::{Acquire, Relaxed},
};
use kernel::{prelude::*, sync::atomic};

/// Every page of a file.
pub(crate) const ALL_PAGES: Range<u64> = 0..u64::MAX;

/// The page cache's indices for the pages that hold any of `bytes`.
pub(crate) fn indices(bytes: &Range<u64>) -> Range<u64> {
    let pages = Page::covering(bytes);
    pages.start.0..pages.end.0
}

/// What a page fault is for.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum FaultKind {
    Load,
    /// A load that is served by an entry of 2 MiB.
    HugeLoad,
    Store,
}

/// A regular file.
#[derive(Clone, Copy)]
pub(crate) struct RegularFile<'a> {
    pub(crate) inode: &'a Inode<Amfs>,
}

impl<'a> RegularFile<'a> {
    pub(crate) fn new(inode: &'a Inode<Amfs>) -> Self {
        Self { inode }
    }

    pub(crate) fn of(file: &'a File<Amfs>) -> Self {
        Self::new(file.inode())
    }

    pub(crate) fn core(self) -> &'a Core {
        self.inode.core()
    }

    pub(crate) fn pmem(self) -> &'a Pmem {
        self.core().media().pmem()
    }

    pub(crate) fn count(self, counter: Counter) {
        self.core().media().count(counter, 1);
    }

    #[inline(always)]
    pub(crate) fn count_fault(self, index: u64, kind: FaultKind) {
        self.count(Counter::Faults);
        tracepoints::fault(|| {
            let (is_store, is_huge) = (kind == FaultKind::Store, kind == FaultKind::HugeLoad);
            (self.device(), self.inode.number(), index, is_store, is_huge)
        });
    }

    /// The number by which trace events name its volume.
    pub(crate) fn device(self) -> tracepoints::Device {
        self.core().media().device
    }

    pub(crate) fn mapping(self) -> &'a AddressSpace<Amfs> {
        self.inode.mapping()
    }

    pub(crate) fn state(self) -> &'a ContentState {
        &self.inode.data().content
    }

    pub(crate) fn flags(self) -> u32 {
        self.inode.data().flags.load(Relaxed)
    }

    pub(crate) fn has_writers(self) -> bool {
        self.state().writers.load(atomic::Relaxed) > 0
    }

    /// Whether it may have a section. If it has one, this is true for any holder of `invalidate_lock`.
    pub(crate) fn had_section(self) -> bool {
        self.state().had_section.load(Relaxed)
    }

    /// Whether it has a section. Only a holder of `invalidate_lock` knows that this stays so.
    pub(crate) fn is_in_section(self) -> bool {
        self.state().is_in_section.load(Acquire)
    }

    /// Precedes a section.
    pub(crate) fn note_section(self) {
        self.state().had_section.store(true, Relaxed);
    }

    /// Precedes a mapping.
    pub(crate) fn note_mapping(self) {
        if !self.state().was_mapped.swap(true, Relaxed) {
            self.inode.volume().pins.add_inode();
        }
    }

    /// Whether it may have a section or a dirty folio. Otherwise every change has been durable on return.
    pub(crate) fn may_have_pending_changes(self) -> bool {
        self.had_section() || self.state().was_mapped.load(Relaxed)
    }

    /// Whether a store to a mapping may go unnoticed until it is written back. The first store to an atomic
    /// file must open a rewrite.
    #[inline]
    pub(crate) fn takes_unseen_stores(self) -> bool {
        self.flags() & (FLAG_ATOMIC | Flags::APPEND | Flags::IMMUTABLE) == 0
    }

    /// Fails unless the content may change. The VFS checks the immutable flag only at `open`.
    pub(crate) fn check_writable(self) -> Result {
        self.core().check_writable().map_err(errno)?;
        let is_immutable = self.flags() & Flags::IMMUTABLE != 0;
        if is_immutable {
            return Err(EPERM);
        }
        Ok(())
    }

    /// Waits for faults and other changes to end, and keeps new ones out.
    pub(crate) fn lock_invalidate(self) -> InvalidateGuard<'a> {
        InvalidateGuard {
            file: self,
            _lock: self.mapping().invalidate_lock().write(),
        }
    }

    /// As [`lock_invalidate`](Self::lock_invalidate), for one of many files that are locked in turn under `nest`.
    pub(crate) fn lock_invalidate_under(self, nest: &'a WriteGuard<'a, ()>) -> InvalidateGuard<'a> {
        InvalidateGuard {
            file: self,
            _lock: self.mapping().invalidate_lock().write_under(nest),
        }
    }
}

/// Holds a file's `invalidate_lock` exclusively, so that no fault is served. A block that has been
/// unmapped then stays unmapped and may be freed, and a write-protected folio takes no store.
pub(crate) struct InvalidateGuard<'a> {
    file: RegularFile<'a>,
    _lock: WriteGuard<'a, ()>,
}

impl<'a> Deref for InvalidateGuard<'a> {
    type Target = RegularFile<'a>;

    fn deref(&self) -> &RegularFile<'a> {
        &self.file
    }
}

impl InvalidateGuard<'_> {
    /// Ends every use of the blocks of `pages` that does not hold the tree lock.
    #[inline]
    pub(crate) fn prepare_to_free(&self, pages: Range<u64>) {
        self.wait_for_reads(pages.clone());
        if self.state().was_mapped.load(Relaxed) {
            self.mapping().unmap(pages);
        }
    }

    /// Makes a change that may free the blocks of `bytes`, and may extend the file to `size`.
    #[inline]
    pub(crate) fn change<R>(
        &self,
        bytes: &Range<u64>,
        size: u64,
        change: impl FnOnce(&mut amfs_core::Inode, Time) -> amfs_core::Result<R>,
    ) -> amfs_core::Result<R> {
        if !bytes.is_empty() {
            self.prepare_to_free(indices(bytes));
        }
        if size > self.inode.size() {
            self.wait_for_reads(indices(&(self.inode.size()..self.inode.size())));
        }
        let mut tree = self.inode.lock();
        if size > tree.size() {
            self.zero_cached_tail(tree.size());
        }
        let now = tree.now();
        change(&mut tree, now)
    }
}
