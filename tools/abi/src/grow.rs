//! Extends a mounted volume over a device that has been enlarged.

use std::io;
use std::os::fd::AsFd;

use crate::{ioctl, request};

/// The new size of one device of a volume: `struct amfs_grow`.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default)]
pub struct Grow {
    pub flags: u64,
    pub bytes: u64,
    pub old_bytes: u64,
    pub needed: u64,
    pub reserved: [u64; 4],
}

impl Grow {
    pub const COLD: u64 = 1;

    /// Grows the volume that holds a file or directory.
    pub fn carry_out(&mut self, file: impl AsFd) -> io::Result<()> {
        // SAFETY: The request reads and fills one `Grow`, whose fields are all integers.
        unsafe { ioctl(file, request::GROW, self) }
    }
}
