// SPDX-License-Identifier: GPL-2.0

//! POSIX access control lists. Each is stored as the extended attribute that stands for it.

use super::rich::{self, Value};
use crate::{
    error::errno,
    inode::InodeExt,
    tier::{with_room, METADATA_BLOCKS},
    Amfs, Inode,
};
use amfs_core::{acl::Model, Changes, Namespace, Xattr, XattrName};
use amfs_vfs::{
    posix_acl::{self, Acl, Kind},
    task::NoFsReclaim,
};
use kernel::prelude::*;

fn name(kind: Kind) -> XattrName<'static> {
    match kind {
        Kind::Access => Namespace::PosixAccess.name(),
        Kind::Default => Namespace::PosixDefault.name(),
    }
}

/// The change that stores a list, or removes it.
pub(crate) fn xattr(kind: Kind, value: Option<&[u8]>) -> Xattr<'_> {
    Xattr {
        name: name(kind),
        value,
    }
}

impl posix_acl::Operations for Amfs {
    fn get_acl(inode: &Inode, kind: Kind) -> Result<Option<Acl>> {
        let (core, locked) = (inode.core(), inode.read());
        let _no_reclaim = NoFsReclaim::enter();
        let length = match core.get_xattr(&locked, name(kind), &mut []) {
            Err(amfs_core::Error::NoAttribute) => return Ok(None),
            found => found.map_err(errno)?,
        };
        let mut value = KVVec::from_elem(0, length, GFP_KERNEL)?;
        core.get_xattr(&locked, name(kind), &mut value)
            .map_err(errno)?;
        Acl::from_xattr(&value)
            .map(Some)
            .map_err(|error| match error {
                ENOMEM => ENOMEM,
                _ => inode.volume().corrupt("malformed ACL", locked.ino()),
            })
    }

    fn set_acl(inode: &Inode, kind: Kind, acl: Option<&Acl>, mode: Option<u16>) -> Result {
        if inode.data().acl.model() == Model::Rich {
            return beside_rich(inode, acl, mode);
        }
        let value = acl.map(Acl::to_xattr).transpose()?;
        with_room(inode.super_block(), METADATA_BLOCKS, |_| {
            let mut locked = inode.lock();
            let changes = Changes {
                mode: mode.map(Into::into),
                ctime: Some(locked.now()),
                xattrs: &[xattr(kind, value.as_deref())],
                ..Changes::default()
            };
            super::commit(inode, &mut locked, &changes, || {
                inode.set_permissions(mode.unwrap_or(inode.mode()));
                inode.cache_acl(kind, acl);
            })
        })
    }
}

/// Tools build a POSIX list on the mode, and would silently drop what a rich list denies. But many
/// use one that equals a mode in the place of `chmod`.
fn beside_rich(inode: &Inode, acl: Option<&Acl>, mode: Option<u16>) -> Result {
    match (acl, mode) {
        (Some(_), _) => Err(EOPNOTSUPP),
        (None, None) => Ok(()),
        (None, Some(mode)) => {
            let value = rich::after_chmod(inode, mode)?;
            rich::store(inode, mode, value.as_ref().map(Value::xattr).as_slice())
        }
    }
}
