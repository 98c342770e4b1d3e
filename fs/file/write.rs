// SPDX-License-Identifier: GPL-2.0

//! `write`: one copy to persistent memory, and one commit unless the file has a write section.

use crate::{
    cache::{within, RegularFile},
    device::{errno, Counter, Media},
    section,
    space::with_room,
    state::{Change, Core, FileState, InodeExt, Section},
    Amfs,
};
use amfs_core::{tier::Access, Addr, Error, Page, BLOCK_BYTES, MAX_ATOMIC_WRITE};
use amfs_vfs::{
    iov_iter::Source,
    kiocb::Kiocb,
    task::{self, NoFaults},
};
use core::ops::Range;
use kernel::{
    prelude::*,
    sync::{atomic::Relaxed, Arc},
};

/// The longest write in a section that may go to the page cache.
const CACHED_WRITE: usize = 512;

/// Who writes, and how.
#[derive(Clone, Copy)]
struct Writer<'a> {
    file: RegularFile<'a>,
    description: &'a Arc<FileState>,
    change: Change,
    keeps_times: bool,
}

/// The caller's buffers, as far as they can be read without a page fault.
struct NoFaultIter<'a, 'b> {
    source: &'a mut Source<'b>,
    file: RegularFile<'a>,
    /// How many bytes the last copy to the media has written.
    copied: usize,
}

impl amfs_core::Source<Media> for NoFaultIter<'_, '_> {
    fn copy_to_media(&mut self, media: &Media, at: Addr, len: usize) -> amfs_core::Result {
        self.copied = 0;
        self.copied = media
            .pmem()
            .stream_from(at.0, len, self.source)
            .map_err(|error| media.refused(error, at))?;
        media.count(Counter::BytesFlushed, self.copied);
        if self.copied != len {
            return Err(Error::Fault);
        }
        Ok(())
    }

    fn copied_before_failure(&self) -> usize {
        self.copied
    }

    fn is_present(&mut self, len: usize) -> bool {
        let _no_faults = NoFaults::enter();
        self.source.fault_in(len) == len
    }

    fn copy_to_slice(&mut self, buffer: &mut [u8]) -> amfs_core::Result {
        let _no_faults = NoFaults::enter();
        if self.source.read(buffer) != buffer.len() {
            return Err(Error::Fault);
        }
        Ok(())
    }

    fn copy_cached(&self, media: &Media, bytes: Range<u64>, at: Addr) -> bool {
        let page = Page::holding(bytes.start);
        let (part, folio) = (within(page, &bytes), self.file.mapping().find(page.0));
        folio.is_some_and(|folio| folio.stream_to(part, media.pmem(), at.0).is_ok())
    }
}

pub(crate) fn write(request: &Kiocb<Amfs>, source: &mut Source<'_>) -> Result<usize> {
    let (file, description) = (RegularFile::of(request.file()), request.file().data());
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
    if request.is_sync() {
        section::check_may_write_synchronously(request.file())?;
    }
    let writer = Writer {
        file,
        description,
        change,
        keeps_times: request.file().keeps_times(),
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
    if request.is_sync()
        && (file.has_section(Section::is_rewrite) || description.has_lost_changes.load(Relaxed))
    {
        section::fsync(request.file())?;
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
    if request.is_nowait() && file.is_tiered() && would_wait(file, &bytes) {
        return Err(EAGAIN);
    }
    request.file().remove_privileges()?;
    file.record_access(bytes, Access::Write);

    // The cache may make a writer wait for memory or for writeback.
    let is_cached = len <= CACHED_WRITE
        && !request.is_nowait()
        && !writer.keeps_times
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
        // Outside a section, a short write must stay one step. In a section it goes on, since the
        // cause may be only that a page of the buffer was reclaimed.
        if task::is_killed() || (count < step && !file.has_section(|_| true)) {
            return Ok((done, None));
        }
        source.revert(source.consumed() - done);
    }
    let is_cut_off = len < asked || source.is_splice_up_to_limit(request.position() + len as u64);
    Ok((done, is_cut_off.then_some(EFBIG)))
}

/// The pages that a write of `bytes` covers in part, and so must read.
fn edges(bytes: &Range<u64>) -> impl Iterator<Item = Page> {
    let unaligned = [bytes.start, bytes.end].into_iter();
    unaligned
        .filter(|end| end % BLOCK_BYTES != 0)
        .map(Page::holding)
}

/// Whether a write of `bytes` may need the cold device.
fn would_wait(file: RegularFile<'_>, bytes: &Range<u64>) -> bool {
    let blocks = Core::blocks_to_write((bytes.end - bytes.start) as usize);
    (file.inode.volume().tiering.as_ref())
        .is_some_and(|tiering| !tiering.has_room(file.core(), blocks))
        || edges(bytes).any(|page| file.is_cold(&file.inode.read(), page))
}

/// Writes up to `len` bytes, all or nothing for the count that it returns.
fn write_step(
    writer: Writer<'_>,
    position: u64,
    len: usize,
    source: &mut Source<'_>,
) -> Result<usize> {
    let file = writer.file;
    if !file.is_tiered() {
        return write_once(writer, position, len, source, false);
    }
    // Read the cold edge pages before taking `invalidate_lock`, so that faults do not wait for the
    // disk. The write itself meets any error again, if it matters.
    let mut cold_edges =
        edges(&(position..position + len as u64)).map(|page| file.fetch_if_cold(page, None));
    let _cached = [cold_edges.next(), cold_edges.next()];
    let start = source.consumed();
    with_room(
        file.inode.super_block(),
        Core::blocks_to_write(len),
        |has_room| {
            source.revert(source.consumed() - start);
            write_once(writer, position, len, source, has_room)
        },
    )
}

/// If `is_whole`, a lack of space gives no short count.
fn write_once(
    writer: Writer<'_>,
    position: u64,
    len: usize,
    source: &mut Source<'_>,
    is_whole: bool,
) -> Result<usize> {
    let file = writer.file;
    let publish = |len, source: &mut dyn amfs_core::Source<Media>| {
        publish(writer, position, len, source, is_whole)
    };
    let len = source.fault_in(len);
    if len == 0 {
        return Err(EFAULT);
    }
    let start = source.consumed();
    let directly = |source: &mut Source<'_>| {
        let copied = 0;
        publish(
            len,
            &mut NoFaultIter {
                source,
                file,
                copied,
            },
        )
    };
    let mut outcome = directly(source);
    if outcome == Err(ENOSPC) && file.claimed() > 0 {
        // Claims are upper bounds: a dirty page may have got its block from a write since.
        source.revert(source.consumed() - start);
        file.write_and_wait()?;
        outcome = directly(source);
    }
    match outcome {
        Err(EFAULT) => source.revert(source.consumed() - start),
        outcome => return outcome,
    }

    // A page of the buffer went away, perhaps because it maps the very range that is written.
    let mut bounce = KVVec::from_elem(0, len, GFP_KERNEL_ACCOUNT)?;
    match source.read(&mut bounce) {
        0 => Err(EFAULT),
        len => publish(len, &mut bounce.as_slice()),
    }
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
    writer: Writer<'_>,
    position: u64,
    len: usize,
    source: &mut dyn amfs_core::Source<Media>,
    is_whole: bool,
) -> Result<usize> {
    let file = writer.file.lock_invalidate();
    file.join(writer.description, writer.change)?;
    if writer.change == Change::Append && position != file.inode.size() {
        return Err(ESTALE);
    }
    let bytes = position..position + len as u64;
    let written = file.change(&bytes, bytes.end, |tree, now| {
        let write = if is_whole {
            Core::write_whole
        } else {
            Core::write
        };
        let count = tree.keeping_times(writer.keeps_times, |tree| {
            write(file.core(), tree, position, len, source, now)
        })?;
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
