//! Where the blocks of files and the free blocks lie.

use std::io;
use std::os::fd::AsFd;

use crate::{ioctl, request, COLD_OFFSET};

/// Pages of a file that lie in consecutive blocks: `struct fiemap_extent`. All is in bytes.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Extent {
    pub logical: usize,
    pub physical: usize,
    pub len: usize,
    reserved: [u64; 2],
    pub flags: u32,
    padding: [u32; 3],
}

impl Extent {
    pub const LAST: u32 = 0x1;
    pub const UNWRITTEN: u32 = 0x800;

    /// Whether it lies on the cold device.
    pub fn is_cold(&self) -> bool {
        self.physical as u64 >= COLD_OFFSET
    }
}

/// The extents of a file, from `FS_IOC_FIEMAP`. Its dirty pages are written back first.
pub fn extents(file: impl AsFd) -> io::Result<Vec<Extent>> {
    const BATCH: usize = 256;
    const FLAG_SYNC: u32 = 1;

    #[repr(C)]
    #[derive(Default)]
    struct Header {
        start: usize,
        len: usize,
        flags: u32,
        mapped: u32,
        capacity: u32,
        reserved: u32,
    }
    #[repr(C)]
    struct Request(Header, [Extent; BATCH]);

    let mut all: Vec<Extent> = Vec::new();
    loop {
        let start = all.last().map_or(0, |last| last.logical + last.len);
        let header = Header {
            start,
            len: usize::MAX - start,
            flags: FLAG_SYNC,
            capacity: BATCH as u32,
            ..Header::default()
        };
        let mut request = Request(header, [Extent::default(); BATCH]);
        // SAFETY: The request fills the header and at most `capacity` extents behind it.
        unsafe { ioctl(&file, libc::_IOWR::<Header>(b'f'.into(), 11), &mut request)? };
        let found = &request.1[..request.0.mapped as usize];
        all.extend(found);
        if found
            .last()
            .is_none_or(|last| last.flags & Extent::LAST != 0)
        {
            return Ok(all);
        }
    }
}

/// How many extents a file has if those that continue each other count as one.
pub fn fragments(file: impl AsFd) -> io::Result<usize> {
    let all = extents(file)?;
    let continues =
        |a: &Extent, b: &Extent| (a.logical + a.len, a.physical + a.len) == (b.logical, b.physical);
    Ok(all.chunk_by(continues).count())
}

/// How the free space of a volume is laid out: `struct amfs_free_space`.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct FreeSpace {
    pub flags: u64,
    pub window_blocks: u64,
    pub peak_window_blocks: u64,
    pub reserved: [u64; 5],
    pub extents: [u64; 32],
    pub blocks: [u64; 32],
}

/// Surveys the volume that holds a file or directory.
pub fn free_space(file: impl AsFd) -> io::Result<FreeSpace> {
    let mut space = FreeSpace::default();
    // SAFETY: The request fills one `FreeSpace`, whose fields are all integers.
    unsafe { ioctl(file, request::GET_FREE_SPACE, &mut space)? };
    Ok(space)
}

/// The progress of repacking a part of a file: `struct amfs_defrag`.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Defrag {
    pub flags: u64,
    pub offset: u64,
    pub length: u64,
    pub moved: u64,
    pub reserved: [u64; 4],
}

impl Defrag {
    /// For the first `length` bytes.
    pub fn up_to(length: u64) -> Self {
        Self {
            length,
            ..Self::default()
        }
    }

    /// Repacks the next part. The work is done once `length` is zero.
    pub fn step(&mut self, file: impl AsFd) -> io::Result<()> {
        // SAFETY: The request reads and fills one `Defrag`, whose fields are all integers.
        unsafe { ioctl(file, request::DEFRAG, self) }
    }
}
