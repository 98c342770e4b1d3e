// SPDX-License-Identifier: GPL-2.0

//! `read`: copies straight from persistent memory, or from the folios that stand in for it.

use crate::{
    cache::{indices, within, RegularFile},
    device::errno,
    state::InodeExt,
    Amfs,
};
use amfs_core::{tier::Access, Page, Storage, MAX_ATOMIC_WRITE};
use amfs_vfs::{
    folio::Folio,
    iov_iter::Destination,
    kiocb::Kiocb,
    task::{self, NoFaults},
};
use core::ops::Range;
use kernel::prelude::*;

/// How much of the destination is faulted in at a time.
const FAULT_IN_BYTES: u64 = 1 << 20;

/// How much is copied before writers get their turn.
const LOCKED_BYTES: u64 = MAX_ATOMIC_WRITE as u64;

/// Why a copy has stopped short.
enum ShortCopy {
    /// A page of the destination is not present.
    Absent,
    /// This page is cold, and is not cached or is where readahead is to go on.
    Cold(Page),
}

type Copied = Result<Option<ShortCopy>>;

pub(crate) fn read(request: &Kiocb<Amfs>, destination: &mut Destination<'_>) -> Result<usize> {
    let file = RegularFile::of(request.file());
    file.inode.volume().check_alive()?;
    if destination.is_empty() {
        return Ok(0);
    }
    let outcome = read_all(file, request, destination);
    request.file().accessed();
    let bytes = request.position()..request.position() + destination.consumed() as u64;
    if file.is_tiered() && !bytes.is_empty() {
        if request.file().is_direct() {
            file.mapping().drop_unused(indices(&bytes));
        }
        file.record_access(bytes, Access::Read);
    }
    match destination.consumed() {
        0 => outcome.map(|()| 0),
        count => Ok(count),
    }
}

fn read_all(
    file: RegularFile<'_>,
    request: &Kiocb<Amfs>,
    destination: &mut Destination<'_>,
) -> Result {
    let position =
        |destination: &Destination<'_>| request.position() + destination.consumed() as u64;
    // It is held so that it cannot be reclaimed before it has been copied.
    let mut fetched = None;
    loop {
        let tree = if request.is_nowait() {
            file.inode.try_read().ok_or(EAGAIN)?
        } else {
            file.inode.read()
        };
        let start = position(destination);
        let end = tree.size().min(start + destination.len() as u64);
        if start >= end {
            return Ok(());
        }
        let stop = end.min(start + LOCKED_BYTES);
        let passed = fetched.as_ref().map(Folio::index);
        let obstacle = copy(file, &tree, start..stop, passed, destination)?;
        drop(tree);
        match obstacle {
            None if stop == end => return Ok(()),
            None => {}
            Some(ShortCopy::Absent) => {
                let wanted = (end - position(destination)).min(FAULT_IN_BYTES);
                if destination.fault_in(wanted as usize) == 0 {
                    return Err(EFAULT);
                }
            }
            Some(ShortCopy::Cold(_)) if request.is_nowait() => return Err(EAGAIN),
            Some(ShortCopy::Cold(page)) => {
                let reader = Some(request.file()).filter(|open| !open.is_direct());
                fetched = Some(file.fetch(page..Page::after(end), reader)?);
            }
        }
        if task::is_killed() {
            return Err(EINTR);
        }
    }
}

/// Readahead has been dealt with at the page `passed`.
fn copy(
    file: RegularFile<'_>,
    tree: &amfs_core::Inode,
    mut bytes: Range<u64>,
    passed: Option<u64>,
    destination: &mut Destination<'_>,
) -> Copied {
    let _no_faults = NoFaults::enter();
    for folio in file.filled(indices(&bytes)) {
        let page = Page(folio.index());
        let part = within(page, &bytes);
        if let Some(obstacle) = copy_blocks(file, tree, bytes.start..page.start(), destination)? {
            return Ok(Some(obstacle));
        }
        if file.is_tiered() && passed != Some(page.0) {
            if folio.asks_for_readahead() && file.is_cold(tree, page) {
                return Ok(Some(ShortCopy::Cold(page)));
            }
            folio.mark_accessed();
        }
        if folio.read_to(part.clone(), destination)? < part.len() {
            return Ok(Some(ShortCopy::Absent));
        }
        bytes.start = (page + 1).start();
        task::cond_resched();
    }
    copy_blocks(file, tree, bytes, destination)
}

fn copy_blocks(
    file: RegularFile<'_>,
    tree: &amfs_core::Inode,
    mut bytes: Range<u64>,
    destination: &mut Destination<'_>,
) -> Copied {
    while !bytes.is_empty() {
        let Range { start: page, end } = Page::covering(&bytes);
        let run = file
            .core()
            .map_blocks(tree, page, end.0 - page.0)
            .map_err(errno)?;
        let len = ((page + run.pages).start().min(bytes.end) - bytes.start) as usize;
        let copied = match run.storage {
            Storage::Written(block) => {
                let at = block.addr() + (bytes.start - page.start());
                let outcome = file.pmem().read_to(at.0, len, destination);
                outcome.map_err(|error| errno(file.core().media().refused(error, at)))?
            }
            Storage::Cold(_) => return Ok(Some(ShortCopy::Cold(page))),
            Storage::Hole | Storage::Unwritten(_) => destination.zero(len),
        };
        if copied < len {
            return Ok(Some(ShortCopy::Absent));
        }
        bytes.start += len as u64;
        if !bytes.is_empty() {
            task::cond_resched();
        }
    }
    Ok(None)
}
