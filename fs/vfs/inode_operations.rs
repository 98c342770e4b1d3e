// SPDX-License-Identifier: GPL-2.0

//! What the VFS asks of an inode: `struct inode_operations`.

use crate::{
    bindings, file_attributes, iattr::Change, names, posix_acl, time::Timestamp, xattr, Inode,
};
use core::marker::PhantomData;
use kernel::{error::from_result, prelude::*};

/// What `statx` reports beyond the attributes that the VFS keeps.
pub struct Status {
    /// When the inode was created.
    pub birth: Timestamp,
    /// The space that it takes, in bytes.
    pub space: u64,
}

/// The operations on inodes of every type.
pub trait Operations:
    names::Operations + xattr::Operations + posix_acl::Operations + file_attributes::Operations
{
    /// Completes the answer to `statx`.
    fn status(inode: &Inode<Self>) -> Status;

    /// Changes the size, the mode, the owner or the times. The caller holds `i_rwsem`.
    fn change(change: &Change<'_, Self>) -> Result;
}

/// The table for each type of file.
pub(crate) struct Tables<T>(PhantomData<T>);

impl<T: Operations> Tables<T> {
    const COMMON: bindings::inode_operations = bindings::inode_operations {
        getattr: Some(Self::getattr),
        setattr: Some(Self::setattr),
        listxattr: Some(xattr::list::<T>),
        get_inode_acl: Some(posix_acl::get::<T>),
        set_acl: Some(posix_acl::set::<T>),
        fileattr_get: Some(file_attributes::get::<T>),
        fileattr_set: Some(file_attributes::set::<T>),
        ..pin_init::zeroed()
    };

    pub(crate) const SPECIAL: &'static bindings::inode_operations = &Self::COMMON;

    pub(crate) const REGULAR: &'static bindings::inode_operations =
        &bindings::inode_operations { ..Self::COMMON };

    pub(crate) const SYMLINK: &'static bindings::inode_operations = &bindings::inode_operations {
        get_link: Some(bindings::simple_get_link),
        ..Self::COMMON
    };

    pub(crate) const DIRECTORY: &'static bindings::inode_operations =
        &names::Callbacks::<T>::added_to(Self::COMMON);

    /// # Safety
    ///
    /// Only for `inode_operations::getattr` of an inode of `T`.
    unsafe extern "C" fn getattr(
        idmap: *mut bindings::mnt_idmap,
        path: *const bindings::path,
        stat: *mut bindings::kstat,
        request_mask: u32,
        _query_flags: c_uint,
    ) -> c_int {
        // These have the same values as the inode flags that they report.
        const REPORTED: u32 = bindings::STATX_ATTR_APPEND
            | bindings::STATX_ATTR_IMMUTABLE
            | bindings::STATX_ATTR_NODUMP;

        // SAFETY: The VFS holds the path, which is positive, and lends us `stat`, initialised.
        let (inode, stat) = unsafe { (Inode::<T>::of((*path).dentry), &mut *stat) };
        // SAFETY: All of them are live.
        unsafe { bindings::generic_fillattr(idmap, request_mask, inode.as_raw(), stat) };
        let status = T::status(inode);
        stat.blocks = status.space >> bindings::SECTOR_SHIFT;
        stat.btime = status.birth.into();
        stat.result_mask |= bindings::STATX_BTIME;
        stat.attributes |= u64::from(T::flags(inode).0 & REPORTED);
        stat.attributes_mask |= u64::from(REPORTED);
        0
    }

    /// # Safety
    ///
    /// Only for `inode_operations::setattr` of an inode of `T`.
    unsafe extern "C" fn setattr(
        idmap: *mut bindings::mnt_idmap,
        dentry: *mut bindings::dentry,
        request: *mut bindings::iattr,
    ) -> c_int {
        from_result(|| {
            // SAFETY: These are the arguments of `setattr`, and the change ends with this call.
            T::change(&unsafe { Change::prepare(idmap, dentry, request) }?)?;
            Ok(0)
        })
    }
}
