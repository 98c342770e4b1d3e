// SPDX-License-Identifier: GPL-2.0

//! Gives a directory new buckets.

use super::bucket::{cell_addr, cells_for, EntryBuffer, RawEntry};
use super::modify::set_tags;
use super::{size_at, Bucket, Entry, Hash, Region};
use crate::error::Result;
use crate::file::CowContext;
use crate::format::{struct_checksum, BucketHeader};
use crate::platform::{Media, MediaExt, Platform};
use crate::space::{NewExtent, ReserveClass};
use crate::tree::Run;
use crate::units::Extent;
use core::iter;
use core::mem::size_of;
use zerocopy::{FromZeros, IntoBytes};

/// A bucket that is being filled, and that nothing points to yet.
struct NewBucket<'a, P: Platform> {
    region: Region,
    block: NewExtent<'a, P>,
    header: BucketHeader,
    /// The first free cell.
    next: usize,
}

impl<'a, P: Platform> CowContext<'a, P> {
    /// Replaces a bucket by its halves, or adds the first one from `first_class`.
    #[inline(never)]
    pub(super) fn grow_directory(
        &mut self,
        full: Option<&Bucket>,
        first_class: ReserveClass,
    ) -> Result {
        let Some(bucket) = full else {
            self.add_bucket(Region::ALL, first_class, iter::empty())?;
            return self.publish();
        };
        let [low, high] = bucket.region.halves()?;
        let mut halves = [
            self.new_bucket(low, ReserveClass::Grow)?,
            self.new_bucket(high, ReserveClass::Grow)?,
        ];
        let cells = bucket.cells(self.volume)?;
        for cell in bucket.entries_among(cells.count()) {
            // An entry takes its checksum along, so damage to it will still be found.
            let raw = cells.unchecked_entry(self.volume, cell)?;
            let hash = self.volume.hash(raw.name());
            self.offer(&mut halves[usize::from(high.contains(hash))], &raw, hash)?;
        }
        for half in halves {
            self.link_bucket(half)?;
        }
        // This copies no node of the tree, at the price of a leaf that may be left empty.
        let old = Run::of(Extent::one(bucket.block), false);
        self.replace(bucket.region.page(), old, Run::hole(1))?;
        self.publish()
    }

    /// Adds the bucket of `region`, with its share of `entries`: names, ordinals and targets.
    #[inline(never)]
    pub(crate) fn add_bucket<'n>(
        &mut self,
        region: Region,
        class: ReserveClass,
        entries: impl Iterator<Item = (&'n [u8], u8, Entry)>,
    ) -> Result {
        let mut bucket = self.new_bucket(region, class)?;
        for (name, ordinal, entry) in entries {
            let mut buffer = [0; size_of::<EntryBuffer>()];
            let raw = RawEntry::encode::<P>(&mut buffer, self.inode.ino, name, ordinal, entry);
            self.offer(&mut bucket, &raw, self.volume.hash(raw.name()))?;
        }
        self.link_bucket(bucket)
    }

    fn new_bucket(&mut self, region: Region, class: ReserveClass) -> Result<NewBucket<'a, P>> {
        if !self.run(region.page(), 1)?.first.is_null() {
            let at = self.inode.ino.addr();
            return Err(self
                .volume
                .media()
                .corrupt("directory with a stray bucket", at));
        }
        Ok(NewBucket {
            region,
            block: self.reservation.allocate_metadata(class)?,
            header: BucketHeader::new_zeroed(),
            next: 0,
        })
    }

    /// Adds an entry to `bucket` if it belongs there.
    fn offer(&self, bucket: &mut NewBucket<'a, P>, raw: &RawEntry<'_>, hash: Hash) -> Result {
        if !bucket.region.contains(hash) {
            return Ok(());
        }
        let media = self.volume.media();
        let cells = bucket.next..bucket.next + cells_for(raw.name());
        let overlap = || media.corrupt("overlapping entries", self.inode.ino.addr());
        let tags = bucket.header.tags.get_mut(cells.clone());
        set_tags(tags.ok_or_else(overlap)?, hash.tag());
        let at = cell_addr(bucket.block.extent().start, cells.start);
        media.store(at, raw.as_bytes());
        bucket.next = cells.end;
        Ok(())
    }

    fn link_bucket(&mut self, mut bucket: NewBucket<'a, P>) -> Result {
        let (media, extent) = (self.volume.media(), bucket.block.extent());
        let at = extent.start.addr();
        bucket.header.checksum = struct_checksum::<P>(self.inode.ino.0, &bucket.header);
        media.store(at, bucket.header.as_bytes());
        media.flush(at, (cell_addr(extent.start, bucket.next).0 - at.0) as usize);
        self.replace(bucket.region.page(), Run::hole(1), Run::of(extent, false))?;
        bucket.block.into_extent();
        self.inode.size = self.inode.size.max(size_at(bucket.region.depth));
        Ok(())
    }
}
