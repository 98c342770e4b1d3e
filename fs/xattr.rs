// SPDX-License-Identifier: GPL-2.0

//! Extended attributes. The core stores the prefix of a name as a number.

use crate::{
    acl::{self, Caller, Route},
    device::errno,
    space::with_reservation,
    state::{InodeExt, Reservation, XattrIndex},
    Amfs, Inode,
};
use amfs_core::{acl::Rights, Changes, Namespace, Xattr, XattrName};
use amfs_vfs::{
    compat::EOPNOTSUPP,
    new_inode::PendingInode,
    task,
    xattr::{self, NameList, Precondition},
};
use kernel::prelude::*;

/// Those whose values users see as they are stored.
const NAMESPACES: [Namespace; 5] = [
    Namespace::User,
    Namespace::Trusted,
    Namespace::Security,
    Namespace::PosixAccess,
    Namespace::PosixDefault,
];

#[inline]
fn prefix(namespace: Namespace) -> &'static [u8] {
    use amfs_vfs::posix_acl::Kind;
    match namespace {
        Namespace::User => b"user.",
        Namespace::Trusted => b"trusted.",
        Namespace::Security => b"security.",
        Namespace::PosixAccess => Kind::Access.xattr_name(),
        Namespace::PosixDefault => Kind::Default.xattr_name(),
        Namespace::RichAcl | Namespace::Conversion => Route::Nfs4.name(),
    }
}

fn route(name: &[u8]) -> Option<Route> {
    Route::ALL.into_iter().find(|route| route.name() == name)
}

#[inline(always)]
fn parse(name: &[u8]) -> Result<XattrName<'_>> {
    let split = |namespace| {
        Some(XattrName {
            namespace,
            suffix: name.strip_prefix(prefix(namespace))?,
        })
    };
    NAMESPACES.into_iter().find_map(split).ok_or(EOPNOTSUPP)
}

/// The names and values of the attributes that an inode is created with.
pub(crate) struct InitialXattrs(KVec<[KVec<u8>; 2]>);

impl InitialXattrs {
    pub(crate) fn of(pending: &PendingInode<'_, Amfs>) -> Result<Self> {
        fn join(pieces: &[&[u8]]) -> Result<KVec<u8>> {
            let mut joined = KVec::new();
            for piece in pieces {
                joined.extend_from_slice(piece, GFP_KERNEL)?;
            }
            Ok(joined)
        }

        let mut all = KVec::new();
        pending.initial_xattrs(&mut |name, value| {
            Ok(all.push([join(name)?, join(&[value])?], GFP_KERNEL)?)
        })?;
        Ok(Self(all))
    }

    /// The attributes as the core takes them.
    pub(crate) fn list(&self) -> Result<KVec<Xattr<'_>>> {
        let mut list = KVec::new();
        for [name, value] in &self.0 {
            list.push(
                Xattr {
                    name: parse(name)?,
                    value: Some(value),
                },
                GFP_KERNEL,
            )?;
        }
        Ok(list)
    }
}

/// Shows `read` the index of the inode's attributes. `read` must not sleep.
#[inline]
fn with_index<R>(inode: &Inode, mut read: impl FnMut(&XattrIndex) -> R) -> Result<R> {
    let cache = &inode.data().xattrs;
    if let Some(answer) = cache.with(&mut read) {
        return Ok(answer);
    }
    let core = inode.read();
    let index = inode.core().xattr_index(&core).map_err(errno)?;
    let answer = read(&index);
    cache.keep(index, &core);
    Ok(answer)
}

fn set(
    reservation: &Reservation<'_>,
    caller: &Caller<'_>,
    name: &[u8],
    value: Option<&[u8]>,
    precondition: Precondition,
) -> Result {
    if let Some(route) = route(name) {
        return acl::set(reservation, caller, route, value, precondition);
    }
    let (inode, name) = (caller.inode()?, parse(name)?);
    if name.namespace == Namespace::User {
        acl::may_write_user_xattr(caller)?;
    }
    let mut locked = inode.lock();
    precondition.check(|| match inode.core().get_xattr(&locked, name, &mut []) {
        Err(amfs_core::Error::NoAttribute) => Ok(false),
        found => found.map(|_| true).map_err(errno),
    })?;
    let changes = Changes {
        ctime: Some(locked.now()),
        xattrs: &[Xattr { name, value }],
        ..Changes::default()
    };
    inode
        .core()
        .update(reservation, &mut locked, &changes)
        .map_err(errno)
}

impl xattr::Operations for Amfs {
    fn get_xattr(inode: &Inode, name: &[u8], value: &mut [u8]) -> Result<usize> {
        inode.volume().check_alive()?;
        let name = match parse(name) {
            Ok(parsed) if parsed.namespace == Namespace::User => parsed,
            parsed => match route(name) {
                Some(route) => return acl::get(inode, route, value),
                None => parsed?,
            },
        };
        if name.namespace == Namespace::User {
            acl::require(&Caller::unmapped(inode), Rights::READ_NAMED_ATTRS)?;
        }
        let answer = with_index(inode, |index| index.get(name, value))?;
        (answer.unwrap_or_else(|| inode.core().get_xattr(&inode.read(), name, value)))
            .map_err(errno)
    }

    fn set_xattr(
        caller: &Caller<'_>,
        name: &[u8],
        value: Option<&[u8]>,
        precondition: Precondition,
    ) -> Result {
        let volume = caller.inode()?.super_block();
        with_reservation(volume, |reservation| {
            set(reservation, caller, name, value, precondition)
        })
    }

    fn list_xattrs(inode: &Inode, names: &mut NameList<'_>) -> Result {
        inode.volume().check_alive()?;
        // This comes first, so that a program which copies attributes in order ends with the rich list.
        if acl::posix_view(inode)?.is_some() {
            names.add(prefix(Namespace::PosixAccess), &[]);
        }
        let mut list = |name: XattrName<'_>| match name.namespace {
            // This spares the usual names a call to copy their prefix.
            Namespace::User => names.add(prefix(Namespace::User), name.suffix),
            Namespace::Conversion => {}
            Namespace::Trusted if !task::is_administrator() => {}
            Namespace::RichAcl if task::is_administrator() => {
                Route::ALL
                    .iter()
                    .for_each(|route| names.add(route.name(), &[]));
            }
            namespace => names.add(prefix(namespace), name.suffix),
        };
        with_index(inode, |index| index.names().for_each(&mut list))
    }
}
