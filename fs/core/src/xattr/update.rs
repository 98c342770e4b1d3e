// SPDX-License-Identifier: GPL-2.0

//! Builds the next version of an inode's extended attributes.

use super::index::{find, items};
use super::slot_position;
use crate::acl::Summary;
use crate::error::{Error, Result};
use crate::format::{
    checksum, InodeRecord, Pointer, XattrHeader, MAX_PAGES, XATTR_INDEX_MAX, XATTR_INLINE_MAX,
    XATTR_VALUE_MAX,
};
use crate::inode::Inode;
use crate::journal::Transaction;
use crate::kind::Kind;
use crate::platform::{Array, Media, Platform};
use crate::shadow::{NodeSource, Shadow};
use crate::space::{Reservation, ReserveClass};
use crate::tree::{BlockCounts, Run};
use crate::units::{Page, BLOCK_BYTES, BLOCK_SIZE};
use crate::volume::Volume;
use crate::xattr_name::{Namespace, Xattr};
use core::mem::take;
use core::ops::Range;
use zerocopy::IntoBytes;

/// An unpublished attribute tree. Dropping it frees its private blocks.
pub(crate) struct XattrUpdate<'a, P: Platform> {
    nodes: NodeSource<'a, P>,
    shadow: Shadow,
    /// The root of the live tree.
    live: Pointer,
    index: P::Array<u8>,
    /// The part of the index that differs from the live one and has not been given new blocks.
    changed: Range<usize>,
    summary: Summary,
}

/// The longest change to an index that is made in place, through the journal.
const SMALL_CHANGE: usize = 1024;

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
    /// The attributes of `record` after `changes`.
    #[inline(never)]
    pub(crate) fn new(
        volume: &'a Volume<P>,
        reservation: &'a Reservation<'a, P>,
        record: &InodeRecord,
        changes: &[Xattr<'_>],
    ) -> Result<Self> {
        let kind = Kind::of_mode(record.mode.get()).ok_or(Error::Invalid)?;
        let summary = Summary::decode(&record.acl).unwrap_or_default();
        let after = |summary: Summary, change| summary.after::<P>(change, kind);
        let summary = changes.iter().try_fold(summary, after)?;
        // A conversion must not outlast the list that it came from.
        let is_posix = |change: &Xattr<'_>| change.name.namespace == Namespace::PosixAccess;
        let outdated = changes.iter().any(is_posix);
        let outdated = outdated.then_some(Namespace::Conversion.set_to(None));

        let live = Pointer(record.xattrs.get());
        let mut update = Self {
            nodes: NodeSource {
                reservation,
                class: ReserveClass::Node,
                inline_pointers: 1,
                may_patch_runs: false,
            },
            shadow: Shadow::new(live.into(), BlockCounts::default()),
            live,
            index: volume.read_xattr_index(record)?,
            changed: 0..0,
            summary,
        };
        let old_pages = Page::after(update.index.len() as u64);
        (changes.iter().chain(&outdated)).try_for_each(|change| update.apply(change))?;
        update.place_index(old_pages)?;
        Ok(update)
    }

    /// Gives the changed pages of the index new blocks, unless the journal can change the old ones.
    fn place_index(&mut self, old_pages: Page) -> Result {
        let pages = Page::after(self.index.len() as u64);
        if self.index.is_empty() {
            self.changed = 0..0;
            return self.shadow.clear(&self.nodes, Page(0)..Page(MAX_PAGES));
        }
        self.changed.end = self.changed.end.min(self.index.len());
        if pages > old_pages || self.changed.len() > SMALL_CHANGE {
            let class = if pages > old_pages {
                ReserveClass::Grow
            } else {
                ReserveClass::Overwrite
            };
            let Range { start, end } = take(&mut self.changed);
            let end = end.next_multiple_of(BLOCK_SIZE).min(self.index.len());
            let bytes = &self.index[start - start % BLOCK_SIZE..end];
            write(
                &mut self.shadow,
                &self.nodes,
                Page::holding(start as u64),
                bytes,
                class,
            )?;
        }
        self.shadow.clear(&self.nodes, pages..old_pages)
    }

    /// Makes one change to the slots and to the index.
    fn apply(&mut self, change: &Xattr<'_>) -> Result {
        let Xattr { name, value } = *change;
        let name_len = u8::try_from(name.suffix.len()).map_err(|_| Error::Range)?;
        let value_len = value.map_or(0, <[u8]>::len);
        if value_len > XATTR_VALUE_MAX || name.suffix.contains(&0) {
            return Err(Error::Range);
        }
        let end = self.index.len();
        let old = find(&self.index, name).map(|item| (item.header.slot.get(), item.bytes));
        let (old_slot, old_bytes) = old.unwrap_or((0, end..end));
        if old_slot != 0 {
            self.shadow.clear(&self.nodes, slot_pages(old_slot))?;
        }
        let Some(mut value) = value else {
            return self.splice(old_bytes, &[]);
        };

        let mut header = XattrHeader {
            namespace: name.namespace as u8,
            name_len,
            slot: 0.into(),
            value_len: (value_len as u32).into(),
            value_checksum: 0.into(),
        };
        if value_len > XATTR_INLINE_MAX {
            header.slot = match old_slot {
                0 => free_slot(&self.index)?.into(),
                slot => slot.into(),
            };
            header.value_checksum = checksum::<P>(0, value).into();
            let first = slot_pages(header.slot.get()).start;
            write(
                &mut self.shadow,
                &self.nodes,
                first,
                value,
                ReserveClass::Grow,
            )?;
            value = &[];
        }
        self.splice(old_bytes, &[header.as_bytes(), name.suffix, value])
    }

    /// Replaces the bytes `old` of the index with `parts`.
    fn splice(&mut self, old: Range<usize>, parts: &[&[u8]]) -> Result {
        let added: usize = parts.iter().map(|part| part.len()).sum();
        if added == 0 && old.is_empty() {
            return Ok(());
        }
        let len = self.index.len() - old.len() + added;
        if len > XATTR_INDEX_MAX {
            return Err(Error::NoSpace);
        }
        let mut index = P::Array::with_capacity(len)?;
        index.extend(&self.index[..old.start])?;
        parts.iter().try_for_each(|part| index.extend(part))?;
        index.extend(&self.index[old.end..])?;
        self.index = index;

        let end = if added == old.len() { old.end } else { len };
        if self.changed.is_empty() {
            self.changed = old.start..end;
        } else {
            self.changed = self.changed.start.min(old.start)..self.changed.end.max(end);
        }
        Ok(())
    }

    /// Adds the tree to `txn`, and points `record` at it.
    pub(crate) fn log(&self, txn: &mut Transaction<'_, P>, record: &mut InodeRecord) -> Result {
        let mut rest = self.changed.clone();
        while !rest.is_empty() {
            let block = self
                .shadow
                .run(txn.disk(), Page::holding(rest.start as u64), 1)?
                .first;
            if !block.is_fast() || !block.is_written() {
                return Err(Error::Corrupt);
            }
            let end = rest.end.min((rest.start + 1).next_multiple_of(BLOCK_SIZE));
            txn.store(
                block.block().addr() + rest.start as u64 % BLOCK_BYTES,
                &self.index[rest.start..end],
            )?;
            rest.start = end;
        }
        record.xattrs = self.shadow.only_root().0.into();
        record.xattr_len = (self.index.len() as u32).into();
        record.xattr_checksum = if self.index.is_empty() {
            0
        } else {
            checksum::<P>(0, &self.index)
        }
        .into();
        record.acl = self.summary.encode();
        self.shadow.log(txn, self.live.into())
    }

    /// Follows the commit, and the update of `inode`.
    pub(crate) fn note_published(&mut self, volume: &Volume<P>, inode: &mut Inode) {
        if self.shadow.is_changed() {
            inode.xattr_blocks = volume.count_xattr_blocks(&inode.record);
        }
        inode.xattr_changes = inode.xattr_changes.wrapping_add(1);
        self.shadow.note_published();
    }
}

/// Gives the pages from `first` on new blocks that hold `bytes`.
fn write<P: Platform>(
    shadow: &mut Shadow,
    nodes: &NodeSource<'_, P>,
    first: Page,
    bytes: &[u8],
    class: ReserveClass,
) -> Result {
    let disk = &nodes.reservation.allocator().disk;
    for (index, chunk) in (0..).zip(bytes.chunks(BLOCK_SIZE)) {
        let page = first + index;
        let new = nodes.reservation.allocate_metadata(class)?;
        disk.media.stream(new.extent().start.addr(), chunk);
        let old = shadow.run(disk, page, 1)?;
        shadow.replace(nodes, page, old, Run::of(new.extent(), false))?;
        new.into_extent();
    }
    Ok(())
}

impl<P: Platform> Drop for XattrUpdate<'_, P> {
    fn drop(&mut self) {
        let allocator = self.nodes.reservation.allocator();
        self.shadow
            .discard(allocator, self.live.into(), BlockCounts::default());
    }
}
