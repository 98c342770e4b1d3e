// SPDX-License-Identifier: GPL-2.0

//! What the VFS asks of an inode: `struct inode_operations`.

use crate::{
    bindings,
    fiemap::Fiemap,
    file::File,
    file_attributes,
    iattr::Change,
    names,
    permission::{self, Caller},
    posix_acl,
    time::Timestamp,
    xattr, Inode,
};
use core::marker::PhantomData;
use kernel::{error::from_result, prelude::*};

/// The operations on inodes of every type.
pub trait Operations:
    names::Operations
    + xattr::Operations
    + permission::Operations
    + posix_acl::Operations
    + file_attributes::Operations
{
    /// When the inode was created.
    fn birth(inode: &Inode<Self>) -> Timestamp;

    /// Changes the size, the mode, the owner or the times. The caller holds `i_rwsem`.
    fn change(change: &Change<'_, Self>) -> Result;

    /// Reports that the VFS has refused a truncation through `file`. Such a truncation never
    /// reaches [`change`](Self::change).
    fn truncation_refused(file: &File<Self>, error: Error);

    /// Sets the mtime and the ctime to now, in memory. The caller marks the inode dirty.
    fn touch(inode: &Inode<Self>);

    /// Reports the extents of a regular file.
    fn fiemap(inode: &Inode<Self>, request: &mut Fiemap<'_>) -> Result;
}

/// `enum fs_update_time`. kCFI hashes an enum by its name, and the bindings make an integer of it.
#[allow(non_camel_case_types, dead_code)]
#[derive(Clone, Copy, PartialEq)]
#[repr(C)]
enum fs_update_time {
    Access = bindings::fs_update_time_FS_UPD_ATIME as isize,
    Change = bindings::fs_update_time_FS_UPD_CMTIME as isize,
}

type UpdateTime<Which> = unsafe extern "C" fn(*mut bindings::inode, Which, c_uint) -> c_int;

/// The table for each type of file.
pub(crate) struct Tables<T>(PhantomData<T>);

impl<T: Operations> Tables<T> {
    const COMMON: bindings::inode_operations = bindings::inode_operations {
        permission: Some(permission::check::<T>),
        getattr: Some(Self::getattr),
        setattr: Some(Self::setattr),
        // SAFETY: Only C calls it, and passes the enum that it takes.
        update_time: Some(unsafe {
            core::mem::transmute::<UpdateTime<fs_update_time>, UpdateTime<bindings::fs_update_time>>(
                Self::update_time,
            )
        }),
        listxattr: Some(xattr::list::<T>),
        get_inode_acl: Some(posix_acl::get::<T>),
        set_acl: Some(posix_acl::set::<T>),
        fileattr_get: Some(file_attributes::get::<T>),
        fileattr_set: Some(file_attributes::set::<T>),
        ..pin_init::zeroed()
    };

    pub(crate) const SPECIAL: &'static bindings::inode_operations = &Self::COMMON;

    pub(crate) const REGULAR: &'static bindings::inode_operations = &bindings::inode_operations {
        fiemap: Some(Self::fiemap),
        ..Self::COMMON
    };

    pub(crate) const SYMLINK: &'static bindings::inode_operations = &bindings::inode_operations {
        get_link: Some(bindings::simple_get_link),
        // The VFS does not itself refuse an ACL on a symbolic link, and setting one would change
        // the link's mode.
        set_acl: None,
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
        // SAFETY: The path holds the mount, and that its mapping.
        if let Err(error) = T::check_stat(&unsafe { Caller::new(idmap, inode) }) {
            return error.to_errno();
        }
        // SAFETY: All of them are live.
        unsafe { bindings::generic_fillattr(idmap, request_mask, inode.as_raw(), stat) };
        stat.btime = T::birth(inode).into();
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

    /// # Safety
    ///
    /// Only for `inode_operations::update_time` of an inode of `T`.
    unsafe extern "C" fn update_time(
        inode: *mut bindings::inode,
        which: fs_update_time,
        flags: c_uint,
    ) -> c_int {
        if which == fs_update_time::Access {
            // SAFETY: The caller holds the inode.
            return unsafe { bindings::generic_update_time(inode, which as c_uint, flags) };
        }
        // The only flag is `IOCB_NOWAIT`, and the update may have to wait.
        if flags != 0 {
            return EAGAIN.to_errno();
        }
        // SAFETY: The caller holds the inode.
        unsafe {
            T::touch(Inode::from_raw(inode));
            bindings::mark_inode_dirty_sync(inode);
        }
        0
    }

    /// # Safety
    ///
    /// Only for `inode_operations::fiemap` of an inode of `T`.
    unsafe extern "C" fn fiemap(
        inode: *mut bindings::inode,
        info: *mut kernel::bindings::fiemap_extent_info,
        start: u64,
        length: u64,
    ) -> c_int {
        // SAFETY: The caller holds the inode, and lends `info` for the call.
        from_result(|| unsafe {
            let inode = Inode::from_raw(inode);
            T::fiemap(
                inode,
                &mut Fiemap::prepare(inode, info.cast(), start, length)?,
            )?;
            Ok(0)
        })
    }
}
