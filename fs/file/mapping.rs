// SPDX-License-Identifier: GPL-2.0

//! `mmap`: loads read through to persistent memory, and stores are cached in DRAM.
//!
//! Blocks are only ever mapped read-only. The first store to a page copies it to a folio, and the
//! first since the folio was last clean reserves the space that writing it back will take.

use crate::{
    cache::RegularFile,
    device::{errno, Counter},
    section,
    space::with_reservation,
    state::{Change, InodeExt, Reservation},
    Amfs, Open,
};
use amfs_core::{tier::Access, Block, Extent, Media as _, Page, Storage};
use amfs_vfs::{
    file::File,
    folio::{Folio, LockedFolio},
    rwsem::ReadGuard,
    task,
    vm_operations::{Fault, FaultResult, VmOperations},
    vma::Vma,
};
use core::ops::Range;
use kernel::{prelude::*, sync::atomic::Relaxed};

/// A fault maps the blocks of the aligned window of this many pages around it.
const FAULT_AROUND_PAGES: u64 = 64;

impl VmOperations for Amfs {
    type FileSystem = Amfs;

    fn mmap(file: &File<Amfs>, may_store: bool) -> Result {
        file.inode().volume().check_alive()?;
        if may_store {
            let description = Open::complete(file)?.data();
            description.check_may_rewrite().map_err(|_| EACCES)?;
            description.is_mapped.store(true, Relaxed);
        }
        RegularFile::of(file).note_mapping();
        file.accessed();
        Ok(())
    }

    fn mapped(vma: &Vma<Amfs>) {
        let file = RegularFile::of(vma.file());
        if !maps_blocks(file) {
            return;
        }
        let limit = Page::after(file.inode.volume().prefault()).0;
        let Range { start, end } = vma.pages();
        let _faulting = file.mapping().invalidate_lock().read();
        // Faults map whatever this does not, and report its errors.
        let _ = map_pages(
            vma,
            &file.inode.read(),
            start..end.min(start.saturating_add(limit)),
        );
    }

    fn forking(file: &File<Amfs>, pages: Range<u64>) {
        section::forking(RegularFile::of(file), pages);
    }

    fn fault(fault: &Fault<Amfs>) -> FaultResult<'_, Amfs> {
        if fault.is_shared_write() {
            return Self::pfn_mkwrite(fault).map(|()| None);
        }
        let (file, index) = (RegularFile::of(fault.vma().file()), fault.index());
        file.count(Counter::Faults);
        file.inode.volume().check_alive()?;
        // `mremap` can reach pages whose positions have no number.
        check_within_file(file, index)?;
        file.record_access(Page(index).start()..Page(index + 1).start(), Access::Read);
        if maps_blocks(file) && map_around(fault.vma(), index)? {
            return Ok(None);
        }
        let folio = folio_for(fault)?;
        let _faulting = enter(file, index)?;
        let Some(folio) = folio.lock() else {
            return Ok(None);
        };
        if !folio.is_uptodate() {
            file.fill(&mut file.inode.lock(), &folio)?;
        }
        Ok(Some(folio))
    }

    fn page_mkwrite<'a>(fault: &'a Fault<Amfs>, folio: Folio<'a, Amfs>) -> FaultResult<'a, Amfs> {
        store(fault, &folio, |folio| {
            folio.mark_dirty();
            Ok(Some(folio))
        })
    }

    fn pfn_mkwrite(fault: &Fault<Amfs>) -> Result {
        let file = RegularFile::of(fault.vma().file());
        store(fault, &folio_for(fault)?, |folio| {
            fault.map_writable(&folio).map(|()| None)
        })?;
        file.mapping().throttle();
        Ok(())
    }
}

/// Whether loads may read persistent memory, which means allocating page tables under our locks.
///
/// A reader can ask for any number of those. Their allocation must be free to enter file systems,
/// or it would wait for ever rather than call the OOM killer. The file behind a loop device cannot
/// allow that, since reclaim may wait for a write to it.
fn maps_blocks(file: RegularFile<'_>) -> bool {
    file.inode.volume().maps_blocks() && file.mapping().allows_fs_reclaim()
}

fn check_within_file(file: RegularFile<'_>, index: u64) -> Result {
    if index >= Page::after(file.inode.size()).0 {
        return Err(EFAULT);
    }
    Ok(())
}

/// Begins to serve a fault. The size cannot change until the guard is dropped.
fn enter(file: RegularFile<'_>, index: u64) -> Result<ReadGuard<'_, ()>> {
    let faulting = file.mapping().invalidate_lock().read();
    check_within_file(file, index).map(|()| faulting)
}

/// The folio for a fault that has not yet [entered](enter): finding memory may take writeback of
/// this very file, which that would keep out. Until a new folio is filled, it hides nothing.
fn folio_for(fault: &Fault<Amfs>) -> Result<Folio<'_, Amfs>> {
    let (open, index) = (fault.vma().file(), fault.index());
    let file = RegularFile::of(open);
    check_within_file(file, index)?;
    match file.fetch_if_cold(Page(index), Some(open))? {
        Some(folio) => Ok(folio),
        None => file.mapping().find_or_create(index),
    }
}

/// Serves a store: makes `folio` ready to be dirty, and lets `dirty` make it so.
fn store<'a>(
    fault: &'a Fault<Amfs>,
    folio: &Folio<'a, Amfs>,
    dirty: impl Fn(LockedFolio<'a, Amfs>) -> FaultResult<'a, Amfs>,
) -> FaultResult<'a, Amfs> {
    let open = fault.vma().file();
    let file = RegularFile::of(open);
    file.count(Counter::Faults);
    let _thawed = file.inode.super_block().start_pagefault();
    let writer = open.data().ok_or(EBADF)?;
    let attempt = |reservation: &Reservation<'_>| {
        let _faulting = loop {
            let faulting = enter(file, fault.index())?;
            file.check_writable()?;
            if file.try_join(writer, Change::Edit)? {
                break faulting;
            }
            drop(faulting);
            file.lock_invalidate().join(writer, Change::Edit)?;
        };
        let Some(folio) = folio.clone().lock() else {
            return Ok(None);
        };
        file.prepare_store(reservation, &mut file.inode.lock(), &folio)?;
        dirty(folio)
    };
    let page = Page(folio.index());
    file.record_access(page.start()..(page + 1).start(), Access::Write);
    let outcome = with_reservation(file.inode.super_block(), attempt);
    // The kernel repeats a fault that has failed for lack of memory.
    if !matches!(outcome, Err(ENOMEM)) {
        file.note_outcome(writer, Change::Edit, &outcome);
    }
    outcome
}

/// The pages whose blocks may be mapped. The last may not if it would show bytes past the end.
fn mappable(
    file: RegularFile<'_>,
    tree: &amfs_core::Inode,
    pages: Range<u64>,
) -> Result<Range<u64>> {
    let whole = Page::holding(tree.size()).0;
    if pages.end > whole && !file.core().is_tail_zero(tree).map_err(errno)? {
        return Ok(pages.start..whole);
    }
    Ok(pages.start..pages.end.min(Page::after(tree.size()).0))
}

/// How many of `len` blocks come before the first that is poisoned.
fn unpoisoned_len(file: RegularFile<'_>, start: Block, len: u64) -> u64 {
    file.core().media().unpoisoned_len(Extent { start, len })
}

/// Maps the block of `index` and its neighbours. Returns false if that page needs a folio.
fn map_around(vma: &Vma<Amfs>, index: u64) -> Result<bool> {
    let file = RegularFile::of(vma.file());
    let _faulting = enter(file, index)?;
    let tree = file.inode.read();
    let has_block = |run: amfs_core::Mapping| match run.storage {
        Storage::Written(block) => unpoisoned_len(file, block, 1) > 0,
        _ => false,
    };
    if file.mapping().find(index).is_some()
        || !has_block(
            file.core()
                .map_blocks(&tree, Page(index), 1)
                .map_err(errno)?,
        )
        || mappable(file, &tree, index..index + 1)?.is_empty()
    {
        return Ok(false);
    }
    let start = index - index % FAULT_AROUND_PAGES;
    map_pages(vma, &tree, start..start + FAULT_AROUND_PAGES).map(|()| true)
}

/// Maps those of `pages` that have readable data and no folio.
fn map_pages(vma: &Vma<Amfs>, tree: &amfs_core::Inode, pages: Range<u64>) -> Result {
    let file = RegularFile::of(vma.file());
    let Range {
        start: mut next,
        end,
    } = mappable(file, tree, pages)?;
    let cached = file.mapping().cached(next..end).map(|folio| folio.index());
    for gap_end in Iterator::chain(cached, [end]) {
        while next < gap_end {
            let mut run = file
                .core()
                .map_blocks(tree, Page(next), gap_end - next)
                .map_err(errno)?;
            if let Storage::Written(block) = run.storage {
                let pages = unpoisoned_len(file, block, run.pages);
                vma.map_pmem(next..next + pages, file.pmem(), block.addr().0)?;
                run.pages = pages.max(1);
            }
            next += run.pages;
            if task::is_killed() {
                return Err(EINTR);
            }
            task::cond_resched();
        }
        next = gap_end + 1;
    }
    Ok(())
}
