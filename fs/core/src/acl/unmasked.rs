// SPDX-License-Identifier: GPL-2.0

//! The list that an inode had before a mode limited it, from which `chmod` starts each time.
//!
//! It is an ordinary attribute in the `trusted` namespace, so root's backups carry it. No check of
//! access reads it. It names the list that was made from it, and is void beside any other.

use super::Acl;
use crate::error::{Error, Result};
use crate::format::UnmaskedAclHeader;
use crate::kind::Kind;
use crate::platform::{Array, Platform};
use crate::xattr_name::{Namespace, XattrName};
use zerocopy::{FromBytes, IntoBytes};

/// A list as it was set or inherited.
pub struct Unmasked<P: Platform> {
    /// Its entries.
    pub list: Acl<P>,
    /// Whether the inode has it from its directory.
    pub is_inherited: bool,
}

impl<P: Platform> Unmasked<P> {
    /// The attribute that stores it.
    pub const NAME: XattrName<'static> = XattrName {
        namespace: Namespace::Trusted,
        suffix: b"amfs.unmasked",
    };

    /// The value that stores it beside `effective`, unless nothing would be lost without it.
    pub fn encode(&self, effective: &Acl<P>, kind: Kind) -> Result<Option<P::Array<u8>>> {
        let is_same = self.list.entries() == effective.entries();
        if (is_same && !self.is_inherited) || self.list.is_mode(kind) {
            return Ok(None);
        }
        let header = UnmaskedAclHeader {
            digest: effective.digest().into(),
            is_inherited: u64::from(self.is_inherited).into(),
        };
        let entries = self.list.encode()?;
        let mut value = P::Array::with_capacity(size_of_val(&header) + entries.len())?;
        value.extend(header.as_bytes())?;
        value.extend(&entries)?;
        Ok(Some(value))
    }

    /// The inverse of [`encode`](Self::encode). Root can set any value, so one that is malformed is
    /// void too.
    pub fn decode(value: &[u8], effective: &Acl<P>, kind: Kind) -> Result<Option<Self>> {
        let Ok((header, entries)) = UnmaskedAclHeader::read_from_prefix(value) else {
            return Ok(None);
        };
        if header.digest != effective.digest() {
            return Ok(None);
        }
        match Acl::decode(entries, kind) {
            Err(Error::Invalid) => Ok(None),
            list => Ok(Some(Self {
                list: list?,
                is_inherited: header.is_inherited != 0,
            })),
        }
    }
}
