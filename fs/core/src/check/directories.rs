// SPDX-License-Identifier: GPL-2.0

//! Checks the buckets of each directory, and what their entries name.

use super::{Checker, Count, Problem, Witness};
use crate::directory::bucket::{cells_for, Cells, RawEntry};
use crate::directory::{Bucket, Entry, Hash};
use crate::error::Result;
use crate::format::{CELLS, TAG_CONTINUED, TAG_FREE};
use crate::inode::Inode;
use crate::kind::Kind;
use crate::platform::Platform;
use crate::units::Ino;
use alloc::vec::Vec;
use core::iter;

impl<P: Platform<Media: Witness>> Checker<'_, P> {
    /// The directory's tree must be valid, and every inode known.
    pub(super) fn check_directory(&mut self, inode: &Inode) {
        let mut entries = Vec::new();
        let listed = self.check_buckets(inode, &mut entries);
        let is_whole = self.attempt(inode.ino, listed) == Some(true);
        if is_whole {
            let recorded = inode.record.entries.get();
            self.report
                .compare(inode.ino, Count::Entries, recorded, entries.len() as u64);
        }
        if let Some(facts) = self.inodes.get_mut(&inode.ino) {
            let directories = entries.iter().filter(|entry| entry.kind == Kind::Directory);
            facts.subdirectories = is_whole.then(|| directories.count() as u64);
            facts.children = entries.iter().map(|entry| entry.ino).collect();
        }
    }

    /// Visits the buckets as a listing does. Returns whether every entry could be read.
    fn check_buckets(&mut self, inode: &Inode, entries: &mut Vec<Entry>) -> Result<bool> {
        let directory = inode.directory()?;
        let (mut is_whole, mut buckets) = (true, 0);
        let (mut next, mut bucket) = (Some(Hash(0)), Bucket::empty(inode.ino));
        while let Some(hash) = next {
            if !self.volume.load_bucket(&directory, hash, &mut bucket)? {
                break;
            }
            if hash
                .0
                .checked_sub(1)
                .is_some_and(|before| bucket.region.contains(Hash(before)))
            {
                self.report
                    .add(inode.ino, Problem::OverlappingBucket(bucket.block));
            }
            is_whole &= self.check_bucket(inode.ino, &bucket, entries);
            buckets += 1;
            next = bucket.region.next();
        }
        self.report.compare(
            inode.ino,
            Count::Buckets,
            inode.record.blocks.get(),
            buckets,
        );
        Ok(is_whole)
    }

    /// Adds the bucket's entries to `entries`, and returns whether all could be read.
    fn check_bucket(&mut self, dir: Ino, bucket: &Bucket, entries: &mut Vec<Entry>) -> bool {
        let mut is_whole = true;
        let mut tags = Vec::new();
        let mut seen = Vec::new();
        let Some(cells) = self.attempt(dir, Cells::read(self.volume, dir, bucket.block, CELLS))
        else {
            return false;
        };
        for cell in bucket.entries_among(CELLS) {
            let Some(raw) = self.attempt(dir, cells.entry(self.volume, cell)) else {
                is_whole = false;
                continue;
            };
            let (name, hash) = (raw.name(), self.volume.hash(raw.name()));
            // An entry that runs into this one pushes its tags out of place.
            tags.resize(cell.max(tags.len()), TAG_FREE);
            tags.push(hash.tag());
            tags.extend(iter::repeat_n(TAG_CONTINUED, cells_for(name) - 1));

            if !bucket.region.contains(hash) {
                self.report.add(dir, Problem::MisplacedEntry(name.into()));
            }
            let key = hash.key(raw.ordinal);
            let repeats = |(other_hash, other_key, other): &(Hash, u64, RawEntry<'_>)| {
                *other_key == key || (*other_hash == hash && other.name() == name)
            };
            if seen.iter().any(repeats) {
                self.report.add(dir, Problem::DuplicateEntry(name.into()));
            }
            self.check_target(dir, name, raw.entry);
            entries.push(raw.entry);
            seen.push((hash, key, raw));
        }
        tags.resize(bucket.header.tags.len().max(tags.len()), TAG_FREE);
        if is_whole && !bucket.header.tags.iter().map(|tag| tag.get()).eq(tags) {
            self.report.add(dir, Problem::WrongTags(bucket.block));
        }
        is_whole
    }

    fn check_target(&mut self, dir: Ino, name: &[u8], entry: Entry) {
        let Some(target) = self.inodes.get_mut(&entry.ino) else {
            if !self.unreadable.contains(&entry.ino) {
                self.report
                    .add(dir, Problem::DanglingEntry(name.into(), entry.ino));
            }
            return;
        };
        target.names += 1;
        if target.kind != entry.kind {
            self.report
                .add(dir, Problem::WrongEntryKind(name.into(), target.kind));
        }
        if target.kind != Kind::Directory {
            return;
        }
        if target.names > 1 || entry.ino == self.volume.root() {
            self.report
                .add(dir, Problem::LinkedDirectory(name.into(), entry.ino));
        } else if target.parent != dir {
            self.report.add(entry.ino, Problem::WrongParent(dir));
        }
    }
}
