//! The open write sections of a volume.

use std::io;
use std::os::fd::AsFd;

use crate::{ioctl, request};

/// The most sections that one call lists.
pub const SECTIONS_MAX: usize = 65536;

/// An open write section: `struct amfs_section`.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Section {
    pub inode: u64,
    pub generation: u64,
    pub seconds: u64,
    pub kind: u32,
    pub pid: u32,
    pub bytes: u64,
    pub reserved: [u64; 3],
}

impl Section {
    pub const ONCE: u32 = 0;
    pub const REPEATING: u32 = 1;
    pub const BATCH: u32 = 2;
    pub const ATOMIC: u32 = 3;
    pub const ENCLOSING: u32 = 4;
}

/// `struct amfs_sections`.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default)]
pub struct Sections {
    pub flags: u64,
    pub entries: u64,
    pub capacity: u64,
    pub count: u64,
    pub total: u64,
    pub reserved: [u64; 3],
}

/// At most `capacity` open sections of the volume that holds a file or directory, and how many
/// there are in all.
pub fn sections(file: impl AsFd, capacity: usize) -> io::Result<(Vec<Section>, u64)> {
    let mut found = vec![Section::default(); capacity];
    let mut request = Sections {
        entries: found.as_mut_ptr().expose_provenance() as u64,
        capacity: capacity as u64,
        ..Sections::default()
    };
    // SAFETY: The request fills one `Sections` and at most `capacity` entries, all of integers.
    unsafe { ioctl(file, request::GET_SECTIONS, &mut request)? };
    found.truncate(request.count as usize);
    Ok((found, request.total))
}
