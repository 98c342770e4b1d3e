//! The user interface of AMFS as Rust functions.
//!
//! `fs/uapi/amfs.h` defines the interface. `tests/header.rs` fails when this view differs from it.

mod attributes;
mod grow;
mod history;
mod layout;
mod sections;
mod tier;

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};

pub use attributes::{is_atomic, is_pinned, set_atomic, set_pinned, Attributes};
pub use grow::Grow;
pub use history::{
    changes, history, mark, snapshot, Change, Changes, Continuity, History, Mark, Snapshot,
    SNAPSHOT_MAX,
};
pub use layout::{extents, fragments, free_space, Defrag, Extent, FreeSpace};
pub use sections::{sections, Section, Sections, SECTIONS_MAX};
pub use tier::{generation, heat, tiers, Demote, Direction, FileId, Heat, HeatList, Move, Tiers};
pub use tier::{COLD_OFFSET, DEMOTE_MAX, HEAT_MAX};

/// Bytes in a page, which is also a block of the file system.
pub const PAGE: usize = 4096;

/// What `statfs` reports in `f_type`.
pub const SUPER_MAGIC: u32 = u32::from_le_bytes(*b"AMFS");

/// The most files that [`commit`] takes.
pub const COMMIT_MAX: usize = 64;

/// The bit of `GET_BATCH_FEATURES` that tells SQLite of the other three batch requests.
pub const BATCH_FEATURE: u32 = 0x4;

/// The request numbers.
pub mod request {
    use libc::{Ioctl, _IO, _IOR, _IOW, _IOWR};

    const MAGIC: u32 = 0xA8;

    pub const FBEGIN: Ioctl = _IO(MAGIC, 1);
    pub const FABORT: Ioctl = _IO(MAGIC, 2);
    pub const FBEGIN_REPEAT: Ioctl = _IO(MAGIC, 3);
    pub const GET_COUNTERS: Ioctl = _IOWR::<super::Counters>(MAGIC, 4);
    pub const GET_FREE_SPACE: Ioctl = _IOWR::<super::FreeSpace>(MAGIC, 5);
    pub const DEFRAG: Ioctl = _IOWR::<super::Defrag>(MAGIC, 6);
    pub const COMMIT: Ioctl = _IOW::<super::Commit>(MAGIC, 7);
    pub const GET_ATTRIBUTES: Ioctl = _IOWR::<super::Attributes>(MAGIC, 8);
    pub const SET_ATTRIBUTES: Ioctl = _IOW::<super::Attributes>(MAGIC, 9);
    pub const GET_TIERS: Ioctl = _IOWR::<super::Tiers>(MAGIC, 10);
    pub const GET_HEAT: Ioctl = _IOWR::<super::HeatList>(MAGIC, 11);
    pub const MOVE: Ioctl = _IOWR::<super::Move>(MAGIC, 12);
    pub const MARK: Ioctl = _IOWR::<super::Mark>(MAGIC, 13);
    pub const GET_CHANGES: Ioctl = _IOWR::<super::Changes>(MAGIC, 14);
    pub const SNAPSHOT: Ioctl = _IOWR::<super::Snapshot>(MAGIC, 15);
    pub const GET_SECTIONS: Ioctl = _IOWR::<super::Sections>(MAGIC, 16);
    pub const GET_HISTORY: Ioctl = _IOWR::<super::History>(MAGIC, 17);
    pub const FBEGIN_ENCLOSING: Ioctl = _IO(MAGIC, 18);
    pub const FEND: Ioctl = _IO(MAGIC, 19);
    pub const DEMOTE: Ioctl = _IOWR::<super::Demote>(MAGIC, 20);
    pub const PREFAULT: Ioctl = _IO(MAGIC, 21);
    pub const GROW: Ioctl = _IOWR::<super::Grow>(MAGIC, 22);

    const F2FS_MAGIC: u32 = 0xF5;

    pub const START_BATCH: Ioctl = _IO(F2FS_MAGIC, 1);
    pub const COMMIT_BATCH: Ioctl = _IO(F2FS_MAGIC, 2);
    pub const ABORT_BATCH: Ioctl = _IO(F2FS_MAGIC, 5);
    pub const GET_BATCH_FEATURES: Ioctl = _IOR::<u32>(F2FS_MAGIC, 12);

    /// `FS_IOC_SHUTDOWN` of `<linux/fs.h>`, which other file systems have too.
    pub const SHUTDOWN: Ioctl = _IOR::<u32>(b'X' as u32, 125);
}

/// What a volume has done since it was mounted: `struct amfs_counters`.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Counters {
    pub flags: u64,
    pub commits: u64,
    pub aborts: u64,
    pub faults: u64,
    pub pages_copied: u64,
    pub bytes_flushed: u64,
    pub fences: u64,
    pub checks_by_bits: u64,
    pub checks_by_cache: u64,
    pub checks_from_media: u64,
    pub reserved: [u64; 22],
}

impl Counters {
    /// The work done between an earlier reading of the same mount and this one.
    pub fn since(&self, earlier: &Self) -> Self {
        Self {
            commits: self.commits - earlier.commits,
            aborts: self.aborts - earlier.aborts,
            faults: self.faults - earlier.faults,
            pages_copied: self.pages_copied - earlier.pages_copied,
            bytes_flushed: self.bytes_flushed - earlier.bytes_flushed,
            fences: self.fences - earlier.fences,
            checks_by_bits: self.checks_by_bits - earlier.checks_by_bits,
            checks_by_cache: self.checks_by_cache - earlier.checks_by_cache,
            checks_from_media: self.checks_from_media - earlier.checks_from_media,
            ..Self::default()
        }
    }
}

/// The write sections to commit as one step: `struct amfs_commit`.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default)]
pub struct Commit {
    pub flags: u64,
    pub fds: u64,
    pub count: u64,
    pub reserved: [u64; 5],
}

/// How much a volume writes before [`shutdown`] stops it.
#[repr(u32)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Shutdown {
    /// Everything that `syncfs` would write.
    Default = 0,
    /// The journal, but no cached data.
    LogFlush = 1,
    /// Nothing, as in a power loss.
    NoLogFlush = 2,
}

/// Issues an ioctl whose argument is the address of `argument`.
///
/// # Safety
///
/// The kernel must touch no more than a `T` for `request`, and leave a valid `T` there.
pub unsafe fn ioctl<T>(file: impl AsFd, request: libc::Ioctl, argument: &mut T) -> io::Result<()> {
    // SAFETY: The pointer comes from a live reference, and the caller vouches for the request.
    status(unsafe { libc::ioctl(file.as_fd().as_raw_fd(), request, argument as *mut T) })
}

/// Issues an ioctl that takes no argument.
pub fn ioctl_without_argument(file: impl AsFd, request: libc::Ioctl) -> io::Result<()> {
    // SAFETY: With a null argument the kernel has no memory of this process to write.
    status(unsafe { libc::ioctl(file.as_fd().as_raw_fd(), request, 0usize) })
}

#[inline]
fn status(returned: libc::c_int) -> io::Result<()> {
    match returned {
        -1 => Err(io::Error::last_os_error()),
        _ => Ok(()),
    }
}

/// Opens a write section. `fsync` through the same description commits it.
pub fn fbegin(file: impl AsFd) -> io::Result<()> {
    ioctl_without_argument(file, request::FBEGIN)
}

/// Opens a write section that each commit or abort follows with the next.
pub fn fbegin_repeat(file: impl AsFd) -> io::Result<()> {
    ioctl_without_argument(file, request::FBEGIN_REPEAT)
}

/// Opens a write section around the work of this process's descendants. Only [`commit`] commits it.
pub fn fbegin_enclosing(file: impl AsFd) -> io::Result<()> {
    ioctl_without_argument(file, request::FBEGIN_ENCLOSING)
}

/// Returns the file to its last committed state.
pub fn fabort(file: impl AsFd) -> io::Result<()> {
    ioctl_without_argument(file, request::FABORT)
}

/// Aborts the section and ends it, even if it repeats, as the last close of `file` would.
pub fn fend(file: impl AsFd) -> io::Result<()> {
    ioctl_without_argument(file, request::FEND)
}

/// Takes the page fault that a store to `address` would take, and fails with `EFAULT` instead of a signal.
/// `file` is any regular file on AMFS.
#[inline]
pub fn prefault(file: impl AsFd, address: usize) -> io::Result<()> {
    // SAFETY: The request changes no byte, and the kernel checks the address.
    status(unsafe { libc::ioctl(file.as_fd().as_raw_fd(), request::PREFAULT, address) })
}

/// Commits the sections that `files` own as one step. Unlike `fsync`, it fails if one has none.
pub fn commit(files: &[BorrowedFd<'_>]) -> io::Result<()> {
    let first = files.first().ok_or(rustix::io::Errno::INVAL)?;
    let mut commit = Commit {
        fds: files.as_ptr().expose_provenance() as u64,
        count: files.len() as u64,
        ..Commit::default()
    };
    // SAFETY: The request reads one `Commit` and `count` descriptors. A `BorrowedFd` is an `int`.
    unsafe { ioctl(first, request::COMMIT, &mut commit) }
}

/// Reads the counters of the volume that holds a file or directory.
pub fn counters(file: impl AsFd) -> io::Result<Counters> {
    let mut counters = Counters::default();
    // SAFETY: The request fills one `Counters`, whose fields are all integers.
    unsafe { ioctl(file, request::GET_COUNTERS, &mut counters)? };
    Ok(counters)
}

/// Stops the volume that holds a file or directory until it is mounted again.
pub fn shutdown(file: impl AsFd, how: Shutdown) -> io::Result<()> {
    // SAFETY: The request reads one `u32`.
    unsafe { ioctl(file, request::SHUTDOWN, &mut (how as u32)) }
}
