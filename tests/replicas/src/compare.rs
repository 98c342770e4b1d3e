//! Compares two trees by reading them, without rsync.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::fs;
use std::hash::{DefaultHasher, Hasher};
use std::io::Read;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::{bail, Result};
use rustix::fs::{lgetxattr, llistxattr};
use walkdir::WalkDir;

/// What a copy may take beyond its original, for blocks of another size.
const SLACK_BYTES: u64 = 256 << 10;

#[derive(Debug, PartialEq)]
struct Facts {
    content: u64,
    size: u64,
    mode: u32,
    owners: (u32, u32),
    modified: (i64, i64),
    device: u64,
    target: Option<PathBuf>,
    /// POSIX and rich ACLs are among them.
    xattrs: BTreeMap<String, Vec<u8>>,
    first_name: PathBuf,
}

/// With the bytes that each regular file occupies.
fn survey(top: &Path) -> Result<BTreeMap<PathBuf, (Facts, u64)>> {
    let (mut all, mut first_names) = (BTreeMap::new(), HashMap::new());
    let mut buffer = vec![0; 1 << 16];
    for entry in WalkDir::new(top).sort_by_file_name() {
        let entry = entry?;
        let (path, status) = (entry.path(), entry.metadata()?);
        let name = path.strip_prefix(top)?.to_owned();
        let mut hasher = DefaultHasher::new();
        if status.is_file() {
            let mut file = fs::File::open(path)?;
            while let count @ 1.. = file.read(&mut buffer)? {
                hasher.write(&buffer[..count]);
            }
        }
        let facts = Facts {
            content: hasher.finish(),
            size: if status.is_dir() { 0 } else { status.len() },
            mode: status.mode(),
            owners: (status.uid(), status.gid()),
            modified: (status.mtime(), status.mtime_nsec()),
            device: status.rdev(),
            target: fs::read_link(path).ok(),
            xattrs: xattrs(path, &mut buffer)?,
            first_name: first_names
                .entry(status.ino())
                .or_insert(name.clone())
                .clone(),
        };
        all.insert(
            name,
            (facts, u64::from(status.is_file()) * status.blocks() * 512),
        );
    }
    Ok(all)
}

fn xattrs(path: &Path, buffer: &mut [u8]) -> Result<BTreeMap<String, Vec<u8>>> {
    let length = llistxattr(path, &mut *buffer)?;
    let names = buffer[..length].to_vec();
    let mut all = BTreeMap::new();
    for name in names.split(|&byte| byte == 0) {
        // Only AMFS has this view of `trusted.amfs.acl`.
        if !name.is_empty() && name != b"system.nfs4_acl" {
            let length = lgetxattr(path, name, &mut *buffer)?;
            all.insert(name.escape_ascii().to_string(), buffer[..length].to_vec());
        }
    }
    Ok(all)
}

pub fn equal(source: &Path, copy: &Path) -> Result<()> {
    agree(source, copy, |(one, one_takes), (other, other_takes)| {
        one == other && *other_takes <= one_takes + SLACK_BYTES
    })
}

/// Heeds only names and what files hold.
pub fn same_content(source: &Path, copy: &Path) -> Result<()> {
    agree(source, copy, |(one, _), (other, _)| {
        (one.content, one.size) == (other.content, other.size)
    })
}

fn agree(
    source: &Path,
    copy: &Path,
    is_same: impl Fn(&(Facts, u64), &(Facts, u64)) -> bool,
) -> Result<()> {
    let (source, copy) = (survey(source)?, survey(copy)?);
    let names: BTreeSet<_> = source.keys().chain(copy.keys()).collect();
    let differences =
        names
            .into_iter()
            .filter_map(|name| match (source.get(name), copy.get(name)) {
                (Some(one), Some(other)) if is_same(one, other) => None,
                (one, other) => Some(format!("{name:?}\n  source: {one:?}\n  copy:   {other:?}")),
            });
    match differences.take(5).collect::<Vec<_>>().join("\n") {
        text if text.is_empty() => Ok(()),
        text => bail!("the trees differ:\n{text}"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::trees::{posix_acl, set_xattr};
    use std::fs::{File, Permissions};
    use std::os::unix::fs::PermissionsExt;
    use std::time::{Duration, UNIX_EPOCH};

    /// Two files of zeros, changed by `change`, with all times then put back.
    fn tree(change: fn(&Path) -> Result<()>) -> tempfile::TempDir {
        let top = tempfile::tempdir().unwrap();
        for name in ["a", "b"] {
            File::create(top.path().join(name))
                .unwrap()
                .set_len(1 << 20)
                .unwrap();
        }
        change(&top.path().join("a")).unwrap();
        for entry in WalkDir::new(&top) {
            File::open(entry.unwrap().path())
                .unwrap()
                .set_modified(UNIX_EPOCH)
                .unwrap();
        }
        top
    }

    #[test]
    fn each_kind_of_difference_is_noticed() {
        let (plain, twin) = (tree(|_| Ok(())), tree(|_| Ok(())));
        equal(plain.path(), twin.path()).unwrap();
        let changes: [fn(&Path) -> Result<()>; 8] = [
            |a| {
                Ok(std::io::Write::write_all(
                    &mut File::options().write(true).open(a)?,
                    b"x",
                )?)
            },
            |a| Ok(fs::write(a, vec![0; 1 << 20])?),
            |a| Ok(fs::remove_file(a)?),
            |a| Ok(fs::write(a.with_file_name("c"), "")?),
            |a| Ok(fs::set_permissions(a, Permissions::from_mode(0o751))?),
            |a| Ok(fs::remove_file(a).and_then(|()| fs::hard_link(a.with_file_name("b"), a))?),
            |a| set_xattr(a, "user.colour", b"red"),
            |a| set_xattr(a, "system.posix_acl_access", &posix_acl(7)),
        ];
        for (index, change) in changes.into_iter().enumerate() {
            assert!(
                equal(plain.path(), tree(change).path()).is_err(),
                "change {index}"
            );
        }
        let later = UNIX_EPOCH + Duration::from_nanos(1);
        File::open(twin.path().join("a"))
            .unwrap()
            .set_modified(later)
            .unwrap();
        assert!(equal(plain.path(), twin.path()).is_err());
    }
}
