// SPDX-License-Identifier: GPL-2.0

//! The index of an inode's extended attributes, in DRAM.

use crate::error::{Error, Result};
use crate::format::{XattrHeader, XATTR_INLINE_MAX, XATTR_VALUE_MAX};
use crate::platform::Platform;
use crate::xattr_name::{Namespace, XattrName};
use core::iter;
use core::mem::size_of;
use core::ops::Range;
use zerocopy::FromBytes;

/// One attribute in an index.
pub(crate) struct Item<'a> {
    pub(crate) header: &'a XattrHeader,
    pub(crate) name: XattrName<'a>,
    /// The value, unless it is in a slot.
    pub(super) inline: &'a [u8],
    /// Where the header, the name and the inline value lie in the index.
    pub(super) bytes: Range<usize>,
}

impl<'a> Item<'a> {
    #[inline(always)]
    fn parse(index: &'a [u8], start: usize) -> Option<Self> {
        let (header, rest) = XattrHeader::ref_from_prefix(index.get(start..)?).ok()?;
        let namespace = *Namespace::ALL.get(usize::from(header.namespace).wrapping_sub(1))?;
        let (suffix, rest) = rest.split_at_checked(header.name_len.into())?;
        let inline_len = if header.slot == 0 {
            header.value_len.get()
        } else {
            0
        };
        let inline = rest.get(..inline_len as usize)?;
        Some(Self {
            header,
            name: XattrName { namespace, suffix },
            inline,
            bytes: start..start + size_of::<XattrHeader>() + suffix.len() + inline.len(),
        })
    }

    #[inline]
    fn is_possible(&self) -> bool {
        let (len, XattrName { namespace, suffix }) =
            (self.header.value_len.get() as usize, self.name);
        len <= XATTR_VALUE_MAX
            && (self.header.slot == 0) == (len <= XATTR_INLINE_MAX)
            && (namespace < Namespace::PosixAccess || suffix.is_empty())
            && suffix.iter().all(|&byte| byte != 0)
    }

    /// Gives `fill` as much of `buffer` as the value takes, unless `buffer` is empty. Returns the value's size.
    #[inline]
    pub(super) fn answer(
        &self,
        buffer: &mut [u8],
        fill: impl FnOnce(&mut [u8]) -> Result,
    ) -> Result<usize> {
        let len = self.header.value_len.get() as usize;
        if !buffer.is_empty() {
            fill(buffer.get_mut(..len).ok_or(Error::Range)?)?;
        }
        Ok(len)
    }
}

/// The attributes of an index, up to the first that does not parse.
#[inline]
pub(super) fn items(index: &[u8]) -> impl Iterator<Item = Item<'_>> {
    let mut next = 0;
    iter::from_fn(move || Item::parse(index, next).inspect(|item| next = item.bytes.end))
}

#[inline]
pub(super) fn find<'a>(index: &'a [u8], name: XattrName<'_>) -> Option<Item<'a>> {
    // Names often begin alike, so their ends are compared first.
    items(index).find(|item| item.name.suffix.last() == name.suffix.last() && item.name == name)
}

pub(super) fn is_well_formed(index: &[u8]) -> bool {
    let possible = items(index).take_while(Item::is_possible);
    possible.last().map_or(0, |last| last.bytes.end) == index.len()
}

/// A copy of an index that has passed its checks. It may be kept until the attributes change.
pub struct XattrIndex<P: Platform> {
    pub(super) bytes: P::Array<u8>,
}

impl<P: Platform> XattrIndex<P> {
    /// How many bytes it has.
    pub fn size(&self) -> usize {
        self.bytes.len()
    }

    pub(crate) fn items(&self) -> impl Iterator<Item = Item<'_>> {
        items(&self.bytes)
    }

    /// The name of each attribute.
    pub fn names(&self) -> impl Iterator<Item = XattrName<'_>> {
        self.items().map(|item| item.name)
    }

    /// As [`Volume::get_xattr`](crate::Volume::get_xattr), unless the value is too large for the index.
    #[inline]
    pub fn get(&self, name: XattrName<'_>, buffer: &mut [u8]) -> Option<Result<usize>> {
        let Some(item) = find(&self.bytes, name) else {
            return Some(Err(Error::NoAttribute));
        };
        let copy = |value: &mut [u8]| {
            value.copy_from_slice(item.inline);
            Ok(())
        };
        (item.header.slot == 0).then(|| item.answer(buffer, copy))
    }
}
