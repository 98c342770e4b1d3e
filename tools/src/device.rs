// SPDX-License-Identifier: GPL-2.0

//! Opens a block device or an image file for a tool that needs it to itself.

use anyhow::{bail, Result};
use rustix::fs::{fadvise, Advice, OFlags};
use std::fs::{self, File, OpenOptions};
use std::io::ErrorKind;
use std::os::unix::fs::{FileTypeExt, OpenOptionsExt};
use std::path::Path;

/// Opens `path`, and keeps a block device from being mounted while it is open.
pub fn open(path: &Path, write: bool) -> Result<File> {
    let kind = fs::metadata(path)?.file_type();
    let mut options = OpenOptions::new();
    options.read(true).write(write);
    if kind.is_file() {
        return Ok(options.open(path)?);
    }
    if !kind.is_block_device() {
        bail!("it is neither a block device nor a regular file");
    }
    let file = match options.custom_flags(OFlags::EXCL.bits() as i32).open(path) {
        Err(error) if error.kind() == ErrorKind::ResourceBusy => {
            bail!("the device is mounted, or otherwise in use")
        }
        opened => opened?,
    };
    // A mounted volume changes the memory behind the back of the device's page cache.
    fadvise(&file, 0, None, Advice::DontNeed)?;
    // Metadata lies between file data, which reading ahead would copy for nothing.
    fadvise(&file, 0, None, Advice::Random)?;
    Ok(file)
}
