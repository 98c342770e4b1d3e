// SPDX-License-Identifier: GPL-2.0

//! Finds the mounted volumes.

use std::collections::HashSet;
use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;
use std::{fs, io};

/// One mount point of each.
pub fn of_amfs() -> io::Result<Vec<PathBuf>> {
    let mut points = listed_in(&fs::read("/proc/self/mounts")?);
    // A later mount may hide one.
    points.retain(|point| amfs_files::require_amfs(point).is_ok());
    Ok(points)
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
fn unescape(mut field: &[u8]) -> PathBuf {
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
