// SPDX-License-Identifier: GPL-2.0

//! `write`: one copy to persistent memory, and one commit unless the file has a write section.

use super::source::UserSource;
use crate::{
    cache::{indices, RegularFile},
    device::{errno, Media},
    section,
    space::with_reservation_nowait,
    state::{Change, FileState, InodeExt, Reservation, Section},
    Amfs, Open,
};
use amfs_core::{tier::Access, Page, Time, BLOCK_BYTES, MAX_ATOMIC_WRITE};
use amfs_vfs::{compat::ESTALE, iov_iter::Source, kiocb::Kiocb, task};
use core::ops::Range;
use kernel::{
    page::PAGE_SIZE,
    prelude::*,
    sizes::SZ_64K,
    sync::{atomic::Relaxed, Arc},
};

/// The most bytes that are copied through DRAM at a time.
const MAX_BOUNCE: usize = SZ_64K;

/// The longest write in a section that may go to the page cache.
const CACHED_WRITE: usize = 512;

/// The longest write that is tried before its buffer has been faulted in.
const MAX_HOPEFUL: usize = PAGE_SIZE;

/// Who writes, and how.
#[derive(Clone, Copy)]
struct Writer<'a> {
    file: RegularFile<'a>,
    description: &'a Arc<FileState>,
    change: Change,
    keeps_times: bool,
    nowait: bool,
}

pub(crate) fn write(open: &Open, request: &Kiocb<Amfs>, source: &mut Source<'_>) -> Result<usize> {
    let (file, description) = (RegularFile::of(open), open.data());
    let change = if request.is_append() {
        Change::Append
    } else {
        description.check_may_rewrite()?;
        Change::Edit
    };
    let _writing = if request.is_nowait() {
        file.inode.rwsem().try_write().ok_or(EAGAIN)?
    } else {
        file.inode.rwsem().write()
    };
    file.check_writable()?;
    if file.had_section() && request.is_sync() {
        section::check_may_write_synchronously(open)?;
    }
    let writer = Writer {
        file,
        description,
        change,
        keeps_times: request.file().keeps_times(),
        nowait: request.is_nowait(),
    };
    let outcome = loop {
        match write_locked(writer, request, source) {
            // An abort has moved the end of the file, where this is to be appended.
            Err(ESTALE) if change == Change::Append => source.revert(source.consumed()),
            outcome => break outcome,
        }
    };
    let (done, shortfall) = match outcome {
        Ok((0, None)) => return Ok(0),
        Ok(written) => written,
        Err(error) => {
            file.note_outcome(description, change, &outcome);
            return Err(error);
        }
    };
    match shortfall {
        Some(error) => file.note_shortfall(description, change, error),
        None => file.note_outcome(description, change, &outcome),
    }
    // A program that knows nothing of sections takes this for a write and an `fsync`.
    // That also reports an abort which has taken the write back meanwhile.
    if file.had_section()
        && request.is_sync()
        && (file.has_section(Section::is_rewrite) || description.has_lost_changes.load(Relaxed))
    {
        section::fsync(open)?;
    }
    Ok(done)
}

/// Returns how many bytes were written, and the cause if that is not all and the cause is known.
fn write_locked(
    writer: Writer<'_>,
    request: &Kiocb<Amfs>,
    source: &mut Source<'_>,
) -> Result<(usize, Option<kernel::error::Error>)> {
    let (file, asked) = (writer.file, source.len());
    let len = request.check_write(source)?;
    if len == 0 {
        return Ok((0, None));
    }
    let bytes = request.position()..request.position() + len as u64;
    if writer.nowait
        && file.is_tiered()
        && edges(&bytes).any(|page| file.is_cold(&file.inode.read(), page))
    {
        return Err(EAGAIN);
    }
    request.file().remove_privileges()?;
    file.record_access(bytes, Access::Write);

    // The cache may make a writer wait for memory or for writeback.
    let is_cached = len <= CACHED_WRITE
        && !writer.nowait
        && !writer.keeps_times
        && (file.had_section() || file.is_atomic())
        && write_to_cache(writer, request.position(), len, source);
    let mut done = if is_cached { len } else { 0 };
    while done < len {
        let step = (len - done).min(MAX_ATOMIC_WRITE);
        let count = match write_step(writer, request.position() + done as u64, step, source) {
            Ok(count) => count,
            Err(error) if done > 0 => return Ok((done, Some(error))),
            Err(error) => return Err(error),
        };
        done += count;
        // A short step goes on. On a full volume, each overwrite frees the blocks for the next.
        if done < len && task::is_killed() {
            return Ok((done, None));
        }
        source.revert(source.consumed() - done);
    }
    // That matters only to a rewrite, which has a section by now.
    let end = request.position() + len as u64;
    let is_cut_off = len < asked || (file.had_section() && source.is_splice_up_to_limit(end));
    Ok((done, is_cut_off.then_some(EFBIG)))
}

/// The pages that a write of `bytes` covers in part, and so must read.
fn edges(bytes: &Range<u64>) -> impl Iterator<Item = Page> {
    let unaligned = [bytes.start, bytes.end].into_iter();
    unaligned
        .filter(|end| end % BLOCK_BYTES != 0)
        .map(Page::holding)
}

/// Writes up to `len` bytes, all or nothing for the count that it returns.
fn write_step(
    writer: Writer<'_>,
    position: u64,
    len: usize,
    source: &mut Source<'_>,
) -> Result<usize> {
    let file = writer.file;
    // Read the cold edge pages before taking `invalidate_lock`, so that faults do not wait for the
    // disk. The write itself meets any error again, if it matters.
    let _cached = file.is_tiered().then(|| {
        let bytes = position..position + len as u64;
        let mut cold_edges = edges(&bytes).map(|page| file.fetch_if_cold(page, None));
        [cold_edges.next(), cold_edges.next()]
    });
    // A short buffer is nearly always present, and an attempt that fails has cost little. But it would
    // have made the writer a part of a section.
    let mut is_hopeful = len <= MAX_HOPEFUL && !file.had_section() && !file.is_atomic();
    let start = source.consumed();
    let len = loop {
        let len = if is_hopeful {
            len
        } else {
            source.fault_in(len)
        };
        if len == 0 {
            return Err(EFAULT);
        }
        let outcome = writer.publish(position, len, |reservation, tree, now| {
            source.revert(source.consumed() - start);
            let source = &mut UserSource::without_faults(source, file);
            file.core()
                .write(reservation, tree, position, len, source, now)
        });
        if outcome != Err(EFAULT) {
            return outcome;
        }
        source.revert(source.consumed() - start);
        if !core::mem::take(&mut is_hopeful) {
            break len;
        }
    };

    // A page of the buffer went away. Memory is short, or it maps the very range that is written.
    if len > MAX_BOUNCE {
        match write_staged(writer, position, len, source) {
            Err(ENOSPC) => source.revert(source.consumed() - start),
            outcome => return outcome,
        }
    }
    write_bounced(writer, position, len.min(MAX_BOUNCE), source)
}

/// Copies to new blocks before it locks the file, so that the copy can wait for page faults.
#[cold]
fn write_staged(
    writer: Writer<'_>,
    position: u64,
    len: usize,
    source: &mut Source<'_>,
) -> Result<usize> {
    let core = writer.file.core();
    let stage =
        |reservation: &Reservation<'_>| core.stage_write(reservation, position, len).map_err(errno);
    let mut staged = writer.with_reservation(stage)?;
    staged
        .copy(&mut UserSource::with_faults(source, writer.file))
        .map_err(errno)?;
    writer.publish(position, staged.size(), |reservation, tree, now| {
        core.publish_write(reservation, tree, &mut staged, now)
    })
}

/// Copies to DRAM before it locks the file. That needs no free block.
#[cold]
fn write_bounced(
    writer: Writer<'_>,
    position: u64,
    len: usize,
    source: &mut Source<'_>,
) -> Result<usize> {
    let mut bounce = KVVec::from_elem(0, len, GFP_KERNEL_ACCOUNT)?;
    let len = source.read(&mut bounce);
    if len == 0 {
        return Err(EFAULT);
    }
    writer.publish(position, len, |reservation, tree, now| {
        let source: &mut dyn amfs_core::Source<Media> = &mut bounce.as_slice();
        writer
            .file
            .core()
            .write(reservation, tree, position, len, source, now)
    })
}

/// Treats a small overwrite of committed data in a section as a store to its page, so that the
/// commit can write only the lines that changed. Returns false, with nothing consumed, for any other.
#[inline(never)]
fn write_to_cache(writer: Writer<'_>, position: u64, len: usize, source: &mut Source<'_>) -> bool {
    let Writer {
        file,
        description,
        change,
        ..
    } = writer;
    let (page, end) = (Page::holding(position), position + len as u64);
    let suits = |tree: &amfs_core::Inode| {
        end <= tree
            .size()
            .min(tree.committed_size())
            .min((page + 1).start())
            && file.core().may_commit_lines(tree, page) == Ok(true)
    };
    let may_open_rewrite = file.is_atomic() && !description.is_database.load(Relaxed);
    let tree = file.inode.read();
    if !(may_open_rewrite || tree.section().is_some()) || !suits(&tree) {
        return false;
    }
    drop(tree);
    let mut buffer = [0; CACHED_WRITE];
    let bytes = &mut buffer[..len];
    let copied = source.read(bytes);
    let store = || -> Result {
        let folio = file.mapping().find_or_create(page.0)?;
        let file = file.lock_invalidate();
        file.join(description, change)?;
        let folio = folio.lock().ok_or(EAGAIN)?;
        let mut tree = file.inode.lock();
        if tree.section().is_none() || !suits(&tree) {
            return Err(EAGAIN);
        }
        file.prepare_store(&file.core().reservation(), &mut tree, &folio)?;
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

impl Writer<'_> {
    #[inline]
    fn with_reservation<R>(
        self,
        operation: impl FnMut(&Reservation<'_>) -> Result<R>,
    ) -> Result<R> {
        with_reservation_nowait(self.file.inode.super_block(), self.nowait, operation)
    }

    /// Locks the file, lets `write` change up to `len` bytes at `position`, and updates the cache.
    #[inline(always)]
    fn publish(
        self,
        position: u64,
        len: usize,
        mut write: impl FnMut(&Reservation<'_>, &mut amfs_core::Inode, Time) -> amfs_core::Result<usize>,
    ) -> Result<usize> {
        let bytes = position..position + len as u64;
        self.with_reservation(|reservation| {
            let file = self.file.lock_invalidate();
            file.join(self.description, self.change)?;
            if self.change == Change::Append && position != file.inode.size() {
                return Err(ESTALE);
            }
            if file.reserved_pages() > 0
                && file
                    .inode
                    .read()
                    .needs_write_back_before(&Page::covering(&bytes))
            {
                file.write_back(indices(&bytes))?;
            }
            let written = file.change(&bytes, bytes.end, |tree, now| {
                let count =
                    tree.keeping_times(self.keeps_times, |tree| write(reservation, tree, now))?;
                let updated = file.update_cache(tree, &(position..position + count as u64));
                Ok(updated.map(|()| count))
            });
            let outcome = written.map_err(errno).and_then(|updated| updated);
            if outcome.is_err() {
                file.forget_clean(&bytes);
            }
            outcome
        })
    }
}
