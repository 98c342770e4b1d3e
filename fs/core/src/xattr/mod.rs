// SPDX-License-Identifier: GPL-2.0

//! Extended attributes, in a second tree of the inode.
//!
//! The tree starts with an index: one checksummed run of headers, names and small values. Each
//! large value has a slot of its own further on, so changing one attribute does not copy it.

mod index;
mod update;

pub use index::XattrIndex;
pub(crate) use update::XattrUpdate;

use crate::error::{Error, Result};
use crate::format::{checksum, InodeRecord, Pointer, XATTR_INDEX_MAX, XATTR_VALUE_MAX};
use crate::inode::Inode;
use crate::platform::{MediaExt, Platform};
use crate::tree::read_runs;
use crate::units::{Page, BLOCK_SIZE};
use crate::volume::Volume;
use crate::xattr_name::XattrName;
use index::{find, is_well_formed, Item};

/// Where a slot, counted from 1, starts in the tree.
pub(crate) fn slot_position(slot: u16) -> u64 {
    (XATTR_INDEX_MAX + usize::from(slot.saturating_sub(1)) * XATTR_VALUE_MAX) as u64
}

impl<P: Platform> Volume<P> {
    fn read_xattr_tree(&self, record: &InodeRecord, position: u64, buffer: &mut [u8]) -> Result {
        let root = Pointer(record.xattrs.get());
        read_runs(self.disk(), position, buffer, |page, max| {
            self.tree(root).run(page, max)
        })
    }

    /// How many blocks hold the attributes of `record`. Whoever reads those meets any damage again,
    /// so this counts only as far as the tree can be read.
    pub(crate) fn count_xattr_blocks(&self, record: &InodeRecord) -> u32 {
        let root = Pointer(record.xattrs.get());
        if root.level() == 0 {
            return u32::from(!root.is_null());
        }
        let end = Page::after(slot_position(u16::MAX) + XATTR_VALUE_MAX as u64);
        let (mut page, mut blocks) = (Page(0), 0);
        while page < end {
            let Ok(run) = self.tree(root).run(page, end.0 - page.0) else {
                break;
            };
            if !run.first.is_null() {
                blocks += run.len as u32;
            }
            page = page + run.len;
        }
        blocks
    }

    /// Reads and checks an inode's index.
    pub fn xattr_index(&self, inode: &Inode) -> Result<XattrIndex<P>> {
        self.read_xattr_index(&inode.record)
            .map(|bytes| XattrIndex { bytes })
    }

    fn read_xattr_index(&self, record: &InodeRecord) -> Result<P::Array<u8>> {
        let (root, len) = (
            Pointer(record.xattrs.get()),
            record.xattr_len.get() as usize,
        );
        let index = if root.level() == 0 && root.is_written() && root.is_fast() && len <= BLOCK_SIZE
        {
            P::read(self.media(), root.block().addr(), len)?
        } else {
            let mut index = P::zeroed(len)?;
            self.read_xattr_tree(record, 0, &mut index)
                .map(|()| index)?
        };
        let is_valid = index.is_empty()
            || (record.xattr_checksum == checksum::<P>(0, &index) && is_well_formed(&index));
        if !is_valid {
            let at = root.block().addr();
            return Err(self
                .media()
                .corrupt("damaged index of extended attributes", at));
        }
        Ok(index)
    }

    /// Copies a value into `buffer`, unless that is empty, and returns the value's size.
    pub fn get_xattr(
        &self,
        inode: &Inode,
        name: XattrName<'_>,
        buffer: &mut [u8],
    ) -> Result<usize> {
        let index = self.read_xattr_index(&inode.record)?;
        let item = find(&index, name).ok_or(Error::NoAttribute)?;
        item.answer(buffer, |value| self.read_value(inode, &item, value))
    }

    /// The rank and the value of the first of `names` that the inode has.
    pub(crate) fn first_xattr(
        &self,
        inode: &Inode,
        names: &[XattrName<'_>],
    ) -> Result<Option<(usize, P::Array<u8>)>> {
        let index = self.read_xattr_index(&inode.record)?;
        for (rank, name) in names.iter().enumerate() {
            if let Some(item) = find(&index, *name) {
                let mut value = P::zeroed(item.header.value_len.get() as usize)?;
                self.read_value(inode, &item, &mut value)?;
                return Ok(Some((rank, value)));
            }
        }
        Ok(None)
    }

    /// Shows `visit` the value of an attribute, if the inode's `index` has it.
    #[inline]
    pub(crate) fn with_xattr<R>(
        &self,
        inode: &Inode,
        index: &XattrIndex<P>,
        name: XattrName<'_>,
        visit: impl FnOnce(&[u8]) -> R,
    ) -> Result<Option<R>> {
        let Some(item) = find(&index.bytes, name) else {
            return Ok(None);
        };
        if item.header.slot == 0 {
            return Ok(Some(visit(item.inline)));
        }
        let mut value = P::zeroed(item.header.value_len.get() as usize)?;
        self.read_value(inode, &item, &mut value)?;
        Ok(Some(visit(&value)))
    }

    /// `value` has just the right size.
    fn read_value(&self, inode: &Inode, item: &Item<'_>, value: &mut [u8]) -> Result {
        if item.header.slot == 0 {
            value.copy_from_slice(item.inline);
            return Ok(());
        }
        self.read_xattr_tree(&inode.record, slot_position(item.header.slot.get()), value)?;
        if item.header.value_checksum != checksum::<P>(0, value) {
            return Err(self
                .media()
                .corrupt("damaged extended attribute", inode.ino.addr()));
        }
        Ok(())
    }

    /// Shows `visit` the name of each attribute.
    pub fn list_xattrs(&self, inode: &Inode, visit: impl FnMut(XattrName<'_>)) -> Result {
        self.xattr_index(inode)?.names().for_each(visit);
        Ok(())
    }
}
