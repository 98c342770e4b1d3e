//! The two tiers of a volume that has a cold device.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::fd::AsFd;
use std::os::unix::fs::MetadataExt;

use crate::{ioctl, request};

/// [`extents`](crate::extents) shows the cold device from this physical offset on.
pub const COLD_OFFSET: u64 = 1 << 52;

/// The most regions that a volume counts for.
pub const HEAT_MAX: usize = 16384;

/// The tiers, and their work since the mount: `struct amfs_tiers`.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Tiers {
    pub flags: u64,
    pub region_bytes: u64,
    pub watermark: u64,
    pub fast_bytes: u64,
    pub fast_free_bytes: u64,
    pub cold_bytes: u64,
    pub cold_free_bytes: u64,
    pub cold_device: u64,
    pub reads: u64,
    pub writes: u64,
    pub cold_waits: u64,
    pub cold_wait_ns: u64,
    pub promoted_bytes: u64,
    pub demoted_bytes: u64,
    pub throttles: u64,
    pub cold_errors: u64,
    pub reserved: [u64; 16],
}

/// Describes the volume that holds a file or directory. `ENODEV` if it has no cold device.
pub fn tiers(file: impl AsFd) -> io::Result<Tiers> {
    let mut tiers = Tiers::default();
    // SAFETY: The request fills one `Tiers`, whose fields are all integers.
    unsafe { ioctl(file, request::GET_TIERS, &mut tiers)? };
    Ok(tiers)
}

/// The accesses to one region of a file: `struct amfs_heat`.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Heat {
    pub inode: u64,
    pub generation: u64,
    pub offset: u64,
    pub serial: u64,
    pub reads: u64,
    pub writes: u64,
}

/// `struct amfs_heat_list`.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default)]
pub struct HeatList {
    pub flags: u64,
    pub entries: u64,
    pub capacity: u64,
    pub count: u64,
    pub reserved: [u64; 4],
}

/// The regions that the volume of a file or directory counts for.
pub fn heat(file: impl AsFd) -> io::Result<Vec<Heat>> {
    let mut entries = vec![Heat::default(); HEAT_MAX];
    let mut list = HeatList {
        entries: entries.as_mut_ptr().expose_provenance() as u64,
        capacity: entries.len() as u64,
        ..HeatList::default()
    };
    // SAFETY: The request fills one `HeatList` and at most `capacity` entries, all of integers.
    unsafe { ioctl(file, request::GET_HEAT, &mut list)? };
    entries.truncate(list.count as usize);
    Ok(entries)
}

/// What tells a file from earlier ones with its inode number.
pub fn generation(file: impl AsFd) -> io::Result<u64> {
    let mut generation = 0u64;
    // SAFETY: The request fills at most a `long`.
    unsafe { ioctl(file, libc::FS_IOC_GETVERSION, &mut generation)? };
    Ok(generation)
}

/// Where a [`Move`] takes data.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    /// It only tells where the data lies.
    Nowhere = 0,
    ToFast = 1,
    ToCold = 2,
}

/// The progress of moving a part of a file: `struct amfs_move`.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Move {
    pub flags: u64,
    pub inode: u64,
    pub generation: u64,
    pub direction: u64,
    pub offset: u64,
    pub length: u64,
    pub moved: u64,
    pub fast_bytes: u64,
    pub cold_bytes: u64,
    pub reserved: [u64; 7],
}

impl Move {
    pub fn new(inode: u64, generation: u64, bytes: Range<u64>, direction: Direction) -> Self {
        Self {
            inode,
            generation,
            direction: direction as u64,
            offset: bytes.start,
            length: bytes.end.saturating_sub(bytes.start),
            ..Self::default()
        }
    }

    /// For a file that is open. `bytes` may end at `u64::MAX`.
    pub fn of(file: &File, bytes: Range<u64>, direction: Direction) -> io::Result<Self> {
        let inode = file.metadata()?.ino();
        Ok(Self::new(inode, generation(file)?, bytes, direction))
    }

    /// Moves the next part, through any file or directory of the volume. The work is done once
    /// `length` is zero.
    pub fn step(&mut self, volume: impl AsFd) -> io::Result<()> {
        // SAFETY: The request reads and fills one `Move`, whose fields are all integers.
        unsafe { ioctl(volume, request::MOVE, self) }
    }

    /// Takes all the steps. The counts of the result are their sums.
    pub fn finish(mut self, volume: impl AsFd) -> io::Result<Self> {
        while self.length > 0 {
            let before = self;
            self.step(&volume)?;
            self.moved += before.moved;
            self.fast_bytes += before.fast_bytes;
            self.cold_bytes += before.cold_bytes;
        }
        Ok(self)
    }
}

/// The most files that [`Demote::issue`] takes.
pub const DEMOTE_MAX: usize = 64;

/// `struct amfs_file_id`.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct FileId {
    pub inode: u64,
    pub generation: u64,
}

/// `struct amfs_demote`.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Demote {
    pub flags: u64,
    pub files: u64,
    pub count: u64,
    pub moved: u64,
    pub reserved: [u64; 4],
}

impl Demote {
    /// Demotes the first 2 MiB of each of `files` together, and sets `moved`.
    pub fn issue(&mut self, volume: impl AsFd, files: &[FileId]) -> io::Result<()> {
        (self.files, self.count) = (files.as_ptr() as u64, files.len() as u64);
        // SAFETY: The request reads and fills one `Demote`, and reads the slice that it names.
        unsafe { ioctl(volume, request::DEMOTE, self) }
    }
}
