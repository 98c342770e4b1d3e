// SPDX-License-Identifier: GPL-2.0

//! Asks /proc who has a file open, and by which name. Processes come and go meanwhile, so whatever
//! cannot be read is left out.

use rustix::fs::OFlags;
use serde::Serialize;
use std::collections::{BTreeSet, HashMap};
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

#[derive(Serialize)]
pub struct Owner {
    pub pid: u32,
    pub uid: u32,
    pub command: String,
}

impl Owner {
    pub fn of(pid: u32) -> Option<Self> {
        let status = fs::read(format!("/proc/{pid}/status")).ok()?;
        let uid = field(&String::from_utf8_lossy(&status), "Uid:")?
            .parse()
            .ok()?;
        let name = fs::read(format!("/proc/{pid}/comm")).ok()?;
        let command = name.strip_suffix(b"\n")?.escape_ascii().to_string();
        Some(Self { pid, uid, command })
    }
}

/// The processes that have a descriptor for writing to a file.
#[derive(Default)]
pub struct Writers {
    pub path: Option<PathBuf>,
    pub pids: BTreeSet<u32>,
}

/// Finds the writers of each of `inodes` on the volume whose device number is `device`.
pub fn writers(device: u64, inodes: impl Iterator<Item = u64>) -> HashMap<u64, Writers> {
    let mut found: HashMap<_, _> = inodes.map(|inode| (inode, Writers::default())).collect();
    if found.is_empty() {
        return found;
    }
    for pid in numbers_in(Path::new("/proc")) {
        let process = PathBuf::from(format!("/proc/{pid}"));
        for fd in numbers_in(&process.join("fdinfo")) {
            // Filter by fdinfo first, because `stat` could hang on a file of another file system.
            let inode = written_inode(&process.join(format!("fdinfo/{fd}")));
            let Some(writers) = inode.and_then(|inode| found.get_mut(&inode)) else {
                continue;
            };
            let link = process.join(format!("fd/{fd}"));
            if fs::metadata(&link).is_ok_and(|file| file.dev() == device) {
                writers.path = writers.path.take().or_else(|| fs::read_link(link).ok());
                writers.pids.insert(pid);
            }
        }
    }
    found
}

fn numbers_in(dir: &Path) -> impl Iterator<Item = u32> {
    let entries = dir.read_dir().into_iter().flatten();
    entries.filter_map(|entry| entry.ok()?.file_name().to_str()?.parse().ok())
}

fn written_inode(fdinfo: &Path) -> Option<u64> {
    let text = fs::read_to_string(fdinfo).ok()?;
    let flags = OFlags::from_bits_retain(u32::from_str_radix(field(&text, "flags:")?, 8).ok()?);
    let inode = field(&text, "ino:")?.parse().ok()?;
    flags
        .intersects(OFlags::WRONLY | OFlags::RDWR)
        .then_some(inode)
}

/// The first word after `name`, at the start of a line.
fn field<'a>(text: &'a str, name: &str) -> Option<&'a str> {
    let rest = text.lines().find_map(|line| line.strip_prefix(name))?;
    rest.split_whitespace().next()
}
