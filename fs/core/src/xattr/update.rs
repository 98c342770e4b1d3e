// SPDX-License-Identifier: GPL-2.0

//! Builds the next version of an inode's extended attributes.

use super::{items, slot_position};
use crate::acl::Summary;
use crate::error::{Error, Result};
use crate::format::{
    checksum, InodeRecord, Pointer, XattrHeader, MAX_PAGES, XATTR_INDEX_MAX, XATTR_INLINE_MAX,
    XATTR_VALUE_MAX,
};
use crate::journal::Transaction;
use crate::kind::Kind;
use crate::platform::{Array, Media, Platform};
use crate::shadow::{NodeSource, Shadow};
use crate::space::{Reservation, ReserveClass};
use crate::tree::{BlockCounts, Run};
use crate::units::{Page, BLOCK_SIZE};
use crate::volume::Volume;
use crate::xattr_name::{Namespace, Xattr};
use core::mem::size_of;
use core::ops::Range;
use zerocopy::IntoBytes;

/// An unpublished attribute tree. Dropping it frees its private blocks.
pub(crate) struct XattrUpdate<'a, P: Platform> {
    nodes: NodeSource<'a, P>,
    shadow: Shadow,
    len: u32,
    checksum: u32,
    summary: Summary,
}

fn slot_pages(slot: u16) -> Range<Page> {
    let start = slot_position(slot);
    Page::covering(&(start..start + XATTR_VALUE_MAX as u64))
}

/// The lowest slot that no attribute of `index` has.
fn free_slot(index: &[u8]) -> Result<u16> {
    let window = |base: u16| {
        let offsets = items(index).filter_map(|item| item.header.slot.get().checked_sub(base));
        let used = offsets.fold(0, |used, bit| {
            used | 1u128.checked_shl(bit.into()).unwrap_or(0)
        });
        base.checked_add(used.trailing_ones() as u16)
            .filter(|_| used != u128::MAX)
    };
    (1..=u16::MAX)
        .step_by(u128::BITS as usize)
        .find_map(window)
        .ok_or(Error::NoSpace)
}

impl<'a, P: Platform> XattrUpdate<'a, P> {
    /// The attributes of `record` after `changes`, if there are any.
    pub(crate) fn new(
        volume: &'a Volume<P>,
        reservation: &'a Reservation<'a, P>,
        record: &InodeRecord,
        changes: &[Xattr<'_>],
    ) -> Result<Option<Self>> {
        if changes.is_empty() {
            return Ok(None);
        }
        let kind = Kind::of_mode(record.mode.get()).ok_or(Error::Invalid)?;
        let summary = Summary::decode(&record.acl).unwrap_or_default();
        let after = |summary: Summary, change| summary.after::<P>(change, kind);
        let summary = changes.iter().try_fold(summary, after)?;
        // A conversion must not outlast the list that it came from.
        let is_posix = |change: &Xattr<'_>| change.name.namespace == Namespace::PosixAccess;
        let outdated = changes.iter().any(is_posix);
        let outdated = outdated.then_some(Namespace::Conversion.set_to(None));

        let old = volume.xattr_index(record)?;
        let old_len = old.len();
        let mut update = Self {
            nodes: NodeSource {
                reservation,
                class: ReserveClass::Node,
            },
            shadow: Shadow::new(Pointer(record.xattrs.get()), BlockCounts::default()),
            len: 0,
            checksum: 0,
            summary,
        };
        let index = (changes.iter().chain(&outdated))
            .try_fold(old, |index, change| update.apply(&index, change))?;
        if index.is_empty() {
            update
                .shadow
                .clear(&update.nodes, Page(0)..Page(MAX_PAGES))?;
            return Ok(Some(update));
        }
        let (pages, old_pages) = (Page::after(index.len() as u64), Page::after(old_len as u64));
        update.write(
            Page(0),
            &index,
            if pages > old_pages {
                ReserveClass::Grow
            } else {
                ReserveClass::Overwrite
            },
        )?;
        update.shadow.clear(&update.nodes, pages..old_pages)?;
        (update.len, update.checksum) = (index.len() as u32, checksum::<P>(0, &index));
        Ok(Some(update))
    }

    /// Makes one change to the slots, and returns the index that goes with them.
    fn apply(&mut self, old: &[u8], change: &Xattr<'_>) -> Result<P::Array<u8>> {
        let Xattr { name, value } = *change;
        let name_len = u8::try_from(name.suffix.len()).map_err(|_| Error::Range)?;
        let value_len = value.map_or(0, <[u8]>::len);
        if value_len > XATTR_VALUE_MAX || name.suffix.contains(&0) {
            return Err(Error::Range);
        }
        let added = size_of::<XattrHeader>() + name.suffix.len() + value_len.min(XATTR_INLINE_MAX);
        let mut index = P::Array::with_capacity(old.len() + added)?;
        for item in items(old) {
            if item.name != name {
                index.extend(item.bytes)?;
            } else if item.header.slot != 0 {
                self.shadow
                    .clear(&self.nodes, slot_pages(item.header.slot.get()))?;
            }
        }
        let Some(mut value) = value else {
            return Ok(index);
        };

        let mut header = XattrHeader {
            namespace: name.namespace as u8,
            name_len,
            slot: 0.into(),
            value_len: (value_len as u32).into(),
            value_checksum: 0.into(),
        };
        if value_len > XATTR_INLINE_MAX {
            header.slot = free_slot(&index)?.into();
            header.value_checksum = checksum::<P>(0, value).into();
            self.write(
                slot_pages(header.slot.get()).start,
                value,
                ReserveClass::Grow,
            )?;
            value = &[];
        }
        for part in [header.as_bytes(), name.suffix, value] {
            index.extend(part)?;
        }
        if index.len() > XATTR_INDEX_MAX {
            return Err(Error::NoSpace);
        }
        Ok(index)
    }

    fn write(&mut self, first: Page, bytes: &[u8], class: ReserveClass) -> Result {
        let disk = &self.nodes.reservation.allocator().disk;
        for (index, chunk) in (0..).zip(bytes.chunks(BLOCK_SIZE)) {
            let page = first + index;
            let new = self.nodes.reservation.allocate_metadata(class)?;
            disk.media.stream(new.extent().start.addr(), chunk);
            let old = self.shadow.run(disk, page, 1)?;
            self.shadow
                .replace(&self.nodes, page, old, Run::of(new.extent(), false))?;
            new.into_extent();
        }
        Ok(())
    }

    /// Adds the tree to `txn`, and points `record` at it.
    pub(crate) fn log(&self, txn: &mut Transaction<'_, P>, record: &mut InodeRecord) -> Result {
        record.xattrs = self.shadow.root().0.into();
        record.xattr_len = self.len.into();
        record.xattr_checksum = self.checksum.into();
        record.acl = self.summary.encode();
        self.shadow.log(txn)
    }

    /// Follows the commit.
    pub(crate) fn published(mut self) {
        self.shadow = Shadow::new(self.shadow.root(), BlockCounts::default());
    }
}

impl<P: Platform> Drop for XattrUpdate<'_, P> {
    fn drop(&mut self) {
        self.shadow
            .discard(self.nodes.reservation.allocator(), BlockCounts::default());
    }
}
