// SPDX-License-Identifier: GPL-2.0

//! Reads, sets and inherits rich lists, and follows `chmod` with them.

use super::{
    cache,
    check::{is_delegated, is_rich, require, Caller},
    Acl,
};
use crate::{error::errno, inode::InodeExt, platform, Amfs, Inode};
use amfs_core::{
    acl::{Model, Rights},
    Changes, Kind, Namespace, Xattr,
};
use amfs_vfs::{new_inode::Draft, posix_acl, task::Process, xattr::Precondition};
use kernel::prelude::*;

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
}

/// A list as it is stored: as the permission bits, and as an attribute unless those say it all.
pub(crate) struct Value {
    permissions: u16,
    attribute: Option<platform::Array<u8>>,
}

impl Value {
    fn of(acl: &Acl, kind: Kind) -> Result<Self> {
        let attribute = (!acl.is_mode(kind)).then(|| acl.encode());
        Ok(Self {
            permissions: acl.permissions() as u16,
            attribute: attribute.transpose().map_err(errno)?,
        })
    }

    /// `mode` with its permission bits.
    pub(crate) fn in_mode(&self, mode: u16) -> u16 {
        (mode & !PERMISSIONS) | self.permissions
    }

    pub(crate) fn xattr(&self) -> Xattr<'_> {
        Namespace::RichAcl.set_to(self.attribute.as_deref())
    }
}

/// The type of an inode that can have a list.
fn kind_of(inode: &Inode) -> Result<Kind> {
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
    let acl = inode.core().whole_acl(&inode.read());
    acl.and_then(|acl| acl.to_xdr(buffer)).map_err(errno)
}

/// Replaces all the lists of an inode by the one in `xdr`. With none, it removes a rich list and
/// leaves the mode. The caller holds `i_rwsem`.
pub(crate) fn set(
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
        let removal = [Namespace::RichAcl.set_to(None)];
        return is_rich(caller)
            .then(|| store(inode, inode.mode(), &removal))
            .unwrap_or(Ok(()));
    };

    let value = Value::of(&Acl::from_xdr(xdr, kind).map_err(errno)?, kind)?;
    let mut mode = value.in_mode(inode.mode());
    if mode & SETGID != 0 && !caller.keeps_setgid() {
        mode &= !SETGID;
    }
    if value.attribute.is_some() && !volume.acl_settings.may_have_rich() {
        volume.core.note_rich_acls().map_err(errno)?;
        volume.acl_settings.note_rich();
    }
    let posix = [Namespace::PosixAccess, Namespace::PosixDefault].map(|name| name.set_to(None));
    store(inode, mode, &[posix[0], posix[1], value.xattr()])?;
    if route == Route::Backup {
        *inode.data().acl.restorer.lock() = Some(Process::current());
    }
    Ok(())
}

/// Commits a mode and lists, none of which is a POSIX one.
pub(super) fn store(inode: &Inode, mode: u16, xattrs: &[Xattr<'_>]) -> Result {
    let mut locked = inode.lock();
    let changes = Changes {
        mode: Some(mode.into()),
        ctime: Some(locked.now()),
        xattrs,
        ..Changes::default()
    };
    super::commit(inode, &mut locked, &changes, || {
        inode.set_permissions(mode);
        inode.cache_acl(posix_acl::Kind::Access, None);
        inode.cache_acl(posix_acl::Kind::Default, None);
    })
}

/// The rich list of an inode after `chmod` to `mode`, unless it has none or that stays as it is.
/// The caller holds `i_rwsem`.
pub(crate) fn after_chmod(inode: &Inode, mode: u16) -> Result<Option<Value>> {
    let state = &inode.data().acl;
    // A program that restores a file sets its attributes, and then the mode that they imply.
    let is_restoring = || {
        (mode ^ inode.mode()) & PERMISSIONS == 0
            && *state.restorer.lock() == Some(Process::current())
    };
    if state.model() != Model::Rich || is_restoring() {
        return Ok(None);
    }
    let (kind, (list, _)) = (kind_of(inode)?, cache::list_of(inode)?.ok_or(EINVAL)?);
    let changed = list.with_mode(mode.into(), kind).map_err(errno)?;
    Value::of(&changed, kind).map(Some)
}

/// The rich list that `draft` inherits from its directory, if any.
pub(crate) fn inherit(directory: &Inode, draft: &Draft<'_, Amfs>) -> Result<Option<Value>> {
    // Nothing keeps the directory's lists from changing under an `O_TMPFILE`.
    if directory.data().acl.model() != Model::Rich || draft.inherits_acl() {
        return Ok(None);
    }
    let Some((list, _)) = cache::list_of(directory)? else {
        return Ok(None);
    };
    let mode = draft.requested_mode().into();
    let kind = Kind::of_mode(draft.attributes().mode.into()).ok_or(EINVAL)?;
    let inherited = list.inherited(mode, kind).map_err(errno)?;
    inherited.map(|acl| Value::of(&acl, kind)).transpose()
}
