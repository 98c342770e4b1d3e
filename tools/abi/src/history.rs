//! What has changed on a volume, and the last committed state of a file.

use std::fs::File;
use std::io;
use std::os::fd::{AsFd, FromRawFd, RawFd};

use crate::{ioctl, request};

/// The most snapshots of one file that can be open.
pub const SNAPSHOT_MAX: usize = 64;

/// A moment in the history of a volume: `struct amfs_mark`. The default comes before all others.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Mark {
    pub flags: u64,
    pub uuid: [u8; 16],
    pub epoch: u64,
    pub change: u64,
    pub reserved: [u64; 3],
}

/// Marks the present of the volume that holds a file or directory.
pub fn mark(file: impl AsFd) -> io::Result<Mark> {
    let mut mark = Mark::default();
    // SAFETY: The request fills one `Mark`, whose fields are all integers.
    unsafe { ioctl(file, request::MARK, &mut mark)? };
    Ok(mark)
}

/// What has become of a volume's history since a mark: `AMFS_HISTORY_*`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Continuity {
    Unbroken,
    /// The mark is too old to tell. No repair has lost anything since.
    Forgotten,
    /// The mark is another volume's, or this one has been rolled back to before it.
    Diverged,
    /// A repair has lost something since.
    Loss,
}

/// `struct amfs_history`.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default)]
pub struct History {
    pub flags: u64,
    pub since: Mark,
    pub now: Mark,
    pub continuity: u64,
    pub reserved: [u64; 6],
}

/// Checks a mark against the volume's history, and takes a new one. Any user may.
pub fn history(file: impl AsFd, since: &Mark) -> io::Result<(Continuity, Mark)> {
    use Continuity::*;
    let mut request = History {
        since: *since,
        ..History::default()
    };
    // SAFETY: The request fills one `History`, whose fields are all integers.
    unsafe { ioctl(file, request::GET_HISTORY, &mut request)? };
    let continuity = [Unbroken, Forgotten, Diverged, Loss]
        .into_iter()
        .find(|&known| known as u64 == request.continuity);
    Ok((continuity.ok_or(io::ErrorKind::InvalidData)?, request.now))
}

/// The committed state of an inode that has changed: `struct amfs_change`.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Change {
    pub inode: u64,
    pub generation: u64,
    pub change: u64,
    pub size: u64,
    pub mode: u32,
    pub links: u32,
}

/// `struct amfs_changes`.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default)]
pub struct Changes {
    pub flags: u64,
    pub since: Mark,
    pub cursor: u64,
    pub entries: u64,
    pub capacity: u64,
    pub count: u64,
    pub reserved: [u64; 3],
}

/// The inodes with a commit after `since`, in order. `ESTALE` unless the [`history`] since then is
/// unbroken.
pub fn changes(file: impl AsFd, since: &Mark) -> io::Result<Vec<Change>> {
    let (mut all, mut batch) = (Vec::new(), vec![Change::default(); 1024]);
    let mut request = Changes {
        since: *since,
        capacity: batch.len() as u64,
        ..Changes::default()
    };
    loop {
        request.entries = batch.as_mut_ptr().expose_provenance() as u64;
        // SAFETY: The request fills one `Changes` and at most `capacity` entries, all of integers.
        unsafe { ioctl(&file, request::GET_CHANGES, &mut request)? };
        all.extend(&batch[..request.count as usize]);
        if request.cursor == 0 {
            return Ok(all);
        }
    }
}

/// The last committed state of a file: `struct amfs_snapshot`.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Snapshot {
    pub flags: u64,
    pub fd: u64,
    pub size: u64,
    pub change: u64,
    pub mtime_sec: i64,
    pub mtime_nsec: u64,
    pub reserved: [u64; 2],
}

/// Opens the last committed state of a file. The result can be read, and can seek to data and holes.
pub fn snapshot(file: impl AsFd) -> io::Result<(File, Snapshot)> {
    let mut state = Snapshot::default();
    // SAFETY: The request fills one `Snapshot`, whose fields are all integers.
    unsafe { ioctl(file, request::SNAPSHOT, &mut state)? };
    // SAFETY: The descriptor is new, and nothing else owns it.
    Ok((unsafe { File::from_raw_fd(state.fd as RawFd) }, state))
}
