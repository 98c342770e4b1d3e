// SPDX-License-Identifier: GPL-2.0

//! Finds the blocks of a device that cannot be read.

use amfs_core::{Block, BLOCK_BYTES, BLOCK_SIZE};
use anyhow::{Context, Result};
use rustix::fs::{major, minor};
use rustix::io::Errno;
use std::fs::{self, File};
use std::io::{ErrorKind, Seek, SeekFrom};
use std::ops::Range;
use std::os::unix::fs::{FileExt, FileTypeExt, MetadataExt};
use std::path::Path;

const SECTORS_PER_BLOCK: u64 = BLOCK_BYTES / 512;
/// How many blocks a scan reads at a time.
const BATCH: u64 = 256;

/// The bad blocks that the device's driver lists in sysfs. The list is cut off after one page.
pub fn listed(file: &File) -> Result<Vec<Block>> {
    let metadata = file.metadata()?;
    if !metadata.file_type().is_block_device() {
        return Ok(Vec::new());
    }
    let (major, minor) = (major(metadata.rdev()), minor(metadata.rdev()));
    listed_in(Path::new(&format!("/sys/dev/block/{major}:{minor}")))
}

/// Reads the list of the disk or partition whose sysfs directory is `dir`. Only the whole disk has
/// a list, which counts sectors from the start of the disk.
fn listed_in(dir: &Path) -> Result<Vec<Block>> {
    let read = |name| match fs::read_to_string(dir.join(name)) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        text => text.map(Some),
    };
    let (list, start) = match read("start")? {
        Some(start) => (read("../badblocks")?, start.trim().parse()?),
        None => (read("badblocks")?, 0),
    };
    let size = read("size")?.map_or(Ok(0), |size| size.trim().parse::<u64>())?;

    let mut blocks = Vec::new();
    // A disk that keeps no list shows an empty line, and a long list is cut off in mid-line.
    let lines = list.iter().flat_map(|list| list.split_inclusive('\n'));
    for line in lines.filter_map(|line| line.strip_suffix('\n').filter(|line| !line.is_empty())) {
        let sectors = parse_range(line).with_context(|| format!("it has the line {line:?}"))?;
        let [first, end] =
            [sectors.start, sectors.end].map(|at| at.saturating_sub(start).min(size));
        if first < end {
            blocks.extend((first / SECTORS_PER_BLOCK..end.div_ceil(SECTORS_PER_BLOCK)).map(Block));
        }
    }
    Ok(blocks)
}

fn parse_range(line: &str) -> Option<Range<u64>> {
    let (first, count) = line.split_once(' ')?;
    let first: u64 = first.parse().ok()?;
    Some(first..first.checked_add(count.parse().ok()?)?)
}

/// Reads every block.
pub fn scan(mut file: &File, progress: impl Fn(&'static str, usize, usize)) -> Result<Vec<Block>> {
    let total = file.seek(SeekFrom::End(0))? / BLOCK_BYTES;
    let mut buffer = vec![0; BATCH as usize * BLOCK_SIZE];
    let mut is_bad = |first: u64, count: u64| match file.read_exact_at(
        &mut buffer[..count as usize * BLOCK_SIZE],
        first * BLOCK_BYTES,
    ) {
        Err(error) if Errno::from_io_error(&error) == Some(Errno::IO) => Ok(true),
        read => read
            .map(|()| false)
            .with_context(|| format!("cannot read block {first}")),
    };
    let mut blocks = Vec::new();
    for first in (0..total).step_by(BATCH as usize) {
        progress("reading blocks", first as usize, total as usize);
        let end = total.min(first + BATCH);
        if is_bad(first, end - first)? {
            for block in first..end {
                blocks.extend(is_bad(block, 1)?.then_some(Block(block)));
            }
        }
    }
    Ok(blocks)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_partition_has_its_own_part_of_the_disks_list() {
        let disk = tempfile::tempdir().unwrap();
        let partition = disk.path().join("partition");
        fs::create_dir(&partition).unwrap();
        fs::write(disk.path().join("badblocks"), "\n").unwrap();
        assert_eq!(listed_in(disk.path()).unwrap(), []);
        for (name, text) in [
            ("badblocks", "9 1\n79 2\n100 8\n900 1\n95"),
            ("size", "1000\n"),
            ("partition/start", "80\n"),
            ("partition/size", "80\n"),
        ] {
            fs::write(disk.path().join(name), text).unwrap();
        }
        assert_eq!(
            listed_in(disk.path()).unwrap(),
            [1, 9, 10, 12, 13, 112].map(Block)
        );
        assert_eq!(listed_in(&partition).unwrap(), [0, 2, 3].map(Block));
    }
}
