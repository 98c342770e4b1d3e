// SPDX-License-Identifier: GPL-2.0

//! Directories: extendible hash tables, stored as sparse files.
//!
//! A bucket is one block. The bucket for the names whose hashes start with the `depth` bits of
//! `prefix` is page `2^depth + prefix - 1`, so the radix tree is the table's index. A full bucket
//! is replaced by its two children. Exactly one bucket lies on the way to any hash, unless the
//! directory has none at all.
//!
//! Entries are listed in the order of their hashes, which no split changes. So a cookie is just a
//! hash, and stays valid for ever.

pub(crate) mod bucket;
mod grow;
mod list;
mod modify;

pub(crate) use bucket::{Bucket, Found};
pub use list::FIRST_COOKIE;
pub(crate) use modify::{DirectoryUpdate, FreeSlot};

use crate::error::{Error, Result};
use crate::format::{Pointer, INLINE_POINTERS, MAX_DEPTH, NAME_MAX};
use crate::inode::Inode;
use crate::kind::Kind;
use crate::platform::{MediaExt, Platform};
use crate::tree::Roots;
use crate::units::{Ino, Page, BLOCK_BYTES};
use crate::volume::Volume;
use core::hash::Hasher;
use zerocopy::little_endian::U64;

/// What a name refers to.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub struct Entry {
    /// The inode.
    pub ino: Ino,
    /// Its type.
    pub kind: Kind,
}

/// All that is needed to read a directory. It is valid until the directory's entries change.
#[derive(Clone, Copy, Debug)]
pub struct Directory {
    pub(crate) ino: Ino,
    /// As in its inode.
    root: Pointer,
    inline: [U64; INLINE_POINTERS - 1],
    /// Of its deepest bucket.
    depth: u32,
}

/// The size of a directory whose deepest bucket has `depth`: the end of that depth's last page.
#[inline]
fn size_at(depth: u32) -> u64 {
    ((2 << depth) - 1) * BLOCK_BYTES
}

/// The inverse of [`size_at`]. A directory without buckets has size 0.
#[inline]
pub(crate) fn depth_of(size: u64) -> Option<u32> {
    let depth = (size / BLOCK_BYTES).checked_ilog2().unwrap_or(0);
    (size == 0 || (depth <= MAX_DEPTH && size == size_at(depth))).then_some(depth)
}

/// The keyed hash of a name.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(crate) struct Hash(pub(crate) u64);

/// The names whose hashes start with the `depth` bits of `prefix`.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(crate) struct Region {
    depth: u32,
    prefix: u64,
}

impl Region {
    pub(crate) const ALL: Self = Self {
        depth: 0,
        prefix: 0,
    };

    #[inline]
    fn of(hash: Hash, depth: u32) -> Self {
        Self {
            depth,
            prefix: hash.0.checked_shr(u64::BITS - depth).unwrap_or(0),
        }
    }

    #[inline]
    pub(crate) fn page(self) -> Page {
        Page((1 << self.depth) + self.prefix - 1)
    }

    #[inline]
    pub(crate) fn contains(self, hash: Hash) -> bool {
        Self::of(hash, self.depth) == self
    }

    /// Which of `count` equal parts of the region holds `hash`, which is in it.
    #[inline]
    fn bin(self, hash: Hash, count: usize) -> usize {
        (((hash.0 << self.depth) >> 32) as usize * count) >> 32
    }

    pub(crate) fn halves(self) -> Result<[Self; 2]> {
        if self.depth >= MAX_DEPTH {
            return Err(Error::NoSpace);
        }
        Ok([0, 1].map(|bit| Self {
            depth: self.depth + 1,
            prefix: self.prefix * 2 + bit,
        }))
    }

    /// The lowest hash above the region.
    pub(crate) fn next(self) -> Option<Hash> {
        let prefix = self.prefix + 1;
        (prefix < 1 << self.depth).then(|| Hash(prefix << (u64::BITS - self.depth)))
    }
}

impl Inode {
    /// A view of its entries, if it is a directory.
    #[inline]
    pub fn directory(&self) -> Result<Directory> {
        self.require(Kind::Directory)?;
        let depth = depth_of(self.size).ok_or(Error::Corrupt)?;
        Ok(Directory {
            ino: self.ino,
            root: Pointer(self.record.data.get()),
            inline: self.record.inline,
            depth,
        })
    }

    #[inline]
    pub(crate) fn entry(&self) -> Entry {
        Entry {
            ino: self.ino,
            kind: self.kind,
        }
    }
}

impl<P: Platform> Volume<P> {
    pub(crate) fn hash(&self, name: &[u8]) -> Hash {
        // The suggested replacement may change its algorithm. This one is fixed as SipHash-2-4.
        #[allow(deprecated)]
        let mut hasher = core::hash::SipHasher::new_with_keys(self.hash_key[0], self.hash_key[1]);
        hasher.write(name);
        Hash(hasher.finish())
    }

    /// Loads the bucket for `hash`. Returns false if the directory has none at all.
    pub(crate) fn load_bucket(
        &self,
        dir: &Directory,
        hash: Hash,
        bucket: &mut Bucket,
    ) -> Result<bool> {
        if dir.root.is_null() && dir.depth == 0 {
            return Ok(false);
        }
        let tree = self.tree(Roots {
            first: dir.root,
            rest: &dir.inline,
        });
        for depth in (0..dir.depth + 1).rev() {
            let region = Region::of(hash, depth);
            let pointer = tree.run(region.page(), 1)?.first;
            if !pointer.is_null() {
                return bucket.load(self, region, pointer.block()).map(|()| true);
            }
        }
        Err(self
            .media()
            .corrupt("directory with a missing bucket", dir.ino.addr()))
    }

    /// Finds a name, and leaves its `bucket` loaded.
    pub(crate) fn find_entry(
        &self,
        dir: &Directory,
        name: &[u8],
        bucket: &mut Bucket,
    ) -> Result<Found> {
        if name.len() > NAME_MAX {
            return Err(Error::NameTooLong);
        }
        let hash = self.hash(name);
        if !self.load_bucket(dir, hash, bucket)? {
            return Err(Error::NotFound);
        }
        bucket.find(self, hash, name)?.ok_or(Error::NotFound)
    }

    /// Looks up a name other than `.` and `..`.
    #[inline]
    pub fn lookup(&self, dir: &Directory, name: &[u8]) -> Result<Entry> {
        let found = self.find_entry(dir, name, &mut Bucket::empty(dir.ino));
        found.map(|found| found.entry)
    }
}
