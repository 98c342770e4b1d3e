// SPDX-License-Identifier: GPL-2.0

//! POSIX access control lists. Each is stored as the extended attribute that stands for it. An inode
//! with a rich list has none stored, and shows one that grants no more.

use super::{
    check::{self, Caller},
    rich::{self, Unmasked, Value},
};
use crate::{
    device::{errno, Array},
    space::with_reservation,
    state::{self, InodeExt, Reservation},
    Amfs, Inode,
};
use amfs_core::{
    acl::{have_same_entries, Model, Rights},
    Changes, Namespace, Xattr, XattrName,
};
use amfs_vfs::{
    compat::EOPNOTSUPP,
    permission::Mask,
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
        if matches!(kind, Kind::Access) && inode.data().acl.model() == Model::Rich {
            return show_rich(inode);
        }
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
            return with_reservation(inode.super_block(), |reservation| {
                beside_rich(reservation, inode, acl, mode)
            });
        }
        let value = acl.map(Acl::to_xattr).transpose()?;
        with_reservation(inode.super_block(), |reservation| {
            let mut locked = inode.lock();
            let changes = Changes {
                mode: mode.map(Into::into),
                ctime: Some(locked.now()),
                xattrs: &[xattr(kind, value.as_deref())],
                ..Changes::default()
            };
            super::commit(reservation, inode, &mut locked, &changes, || {
                inode.set_permissions(mode.unwrap_or(inode.mode()));
                inode.cache_acl(kind, acl);
            })
        })
    }
}

/// The value of the POSIX list that an inode shows for its rich one.
pub(crate) fn view(inode: &Inode) -> Result<Option<Array<u8>>> {
    match rich::list_if_rich(inode)? {
        Some(list) => list.to_posix(rich::kind_of(inode)?).map_err(errno),
        None => Ok(None),
    }
}

fn show_rich(inode: &Inode) -> Result<Option<Acl>> {
    // The answer depends on who asks, so the VFS must not cache it.
    inode.forget_acl(Kind::Access);
    // Whoever may write the file may save it under a new inode, which must get the denials too.
    let caller = Caller::unmapped(inode);
    check::require(&caller, Rights::READ_ACL).or_else(|_| check::check(&caller, Mask::WRITE))?;
    view(inode)?
        .map(|value| Acl::from_xattr(&value))
        .transpose()
}

/// Sets a POSIX list on an inode that has a rich one. There is no `mode` for a default list or for a
/// removal, and no `acl` if the mode says it all.
fn beside_rich(
    reservation: &Reservation<'_>,
    inode: &Inode,
    acl: Option<&Acl>,
    mode: Option<u16>,
) -> Result {
    let Some(mode) = mode else {
        return acl.map_or(Ok(()), |_| Err(EOPNOTSUPP));
    };
    let (kind, wanted) = (rich::kind_of(inode)?, acl.map(Acl::to_xattr).transpose()?);
    // tar and rsync restore the list that was shown, after the rich one.
    if wanted.is_some() && wanted.as_deref() == view(inode)?.as_deref() {
        return Ok(());
    }

    // rsync may set the same with the bits of the mode, which it goes on to restore.
    if rich::is_restoring(inode, mode)? {
        return rich::store(reservation, inode, mode, &[]);
    }

    let unmasked = inode.core().unmasked_acl(&inode.read()).map_err(errno)?;
    let list = unmasked.list.with_mode(mode.into(), kind).map_err(errno)?;
    let is_only_chmod = match (&wanted, list.to_posix(kind).map_err(errno)?) {
        (Some(wanted), Some(view)) => have_same_entries(wanted, &view),
        (Some(_), None) => false,
        // Many programs set a list that equals a mode in the place of `chmod`.
        (None, view) => view.is_none() || !unmasked.is_inherited,
    };
    let value = if is_only_chmod {
        Value::masked(&list, &unmasked, kind)?
    } else if unmasked.is_inherited {
        // `sed -i` gives the old file's list to a new file, which has inherited a rich one.
        let converted = match &wanted {
            Some(wanted) => state::Acl::from_posix(wanted, kind).map(|(list, _)| list),
            None => state::Acl::from_mode(mode.into(), kind),
        };
        let merged = converted.and_then(|converted| list.with_data_rights(&converted, kind));
        // It still counts as inherited, so that it can be changed in this way again.
        let unmasked = Unmasked {
            list: merged.map_err(errno)?,
            is_inherited: true,
        };
        Value::masked(&unmasked.list, &unmasked, kind)?
    } else {
        // Of a list that somebody has set, that would drop whatever POSIX cannot express.
        return Err(EOPNOTSUPP);
    };
    rich::store(reservation, inode, value.in_mode(mode), &value.xattrs())
}
