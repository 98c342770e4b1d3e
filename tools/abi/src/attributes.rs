//! The attributes that AMFS adds to the inode flags.

use std::io;
use std::os::fd::AsFd;

use crate::{ioctl, request};

/// `struct amfs_attributes`.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Attributes {
    pub flags: u64,
    pub mask: u64,
    pub values: u64,
    pub reserved: [u64; 5],
}

impl Attributes {
    pub const ATOMIC: u64 = 0x1;
}

/// Whether a file or directory has the `atomic` attribute.
pub fn is_atomic(file: impl AsFd) -> io::Result<bool> {
    let mut attributes = Attributes::default();
    // SAFETY: The request fills one `Attributes`, whose fields are all integers.
    unsafe { ioctl(file, request::GET_ATTRIBUTES, &mut attributes)? };
    Ok(attributes.values & Attributes::ATOMIC != 0)
}

/// Turns the `atomic` attribute of a file or directory on or off.
pub fn set_atomic(file: impl AsFd, is_on: bool) -> io::Result<()> {
    let mut attributes = Attributes {
        mask: Attributes::ATOMIC,
        values: if is_on { Attributes::ATOMIC } else { 0 },
        ..Attributes::default()
    };
    // SAFETY: The request reads one `Attributes`.
    unsafe { ioctl(file, request::SET_ATTRIBUTES, &mut attributes) }
}
