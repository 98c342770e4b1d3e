// SPDX-License-Identifier: GPL-2.0

//! Reads, sets and inherits rich lists, and follows `chmod` with them.

use super::{
    cache,
    check::{is_delegated, is_rich, require, Caller},
};
use crate::{
    device::{errno, Array, Kernel},
    state::{Acl, InodeExt, Reservation},
    Amfs, Inode,
};
use amfs_core::{
    acl::{Model, Rights, Who},
    Changes, Kind, Namespace, Xattr,
};
use amfs_vfs::{
    compat::{ENODATA, EOPNOTSUPP},
    inode::Attributes,
    new_inode::PendingInode,
    posix_acl,
    task::Process,
    xattr::Precondition,
};
use kernel::{prelude::*, sync::Arc};

const PERMISSIONS: u16 = 0o777;
const SETGID: u16 = 0o2000;

/// The two extended attributes that stand for a rich list.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Route {
    /// Under `acl=rich`, every inode appears to have this one.
    Nfs4,
    /// Only an inode with a rich list has this one. It is for `rsync`, which skips `system.*`.
    Backup,
}

impl Route {
    pub(crate) const ALL: [Self; 2] = [Self::Nfs4, Self::Backup];

    pub(crate) fn name(self) -> &'static [u8] {
        match self {
            Self::Nfs4 => b"system.nfs4_acl",
            Self::Backup => b"trusted.amfs.acl",
        }
    }

    /// Those of `changes`, which end with that of the unmasked list, that this route makes. A backup
    /// program sets and removes the unmasked list as an attribute of its own, in any order.
    fn own<'a, 'b>(self, changes: &'a [Xattr<'b>]) -> &'a [Xattr<'b>] {
        match (self, changes) {
            (Self::Backup, [others @ .., _]) => others,
            _ => changes,
        }
    }
}

pub(super) type Unmasked = amfs_core::acl::Unmasked<Kernel>;

/// A list as it is stored: as the permission bits, and as an attribute unless those say it all.
pub(crate) struct Value {
    permissions: u16,
    list: Option<Array<u8>>,
    unmasked: Option<Array<u8>>,
}

impl Value {
    /// A list that no mode has limited.
    pub(super) fn of(list: &Acl, kind: Kind) -> Result<Self> {
        Self::new(list, None, kind)
    }

    /// A list that a mode has made from `unmasked`.
    pub(super) fn masked(list: &Acl, unmasked: &Unmasked, kind: Kind) -> Result<Self> {
        Self::new(list, unmasked.encode(list, kind).map_err(errno)?, kind)
    }

    fn new(list: &Acl, unmasked: Option<Array<u8>>, kind: Kind) -> Result<Self> {
        // `chmod` looks for an unmasked list only beside a rich one.
        let is_needed = unmasked.is_some() || !list.is_mode(kind);
        Ok(Self {
            permissions: list.permissions(kind) as u16,
            list: is_needed
                .then(|| list.encode())
                .transpose()
                .map_err(errno)?,
            unmasked,
        })
    }

    /// `mode` with its permission bits.
    pub(crate) fn in_mode(&self, mode: u16) -> u16 {
        (mode & !PERMISSIONS) | self.permissions
    }

    /// The attributes to set or remove.
    pub(crate) fn xattrs(&self) -> [Xattr<'_>; 2] {
        let unmasked = Xattr {
            name: Unmasked::NAME,
            value: self.unmasked.as_deref(),
        };
        [Namespace::RichAcl.set_to(self.list.as_deref()), unmasked]
    }
}

/// The type of an inode that can have a list.
pub(super) fn kind_of(inode: &Inode) -> Result<Kind> {
    let kind = inode.kind().filter(|&kind| kind != Kind::Symlink);
    kind.ok_or(EOPNOTSUPP)
}

/// Copies the list as XDR to `buffer`, unless that is empty, and returns its size.
pub(crate) fn get(inode: &Inode, route: Route, buffer: &mut [u8]) -> Result<usize> {
    let caller = Caller::unmapped(inode);
    match route {
        _ if is_rich(&caller) => require(&caller, Rights::READ_ACL)?,
        Route::Backup => return Err(ENODATA),
        Route::Nfs4 if !inode.volume().acl_settings.is_rich() => return Err(EOPNOTSUPP),
        Route::Nfs4 => _ = kind_of(inode)?,
    }
    let list = inode.core().whole_acl(&inode.read()).map_err(errno)?;
    if route == Route::Nfs4 {
        match list
            .shown(kind_of(inode)?)
            .and_then(|shown| shown.to_xdr(buffer))
        {
            // A list that fills the attribute has no room for the entries that spell it out.
            Err(amfs_core::Error::AclTooBig) => buffer.fill(0),
            outcome => return outcome.map_err(errno),
        }
    }
    list.to_xdr(buffer).map_err(errno)
}

/// Replaces all the lists of an inode by the one in `xdr`. With none, it removes a rich list and
/// leaves a mode. The caller holds `i_rwsem`.
pub(crate) fn set(
    reservation: &Reservation<'_>,
    caller: &Caller<'_>,
    route: Route,
    xdr: Option<&[u8]>,
    precondition: Precondition,
) -> Result {
    let inode = caller.inode()?;
    let (kind, volume) = (kind_of(inode)?, inode.volume());
    if !volume.acl_settings.is_rich() && !is_rich(caller) {
        return Err(EOPNOTSUPP);
    }
    if !caller.acts_as_owner() && !is_delegated(caller, Rights::WRITE_ACL)? {
        return Err(EPERM);
    }
    precondition.check(|| Ok(route == Route::Nfs4 || is_rich(caller)))?;
    let Some(xdr) = xdr else {
        return remove(reservation, inode, route);
    };

    let mut list = Acl::from_xdr(xdr, kind).map_err(errno)?;
    if route == Route::Nfs4 && kind == Kind::Directory {
        if let Some(stored) = list_if_rich(inode)? {
            list = list.without_shown(&stored).map_err(errno)?;
        }
    }
    let mut value = Value::of(&list, kind)?;
    if route == Route::Backup && value.list.is_none() {
        value.list = Some(list.encode().map_err(errno)?);
    }
    let mut mode = value.in_mode(inode.mode());
    if mode & SETGID != 0 && !caller.keeps_setgid() {
        mode &= !SETGID;
    }
    if value.list.is_some() && !volume.acl_settings.may_have_rich() {
        volume.core.note_rich_acls().map_err(errno)?;
        volume.acl_settings.note_rich();
    }
    let posix = [Namespace::PosixAccess, Namespace::PosixDefault].map(|name| name.set_to(None));
    let [list, unmasked] = value.xattrs();
    store(
        reservation,
        inode,
        mode,
        route.own(&[posix[0], posix[1], list, unmasked]),
    )?;
    if route == Route::Backup {
        *inode.data().acl.restorer.lock() = Some(Process::current());
    }
    Ok(())
}

/// Leaves only the mode, in which the group must not inherit the rights of whoever was named.
fn remove(reservation: &Reservation<'_>, inode: &Inode, route: Route) -> Result {
    let Some(list) = list_if_rich(inode)? else {
        return Ok(());
    };
    let mode = inode.mode() & (!PERMISSIONS | list.class_permissions() as u16);
    let nothing = Value {
        permissions: 0,
        list: None,
        unmasked: None,
    };
    store(reservation, inode, mode, route.own(&nothing.xattrs()))
}

pub(super) fn list_if_rich(inode: &Inode) -> Result<Option<Arc<Acl>>> {
    if inode.data().acl.model() != Model::Rich {
        return Ok(None);
    }
    Ok(cache::list_of(inode)?.map(|(list, _)| list))
}

/// Commits a mode and lists, none of which is a POSIX one.
pub(super) fn store(
    reservation: &Reservation<'_>,
    inode: &Inode,
    mode: u16,
    xattrs: &[Xattr<'_>],
) -> Result {
    let mut locked = inode.lock();
    let changes = Changes {
        mode: Some(mode.into()),
        ctime: Some(locked.now()),
        xattrs,
        ..Changes::default()
    };
    super::commit(reservation, inode, &mut locked, &changes, || {
        inode.set_permissions(mode);
        inode.forget_acl(posix_acl::Kind::Access);
        inode.cache_acl(posix_acl::Kind::Default, None);
    })
}

/// The rich list of an inode after `chmod` to `mode`, unless it has none or that stays as it is.
/// The caller holds `i_rwsem`.
pub(crate) fn after_chmod(inode: &Inode, mode: u16) -> Result<Option<Value>> {
    if inode.data().acl.model() != Model::Rich {
        return Ok(None);
    }
    let restores = is_restoring(inode, mode)?;
    // A restore has one `chmod`, and the next is an ordinary one.
    let _restorer = inode.data().acl.restorer.lock().take();
    if restores {
        return Ok(None);
    }
    let kind = kind_of(inode)?;
    let unmasked = inode.core().unmasked_acl(&inode.read()).map_err(errno)?;
    let changed = unmasked.list.with_mode(mode.into(), kind).map_err(errno)?;
    Value::masked(&changed, &unmasked, kind).map(Some)
}

/// Whether the caller has just set the list by [`Route::Backup`], and `mode` is the one that the
/// file had with it. On a file from before the group's bits were a mask, it leaves out the named.
pub(super) fn is_restoring(inode: &Inode, mode: u16) -> Result<bool> {
    let is_restorer = inode
        .data()
        .acl
        .restorer
        .lock()
        .as_ref()
        .is_some_and(Process::is_current);
    let Some(list) = list_if_rich(inode)?.filter(|_| is_restorer) else {
        return Ok(false);
    };
    let modes = [list.permissions(kind_of(inode)?), list.class_permissions()];
    Ok(modes.contains(&u32::from(mode & PERMISSIONS)))
}

/// The caller, as the owner of the inode that they are creating.
struct Creator<'a>(Caller<'a>, Attributes);

impl amfs_core::acl::Caller for Creator<'_> {
    fn is(&self, who: Who) -> bool {
        let Self(caller, new) = self;
        match who {
            Who::Owner | Who::Everyone => true,
            Who::OwningGroup => caller.is_in_group(new.gid),
            Who::User(id) => id == new.uid,
            Who::Group(id) => caller.is_in_group(id),
        }
    }
}

/// The rich list that `pending` inherits from its directory, if any.
pub(crate) fn inherit(
    directory: &Inode,
    pending: &PendingInode<'_, Amfs>,
) -> Result<Option<Value>> {
    // Nothing keeps the directory's lists from changing under an `O_TMPFILE`.
    let Some(parent) = list_if_rich(directory)?.filter(|_| !pending.inherits_acl()) else {
        return Ok(None);
    };
    let kind = Kind::of_mode(pending.attributes().mode.into()).ok_or(EINVAL)?;
    let creator = Creator(Caller::unmapped(directory), pending.attributes());
    let Some(list) = parent.inherited(kind, &creator).map_err(errno)? else {
        return Ok(None);
    };
    // By RFC 8275, the umask does not apply to an inode that inherits entries.
    let limited = list
        .limited_to(pending.requested_mode().into(), kind)
        .map_err(errno)?;
    let unmasked = Unmasked {
        list,
        is_inherited: true,
    };
    Value::masked(&limited, &unmasked, kind).map(Some)
}
