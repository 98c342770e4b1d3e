//! A record of everything that can be seen of a tree of files.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::hash::Hasher;
use std::io;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use amfs_abi::PAGE;
use rustc_hash::FxHasher;
use rustix::fs::{ioctl_getflags, IFlags};

use super::files::{data_ranges, xattr, xattr_names, Times};
use super::outcome::{Failure, Outcome};

pub struct Snapshot(BTreeMap<PathBuf, Record>);

#[derive(Debug, PartialEq)]
struct Record {
    inode: u64,
    mode: u32,
    links: u64,
    owner: (u32, u32),
    device: u64,
    size: u64,
    blocks: u64,
    times: Times,
    born: SystemTime,
    xattrs: BTreeMap<String, u64>,
    content: Content,
}

#[derive(Debug, PartialEq)]
enum Content {
    Data { digest: u64, flags: IFlags },
    Directory { flags: IFlags },
    Target(PathBuf),
    Special,
}

impl Snapshot {
    pub fn take(root: impl Into<PathBuf>) -> Outcome<Self> {
        let mut records = BTreeMap::new();
        let mut pending = vec![root.into()];
        while let Some(path) = pending.pop() {
            let record = Record::read(&path).map_err(|e| Failure::new(format!("{path:?}: {e}")))?;
            if matches!(record.content, Content::Directory { .. }) {
                for entry in fs::read_dir(&path)? {
                    pending.push(entry?.path());
                }
            }
            let twice = records.insert(path.clone(), record).is_some();
            assert!(!twice, "{path:?} is listed twice");
        }
        Ok(Self(records))
    }

    #[track_caller]
    pub fn assert_same(&self, later: &Self) {
        for path in self.0.keys().chain(later.0.keys()) {
            let (before, after) = (self.0.get(path), later.0.get(path));
            assert_eq!(before, after, "{path:?} before (left) and after (right)");
        }
    }
}

impl Record {
    fn read(path: &Path) -> io::Result<Self> {
        let status = fs::symlink_metadata(path)?;
        let mut xattrs = BTreeMap::new();
        for name in xattr_names(path)? {
            let mut digest = FxHasher::default();
            digest.write(&xattr(path, &name)?);
            xattrs.insert(name, digest.finish());
        }
        let content = if status.is_file() {
            let file = File::open(path)?;
            let (digest, flags) = (digest(&file)?, ioctl_getflags(&file)?);
            Content::Data { digest, flags }
        } else if status.is_dir() {
            let flags = ioctl_getflags(File::open(path)?)?;
            Content::Directory { flags }
        } else if status.is_symlink() {
            Content::Target(fs::read_link(path)?)
        } else {
            Content::Special
        };
        Ok(Self {
            inode: status.ino(),
            mode: status.mode(),
            links: status.nlink(),
            owner: (status.uid(), status.gid()),
            device: status.rdev(),
            size: status.size(),
            blocks: status.blocks(),
            times: Times::from(&status),
            born: status.created()?,
            xattrs,
            content,
        })
    }
}

/// Hashes the pages that are not all zeros, so that a huge sparse file costs little and a cached
/// page over a hole changes nothing.
fn digest(file: &File) -> io::Result<u64> {
    const CHUNK: usize = 64 * PAGE;
    let mut digest = FxHasher::default();
    for range in data_ranges(file)? {
        let mut buffer = vec![0; CHUNK.min(range.len())];
        for start in range.clone().step_by(CHUNK) {
            let chunk = &mut buffer[..CHUNK.min(range.end - start)];
            file.read_exact_at(chunk, start as u64)?;
            for (index, page) in chunk.chunks(PAGE).enumerate() {
                if page.iter().any(|&byte| byte != 0) {
                    digest.write_usize(start + index * PAGE);
                    digest.write(page);
                }
            }
        }
    }
    Ok(digest.finish())
}

#[cfg(test)]
mod tests {
    use rustix::fs::{memfd_create, MemfdFlags};

    use super::*;

    fn digest_of(offset: usize, bytes: &[u8]) -> u64 {
        let file = File::from(memfd_create("file", MemfdFlags::CLOEXEC).unwrap());
        file.set_len(1 << 40).unwrap();
        file.write_all_at(bytes, offset as u64).unwrap();
        digest(&file).unwrap()
    }

    #[test]
    fn digest_follows_bytes_and_their_place_but_not_allocation() {
        assert_ne!(digest_of(0, b"a"), digest_of(0, b"b"));
        assert_ne!(digest_of(0, b"a"), digest_of(1 << 30, b"a"));
        assert_eq!(digest_of(0, b""), digest_of(PAGE, &[0; PAGE]));
    }
}
