//! An open file description with its shared mapping, and the calls that go through it.

use std::fs::File;
use std::io::{self, IoSlice, Write};
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::ptr;

use amfs_abi::{fabort, fbegin, fbegin_repeat, PAGE};
use amfs_mapping::Mapping;
use libc::iovec;
use rustix::fs::{fadvise, fallocate, Advice, FallocateFlags};
use rustix::io::{pwritev2, ReadWriteFlags};
use rustix::mm;
use rustix::pipe::{pipe, splice, SpliceFlags};

use super::sigbus;
use crate::op::{FileOp, Reader, Section, Size, Span, SyncCall, Via};

pub(super) struct Description {
    pub file: File,
    /// Only a regular file has one.
    mapping: Option<Mapping>,
}

impl Description {
    pub fn unmapped(file: File) -> Self {
        let mapping = None;
        Self { file, mapping }
    }

    pub fn mapped(file: File, len: usize) -> io::Result<Self> {
        let mapping = Some(Mapping::shared(&file, len)?);
        Ok(Self { file, mapping })
    }

    /// A path to the inode, even if it has no name.
    pub fn path(&self) -> String {
        format!("/proc/self/fd/{}", self.file.as_raw_fd())
    }

    /// Another description of the same regular file.
    pub fn reopen(&self) -> io::Result<Self> {
        let file = File::options().read(true).write(true).open(self.path())?;
        Self::mapped(file, self.mapping().size())
    }

    fn mapping(&self) -> &Mapping {
        self.mapping.as_ref().expect("a regular file is mapped")
    }

    fn remap(&mut self) -> io::Result<()> {
        self.mapping = Some(Mapping::shared(&self.file, self.mapping().size())?);
        Ok(())
    }

    pub fn unmap_pages(&mut self) -> io::Result<()> {
        let advise = |mapping: &mut Mapping| mapping.advise(mm::Advice::LinuxDontNeed);
        self.mapping.as_mut().map_or(Ok(()), advise)
    }

    pub fn read(&self, bytes: &Span, reader: Reader) -> io::Result<Vec<u8>> {
        let (start, end) = (bytes.start as usize, bytes.end as usize);
        let mut found = vec![0; end - start];
        match reader {
            Reader::Pread => {
                let count = self.file.read_at(&mut found, bytes.start)?;
                found.truncate(count);
            }
            Reader::SharedMapping => self.mapping().read(start, &mut found),
            Reader::PrivateMapping => Mapping::private(&self.file, end)?.read(start, &mut found),
        }
        Ok(found)
    }

    /// Does a write or a store of `data`, and returns how many of the bytes went in.
    pub fn put(&mut self, op: &FileOp, data: &[u8], resumes: bool) -> io::Result<usize> {
        match op {
            FileOp::Store(bytes) => self.store(bytes.start as usize, data),
            FileOp::Write(bytes, Via::Buffer) if resumes => {
                self.file.write_all_at(data, bytes.start)?;
                Ok(data.len())
            }
            FileOp::Write(bytes, via) => self.write(bytes.start, data, *via),
            _ => unreachable!("{op:?} carries no data"),
        }
    }

    fn store(&mut self, start: usize, data: &[u8]) -> io::Result<usize> {
        let mut count = 0;
        while count < data.len() {
            let len = (PAGE - (start + count) % PAGE).min(data.len() - count);
            if !sigbus::try_store(self.mapping(), start + count, &data[count..][..len]) {
                self.remap()?;
                break;
            }
            count += len;
        }
        Ok(count)
    }

    fn write(&self, mut at: u64, data: &[u8], via: Via) -> io::Result<usize> {
        let (file, len) = (&self.file, data.len());
        match via {
            Via::Buffer => file.write_at(data, at),
            Via::Append => Ok(pwritev2(
                file,
                &[IoSlice::new(data)],
                0,
                ReadWriteFlags::APPEND,
            )?),
            Via::Vectors => {
                let (mut segments, mut rest) = (Vec::new(), data);
                for wanted in [3, 0, 61, 4, 9, 1, 130, 8, 1021, len] {
                    let piece;
                    (piece, rest) = rest.split_at(wanted.min(rest.len()));
                    segments.push((piece.as_ptr(), piece.len()));
                }
                self.write_segments(at, &segments)
            }
            Via::Faulty => self.write_segments(at, &[(data.as_ptr(), len), (ptr::null(), 9)]),
            Via::Mapping(from) => {
                // The copy should start on pages that are present, and fault only on its way.
                self.mapping().bytes(from as usize, len);
                self.write_segments(at, &[(self.mapping().pointer(from as usize, len), len)])
            }
            Via::Direct => {
                let mut buffer = vec![0; len + PAGE];
                let start = buffer.as_ptr().align_offset(PAGE);
                let aligned = &mut buffer[start..start + len];
                aligned.copy_from_slice(data);
                let mut direct = File::options();
                direct.write(true).custom_flags(libc::O_DIRECT);
                direct.open(self.path())?.write_at(aligned, at)
            }
            Via::Splice => {
                let ((reader, writer), flags) = (pipe()?, SpliceFlags::empty());
                File::from(writer).write_all(data)?;
                Ok(splice(reader, None, file, Some(&mut at), len, flags)?)
            }
        }
    }

    fn write_segments(&self, at: u64, segments: &[(*const u8, usize)]) -> io::Result<usize> {
        let iovec = |&(start, len): &(*const u8, usize)| iovec {
            iov_base: start.cast_mut().cast(),
            iov_len: len,
        };
        let segments: Vec<_> = segments.iter().map(iovec).collect();
        let (fd, count) = (self.file.as_raw_fd(), segments.len() as i32);
        // SAFETY: The kernel only reads the segments, and checks their addresses.
        let written = unsafe { libc::pwritev(fd, segments.as_ptr(), count, at as i64) };
        usize::try_from(written).map_err(|_| io::Error::last_os_error())
    }

    /// Makes the system call for an operation that carries no data.
    pub fn call(&mut self, op: &FileOp) -> io::Result<()> {
        use FallocateFlags as Flags;
        let file = &self.file;
        let allocate = |mut flags: Flags, bytes: &Span, size| {
            flags.set(Flags::KEEP_SIZE, size == Size::Keep);
            Ok(fallocate(
                file,
                flags,
                bytes.start,
                bytes.end - bytes.start,
            )?)
        };
        match op {
            FileOp::Truncate(size) => file.set_len(*size),
            FileOp::Allocate(bytes, size) => allocate(Flags::empty(), bytes, *size),
            FileOp::Zero(bytes, size) => allocate(Flags::ZERO_RANGE, bytes, *size),
            FileOp::Punch(bytes) => allocate(Flags::PUNCH_HOLE, bytes, Size::Keep),
            FileOp::Collapse(bytes) => allocate(Flags::COLLAPSE_RANGE, bytes, Size::Extend),
            FileOp::Insert(bytes) => allocate(Flags::INSERT_RANGE, bytes, Size::Extend),
            FileOp::WriteBack(pages) => {
                let mut runs = pages.chunk_by(|&page, &next| page + 1 == next);
                runs.try_for_each(|run| write_back(file, run[0].start() as usize, run.len() * PAGE))
            }
            FileOp::Begin(Section::Once) => fbegin(file),
            FileOp::Begin(Section::Repeating) => fbegin_repeat(file),
            FileOp::Commit(SyncCall::Fsync) => file.sync_all(),
            FileOp::Commit(SyncCall::Fdatasync) => file.sync_data(),
            FileOp::Commit(SyncCall::Msync) => self.mapping().sync(),
            FileOp::Abort => fabort(file),
            FileOp::Remap => self.remap(),
            _ => Err(io::Error::other("no system call does that")),
        }
    }
}

/// Writes back the dirty pages of a range with `sync_file_range`. A `len` of 0 means to the end.
pub fn write_back(file: impl AsFd, offset: usize, len: usize) -> io::Result<()> {
    let flags = libc::SYNC_FILE_RANGE_WAIT_BEFORE
        | libc::SYNC_FILE_RANGE_WRITE
        | libc::SYNC_FILE_RANGE_WAIT_AFTER;
    let descriptor = file.as_fd().as_raw_fd();
    // SAFETY: The call takes no pointer.
    match unsafe { libc::sync_file_range(descriptor, offset as i64, len as i64, flags) } {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}

/// Drops those cached pages of a file that are clean and not mapped.
pub fn drop_cache(file: impl AsFd) -> io::Result<()> {
    Ok(fadvise(file, 0, None, Advice::DontNeed)?)
}
