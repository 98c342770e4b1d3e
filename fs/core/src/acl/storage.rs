// SPDX-License-Identifier: GPL-2.0

//! Lists on media. Each is an extended attribute, and changes in one commit with its summary.

use super::evaluate::granted_by_name;
use super::posix::Posix;
use super::{Acl, Builder, Effect, Entry, Inheritance, Model, Rights, Summary, Who};
use crate::error::{Error, Result};
use crate::format::AclEntry;
use crate::kind::Kind;
use crate::platform::{Array, Platform};
use crate::xattr_name::{Namespace, Xattr};
use zerocopy::{FromBytes, IntoBytes};

/// Where the list that decides on access came from.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Origin {
    /// It is on media as it is.
    Stored,
    /// It was converted from a POSIX list of so many entries.
    Converted(usize),
}

impl Entry {
    fn encode(&self) -> AclEntry {
        let (who, id) = match self.who {
            Who::Owner => (0, 0),
            Who::OwningGroup => (1, 0),
            Who::Everyone => (2, 0),
            Who::User(id) => (3, id),
            Who::Group(id) => (4, id),
        };
        AclEntry {
            kind: who * 2 + self.effect as u8,
            inheritance: self.inheritance.0,
            rights: self.rights.bits().into(),
            id: id.into(),
        }
    }

    #[inline]
    fn decode(stored: &AclEntry) -> Option<Self> {
        let who = match (stored.kind / 2, stored.id.get()) {
            (0, 0) => Who::Owner,
            (1, 0) => Who::OwningGroup,
            (2, 0) => Who::Everyone,
            (3, id) => Who::User(id),
            (4, id) => Who::Group(id),
            _ => return None,
        };
        Some(Self {
            effect: Effect::of((stored.kind % 2).into())?,
            who,
            rights: Rights::from_bits(stored.rights.get())?,
            inheritance: Inheritance(stored.inheritance),
        })
    }
}

impl<P: Platform> Acl<P> {
    /// The value that stores it in [`Namespace::RichAcl`]. It must also fit as `system.nfs4_acl`.
    pub fn encode(&self) -> Result<P::Array<u8>> {
        self.to_xdr(&mut [])?;
        self.encode_any()
    }

    /// A number that tends to differ between lists.
    pub fn digest(&self) -> u64 {
        let add = |crc, entry: &Entry| P::crc32c(crc, entry.encode().as_bytes());
        ((self.entries.len() as u64) << 32) | u64::from(self.entries.iter().fold(!0, add))
    }

    pub(crate) fn encode_any(&self) -> Result<P::Array<u8>> {
        let mut value = P::Array::with_capacity(self.entries.len() * size_of::<AclEntry>())?;
        for entry in self.entries() {
            value.extend(entry.encode().as_bytes())?;
        }
        Ok(value)
    }

    /// Converts the value of a POSIX access list, and tells how many entries that had.
    pub(crate) fn convert(value: &[u8], kind: Kind) -> Result<(Self, Origin)> {
        let posix = Posix::parse(value)?;
        Ok((posix.convert(kind)?, Origin::Converted(posix.len())))
    }

    /// As [`granted_by_name`](Self::granted_by_name), for a list that is still encoded. It stops at an
    /// entry that is malformed.
    pub fn granted_by_name_in(value: &[u8], user: u32) -> Rights {
        let stored = <[AclEntry]>::ref_from_bytes(value).unwrap_or_default();
        // Most entries of a long list allow something to somebody else.
        let matters =
            |entry: &&AclEntry| entry.kind % 2 == Effect::Deny as u8 || entry.id.get() == user;
        granted_by_name(stored.iter().filter(matters).map_while(Entry::decode), user)
    }

    /// The inverse of [`encode`](Self::encode), for an inode of `kind`.
    pub fn decode(value: &[u8], kind: Kind) -> Result<Self> {
        let mut list = Builder::<P>::with_capacity(value.len() / size_of::<AclEntry>())?;
        let mut rest = value;
        while !rest.is_empty() {
            let (stored, after) = AclEntry::read_from_prefix(rest).map_err(|_| Error::Invalid)?;
            let entry = Entry::decode(&stored).filter(|entry| entry.suits(kind));
            list.0.push(entry.ok_or(Error::Invalid)?)?;
            rest = after;
        }
        Ok(list.finish())
    }
}

impl Summary {
    /// The summary of an inode of `kind` that had this one, after `change`. A list that does not
    /// parse is [`Error::Invalid`], and so is a POSIX list beside a rich one.
    pub(crate) fn after<P: Platform>(self, change: &Xattr<'_>, kind: Kind) -> Result<Self> {
        let is_rich = self.model == Model::Rich;
        Ok(match (change.name.namespace, change.value) {
            (Namespace::RichAcl, Some(value)) => {
                Acl::<P>::decode(value, kind)?.summary(Model::Rich)
            }
            (Namespace::PosixAccess, Some(_)) if is_rich => return Err(Error::Invalid),
            (Namespace::PosixAccess, Some(value)) => {
                let (acl, model) = Acl::<P>::from_posix(value, kind)?;
                acl.summary(model)
            }
            (Namespace::RichAcl, None) if is_rich => Self::default(),
            (Namespace::PosixAccess, None) if !is_rich => Self::default(),
            _ => self,
        })
    }
}
