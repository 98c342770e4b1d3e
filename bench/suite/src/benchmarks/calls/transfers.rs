//! The ways to move data, other than plain `read` and `write`.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, OpenOptionsExt};

use amfs_abi::PAGE;
use anyhow::{ensure, Context, Result};
use io_uring::{opcode, squeue, types::Fd, IoUring};
use rustix::fs::copy_file_range;
use rustix::pipe::{splice, SpliceFlags};

use super::REPEATS;
use crate::call::{calls, Call, Place, Round};
use crate::plan::MIB;

/// What a pipe holds.
const PIPE: usize = 16 * PAGE;

pub const CALLS: &[Call] = calls![
    ("create, write 16 KiB, fsync", small_file),
    ("O_DIRECT read 4 KiB", |place| direct_read(
        place, PAGE, REPEATS
    )),
    ("O_DIRECT read 1 MiB", |place| direct_read(place, MIB, 8)),
    ("O_DIRECT append 4 KiB, fsync", |place| direct_append(
        place, PAGE, REPEATS
    )),
    ("O_DIRECT append 1 MiB, fsync", |place| direct_append(
        place, MIB, 8
    )),
    ("io_uring read 4 KiB", ring_read),
    ("io_uring append 4 KiB, fsync", ring_append),
    ("splice 64 KiB to a pipe", splice_out),
    ("splice 64 KiB from a pipe, fsync", splice_in),
    ("copy_file_range 4 KiB, fsync", |place| copy(
        place, PAGE, REPEATS
    )),
    ("copy_file_range 8 MiB, fsync", |place| copy(
        place,
        8 * MIB,
        2
    )),
];

/// A buffer that starts at a page, as direct I/O wants it.
struct Aligned(Vec<u8>);

impl Aligned {
    fn new(len: usize) -> Self {
        Self(vec![1; len + PAGE])
    }

    fn bytes(&mut self) -> &mut [u8] {
        let (start, len) = (self.0.as_ptr().align_offset(PAGE), self.0.len() - PAGE);
        &mut self.0[start..][..len]
    }
}

fn open_direct(place: &Place<'_>) -> Result<File> {
    let mut options = File::options();
    options.read(true).write(true).custom_flags(libc::O_DIRECT);
    Ok(options.open(place.path.join("file"))?)
}

/// A check that the file `name` consists of `count` pieces, each of which `expected` gives.
fn consists_of<'a>(
    place: &Place<'a>,
    name: &str,
    count: usize,
    expected: impl Fn(usize) -> &'a [u8] + 'a,
) -> impl FnOnce() -> Result<()> + 'a {
    let path = place.path.join(name);
    move || {
        let pieces = Vec::from_iter((0..count).map(expected));
        ensure!(fs::read(path)? == pieces.concat(), "the content is wrong");
        Ok(())
    }
}

fn small_file(place: Place<'_>) -> Result<Round<'_>> {
    let (names, bytes) = (place.names("file", REPEATS), place.noise.slice(0, 4 * PAGE));
    let check = consists_of(&place, &names[REPEATS - 1], 1, move |_| bytes);
    Round::of(REPEATS, move |index| {
        let mut file = place.create(&names[index])?;
        file.write_all(bytes)?;
        Ok(file.sync_all()?)
    })?
    .checked(check)
}

fn direct_read(place: Place<'_>, len: usize, count: usize) -> Result<Round<'_>> {
    place.filled("file", count * len)?;
    let (file, mut buffer) = (open_direct(&place)?, Aligned::new(len));
    Round::of(count, move |index| {
        file.read_exact_at(buffer.bytes(), (index * len) as u64)?;
        ensure!(buffer.bytes()[..8] == *place.noise.slice(index * len, 8));
        Ok(())
    })
}

fn direct_append(place: Place<'_>, len: usize, count: usize) -> Result<Round<'_>> {
    place.create("file")?;
    let (mut file, mut buffer) = (open_direct(&place)?, Aligned::new(len));
    let bytes = place.noise.slice(0, len);
    buffer.bytes().copy_from_slice(bytes);
    Round::of(count, move |_| {
        file.write_all(buffer.bytes())?;
        Ok(file.sync_all()?)
    })?
    .checked(consists_of(&place, "file", count, move |_| bytes))
}

/// Submits `entries` together, and returns the result of the first.
///
/// # Safety
///
/// Their buffers must be valid during the call.
unsafe fn run_in(ring: &mut IoUring, entries: &[squeue::Entry]) -> Result<usize> {
    // SAFETY: The caller vouches for the buffers, and this waits for the requests.
    unsafe { ring.submission().push_multiple(entries)? };
    ring.submit_and_wait(entries.len())?;
    let mut results = ring.completion().map(|done| usize::try_from(done.result()));
    let first = results.next().context("nothing has completed")??;
    ensure!(results.all(|result| result.is_ok()), "a request has failed");
    Ok(first)
}

fn ring_read(place: Place<'_>) -> Result<Round<'_>> {
    let file = place.filled("file", REPEATS * PAGE)?;
    let (mut ring, mut buffer) = (IoUring::new(2)?, vec![0; PAGE]);
    Round::of(REPEATS, move |index| {
        let read = opcode::Read::new(Fd(file.as_raw_fd()), buffer.as_mut_ptr(), PAGE as u32);
        // SAFETY: The buffer has room for a page.
        let len = unsafe { run_in(&mut ring, &[read.offset((index * PAGE) as u64).build()])? };
        ensure!(len == PAGE && buffer[..8] == *place.noise.slice(index * PAGE, 8));
        Ok(())
    })
}

fn ring_append(place: Place<'_>) -> Result<Round<'_>> {
    let (file, mut ring) = (place.create("file")?, IoUring::new(2)?);
    let bytes = place.noise.slice(0, PAGE);
    Round::of(REPEATS, move |index| {
        let fd = Fd(file.as_raw_fd());
        let write = opcode::Write::new(fd, bytes.as_ptr(), PAGE as u32);
        let write = write.offset((index * PAGE) as u64).build();
        let entries = [
            write.flags(squeue::Flags::IO_LINK),
            opcode::Fsync::new(fd).build(),
        ];
        // SAFETY: The buffer is a page long.
        ensure!(unsafe { run_in(&mut ring, &entries)? } == PAGE);
        Ok(())
    })?
    .checked(consists_of(&place, "file", REPEATS, move |_| bytes))
}

/// The time includes reading the pipe.
fn splice_out(place: Place<'_>) -> Result<Round<'_>> {
    let file = place.filled("file", REPEATS * PIPE)?;
    let ((mut reader, writer), mut buffer) = (std::io::pipe()?, vec![0; PIPE]);
    Round::of(REPEATS, move |index| {
        let offset = &mut ((index * PIPE) as u64);
        ensure!(
            splice(
                &file,
                Some(offset),
                &writer,
                None,
                PIPE,
                SpliceFlags::empty()
            )? == PIPE
        );
        reader.read_exact(&mut buffer)?;
        ensure!(buffer[..8] == *place.noise.slice(index * PIPE, 8));
        Ok(())
    })
}

/// The time includes filling the pipe.
fn splice_in(place: Place<'_>) -> Result<Round<'_>> {
    let (file, (reader, mut writer)) = (place.create("file")?, std::io::pipe()?);
    let bytes = place.noise.slice(0, PIPE);
    Round::of(REPEATS, move |_| {
        writer.write_all(bytes)?;
        ensure!(splice(&reader, None, &file, None, PIPE, SpliceFlags::empty())? == PIPE);
        Ok(file.sync_all()?)
    })?
    .checked(consists_of(&place, "file", REPEATS, move |_| bytes))
}

fn copy(place: Place<'_>, len: usize, count: usize) -> Result<Round<'_>> {
    let (from, to) = (place.filled("from", count * len)?, place.create("to")?);
    Round::of(count, move |_| {
        ensure!(copy_file_range(&from, None, &to, None, len)? == len);
        Ok(to.sync_all()?)
    })?
    .checked(move || {
        ensure!(fs::read(place.path.join("from"))? == fs::read(place.path.join("to"))?);
        Ok(())
    })
}
