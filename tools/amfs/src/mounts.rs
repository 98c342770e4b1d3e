// SPDX-License-Identifier: GPL-2.0

//! Finds the mounted volumes. The tables are parsed as bytes, since a path need not be UTF-8.

use rustix::fs::{major, minor};
use std::collections::HashSet;
use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::{fs, io};

/// Lists one mount point of each mounted volume.
pub fn of_amfs() -> io::Result<Vec<PathBuf>> {
    let mut points = listed_in(&fs::read("/proc/self/mounts")?);
    // A mount point may be hidden by a later mount on top of it.
    points.retain(|point| amfs_files::require_amfs(point).is_ok());
    Ok(points)
}

/// A directory on which the volume on the block device `device` is mounted.
pub fn point_of(device: &Path) -> Option<PathBuf> {
    let number = number_of(device)?;
    let is_on_it = |point: &PathBuf| fs::metadata(point).is_ok_and(|it| it.dev() == number);
    of_amfs().ok()?.into_iter().find(is_on_it)
}

fn number_of(device: &Path) -> Option<u64> {
    let found = fs::metadata(device).ok()?;
    found.file_type().is_block_device().then(|| found.rdev())
}

/// Whether `device` holds a mounted volume that is read-only as a whole, and so does not change.
pub fn is_read_only(device: &Path) -> bool {
    let found = number_of(device).zip(fs::read("/proc/self/mountinfo").ok());
    found.is_some_and(|(number, table)| {
        is_read_only_in(&table, &format!("{}:{}", major(number), minor(number)))
    })
}

/// A line has the device's number in its third field, and ends with the options of the volume. Those
/// of one mount, such as a read-only bind mount, come earlier.
fn is_read_only_in(table: &[u8], number: &str) -> bool {
    table.split(|&byte| byte == b'\n').any(|line| {
        match Vec::from_iter(line.split(|&byte| byte == b' '))[..] {
            [_, _, device, .., b"amfs", _, options] => {
                device == number.as_bytes() && options.starts_with(b"ro,")
            }
            _ => false,
        }
    })
}

fn listed_in(table: &[u8]) -> Vec<PathBuf> {
    let mut seen = HashSet::new();
    let point = |line| match Vec::from_iter(<[u8]>::split(line, |&byte| byte == b' '))[..] {
        [device, point, b"amfs", ..] if seen.insert(device) => Some(unescape(point)),
        _ => None,
    };
    table
        .split(|&byte| byte == b'\n')
        .filter_map(point)
        .collect()
}

/// The kernel writes a space, a tab, a newline and a backslash in octal.
pub fn unescape(mut field: &[u8]) -> PathBuf {
    let mut bytes = Vec::new();
    loop {
        let (byte, rest) = match field {
            [b'\\', a @ b'0'..=b'3', b @ b'0'..=b'7', c @ b'0'..=b'7', rest @ ..] => {
                ((a & 7) << 6 | (b & 7) << 3 | c & 7, rest)
            }
            [byte, rest @ ..] => (*byte, rest),
            [] => return OsString::from_vec(bytes).into(),
        };
        bytes.push(byte);
        field = rest;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_read_only_mount_of_a_writable_volume_does_not_count() {
        let table = b"30 1 259:0 / / ro,relatime shared:1 - amfs /dev/root ro,prealloc=none\n\
            31 30 259:1 / /bound ro - amfs /dev/pmem1 rw,prealloc=none\n\
            32 30 259:2 / /other ro - ext4 /dev/pmem2 ro,dax\n";
        let found =
            ["259:0", "259:1", "259:2", "259:3"].map(|number| is_read_only_in(table, number));
        assert_eq!(found, [true, false, false, false]);
    }

    #[test]
    fn each_volume_is_listed_once_under_its_true_name() {
        let table = b"/dev/vda /amfs ext4 rw 0 0\n\
            /dev/pmem0 /a\\040b\\012\\134040 amfs rw 0 0\n\
            /dev/pmem0 /bound amfs rw 0 0\n\
            /dev/pmem1 /other amfs ro 0 0\n";
        assert_eq!(
            listed_in(table),
            ["/a b\n\\040", "/other"].map(PathBuf::from)
        );
    }
}
