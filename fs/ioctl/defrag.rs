// SPDX-License-Identifier: GPL-2.0

//! `AMFS_IOC_DEFRAG`: one step of defragmenting a file.

use super::args;
use crate::{
    cache::RegularFile,
    device::errno,
    space::with_reservation,
    state::{InodeExt, Reservation},
    Open,
};
use amfs_core::{Page, BLOCK_BYTES};
use amfs_vfs::uapi::amfs_defrag;
use core::ops::Range;
use kernel::{prelude::*, uaccess::UserPtr};

pub(super) fn step(open: &Open, argument: UserPtr) -> Result {
    let mut request: amfs_defrag = args::request(argument)?;
    let end = request.offset.checked_add(request.length).ok_or(EINVAL)?;
    if request.flags != 0 || request.reserved.iter().any(|&word| word != 0) {
        return Err(EINVAL);
    }
    // Moving blocks keeps writers waiting, and takes space for a moment.
    if !open.is_writable() {
        return Err(EBADF);
    }
    open.data().check_may_rewrite()?;
    open.verify_write()?;

    let thawed = open.want_write()?;
    let (next, moved) = with_reservation(open.inode().super_block(), |reservation| {
        defrag(open, reservation, request.offset, end)
    })?;
    drop(thawed);
    request.offset = next.min(end).max(request.offset);
    request.length = end - request.offset;
    request.moved = moved;
    args::answer(argument, &request)
}

/// Returns where the next step starts, and how many bytes this one moved.
fn defrag(open: &Open, reservation: &Reservation<'_>, start: u64, end: u64) -> Result<(u64, u64)> {
    let file = RegularFile::of(open).lock_invalidate();
    file.check_writable()?;
    let mut tree = file.inode.lock();
    let size = tree.size();
    if start >= end.min(size) {
        return Ok((end, 0));
    }
    let pages = Page::covering(&(start..end.min(size)));
    let unmap = |pages: Range<Page>| file.mapping().unmap(pages.start.0..pages.end.0);
    let done = file
        .core()
        .defrag(reservation, &mut tree, pages, unmap)
        .map_err(errno)?;
    let next = done.next.start();
    Ok((
        if next < size { next } else { end },
        done.moved * BLOCK_BYTES,
    ))
}
