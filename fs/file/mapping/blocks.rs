// SPDX-License-Identifier: GPL-2.0

//! Maps the blocks of a file, read-only: an aligned chunk of 2 MiB by one entry, and others page by page.
//!
//! Small entries are made under the shared tree lock and huge ones under the exclusive lock, since the
//! kernel cannot make both kinds in one place at once.

use super::enter;
use crate::{
    cache::{FaultKind, RegularFile, ALL_PAGES},
    device::errno,
    state::{InodeExt, PinWatch},
    Amfs, SuperBlock,
};
use amfs_core::{tier::Access, Block, Extent, Media as _, Page, Storage};
use amfs_vfs::{background::Job, task, vm_operations::HugeFault, vma::Vma, CHUNK_PAGES};
use core::ops::Range;
use kernel::prelude::*;

/// A fault maps the blocks of the aligned window of this many pages around it.
const FAULT_AROUND_PAGES: u64 = 64;

/// The OOM killer counts mapped persistent memory as if it were DRAM. So entries are built in advance
/// only while the files of a process seem to take less than this fraction of the memory that it may use.
const PREFAULT_SHARE: u64 = 4;

const CHUNK: u64 = CHUNK_PAGES as u64;

/// Whether loads may read persistent memory, which means allocating page tables under our locks.
///
/// A reader can ask for any number of those. Their allocation must be free to enter file systems,
/// or it would wait for ever rather than call the OOM killer. The file behind a loop device cannot
/// allow that, since reclaim may wait for a write to it. And persistent memory cannot be pinned
/// for long.
fn maps_blocks(vma: &Vma<Amfs>) -> bool {
    let file = RegularFile::of(vma.file());
    file.inode.volume().maps_blocks()
        && file.mapping().allows_fs_reclaim()
        && !task::is_pinning()
        && !vma.is_watched()
}

/// Builds the entries of a new mapping. Faults map whatever this does not, and report its errors.
pub(super) fn prefault(vma: &Vma<Amfs>) {
    let (file, Range { mut start, end }) = (RegularFile::of(vma.file()), vma.pages());
    if !maps_blocks(vma) {
        return;
    }
    let share = vma.memory_limit() / PREFAULT_SHARE;
    let limit = Page::after(file.inode.volume().prefault()).0;
    let end = end
        .min(start.saturating_add(limit))
        .min(Page::after(file.inode.size()).0);
    while start < end && vma.resident_file_pages() < share && !task::is_killed() {
        let chunk = start..(start + 1).next_multiple_of(CHUNK);
        let may_be_huge = chunk.end <= end
            && vma.fits_chunk(start)
            && chunk_block(file, &file.inode.read(), start).is_some();
        if !(may_be_huge && vma.populate_chunk(start)) {
            let _faulting = file.mapping().invalidate_lock().read();
            let tree = file.inode.read();
            // A hole is passed over as a whole, however long it is.
            let hole = file.core().map_blocks(&tree, Page(start), end - start);
            let hole = hole
                .ok()
                .filter(|run| run.storage == Storage::Hole && start + run.pages > chunk.end);
            if let Some(hole) = hole {
                start += hole.pages;
                continue;
            }
            if map_pages(vma, &tree, start..chunk.end.min(end), None).is_err() {
                return;
            }
        }
        start = chunk.end;
    }
}

/// The first block of the chunk of the file at `first`, if one huge entry may map all of it.
fn chunk_block(file: RegularFile<'_>, tree: &amfs_core::Inode, first: u64) -> Option<Block> {
    let run = file.core().map_blocks(tree, Page(first), CHUNK).ok()?;
    let Storage::Written(block) = run.storage else {
        return None;
    };
    let is_cached = || {
        file.mapping().cached_pages() > 0
            && file.mapping().cached(first..first + CHUNK).next().is_some()
    };
    let fits = run.pages == CHUNK
        && block.0 % CHUNK == 0
        && first + CHUNK <= Page::holding(tree.size()).0
        && unpoisoned_len(file, block, CHUNK) == CHUNK;
    (fits && !is_cached()).then_some(block)
}

/// Maps the chunk of a fault by one entry, if it can.
pub(super) fn map_chunk(fault: &HugeFault<Amfs>) -> Result<bool> {
    let (file, index) = (RegularFile::of(fault.vma().file()), fault.index());
    file.inode.volume().check_alive()?;
    if !maps_blocks(fault.vma()) {
        return Ok(false);
    }
    let _faulting = enter(file, index)?;
    let tree = file.inode.lock();
    let block = chunk_block(file, &tree, fault.pages().start);
    let is_mapped = block.is_some_and(|block| fault.map_pmem(block.addr().0));
    if is_mapped && fault.is_by_user() {
        file.count_fault(index, FaultKind::HugeLoad);
        file.record_access(Page(index).start()..Page(index + 1).start(), Access::Read);
    }
    Ok(is_mapped)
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
pub(super) fn map_around(vma: &Vma<Amfs>, index: u64) -> Result<bool> {
    let file = RegularFile::of(vma.file());
    if !maps_blocks(vma) {
        return Ok(false);
    }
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
    map_pages(vma, &tree, start..start + FAULT_AROUND_PAGES, Some(index))
}

/// Maps those of `pages` that have readable data and no folio. Returns false if a pin keeps the `needed`
/// one from being mapped.
fn map_pages(
    vma: &Vma<Amfs>,
    tree: &amfs_core::Inode,
    pages: Range<u64>,
    needed: Option<u64>,
) -> Result<bool> {
    let mut is_served = true;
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
                let insists = needed.is_some_and(|index| (next..next + pages).contains(&index));
                is_served &= vma.map_pmem(next..next + pages, block.addr().0, insists)? || !insists;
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
    Ok(is_served)
}

/// The kernel tries for ever to take a long-term pin of persistent memory that is mapped, and calls no
/// hook meanwhile. Once that is unmapped, the task faults, and gets a folio that it can pin.
impl Job for PinWatch {
    type FileSystem = Amfs;

    fn step(volume: &SuperBlock) -> bool {
        volume.for_each_being_pinned(|inode| {
            let (mapping, mut next) = (inode.mapping(), 0);
            for cached in RegularFile::new(inode)
                .filled(ALL_PAGES)
                .map(|folio| folio.index())
            {
                mapping.unmap(next..cached);
                next = cached + 1;
                task::cond_resched();
            }
            mapping.unmap(next..u64::MAX);
        });
        volume.data().pins.go_on();
        false
    }
}
