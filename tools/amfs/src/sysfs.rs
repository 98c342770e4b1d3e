// SPDX-License-Identifier: GPL-2.0

//! Reads what the kernel says of block devices and of mounted volumes.

use anyhow::{ensure, Context, Result};
use rustix::fs::{major, minor};
use std::ffi::OsString;
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

/// The kernel's name for the block device `number`, such as `pmem0`.
fn name_of(number: u64) -> Result<OsString> {
    let link = format!("/sys/dev/block/{}:{}", major(number), minor(number));
    let target = fs::read_link(&link).with_context(|| format!("cannot read {link}"))?;
    Ok(target.file_name().unwrap_or_default().into())
}

/// The node in `/dev` of the block device `number`.
pub fn node_of(number: u64) -> Result<PathBuf> {
    let path = Path::new("/dev").join(name_of(number)?);
    let is_it = fs::metadata(&path).is_ok_and(|node| node.rdev() == number);
    ensure!(is_it, "{path:?} is missing, or is another device");
    Ok(path)
}

/// The directory of a mounted volume in `/sys/fs/amfs`.
pub struct Sysfs {
    pub device: String,
}

impl Sysfs {
    /// That of the volume on the block device `number`.
    pub fn of(number: u64) -> Result<Self> {
        let device = name_of(number)?.to_string_lossy().into_owned();
        Ok(Self { device })
    }

    pub fn text(&self, name: &str) -> Result<String> {
        let path = format!("/sys/fs/amfs/{}/{name}", self.device);
        let text = fs::read_to_string(&path).with_context(|| format!("cannot read {path}"))?;
        Ok(text.trim_end().into())
    }

    pub fn number(&self, name: &str) -> Result<u64> {
        Ok(self.text(name)?.parse()?)
    }
}
