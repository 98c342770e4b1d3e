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

/// Other threads get a turn after so many runs.
const RUNS_PER_TURN: u64 = 16;

/// The first run among `pages` that `is_wanted`, and its page.
fn find(
    file: RegularFile<'_>,
    tree: &amfs_core::Inode,
    pages: Range<Page>,
    mut is_wanted: impl FnMut(Page, Storage) -> bool,
) -> Result<Option<(Page, Mapping)>> {
    let (mut page, mut runs) = (pages.start, 0);
    while page < pages.end {
        let run = file
            .core()
            .map_blocks(tree, page, pages.end.0 - page.0)
            .map_err(errno)?;
        if is_wanted(page, run.storage) {
            return Ok(Some((page, run)));
        }
        page = page + run.pages;
        runs += 1;
        if runs % RUNS_PER_TURN == 0 {
            if task::is_killed() {
                return Err(EINTR);
            }
            task::cond_resched();
        }
    }
    Ok(None)
}

pub(crate) fn seek(file: RegularFile<'_>, offset: u64, target: Seek) -> Result<u64> {
    file.write_and_wait()?;
    let tree = file.inode.read();
    let size = tree.size();
    if offset >= size {
        return Err(ENXIO);
    }
    let is_target = |_, storage| {
        matches!(storage, Storage::Written(_) | Storage::Cold(_)) == (target == Seek::Data)
    };
    match (
        find(file, &tree, Page::covering(&(offset..size)), is_target)?,
        target,
    ) {
        (Some((page, _)), _) => Ok(page.start().max(offset)),
        (None, Seek::Hole) => Ok(size),
        (None, Seek::Data) => Err(ENXIO),
    }
}

/// The first extent at or after `from`, whole.
fn next_extent(file: RegularFile<'_>, from: Page) -> Result<Option<(Range<Page>, Extent)>> {
    let (tree, end) = (file.inode.read(), Page(MAX_PAGES));
    let Some((start, run)) = find(file, &tree, from..end, |_, storage| {
        storage != Storage::Hole
    })?
    else {
        return Ok(None);
    };
    let is_apart = |page: Page, storage| match run.storage {
        Storage::Written(block) => storage != Storage::Written(block + (page.0 - start.0)),
        Storage::Unwritten(block) => storage != Storage::Unwritten(block + (page.0 - start.0)),
        Storage::Cold(block) => storage != Storage::Cold(block + (page.0 - start.0)),
        Storage::Hole => true,
    };
    let end = find(file, &tree, start + run.pages..end, is_apart)?.map_or(end, |(page, _)| page);
    Ok(match run.storage {
        Storage::Written(block) | Storage::Cold(block) => {
            Some((start..end, Extent::Written(block.addr().0)))
        }
        Storage::Unwritten(block) => Some((start..end, Extent::Unwritten(block.addr().0))),
        Storage::Hole => None,
    })
}

pub(crate) fn fiemap(inode: &Inode<Amfs>, request: &mut Fiemap<'_>) -> Result {
    let (file, asked) = (RegularFile::new(inode), Page::covering(&request.bytes()));
    file.write_and_wait()?;
    let mut next = next_extent(file, asked.start)?;
    while let Some((pages, extent)) = next.filter(|(pages, _)| pages.start < asked.end) {
        next = next_extent(file, pages.end)?;
        if !request.add(
            pages.start.start()..pages.end.start(),
            extent,
            next.is_none(),
        )? {
            break;
        }
    }
    Ok(())
}
