// SPDX-License-Identifier: GPL-2.0

//! Reads the access control lists of an inode from its extended attributes.

use super::Changes;
use crate::acl::{Acl, Model, Origin, Rights, Unmasked};
use crate::error::{Error, Result};
use crate::format::XATTR_VALUE_MAX;
use crate::inode::Inode;
use crate::platform::{MediaExt, Platform};
use crate::volume::Volume;
use crate::xattr::XattrIndex;
use crate::xattr_name::Namespace;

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
            Some((_, value)) if stored == Namespace::Conversion => Acl::convert(&value, inode.kind),
            _ => Err(Error::Invalid),
        };
        parsed.map_err(|error| self.blame_acl(inode, error))
    }

    /// Some rights that `user` certainly has, because an inode's rich list names them. This is several
    /// times cheaper than decoding the list.
    pub fn granted_by_name(
        &self,
        inode: &Inode,
        index: &XattrIndex<P>,
        user: u32,
    ) -> Result<Rights> {
        let scan = |value: &[u8]| Acl::<P>::granted_by_name_in(value, user);
        let found = self.with_xattr(inode, index, Namespace::RichAcl.name(), scan)?;
        Ok(found.unwrap_or(Rights::NONE))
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
        self.update(&self.reservation(), inode, &changes)
    }

    /// Whether the summary, and any stored conversion, are what the inode's lists make them.
    #[cfg(feature = "check")]
    pub(crate) fn is_acl_consistent(&self, inode: &Inode) -> Result<bool> {
        let value = |namespace: Namespace| {
            let found = self.first_xattr(inode, &[namespace.name()])?;
            Ok::<_, Error>(found.map(|(_, value)| value))
        };
        let (rich, posix) = (value(Namespace::RichAcl)?, value(Namespace::PosixAccess)?);
        let summary = crate::acl::Summary::default()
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
            Error::Invalid => self.media().corrupt("malformed ACL", inode.ino.addr()),
            error => error,
        }
    }
}
