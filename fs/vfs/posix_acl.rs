// SPDX-License-Identifier: GPL-2.0

//! A POSIX access control list: `struct posix_acl`.

use crate::{bindings, FileSystem, Inode};
use core::{
    mem::ManuallyDrop,
    ptr::{self, NonNull},
};
use kernel::{
    error::{from_err_ptr, from_result, to_result},
    prelude::*,
};

/// Which of an inode's two lists is meant.
#[derive(Clone, Copy)]
pub enum Kind {
    /// The list that grants access to the inode itself.
    Access = bindings::ACL_TYPE_ACCESS as isize,
    /// The list that a directory passes on to what is created in it.
    Default = bindings::ACL_TYPE_DEFAULT as isize,
}

impl Kind {
    fn from_raw(kind: c_int) -> Result<Self> {
        [Self::Access, Self::Default]
            .into_iter()
            .find(|known| *known as c_int == kind)
            .ok_or(EINVAL)
    }

    /// The name of the extended attribute that stands for the list.
    pub fn xattr_name(self) -> &'static [u8] {
        match self {
            Self::Access => b"system.posix_acl_access",
            Self::Default => b"system.posix_acl_default",
        }
    }
}

/// A list of at least one entry.
///
/// # Invariants
///
/// It owns a reference to a list that never changes.
pub struct Acl(NonNull<bindings::posix_acl>);

impl Acl {
    /// # Safety
    ///
    /// `raw` must be null, or a reference that the caller gives up.
    unsafe fn adopt(raw: *mut bindings::posix_acl) -> Option<Self> {
        NonNull::new(raw).map(Self)
    }

    fn into_raw(acl: Option<Self>) -> *mut bindings::posix_acl {
        acl.map_or(ptr::null_mut(), |acl| ManuallyDrop::new(acl).0.as_ptr())
    }

    /// Parses and checks the value of an extended attribute, which need not be trusted.
    pub fn from_xattr(value: &[u8]) -> Result<Self> {
        let namespace = &raw mut bindings::init_user_ns;
        // SAFETY: The value is readable for its length, and the new list is ours.
        let acl = unsafe {
            let raw = bindings::posix_acl_from_xattr(namespace, value.as_ptr().cast(), value.len());
            Self::adopt(from_err_ptr(raw)?).ok_or(EINVAL)?
        };
        // SAFETY: By the invariants, the list is live.
        to_result(unsafe { bindings::posix_acl_valid(namespace, acl.0.as_ptr()) })?;
        Ok(acl)
    }

    /// The list as the value of an extended attribute.
    pub fn to_xattr(&self) -> Result<KVec<u8>> {
        let mut size = 0;
        // SAFETY: By the invariants, the list is live.
        let value = unsafe {
            bindings::posix_acl_to_xattr(
                &raw mut bindings::init_user_ns,
                self.0.as_ptr(),
                &mut size,
                bindings::GFP_KERNEL,
            )
        };
        if value.is_null() {
            return Err(ENOMEM);
        }
        // SAFETY: The value is ours, and is `size` initialised bytes from `kmalloc`.
        Ok(unsafe { KVec::from_raw_parts(value.cast(), size, size) })
    }

    /// The list as `chmod` to `mode` leaves it.
    pub fn with_mode(self, mode: u16) -> Result<Self> {
        let mut raw = Self::into_raw(Some(self));
        // SAFETY: The call takes our reference, and on success leaves one to a new list.
        unsafe {
            to_result(bindings::__posix_acl_chmod(
                &mut raw,
                bindings::GFP_KERNEL,
                mode,
            ))?;
            Self::adopt(raw).ok_or(ENOMEM)
        }
    }
}

impl Drop for Acl {
    fn drop(&mut self) {
        // SAFETY: By the invariants, the reference is ours.
        unsafe { bindings::posix_acl_release(self.0.as_ptr()) }
    }
}

impl<T: FileSystem> Inode<T> {
    /// One of the inode's lists, from the cache if it is there.
    pub fn acl(&self, kind: Kind) -> Result<Option<Acl>> {
        // SAFETY: The inode is live, and the call returns a reference of our own.
        unsafe {
            Ok(Acl::adopt(from_err_ptr(bindings::get_inode_acl(
                self.as_raw(),
                kind as c_int,
            ))?))
        }
    }

    /// Drops an ACL from the cache. If another task is reading the ACL at this moment, its result
    /// is not cached either.
    pub fn forget_acl(&self, kind: Kind) {
        // SAFETY: The inode is live.
        unsafe { bindings::forget_cached_acl(self.as_raw(), kind as c_int) }
    }

    /// Tells the cache what one of the inode's lists is now.
    pub fn cache_acl(&self, kind: Kind, acl: Option<&Acl>) {
        let raw = acl.map_or(ptr::null_mut(), |acl| acl.0.as_ptr());
        // SAFETY: The inode and the list are live, and the cache takes a reference of its own.
        unsafe { bindings::set_cached_acl(self.as_raw(), kind as c_int, raw) }
    }
}

/// The lists that a new inode gets from its directory.
#[derive(Default)]
pub(crate) struct Inherited {
    access: Option<Acl>,
    default: Option<Acl>,
}

impl Inherited {
    /// Also narrows `mode`, by the directory's default list or else by the umask.
    pub(crate) fn from_parent<T: FileSystem>(parent: &Inode<T>, mode: &mut u16) -> Result<Self> {
        let (mut access, mut default) = (ptr::null_mut(), ptr::null_mut());
        // SAFETY: The directory is live, and on success both lists are null or ours.
        unsafe {
            to_result(bindings::posix_acl_create(
                parent.as_raw(),
                mode,
                &mut default,
                &mut access,
            ))?;
            Ok(Self {
                access: Acl::adopt(access),
                default: Acl::adopt(default),
            })
        }
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = (Kind, &Acl)> {
        [(Kind::Access, &self.access), (Kind::Default, &self.default)]
            .into_iter()
            .filter_map(|(kind, acl)| Some((kind, acl.as_ref()?)))
    }

    pub(crate) fn cache_in<T: FileSystem>(self, inode: &Inode<T>) {
        // If no access ACL is inherited, leave its cache entry as `InodeParams::has_only_mode` has
        // set it. The file system may still show one, in place of a rich ACL.
        if self.access.is_some() {
            inode.cache_acl(Kind::Access, self.access.as_ref());
        }
        inode.cache_acl(Kind::Default, self.default.as_ref());
    }
}

/// How a file system stores access control lists.
pub trait Operations: FileSystem {
    /// Reads a list that is not in the cache.
    fn get_acl(inode: &Inode<Self>, kind: Kind) -> Result<Option<Acl>>;

    /// Replaces or removes a list, in the cache too, and gives the inode any `mode` in the same
    /// step. The caller holds `i_rwsem`.
    fn set_acl(inode: &Inode<Self>, kind: Kind, acl: Option<&Acl>, mode: Option<u16>) -> Result;
}

/// # Safety
///
/// Only for `inode_operations::get_inode_acl` of an inode of `T`.
pub(crate) unsafe extern "C" fn get<T: Operations>(
    inode: *mut bindings::inode,
    kind: c_int,
    under_rcu: bool,
) -> *mut bindings::posix_acl {
    if under_rcu {
        return ECHILD.to_ptr();
    }
    // SAFETY: Outside an RCU walk, the VFS holds a reference to the inode.
    let inode = unsafe { Inode::from_raw(inode) };
    Kind::from_raw(kind)
        .and_then(|kind| T::get_acl(inode, kind))
        .map_or_else(Error::to_ptr, Acl::into_raw)
}

/// # Safety
///
/// Only for `inode_operations::set_acl` of an inode of `T`.
pub(crate) unsafe extern "C" fn set<T: Operations>(
    idmap: *mut bindings::mnt_idmap,
    dentry: *mut bindings::dentry,
    mut acl: *mut bindings::posix_acl,
    kind: c_int,
) -> c_int {
    from_result(|| {
        // SAFETY: The VFS holds the dentry, which is positive.
        let inode = unsafe { Inode::<T>::of(dentry) };
        let kind = Kind::from_raw(kind)?;
        let mut mode = (matches!(kind, Kind::Access) && !acl.is_null()).then(|| inode.mode());
        if let Some(mode) = &mut mode {
            // SAFETY: All of them are live. The call clears `acl` if the mode says as much.
            to_result(unsafe {
                bindings::posix_acl_update_mode(idmap, inode.as_raw(), mode, &mut acl)
            })?;
        }
        // SAFETY: The VFS holds a reference for the call. It is borrowed, and so never dropped.
        let acl = ManuallyDrop::new(unsafe { Acl::adopt(acl) });
        T::set_acl(inode, kind, acl.as_ref(), mode).map(|()| 0)
    })
}
