// SPDX-License-Identifier: GPL-2.0

//! Tells where a file has data: `SEEK_DATA`, `SEEK_HOLE` and `FS_IOC_FIEMAP`.
//!
//! Dirty folios are written back first, so that the tree alone has the answer.

use crate::{cache::RegularFile, device::errno, state::InodeExt, Amfs};
use amfs_core::{format::MAX_PAGES, Mapping, Page, Storage};
use amfs_vfs::{
    fiemap::{Extent, Fiemap},
    file_operations::Seek,
    task, Inode,
};
use core::ops::Range;
use kernel::prelude::*;

/// Most searches end within so many steps. After those, other threads get a turn at each.
const QUICK_STEPS: u64 = 2;

/// The page of the first run of blocks among `pages` that `is_wanted`.
#[inline(always)]
fn find(
    file: RegularFile<'_>,
    tree: &amfs_core::Inode,
    Range { mut start, end }: Range<Page>,
    mut is_wanted: impl FnMut(Page, Mapping) -> bool,
) -> Result<Option<Page>> {
    for step in 1u64.. {
        let mut is_found = false;
        start = (file.core())
            .scan_blocks(tree, start..end, |page, run| {
                is_found = is_wanted(page, run);
                !is_found
            })
            .map_err(errno)?;
        if is_found || start >= end {
            return Ok(is_found.then_some(start));
        }
        if step > QUICK_STEPS {
            if task::is_killed() {
                break;
            }
            task::cond_resched();
        }
    }
    Err(EINTR)
}

pub(crate) fn seek(file: RegularFile<'_>, offset: u64, target: Seek) -> Result<u64> {
    file.write_and_wait()?;
    let tree = file.inode.read();
    let size = tree.size();
    if offset >= size {
        return Err(ENXIO);
    }
    if tree.is_known_dense() {
        return Ok(if target == Seek::Data { offset } else { size });
    }
    let pages = Page::covering(&(offset..size));
    // All the pages from `offset` up to this one have data.
    let mut data_end = pages.start;
    let found = find(file, &tree, pages, |page, run| {
        let is_data = matches!(run.storage, Storage::Written(_) | Storage::Cold(_));
        if target == Seek::Data || !is_data || page > data_end {
            return is_data || target == Seek::Hole;
        }
        data_end = page + run.pages;
        false
    })?;
    match target {
        Seek::Data => found.map(|page| page.start().max(offset)).ok_or(ENXIO),
        Seek::Hole => Ok(data_end.start().max(offset).min(size)),
    }
}

/// So many extents are found under one hold of the lock, which must not be held while they are copied
/// to user memory.
const BATCH: usize = 16;

/// Whether `next` continues `pages`, which start with `first`.
fn continues(pages: &Range<Page>, first: Storage, next: Storage) -> bool {
    let len = pages.end.0 - pages.start.0;
    next == match first {
        Storage::Written(block) => Storage::Written(block + len),
        Storage::Unwritten(block) => Storage::Unwritten(block + len),
        Storage::Cold(block) => Storage::Cold(block + len),
        Storage::Hole => Storage::Hole,
    }
}

/// Fills `found` with the extents that start within a range of pages, each to its end.
/// Returns how many it has found, and where the next starts if there is one.
fn find_extents(
    file: RegularFile<'_>,
    Range { start: from, end }: Range<Page>,
    found: &mut [(Range<Page>, Storage); BATCH],
) -> Result<(usize, Option<Page>)> {
    let mut count = 0;
    let is_past = |page: Page, run: Mapping| {
        match found[..count].last_mut() {
            Some((pages, first)) if pages.end == page && continues(pages, *first, run.storage) => {
                pages.end = page + run.pages;
            }
            _ if count == BATCH || page >= end => return true,
            _ => {
                found[count] = (page..page + run.pages, run.storage);
                count += 1;
            }
        }
        false
    };
    let next = find(file, &file.inode.read(), from..Page(MAX_PAGES), is_past)?;
    Ok((count, next))
}

pub(crate) fn fiemap(inode: &Inode<Amfs>, request: &mut Fiemap<'_>) -> Result {
    let (file, asked) = (RegularFile::new(inode), Page::covering(&request.bytes()));
    file.write_and_wait()?;
    let mut found = [const { (Page(0)..Page(0), Storage::Hole) }; BATCH];
    let mut next = Some(asked.start);
    while let Some(from) = next.filter(|&from| from < asked.end) {
        let count;
        (count, next) = find_extents(file, from..asked.end, &mut found)?;
        for (index, (pages, storage)) in found[..count].iter().enumerate() {
            let extent = match *storage {
                Storage::Written(block) | Storage::Cold(block) => Extent::Written(block.addr().0),
                Storage::Unwritten(block) => Extent::Unwritten(block.addr().0),
                Storage::Hole => continue,
            };
            let is_last = next.is_none() && index + 1 == count;
            if !request.add(pages.start.start()..pages.end.start(), extent, is_last)? {
                return Ok(());
            }
        }
    }
    Ok(())
}
