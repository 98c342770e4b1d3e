//! Short ways to make, change and inspect files. Offsets are `usize`, like those of a mapping.

use std::fs::{self, File, Permissions};
use std::io;
use std::ops::Range;
use std::os::fd::IntoRawFd;
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt};
use std::path::Path;
use std::time::Duration;

use amfs_abi::PAGE;
use rustix::fs::{self as sys, FallocateFlags, Mode, OFlags, SeekFrom, XattrFlags};
use rustix::io::Errno;

use super::outcome::{fails, same, Outcome};

/// The name of the file in tests that need only one.
pub const FILE: &str = "file";

pub const PUNCH_HOLE: FallocateFlags = FallocateFlags::PUNCH_HOLE.union(FallocateFlags::KEEP_SIZE);

pub fn open_with(path: impl AsRef<Path>, flags: OFlags) -> io::Result<File> {
    let mode = Mode::from_raw_mode(0o644);
    Ok(sys::open(path.as_ref(), flags | OFlags::CLOEXEC, mode)?.into())
}

/// Opens a new description for reading and writing.
pub fn open(path: impl AsRef<Path>) -> io::Result<File> {
    open_with(path, OFlags::RDWR)
}

/// Closes a descriptor, and unlike dropping it reports the error.
pub fn close(file: File) -> io::Result<()> {
    // SAFETY: The descriptor is ours.
    super::calls::checked(unsafe { libc::close(file.into_raw_fd()) }.into()).map(drop)
}

/// Makes a file that did not exist, and leaves it open for reading and writing.
pub fn create(path: impl AsRef<Path>, content: &[u8]) -> io::Result<File> {
    let file = open_with(path, OFlags::RDWR | OFlags::CREATE | OFlags::EXCL)?;
    put(&file, 0, content)?;
    Ok(file)
}

/// Makes [`FILE`] from some pages of noise, and returns it with its content.
pub fn sample(pages: usize) -> io::Result<(File, Vec<u8>)> {
    let content = amfs_guest::noise(0, pages * PAGE);
    Ok((create(FILE, &content)?, content))
}

pub fn put(file: &File, offset: usize, bytes: &[u8]) -> io::Result<()> {
    file.write_all_at(bytes, offset as u64)
}

pub fn get(file: &File, offset: usize, len: usize) -> io::Result<Vec<u8>> {
    let mut bytes = vec![0xee; len];
    file.read_exact_at(&mut bytes, offset as u64)?;
    Ok(bytes)
}

pub fn resize(file: &File, size: usize) -> io::Result<()> {
    file.set_len(size as u64)
}

pub fn size(file: &File) -> io::Result<usize> {
    Ok(file.metadata()?.len() as usize)
}

/// The bytes of storage that `stat` charges to a file.
pub fn allocated(file: &File) -> io::Result<usize> {
    Ok(file.metadata()?.blocks() as usize * 512)
}

/// `fallocate`.
pub fn allocate(file: &File, mode: FallocateFlags, offset: usize, len: usize) -> io::Result<()> {
    Ok(sys::fallocate(file, mode, offset as u64, len as u64)?)
}

pub fn chmod(path: impl AsRef<Path>, mode: u32) -> io::Result<()> {
    fs::set_permissions(path, Permissions::from_mode(mode))
}

pub fn mode(path: impl AsRef<Path>) -> io::Result<u32> {
    Ok(fs::metadata(path)?.mode() & 0o7777)
}

pub fn owner(path: impl AsRef<Path>) -> io::Result<(u32, u32)> {
    fs::metadata(path).map(|status| (status.uid(), status.gid()))
}

/// Asserts the whole content of a file.
#[track_caller]
pub fn holds(path: impl AsRef<Path>, expected: &[u8]) -> Outcome {
    same(&fs::read(path)?, expected);
    Ok(())
}

/// The names in a directory, sorted, without the `lost+found` of ext4.
pub fn names(directory: impl AsRef<Path>) -> io::Result<Vec<String>> {
    let mut names = Vec::new();
    for entry in fs::read_dir(directory)? {
        names.push(entry?.file_name().to_string_lossy().into_owned());
    }
    names.retain(|name| name != "lost+found");
    names.sort();
    Ok(names)
}

/// The ranges that `SEEK_DATA` and `SEEK_HOLE` report as data.
pub fn data_ranges(file: &File) -> io::Result<Vec<Range<usize>>> {
    let mut ranges = Vec::new();
    let mut end = 0;
    loop {
        let start = match sys::seek(file, SeekFrom::Data(end)) {
            Err(Errno::NXIO) => return Ok(ranges),
            start => start?,
        };
        end = sys::seek(file, SeekFrom::Hole(start))?;
        assert!(start < end, "data at {start} ends at {end}");
        ranges.push(start as usize..end as usize);
    }
}

pub fn set_xattr(path: impl AsRef<Path>, name: &str, value: &[u8]) -> io::Result<()> {
    sys::lsetxattr(path.as_ref(), name, value, XattrFlags::empty()).map_err(Into::into)
}

pub fn xattr(path: impl AsRef<Path>, name: &str) -> io::Result<Vec<u8>> {
    let len = sys::lgetxattr_query(path.as_ref(), name)?;
    exactly(len, |buffer| sys::lgetxattr(path.as_ref(), name, buffer))
}

pub fn xattr_names(path: impl AsRef<Path>) -> io::Result<Vec<String>> {
    let len = sys::llistxattr_query(path.as_ref())?;
    let list = exactly(len, |buffer| sys::llistxattr(path.as_ref(), buffer))?;
    let list = String::from_utf8_lossy(&list);
    let mut names: Vec<_> = list.split_terminator('\0').map(String::from).collect();
    names.sort();
    Ok(names)
}

/// Reads an answer that must be as long as the query for its size said.
fn exactly(len: usize, call: impl Fn(&mut [u8]) -> Result<usize, Errno>) -> io::Result<Vec<u8>> {
    let mut buffer = vec![0; len];
    assert_eq!(call(&mut buffer)?, buffer.len());
    Ok(buffer)
}

/// Appends `byte` to a file until not one more page fits, and returns the size that it reached.
#[track_caller]
pub fn fill(file: &File, byte: u8) -> Outcome<usize> {
    let bytes = vec![byte; 256 * PAGE];
    let mut end = size(file)?;
    for step in [256 * PAGE, 16 * PAGE, PAGE] {
        let refusal = loop {
            match file.write_at(&bytes[..step], end as u64) {
                Ok(0) => panic!("an append at {end} returned 0"),
                Ok(written) => end += written,
                refusal => break refusal,
            }
        };
        fails(refusal, Errno::NOSPC);
    }
    assert_eq!(size(file)?, end);
    Ok(end)
}

/// The byte that [`fill_volume`] writes.
pub const FILLER: u8 = 0xf1;

/// Gives every free block to a new file named "filler".
#[track_caller]
pub fn fill_volume() -> Outcome {
    fill(&create("filler", b"")?, FILLER).map(drop)
}

/// The times of a file, each in seconds and nanoseconds.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Times {
    pub accessed: (i64, i64),
    pub modified: (i64, i64),
    pub changed: (i64, i64),
}

pub fn times(path: impl AsRef<Path>) -> io::Result<Times> {
    fs::symlink_metadata(path).map(|status| Times::from(&status))
}

impl From<&fs::Metadata> for Times {
    fn from(status: &fs::Metadata) -> Self {
        Self {
            accessed: (status.atime(), status.atime_nsec()),
            modified: (status.mtime(), status.mtime_nsec()),
            changed: (status.ctime(), status.ctime_nsec()),
        }
    }
}

/// Waits until the coarse clock that stamps files has moved, at any `CONFIG_HZ`.
pub fn tick() {
    std::thread::sleep(Duration::from_millis(25));
}
