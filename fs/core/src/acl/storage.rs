// SPDX-License-Identifier: GPL-2.0

//! Lists on media. Each is an extended attribute, and changes in one commit with its summary.

use super::posix::Posix;
use super::{Acl, Builder, Effect, Entry, Inheritance, Model, Rights, Summary, Unmasked, Who};
use crate::error::{Error, Result};
use crate::format::{AclEntry, XATTR_VALUE_MAX};
use crate::inode::{Changes, Inode, Kind};
use crate::platform::{Array, MediaExt, Platform};
use crate::volume::Volume;
use crate::xattr::{Namespace, Xattr};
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

    fn encode_any(&self) -> Result<P::Array<u8>> {
        let mut value = P::Array::with_capacity(self.entries.len() * size_of::<AclEntry>())?;
        for entry in self.entries() {
            value.extend(entry.encode().as_bytes())?;
        }
        Ok(value)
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

impl Inode {
    /// What it knows of its list without reading that.
    pub fn acl_summary(&self) -> Summary {
        // An inode whose summary does not decode is never loaded.
        Summary::decode(&self.record.acl).unwrap_or_default()
    }
}

impl<P: Platform> Volume<P> {
    /// The list that decides on access to an inode whose model is not [`Model::Mode`].
    pub fn access_acl(&self, inode: &Inode) -> Result<(Acl<P>, Origin)> {
        let stored = match inode.acl_summary().model {
            Model::Rich => Namespace::RichAcl,
            _ => Namespace::Conversion,
        };
        let choices = [stored.name(), Namespace::PosixAccess.name()];
        let parsed = match self.first_xattr(inode, &choices)? {
            Some((0, value)) => Acl::decode(&value, inode.kind).map(|acl| (acl, Origin::Stored)),
            Some((_, value)) if stored == Namespace::Conversion => Posix::parse(&value)
                .and_then(|posix| Ok((posix.convert(inode.kind)?, Origin::Converted(posix.len())))),
            _ => Err(Error::Invalid),
        };
        parsed.map_err(|error| self.blame_acl(inode, error))
    }

    /// The list that stands for all that an inode has: a rich list, POSIX lists or just a mode.
    pub fn whole_acl(&self, inode: &Inode) -> Result<Acl<P>> {
        let access = match inode.acl_summary().model {
            Model::Mode => Acl::from_mode(inode.record.mode.get(), inode.kind)?,
            _ => self.access_acl(inode)?.0,
        };
        match self.first_xattr(inode, &[Namespace::PosixDefault.name()])? {
            Some((_, value)) => access.with_default(&value),
            None => Ok(access),
        }
        .map_err(|error| self.blame_acl(inode, error))
    }

    /// The list from which `chmod` starts, for an inode with a rich one.
    pub fn unmasked_acl(&self, inode: &Inode) -> Result<Unmasked<P>> {
        let (effective, _) = self.access_acl(inode)?;
        let stored = match self.first_xattr(inode, &[Unmasked::<P>::NAME])? {
            Some((_, value)) => Unmasked::decode(&value, &effective, inode.kind)?,
            None => None,
        };
        Ok(stored.unwrap_or(Unmasked {
            list: effective,
            is_inherited: false,
        }))
    }

    /// Stores the conversion of an inode's POSIX list beside it, until that next changes. No user
    /// can see this.
    pub fn store_conversion(&self, inode: &mut Inode) -> Result {
        if inode.acl_summary().model != Model::Posix {
            return Ok(());
        }
        let (acl, origin) = self.access_acl(inode)?;
        let value = acl.encode_any()?;
        if origin == Origin::Stored || value.len() > XATTR_VALUE_MAX {
            return Ok(());
        }
        let changes = Changes {
            xattrs: &[Namespace::Conversion.set_to(Some(&value))],
            ..Changes::default()
        };
        self.update(inode, &changes)
    }

    /// Whether the summary, and any stored conversion, are what the inode's lists make them.
    #[cfg(feature = "check")]
    pub(crate) fn is_acl_consistent(&self, inode: &Inode) -> Result<bool> {
        let value = |namespace: Namespace| {
            let found = self.first_xattr(inode, &[namespace.name()])?;
            Ok::<_, Error>(found.map(|(_, value)| value))
        };
        let (rich, posix) = (value(Namespace::RichAcl)?, value(Namespace::PosixAccess)?);
        let summary = Summary::default()
            .after::<P>(&Namespace::RichAcl.set_to(rich.as_deref()), inode.kind)
            .and_then(|summary| {
                summary.after::<P>(&Namespace::PosixAccess.set_to(posix.as_deref()), inode.kind)
            });
        let converted = posix.and_then(|value| Acl::<P>::from_posix(&value, inode.kind).ok());
        let converted = converted.map(|(acl, _)| acl.encode_any()).transpose()?;
        let stored = value(Namespace::Conversion)?;
        Ok(summary == Ok(inode.acl_summary())
            && stored.is_none_or(|stored| Some(&*stored) == converted.as_deref()))
    }

    fn blame_acl(&self, inode: &Inode, error: Error) -> Error {
        match error {
            Error::Invalid => self.media.corrupt("malformed ACL", inode.ino.addr()),
            error => error,
        }
    }
}
