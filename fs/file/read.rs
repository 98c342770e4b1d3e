// SPDX-License-Identifier: GPL-2.0

//! `read`: copies straight from persistent memory, or from the folios that stand in for it.

use super::{
    cache::within,
    regular::{indices, Regular},
    Operations,
};
use crate::{error::errno, inode::InodeExt};
use amfs_core::{Page, Storage, MAX_ATOMIC_WRITE};
use amfs_vfs::{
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

pub(super) fn read(
    request: &Kiocb<Operations>,
    destination: &mut Destination<'_>,
) -> Result<usize> {
    let file = Regular::of(request.file());
    file.0.volume().check_alive()?;
    if destination.is_empty() {
        return Ok(0);
    }
    let outcome = read_all(file, request, destination);
    request.file().accessed();
    match destination.consumed() {
        0 => outcome.map(|()| 0),
        count => Ok(count),
    }
}

fn read_all(
    file: Regular<'_>,
    request: &Kiocb<Operations>,
    destination: &mut Destination<'_>,
) -> Result {
    let position =
        |destination: &Destination<'_>| request.position() + destination.consumed() as u64;
    loop {
        let tree = match request.is_nowait() {
            true => file.0.try_read().ok_or(EAGAIN)?,
            false => file.0.read(),
        };
        let start = position(destination);
        let end = tree.size().min(start + destination.len() as u64);
        if start >= end {
            return Ok(());
        }
        let stop = end.min(start + LOCKED_BYTES);
        let is_present = copy(file, &tree, start..stop, destination)?;
        drop(tree);
        if is_present && stop == end {
            return Ok(());
        }

        let wanted = (end - position(destination)).min(FAULT_IN_BYTES);
        if !is_present && destination.fault_in(wanted as usize) == 0 {
            return Err(EFAULT);
        }
        if task::is_killed() {
            return Err(EINTR);
        }
    }
}

/// Returns false if it stopped at a page of the destination that is not present.
fn copy(
    file: Regular<'_>,
    tree: &amfs_core::Inode,
    mut bytes: Range<u64>,
    destination: &mut Destination<'_>,
) -> Result<bool> {
    let _no_faults = NoFaults::enter();
    for folio in file.filled(indices(&bytes)) {
        let page = Page(folio.index());
        let part = within(page, &bytes);
        if !copy_blocks(file, tree, bytes.start..page.start(), destination)?
            || folio.read_to(part.clone(), destination)? < part.len()
        {
            return Ok(false);
        }
        bytes.start = (page + 1).start();
        task::cond_resched();
    }
    copy_blocks(file, tree, bytes, destination)
}

fn copy_blocks(
    file: Regular<'_>,
    tree: &amfs_core::Inode,
    mut bytes: Range<u64>,
    destination: &mut Destination<'_>,
) -> Result<bool> {
    while !bytes.is_empty() {
        let Range { start: page, end } = Page::covering(&bytes);
        let run = file.core().map(tree, page, end.0 - page.0).map_err(errno)?;
        let len = ((page + run.pages).start().min(bytes.end) - bytes.start) as usize;
        let copied = match run.storage {
            Storage::Written(block) => {
                let at = block.addr() + (bytes.start - page.start());
                file.pmem().read_to(at.0, len, destination)?
            }
            Storage::Hole | Storage::Unwritten(_) => destination.zero(len),
        };
        if copied < len {
            return Ok(false);
        }
        bytes.start += len as u64;
        task::cond_resched();
    }
    Ok(true)
}
