//! How much space a file system has reserved for growing files, and not used.

use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use amfs_abi::{PAGE, SUPER_MAGIC};
use anyhow::{Context, Result};
use rustix::fs::{fstatfs, major, minor};

/// AMFS keeps the peak itself. For the others, this is a sample.
pub fn bytes(files: &[File]) -> Result<u64> {
    let first = files.first().context("no file")?;
    let volume = fstatfs(first)?;
    if volume.f_type == i64::from(SUPER_MAGIC) {
        return Ok(amfs_abi::free_space(first)?.peak_window_blocks * PAGE as u64);
    }
    let mut total = 0;
    for file in files {
        let status = file.metadata()?;
        total += (status.blocks() * 512).saturating_sub(status.len());
    }
    if volume.f_type == libc::EXT4_SUPER_MAGIC {
        total += volume.f_bfree.saturating_sub(ext4_unreserved(first)?) * volume.f_bsize as u64;
    }
    Ok(total)
}

/// The blocks that ext4's allocator calls free. Unlike `statfs`, it leaves out its preallocations.
fn ext4_unreserved(file: &File) -> Result<u64> {
    let device = file.metadata()?.dev();
    let link = fs::read_link(format!(
        "/sys/dev/block/{}:{}",
        major(device),
        minor(device)
    ))?;
    let name = link.file_name().context("the device has no name")?;
    let groups = fs::read_to_string(Path::new("/proc/fs/ext4").join(name).join("mb_groups"))?;
    let free = |line: &str| -> Option<u64> {
        let (_, columns) = line.split_once(':')?;
        columns.split_whitespace().next()?.parse().ok()
    };
    let total = groups.lines().skip(1).map(free).sum::<Option<u64>>();
    total.context("cannot understand mb_groups")
}
