// SPDX-License-Identifier: GPL-2.0

//! Adds, changes and removes directory entries.

use super::bucket::{cell_addr, cells_for, is_valid_name, RawEntry};
use super::{size_at, Bucket, Entry, Found, Hash, Region};
use crate::error::{Error, Result};
use crate::format::{seal, BucketHeader, NAME_MAX, TAG_CONTINUED, TAG_FREE};
use crate::inode::{Draft, Edit, Inode, Kind};
use crate::journal::Transaction;
use crate::platform::{Media, MediaExt, Platform};
use crate::space::Floor;
use crate::tree::Run;
use crate::units::{Block, Ino, Time};
use crate::volume::Volume;
use core::{iter, mem::offset_of};
use zerocopy::little_endian::U16;
use zerocopy::{FromZeros, IntoBytes};

/// Free cells for a name. It is valid until the directory's entries change.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Room {
    block: Block,
    cell: usize,
    ordinal: u8,
    tag: u16,
}

/// Tags `cells` as one entry, or as free.
fn set_tags(cells: &mut [U16], tag: u16) {
    cells.fill(tag.min(TAG_CONTINUED).into());
    if let Some(first) = cells.first_mut() {
        first.set(tag);
    }
}

impl<P: Platform> Volume<P> {
    /// Finds room for a new name. Buckets are split in commits of their own, which nobody can see.
    pub(crate) fn make_room(&self, dir: &mut Inode, name: &[u8]) -> Result<Room> {
        if name.len() > NAME_MAX {
            return Err(Error::NameTooLong);
        }
        if !is_valid_name(name) {
            return Err(Error::Invalid);
        }
        if dir.record.links == 0 {
            return Err(Error::NotFound);
        }
        let hash = self.hash(name);
        loop {
            let bucket = self.bucket(&dir.directory()?, hash)?;
            if let Some(room) = bucket
                .as_ref()
                .map_or(Ok(None), |b| self.room_in(b, hash, name))?
            {
                return Ok(room);
            }
            Draft::new(self, dir, Floor::All)?.grow_directory(bucket.as_ref())?;
        }
    }

    fn room_in(&self, bucket: &Bucket, hash: Hash, name: &[u8]) -> Result<Option<Room>> {
        let mut ordinals = 0u128;
        for cell in bucket.candidates(hash) {
            let other = bucket.read(self, cell)?;
            if other.name() == name {
                return Err(Error::Exists);
            }
            if self.hash(other.name()).key(0) == hash.key(0) {
                ordinals |= 1 << other.ordinal;
            }
        }
        let (block, ordinal, tag) = (bucket.block, ordinals.trailing_ones() as u8, hash.tag());
        Ok(bucket.free_cells(cells_for(name)).map(|cell| Room {
            block,
            cell,
            ordinal,
            tag,
        }))
    }
}

impl<P: Platform> Draft<'_, P> {
    /// Replaces a bucket by its halves, or adds the first one.
    fn grow_directory(&mut self, full: Option<&Bucket>) -> Result {
        let Some(bucket) = full else {
            self.add_bucket(Region::ALL, iter::empty())?;
            return self.publish();
        };
        let volume = self.volume;
        for half in bucket.region.halves()? {
            self.add_bucket(
                half,
                bucket.entries().map(|(cell, _)| bucket.read(volume, cell)),
            )?;
        }
        let page = bucket.region.page();
        self.make_hole(page..page + 1)?;
        self.publish()
    }

    /// Adds the bucket of `region`, with its share of `entries`.
    pub(crate) fn add_bucket(
        &mut self,
        region: Region,
        entries: impl Iterator<Item = Result<RawEntry>>,
    ) -> Result {
        let (volume, page) = (self.volume, region.page());
        if !self.run(page, 1)?.first.is_null() {
            return Err(volume
                .media
                .corrupt("directory with a stray bucket", self.inode.ino.addr()));
        }
        let fresh = self.funds.allocate(None, 1, Floor::All)?;
        let block = fresh.extent().start;
        let mut header = BucketHeader::new_zeroed();
        let mut next = 0;
        for raw in entries {
            let raw = raw?;
            let hash = volume.hash(raw.name());
            if region.contains(hash) {
                let cells = next..next + cells_for(raw.name());
                let overlap = || {
                    volume
                        .media
                        .corrupt("overlapping entries", self.inode.ino.addr())
                };
                set_tags(
                    header.tags.get_mut(cells.clone()).ok_or_else(overlap)?,
                    hash.tag(),
                );
                volume.media.store(cell_addr(block, next), raw.as_bytes());
                next = cells.end;
            }
        }
        header.checksum = seal::<P>(self.inode.ino.0, &header);
        volume.media.store(block.addr(), header.as_bytes());
        volume.media.flush(
            block.addr(),
            (cell_addr(block, next).0 - block.addr().0) as usize,
        );
        self.replace(page, Run::hole(1), Run::of(fresh.extent(), false))?;
        fresh.keep();
        self.inode.size = self.inode.size.max(size_at(region.depth));
        Ok(())
    }
}

/// A directory's part in a transaction that changes its entries.
pub(crate) struct DirectoryEdit {
    ino: Ino,
    pub(crate) edit: Edit,
}

impl DirectoryEdit {
    pub(crate) fn new<P: Platform>(volume: &Volume<P>, dir: &Inode, now: Time) -> Self {
        let mut edit = Edit::new(dir);
        edit.stamp(volume, now);
        edit.record.mtime = now.into();
        Self { ino: dir.ino, edit }
    }

    pub(crate) fn insert<P: Platform>(
        &mut self,
        txn: &mut Transaction<'_, P>,
        room: Room,
        name: &[u8],
        entry: Entry,
    ) -> Result {
        let raw = RawEntry::new::<P>(self.ino, name, room.ordinal, entry);
        txn.store(cell_addr(room.block, room.cell), raw.as_bytes())?;
        self.retag(txn, room.block, room.cell, name, room.tag)?;
        self.count(entry, 1)
    }

    /// Makes a name refer to another inode. It keeps its cookie.
    pub(crate) fn retarget<P: Platform>(
        &mut self,
        txn: &mut Transaction<'_, P>,
        found: Found,
        name: &[u8],
        entry: Entry,
    ) -> Result {
        let raw = RawEntry::new::<P>(self.ino, name, found.ordinal, entry);
        txn.store(cell_addr(found.block, found.cell), raw.as_bytes())?;
        self.count(found.entry, -1)?;
        self.count(entry, 1)
    }

    pub(crate) fn remove<P: Platform>(
        &mut self,
        txn: &mut Transaction<'_, P>,
        found: Found,
        name: &[u8],
    ) -> Result {
        self.count(found.entry, -1)?;
        // A lone bucket stays, so that a name that comes and goes costs no allocation.
        if self.edit.record.entries == 0 && self.edit.record.blocks > 1 {
            return self.edit.drop_content(txn);
        }
        self.retag(txn, found.block, found.cell, name, TAG_FREE)
    }

    /// Counts an entry in or out, and with it the link from a subdirectory's `..`.
    fn count(&mut self, entry: Entry, change: i32) -> Result {
        let record = &mut self.edit.record;
        record.entries = record
            .entries
            .get()
            .saturating_add_signed(change.into())
            .into();
        match entry.kind {
            Kind::Directory if change > 0 => self.edit.add_link()?,
            Kind::Directory if record.links > 2 => record.links -= 1,
            _ => {}
        }
        Ok(())
    }

    fn retag<P: Platform>(
        &self,
        txn: &mut Transaction<'_, P>,
        block: Block,
        cell: usize,
        name: &[u8],
        tag: u16,
    ) -> Result {
        // A rename can change one bucket twice.
        let mut header: BucketHeader = txn.get(block.addr())?;
        let cells = header
            .tags
            .get_mut(cell..cell + cells_for(name))
            .ok_or(Error::Corrupt)?;
        set_tags(cells, tag);
        let offset = offset_of!(BucketHeader, tags) + cell * 2;
        txn.store(block.addr() + offset as u64, cells.as_bytes())?;
        txn.store(block.addr(), seal::<P>(self.ino.0, &header).as_bytes())
    }
}
