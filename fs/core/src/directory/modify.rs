// SPDX-License-Identifier: GPL-2.0

//! Adds, changes and removes directory entries.

use super::bucket::{cell_addr, cells_for, is_valid_name, EntryBuffer, RawEntry};
use super::{Bucket, Entry, Found, Hash};
use crate::error::{Error, Result};
use crate::file::CowContext;
use crate::format::{struct_checksum, BucketHeader, NAME_MAX, TAG_CONTINUED, TAG_FREE};
use crate::inode::{Inode, InodeUpdate};
use crate::journal::Transaction;
use crate::kind::Kind;
use crate::platform::Platform;
use crate::space::{Reservation, ReserveClass};
use crate::units::{Ino, Time};
use crate::volume::Volume;
use core::mem::{offset_of, size_of};
use zerocopy::little_endian::U16;
use zerocopy::IntoBytes;

/// Free cells in a bucket, for a name. It is valid until the directory's entries change.
#[derive(Clone, Copy, Debug)]
pub(crate) struct FreeSlot {
    cell: usize,
    ordinal: u8,
    tag: u16,
}

/// Tags `cells` as one entry, or as free.
#[inline]
pub(super) fn set_tags(cells: &mut [U16], tag: u16) {
    cells.fill(tag.min(TAG_CONTINUED).into());
    if let Some(first) = cells.first_mut() {
        first.set(tag);
    }
}

impl<P: Platform> Volume<P> {
    /// Finds room for a new name, and leaves its `bucket` loaded. Buckets are split in commits of their own, which nobody can see.
    ///
    /// The first bucket of the directory takes its block from `first_class`.
    pub(crate) fn find_slot(
        &self,
        reservation: &Reservation<'_, P>,
        dir: &mut Inode,
        name: &[u8],
        first_class: ReserveClass,
        bucket: &mut Bucket,
    ) -> Result<FreeSlot> {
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
            let has_bucket = self.load_bucket(&dir.directory()?, hash, bucket)?;
            if has_bucket {
                if let Some(slot) = self.slot_in(bucket, hash, name)? {
                    return Ok(slot);
                }
            }
            CowContext::new(self, reservation, dir)?
                .grow_directory(has_bucket.then_some(bucket), first_class)?;
        }
    }

    #[inline]
    fn slot_in(&self, bucket: &Bucket, hash: Hash, name: &[u8]) -> Result<Option<FreeSlot>> {
        let mut ordinals = 0u128;
        for cell in bucket.candidates(hash) {
            let mut buffer = [0; size_of::<EntryBuffer>()];
            let other = bucket.read(self, cell, &mut buffer)?;
            if other.name() == name {
                return Err(Error::Exists);
            }
            if self.hash(other.name()).key(0) == hash.key(0) {
                ordinals |= 1 << other.ordinal;
            }
        }
        let (ordinal, tag) = (ordinals.trailing_ones() as u8, hash.tag());
        Ok(bucket
            .free_cells(cells_for(name))
            .map(|cell| FreeSlot { cell, ordinal, tag }))
    }
}

/// A directory's part in a transaction that changes its entries.
pub(crate) struct DirectoryUpdate {
    ino: Ino,
    pub(crate) update: InodeUpdate,
}

impl DirectoryUpdate {
    #[inline(always)]
    pub(crate) fn new(dir: &Inode, now: Time) -> Self {
        let mut this = Self {
            ino: dir.ino,
            update: InodeUpdate::new(dir),
        };
        this.update.set_ctime(now);
        this.update.record.mtime = now.into();
        this
    }

    pub(crate) fn insert<P: Platform>(
        &mut self,
        txn: &mut Transaction<'_, P>,
        bucket: &mut Bucket,
        slot: FreeSlot,
        name: &[u8],
        entry: Entry,
    ) -> Result {
        let room =
            txn.store_in_place(cell_addr(bucket.block, slot.cell), RawEntry::size_for(name))?;
        RawEntry::encode::<P>(room, self.ino, name, slot.ordinal, entry);
        self.retag(txn, bucket, slot.cell, name, slot.tag)?;
        self.count(entry, 1)
    }

    /// Makes a name refer to another inode. It keeps its cookie.
    pub(crate) fn retarget<P: Platform>(
        &mut self,
        txn: &mut Transaction<'_, P>,
        bucket: &Bucket,
        found: Found,
        name: &[u8],
        entry: Entry,
    ) -> Result {
        let room = txn.store_in_place(
            cell_addr(bucket.block, found.cell),
            RawEntry::size_for(name),
        )?;
        RawEntry::encode::<P>(room, self.ino, name, found.ordinal, entry);
        self.count(found.entry, -1)?;
        self.count(entry, 1)
    }

    pub(crate) fn remove<P: Platform>(
        &mut self,
        txn: &mut Transaction<'_, P>,
        bucket: &mut Bucket,
        found: Found,
        name: &[u8],
    ) -> Result {
        self.count(found.entry, -1)?;
        // A lone bucket stays, so that a name that comes and goes costs no allocation. It goes if a
        // rename may have taken it from the emergency reserve.
        let is_worth_freeing =
            || self.update.record.blocks > 1 || txn.journal.allocator.is_overdrawn();
        if self.update.record.entries == 0 && is_worth_freeing() {
            return self.update.drop_content(txn);
        }
        self.retag(txn, bucket, found.cell, name, TAG_FREE)
    }

    /// Counts an entry in or out, and with it the link from a subdirectory's `..`.
    #[inline]
    fn count(&mut self, entry: Entry, change: i32) -> Result {
        let record = &mut self.update.record;
        record.entries = record
            .entries
            .get()
            .saturating_add_signed(change.into())
            .into();
        match entry.kind {
            Kind::Directory if change > 0 => self.update.add_link()?,
            Kind::Directory if record.links > 2 => record.links -= 1,
            _ => {}
        }
        Ok(())
    }

    fn retag<P: Platform>(
        &self,
        txn: &mut Transaction<'_, P>,
        bucket: &mut Bucket,
        cell: usize,
        name: &[u8],
        tag: u16,
    ) -> Result {
        let Bucket { block, header, .. } = bucket;
        let cells = header
            .tags
            .get_mut(cell..cell + cells_for(name))
            .ok_or(Error::Corrupt)?;
        set_tags(cells, tag);
        let offset = offset_of!(BucketHeader, tags) + cell * 2;
        txn.store(block.addr() + offset as u64, cells.as_bytes())?;
        txn.store(
            block.addr(),
            struct_checksum::<P>(self.ino.0, header).as_bytes(),
        )
    }
}
