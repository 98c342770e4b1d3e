// SPDX-License-Identifier: GPL-2.0

//! Builds the next version of an inode's extended attributes.

use super::{items, slot_position, Namespace, Xattr};
use crate::acl::Summary;
use crate::error::{Error, Result};
use crate::format::{
    checksum, InodeRecord, Pointer, XattrHeader, MAX_PAGES, XATTR_INDEX_MAX, XATTR_INLINE_MAX,
    XATTR_VALUE_MAX,
};
use crate::inode::Kind;
use crate::journal::Transaction;
use crate::platform::{Array, Media, Platform};
use crate::space::{Floor, Funds};
use crate::tree::{Run, Shadow, Tally};
use crate::units::{Page, BLOCK_SIZE};
use crate::volume::Volume;
use core::mem::size_of;
use core::ops::Range;
use zerocopy::IntoBytes;

/// An unpublished attribute tree. Dropping it frees its private blocks.
pub(crate) struct XattrDraft<'a, P: Platform> {
    funds: Funds<'a, P>,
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

impl<'a, P: Platform> XattrDraft<'a, P> {
    /// The attributes of `record` after `changes`, if there are any. No allocation will have a
    /// higher floor than `floor`.
    pub(crate) fn new(
        volume: &'a Volume<P>,
        record: &InodeRecord,
        changes: &[Xattr<'_>],
        floor: Floor,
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
        let mut draft = Self {
            funds: Funds::new(volume, floor),
            shadow: Shadow::new(Pointer(record.xattrs.get()), Tally::default()),
            len: 0,
            checksum: 0,
            summary,
        };
        let index = (changes.iter().chain(&outdated))
            .try_fold(old, |index, change| draft.apply(&index, change))?;
        if index.is_empty() {
            draft
                .shadow
                .clear(&mut draft.funds, Page(0)..Page(MAX_PAGES))?;
            return Ok(Some(draft));
        }
        let (pages, old_pages) = (Page::after(index.len() as u64), Page::after(old_len as u64));
        draft.write(
            Page(0),
            &index,
            if pages > old_pages {
                Floor::All
            } else {
                Floor::Half
            },
        )?;
        draft.shadow.clear(&mut draft.funds, pages..old_pages)?;
        (draft.len, draft.checksum) = (index.len() as u32, checksum::<P>(0, &index));
        Ok(Some(draft))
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
                    .clear(&mut self.funds, slot_pages(item.header.slot.get()))?;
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
            self.write(slot_pages(header.slot.get()).start, value, Floor::All)?;
            value = &[];
        }
        for part in [header.as_bytes(), name.suffix, value] {
            index.extend(part)?;
        }
        (index.len() <= XATTR_INDEX_MAX)
            .then_some(index)
            .ok_or(Error::NoSpace)
    }

    fn write(&mut self, first: Page, bytes: &[u8], floor: Floor) -> Result {
        let volume = self.funds.volume;
        for (index, chunk) in (0..).zip(bytes.chunks(BLOCK_SIZE)) {
            let page = first + index;
            let fresh = self.funds.allocate_metadata(floor)?;
            volume.media.stream(fresh.extent().start.addr(), chunk);
            let old = self.shadow.run(volume, page, 1)?;
            self.shadow
                .replace(&mut self.funds, page, old, Run::of(fresh.extent(), false))?;
            fresh.keep();
        }
        Ok(())
    }

    /// Adds the tree to `txn`, and points `record` at it.
    pub(crate) fn stage(&self, txn: &mut Transaction<'_, P>, record: &mut InodeRecord) -> Result {
        record.xattrs = self.shadow.root().0.into();
        record.xattr_len = self.len.into();
        record.xattr_checksum = self.checksum.into();
        record.acl = self.summary.encode();
        self.shadow.stage(txn)
    }

    /// Follows the commit.
    pub(crate) fn published(mut self) {
        self.shadow = Shadow::new(self.shadow.root(), Tally::default());
    }
}

impl<P: Platform> Drop for XattrDraft<'_, P> {
    fn drop(&mut self) {
        self.shadow.discard(self.funds.volume, Tally::default());
    }
}
