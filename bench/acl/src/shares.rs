//! Four kinds of file share, with lists of three distributions of size.

use std::fs::{self, File, Permissions};
use std::os::unix::fs::{chown, symlink, PermissionsExt};
use std::path::Path;

use anyhow::{Context, Result};
use fastrand::Rng;
use rustix::fs::{setxattr, XattrFlags};

pub const FILES: usize = 200;
/// The most entries that ext4 can store in an ACL.
const MOST_ENTRIES: usize = 400;

/// A user's number and that of their group.
pub type Ids = (u32, u32);

const OWNER: Ids = (1000, 1000);
const MEMBER: Ids = (1001, 1000);
/// A user who has access only through an ACL entry that names them.
pub const NAMED: Ids = (2000, 2000);
const STRANGER: Ids = (3000, 3000);

pub struct Share {
    pub name: &'static str,
    /// The users who make requests, each with their share in fiftieths.
    pub callers: &'static [(Ids, usize)],
    /// Whether the group, and everybody, may read and write.
    open_to: [bool; 2],
}

pub const SHARES: [Share; 4] = [
    Share {
        name: "personal",
        callers: &[(OWNER, 50)],
        open_to: [false, false],
    },
    Share {
        name: "public",
        callers: &[(STRANGER, 50)],
        open_to: [true, true],
    },
    Share {
        name: "team",
        callers: &[(OWNER, 2), (MEMBER, 39), (NAMED, 9)],
        open_to: [true, false],
    },
    Share {
        name: "cross-team",
        callers: &[(OWNER, 4), (MEMBER, 8), (NAMED, 38)],
        open_to: [true, false],
    },
];

/// Draws how many entries a list has beyond the three of a mode.
pub type Sizes = fn(&mut Rng) -> f64;

/// Exponential with means of 4 and 9 entries in all, and a power law with a mean of 42.
pub const DISTRIBUTIONS: [(&str, Sizes); 3] = [
    ("4", |rng| -(1.0 - rng.f64()).ln()),
    ("9", |rng| -6.0 * (1.0 - rng.f64()).ln()),
    ("42", |rng| 7.6 / (1.0 - rng.f64())),
];

#[derive(Clone, Copy, PartialEq)]
pub enum Protection {
    Mode,
    Rich,
    Posix,
}

impl Share {
    /// Fills a new directory with [`FILES`] files named by number, and a symbolic link.
    pub fn create(&self, dir: &Path, protection: Protection, sizes: Sizes) -> Result<()> {
        let mut rng = Rng::with_seed(0);
        let needs_name = self.callers.iter().any(|&(ids, _)| ids == NAMED);
        let mut protect = |path: &Path, is_dir| {
            let count = (sizes(&mut rng).round() as usize).clamp(needs_name.into(), MOST_ENTRIES);
            let first = NAMED.0 - rng.u32(..count.max(1) as u32);
            let users: Vec<u32> = (first..).take(count).collect();
            let done = self.protect(path, protection, &users, is_dir);
            done.with_context(|| format!("cannot protect {}", path.display()))
        };
        fs::create_dir(dir)?;
        symlink("0", dir.join("link"))?;
        for index in 0..FILES {
            let path = dir.join(index.to_string());
            fs::write(&path, [1; 4096])?;
            protect(&path, false)?;
        }
        protect(dir, true)?;
        Ok(File::open(dir)?.sync_all()?)
    }

    fn protect(&self, path: &Path, how: Protection, users: &[u32], is_dir: bool) -> Result<()> {
        chown(path, Some(OWNER.0), Some(OWNER.1))?;
        let bits = if is_dir { 7 } else { 6 };
        let (name, value) = match how {
            Protection::Mode => {
                return Ok(fs::set_permissions(
                    path,
                    Permissions::from_mode(bits * 0o111),
                )?)
            }
            Protection::Rich => ("system.nfs4_acl", self.rich(users, is_dir)),
            Protection::Posix => ("system.posix_acl_access", self.posix(users, bits)),
        };
        Ok(setxattr(path, name, &value, XattrFlags::empty())?)
    }

    fn rich(&self, users: &[u32], is_dir: bool) -> Vec<u8> {
        // What Windows calls "modify" and "full control", and the right to read the list.
        let (modify, control, inspect) =
            (0x13_019f | (u32::from(is_dir) * 0x60), 0xc_0000, 0x2_0000);
        let class = |is_open| if is_open { modify } else { inspect };
        let mut entries = vec![("OWNER@".to_owned(), modify | control)];
        entries.extend(users.iter().map(|id| (id.to_string(), modify)));
        entries.push(("GROUP@".into(), class(self.open_to[0])));
        entries.push(("EVERYONE@".into(), class(self.open_to[1])));
        let mut value = (entries.len() as u32).to_be_bytes().to_vec();
        for (who, mask) in entries {
            value.extend(
                [0, 0, mask, who.len() as u32]
                    .map(u32::to_be_bytes)
                    .concat(),
            );
            value.extend(who.as_bytes());
            value.resize(value.len().next_multiple_of(4), 0);
        }
        value
    }

    fn posix(&self, users: &[u32], bits: u32) -> Vec<u8> {
        let [group, other] = self.open_to.map(|is_open| u32::from(is_open) * bits);
        let mut words = vec![2, 0x01 | bits << 16, u32::MAX];
        words.extend(users.iter().flat_map(|&id| [0x02 | bits << 16, id]));
        for (tag, bits) in [(0x04, group), (0x10, bits), (0x20, other)] {
            words.extend([tag | bits << 16, u32::MAX]);
        }
        words.into_iter().flat_map(u32::to_le_bytes).collect()
    }
}
