// SPDX-License-Identifier: GPL-2.0

//! Extended attributes, in a second tree of the inode.
//!
//! The tree starts with an index: one checksummed run of headers, names and small values. Each
//! large value has a slot of its own further on, so changing one attribute does not copy it.

mod update;

pub(crate) use update::XattrUpdate;

use crate::error::{Error, Result};
use crate::format::{
    checksum, InodeRecord, Pointer, XattrHeader, XATTR_INDEX_MAX, XATTR_INLINE_MAX, XATTR_VALUE_MAX,
};
use crate::inode::Inode;
use crate::platform::{Array, MediaExt, Platform};
use crate::tree::read_runs;
use crate::units::Page;
use crate::volume::Volume;
use crate::xattr_name::{Namespace, XattrName};
use core::iter;
use zerocopy::FromBytes;

/// One attribute in an index.
pub(crate) struct Item<'a> {
    pub(crate) header: XattrHeader,
    pub(crate) name: XattrName<'a>,
    inline: &'a [u8],
    /// Header, name and inline value.
    bytes: &'a [u8],
}

impl<'a> Item<'a> {
    fn parse(index: &'a [u8]) -> Option<Self> {
        let (header, rest) = XattrHeader::read_from_prefix(index).ok()?;
        let namespace = Namespace::ALL
            .into_iter()
            .find(|&n| n as u8 == header.namespace)?;
        let (suffix, rest) = rest.split_at_checked(header.name_len.into())?;
        let len = header.value_len.get() as usize;
        let is_inline = header.slot == 0;
        if len > XATTR_VALUE_MAX || is_inline != (len <= XATTR_INLINE_MAX) || suffix.contains(&0) {
            return None;
        }
        if namespace >= Namespace::PosixAccess && !suffix.is_empty() {
            return None;
        }
        let (inline, rest) = rest.split_at_checked(if is_inline { len } else { 0 })?;
        let bytes = index.get(..index.len() - rest.len())?;
        Some(Self {
            header,
            name: XattrName { namespace, suffix },
            inline,
            bytes,
        })
    }
}

/// The attributes of an index, up to the first malformed one.
pub(crate) fn items(mut index: &[u8]) -> impl Iterator<Item = Item<'_>> {
    iter::from_fn(move || {
        let item = Item::parse(index)?;
        index = index.get(item.bytes.len()..)?;
        Some(item)
    })
}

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
    pub(crate) fn count_xattr_blocks(&self, record: &InodeRecord) -> u64 {
        let root = Pointer(record.xattrs.get());
        if root.is_null() {
            return 0;
        }
        let end = Page::after(slot_position(u16::MAX) + XATTR_VALUE_MAX as u64);
        let (mut page, mut blocks) = (Page(0), 0);
        while page < end {
            let Ok(run) = self.tree(root).run(page, end.0 - page.0) else {
                break;
            };
            if !run.first.is_null() {
                blocks += run.len;
            }
            page = page + run.len;
        }
        blocks
    }

    /// Reads an inode's index, all of which is then known to parse.
    pub(crate) fn xattr_index(&self, record: &InodeRecord) -> Result<P::Array<u8>> {
        let mut index = P::Array::filled(record.xattr_len.get() as usize, 0)?;
        self.read_xattr_tree(record, 0, &mut index)?;
        let is_valid = index.is_empty()
            || (record.xattr_checksum == checksum::<P>(0, &index)
                && items(&index).map(|item| item.bytes.len()).sum::<usize>() == index.len());
        if !is_valid {
            let at = Pointer(record.xattrs.get()).block().addr();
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
        let index = self.xattr_index(&inode.record)?;
        let item = items(&index)
            .find(|item| item.name == name)
            .ok_or(Error::NoAttribute)?;
        let len = item.header.value_len.get() as usize;
        if !buffer.is_empty() {
            self.read_value(inode, &item, buffer.get_mut(..len).ok_or(Error::Range)?)?;
        }
        Ok(len)
    }

    /// The rank and the value of the first of `names` that the inode has.
    pub(crate) fn first_xattr(
        &self,
        inode: &Inode,
        names: &[XattrName<'_>],
    ) -> Result<Option<(usize, P::Array<u8>)>> {
        let index = self.xattr_index(&inode.record)?;
        for (rank, name) in names.iter().enumerate() {
            if let Some(item) = items(&index).find(|item| item.name == *name) {
                let mut value = P::Array::filled(item.header.value_len.get() as usize, 0)?;
                self.read_value(inode, &item, &mut value)?;
                return Ok(Some((rank, value)));
            }
        }
        Ok(None)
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
    pub fn list_xattrs(&self, inode: &Inode, mut visit: impl FnMut(XattrName<'_>)) -> Result {
        items(&self.xattr_index(&inode.record)?).for_each(|item| visit(item.name));
        Ok(())
    }
}
