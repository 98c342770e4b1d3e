// SPDX-License-Identifier: GPL-2.0

//! `write`: one copy to persistent memory, and one commit unless the file has a write section.

use super::{description::Description, regular::Regular, section, Operations};
use crate::{
    error::errno,
    inode::InodeExt,
    media::{Counter, Media},
};
use amfs_core::{Addr, Error, Page, MAX_ATOMIC_WRITE};
use amfs_vfs::{
    iov_iter::Source,
    kiocb::Kiocb,
    task::{self, NoFaults},
};
use kernel::{prelude::*, sync::Arc};

/// The longest write in a section that may go to the page cache.
const CACHED_WRITE: usize = 512;

/// The caller's buffers, as far as they can be read without a page fault.
struct Present<'a, 'b>(&'a mut Source<'b>);

impl amfs_core::Source<Media> for Present<'_, '_> {
    fn copy_to_media(&mut self, media: &Media, at: Addr, len: usize) -> amfs_core::Result {
        let _no_faults = NoFaults::enter();
        let copied = media
            .pmem()
            .stream_from(at.0, len, self.0)
            .map_err(|error| media.refused(error, at))?;
        media.count(Counter::BytesFlushed, copied);
        (copied == len).then_some(()).ok_or(Error::Fault)
    }

    fn copy_to_slice(&mut self, buffer: &mut [u8]) -> amfs_core::Result {
        let _no_faults = NoFaults::enter();
        (self.0.read(buffer) == buffer.len())
            .then_some(())
            .ok_or(Error::Fault)
    }
}

pub(super) fn write(request: &Kiocb<Operations>, source: &mut Source<'_>) -> Result<usize> {
    let file = Regular::of(request.file());
    let writer = request.file().data();
    if !request.is_append() {
        writer.check_may_rewrite()?;
    }
    let _writing = match request.is_nowait() {
        true => file.0.rwsem().try_write().ok_or(EAGAIN)?,
        false => file.0.rwsem().write(),
    };
    file.check_writable()?;
    // Such a write could not be durable on return. No `fbegin` succeeds while we hold `i_rwsem`.
    if request.is_sync() && section::is_foreign(file, writer) {
        return Err(EBUSY);
    }
    let len = request.check_write(source)?;
    if len > 0 {
        request.file().remove_privileges()?;
    }

    // The cache may make a writer wait for memory or for writeback.
    let is_cached = (1..=CACHED_WRITE).contains(&len)
        && !request.is_nowait()
        && write_to_cache(file, writer, request.position(), len, source);
    let mut done = if is_cached { len } else { 0 };
    while done < len {
        let step = (len - done).min(MAX_ATOMIC_WRITE);
        match write_step(file, writer, request.position() + done as u64, step, source) {
            Ok(count) if count < step || task::is_killed() => {
                done += count;
                break;
            }
            Ok(count) => done += count,
            Err(_) if done > 0 => break,
            Err(error) => return Err(error),
        }
    }
    // A program that knows nothing of sections takes this for a write and an `fsync`.
    if request.is_sync() && file.has_shared_section() {
        section::fsync(request.file())?;
    }
    Ok(done)
}

/// Writes up to `len` bytes, all or nothing for the count that it returns.
fn write_step(
    file: Regular<'_>,
    writer: &Arc<Description>,
    position: u64,
    len: usize,
    source: &mut Source<'_>,
) -> Result<usize> {
    let len = source.fault_in(len);
    if len == 0 {
        return Err(EFAULT);
    }
    let start = source.consumed();
    let mut outcome = publish(file, writer, position, len, &mut Present(source));
    if outcome == Err(ENOSPC) && file.claimed() > 0 {
        // Claims are upper bounds: a dirty page may have got its block from a write since.
        source.revert(source.consumed() - start);
        file.flush()?;
        outcome = publish(file, writer, position, len, &mut Present(source));
    }
    match outcome {
        Err(EFAULT) => source.revert(source.consumed() - start),
        outcome => return outcome,
    }

    // A page of the buffer went away, perhaps because it maps the very range that is written.
    let mut bounce = KVVec::from_elem(0, len, GFP_KERNEL_ACCOUNT)?;
    match source.read(&mut bounce) {
        0 => Err(EFAULT),
        len => publish(file, writer, position, len, &mut bounce.as_slice()),
    }
}

/// Treats a small overwrite of committed data in a section as a store to its page, so that the
/// commit can write only the lines that changed. Returns false, with nothing consumed, for any other.
#[inline(never)]
fn write_to_cache(
    file: Regular<'_>,
    writer: &Arc<Description>,
    position: u64,
    len: usize,
    source: &mut Source<'_>,
) -> bool {
    let (page, end) = (Page::holding(position), position + len as u64);
    let suits = |tree: &amfs_core::Inode| {
        let limit = tree.size().min(tree.committed_size());
        tree.section().is_some()
            && end <= limit.min((page + 1).start())
            && file.core().may_commit_lines(tree, page) == Ok(true)
    };
    if !suits(&file.0.read()) {
        return false;
    }
    let mut buffer = [0; CACHED_WRITE];
    let bytes = &mut buffer[..len];
    let copied = source.read(bytes);
    let store = || -> Result {
        let folio = file.mapping().find_or_create(page.0)?;
        let file = file.quiet();
        section::join(*file, writer)?;
        let folio = folio.lock().ok_or(EAGAIN)?;
        let mut tree = file.0.lock();
        suits(&tree).then_some(()).ok_or(EAGAIN)?;
        file.prepare_store(&mut tree, &folio)?;
        folio.write((position - page.start()) as usize, bytes)?;
        folio.mark_dirty();
        Ok(())
    };
    // Whatever stands in the way, the ordinary write either gets past it or names it.
    if copied < len || store().is_err() {
        source.revert(copied);
        return false;
    }
    file.mapping().throttle();
    true
}

fn publish(
    file: Regular<'_>,
    writer: &Arc<Description>,
    position: u64,
    len: usize,
    source: &mut dyn amfs_core::Source<Media>,
) -> Result<usize> {
    let file = file.quiet();
    section::join(*file, writer)?;
    let bytes = position..position + len as u64;
    let written = file.change(&bytes, bytes.end, |tree, now| {
        let count = file.core().write(tree, position, len, source, now)?;
        Ok(file
            .update_cache(tree, &(position..position + count as u64))
            .map(|()| count))
    });
    let outcome = written.map_err(errno).and_then(|updated| updated);
    if outcome.is_err() {
        file.forget_clean(&bytes);
    }
    outcome
}
