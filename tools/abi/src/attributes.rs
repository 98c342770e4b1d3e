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
    pub const PINNED: u64 = 0x2;
}

fn has(file: impl AsFd, attribute: u64) -> io::Result<bool> {
    let mut attributes = Attributes::default();
    // SAFETY: The request fills one `Attributes`, whose fields are all integers.
    unsafe { ioctl(file, request::GET_ATTRIBUTES, &mut attributes)? };
    Ok(attributes.values & attribute != 0)
}

fn set(file: impl AsFd, attribute: u64, is_on: bool) -> io::Result<()> {
    let mut attributes = Attributes {
        mask: attribute,
        values: if is_on { attribute } else { 0 },
        ..Attributes::default()
    };
    // SAFETY: The request reads one `Attributes`.
    unsafe { ioctl(file, request::SET_ATTRIBUTES, &mut attributes) }
}

/// Whether a file or directory has the `atomic` attribute.
pub fn is_atomic(file: impl AsFd) -> io::Result<bool> {
    has(file, Attributes::ATOMIC)
}

/// Turns the `atomic` attribute of a file or directory on or off.
pub fn set_atomic(file: impl AsFd, is_on: bool) -> io::Result<()> {
    set(file, Attributes::ATOMIC, is_on)
}

/// Whether a file or directory has the `pinned` attribute.
pub fn is_pinned(file: impl AsFd) -> io::Result<bool> {
    has(file, Attributes::PINNED)
}

/// Turns the `pinned` attribute of a file or directory on or off. That moves no data.
pub fn set_pinned(file: impl AsFd, is_on: bool) -> io::Result<()> {
    set(file, Attributes::PINNED, is_on)
}
