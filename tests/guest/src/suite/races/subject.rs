//! A file that the workers share.
//!
//! It only ever gets bytes with the value of its tag. So a byte that is neither that nor zero came
//! from another file, from a private mapping or from a freed block.

use std::io;
use std::ops::Range;

use crate::support::prelude::*;
use crate::support::volume::SPARE_DEVICE;

pub const FILES: u8 = 4;
/// The index of the one that has the `atomic` attribute.
pub const ATOMIC: u8 = 0;
/// How much of a file is used. Its size comes and goes.
pub const SIZE: usize = 96 * PAGE;
/// The most that one operation transfers.
pub const STRIDE: usize = 8 * PAGE;

/// Each name has several tags, so that a file seldom has that of the one it replaces.
const TAGS_PER_NAME: u8 = 8;
const TAGS: Range<u8> = 1..1 + FILES * TAGS_PER_NAME;

#[derive(Clone, Copy)]
pub struct Tag(pub u8);

impl Tag {
    #[track_caller]
    pub fn check(self, bytes: &[u8]) {
        if let Some(at) = bytes.iter().position(|&byte| byte != 0 && byte != self.0) {
            let found = &bytes[at..bytes.len().min(at + 16)];
            panic!("the file with tag {:02x} shows {found:02x?}", self.0);
        }
    }

    /// Where the spare device has a [`STRIDE`] of it.
    pub fn on_device(self) -> usize {
        usize::from(self.0) * STRIDE
    }
}

/// Where the spare device has a [`STRIDE`] for a worker to write to.
pub fn scratch_on_device(worker: usize) -> usize {
    Tag(TAGS.end).on_device() + worker * STRIDE
}

pub fn prepare_device() -> io::Result<()> {
    let device = open(SPARE_DEVICE)?;
    for tag in TAGS {
        put(&device, Tag(tag).on_device(), &[tag; STRIDE])?;
    }
    device.sync_all()
}

/// One file, as one process has it open.
pub struct Subject {
    pub index: u8,
    pub tag: Tag,
    pub file: File,
    pub map: Mapping,
}

impl Subject {
    pub fn name(index: u8) -> String {
        format!("shared{index}")
    }

    /// Creates the file if it has been removed.
    pub fn open(index: u8) -> io::Result<Self> {
        let file = open_with(Self::name(index), OFlags::RDWR | OFlags::CREATE)?;
        if index == ATOMIC {
            amfs_abi::set_atomic(&file, true)?;
        }
        let variant = file.metadata()?.ino() % u64::from(TAGS_PER_NAME);
        Ok(Self {
            index,
            tag: Tag(TAGS.start + index * TAGS_PER_NAME + variant as u8),
            map: Mapping::shared(&file, SIZE)?,
            file,
        })
    }

    /// Nobody else may be using the file.
    pub fn check_all(&self) -> io::Result<()> {
        self.tag.check(&get(&self.file, 0, size(&self.file)?)?);
        Ok(())
    }
}
