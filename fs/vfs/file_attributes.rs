// SPDX-License-Identifier: GPL-2.0

//! The inode flags of `chattr` and `lsattr`: `struct file_kattr`.

use crate::{bindings, compat::EOPNOTSUPP, FileSystem, Inode};
use kernel::{error::from_result, prelude::*};

/// A set of `FS_*_FL` flags.
#[derive(Clone, Copy)]
pub struct Flags(pub u32);

impl Flags {
    /// Writes are synchronous.
    pub const SYNC: u32 = bindings::FS_SYNC_FL;
    /// Nothing may change the inode.
    pub const IMMUTABLE: u32 = bindings::FS_IMMUTABLE_FL;
    /// The inode may only be appended to.
    pub const APPEND: u32 = bindings::FS_APPEND_FL;
    /// Backups leave the inode out.
    pub const NODUMP: u32 = bindings::FS_NODUMP_FL;
    /// Reads leave the access time alone.
    pub const NOATIME: u32 = bindings::FS_NOATIME_FL;
    /// Changes to the directory are synchronous.
    pub const DIRSYNC: u32 = bindings::FS_DIRSYNC_FL;

    /// The flags that the VFS enforces, and its names for them.
    const ENFORCED: [(u32, u32); 5] = [
        (Self::SYNC, bindings::S_SYNC),
        (Self::IMMUTABLE, bindings::S_IMMUTABLE),
        (Self::APPEND, bindings::S_APPEND),
        (Self::NOATIME, bindings::S_NOATIME),
        (Self::DIRSYNC, bindings::S_DIRSYNC),
    ];
}

impl<T: FileSystem> Inode<T> {
    /// Tells the VFS to enforce `flags` on this inode.
    pub(crate) fn set_flags(&self, flags: Flags) {
        let (mut set, mut mask) = (0, 0);
        for (flag, enforced) in Flags::ENFORCED {
            mask |= enforced;
            if flags.0 & flag != 0 {
                set |= enforced;
            }
        }
        // SAFETY: The inode is live.
        unsafe { bindings::inode_set_flags(self.as_raw(), set, mask) }
    }
}

/// How a file system stores inode flags.
pub trait Operations: FileSystem {
    /// The flags of an inode.
    fn flags(inode: &Inode<Self>) -> Flags;

    /// Replaces the flags of an inode. The caller holds `i_rwsem`, and afterwards tells the VFS to
    /// enforce them.
    fn set_flags(inode: &Inode<Self>, flags: Flags) -> Result;
}

/// # Safety
///
/// Only for `inode_operations::fileattr_get` of an inode of `T`.
pub(crate) unsafe extern "C" fn get<T: Operations>(
    dentry: *mut bindings::dentry,
    attributes: *mut kernel::bindings::file_kattr,
) -> c_int {
    // SAFETY: The VFS holds the dentry, which is positive, and passes attributes to fill.
    unsafe { bindings::fileattr_fill_flags(attributes.cast(), T::flags(Inode::of(dentry)).0) };
    0
}

/// # Safety
///
/// Only for `inode_operations::fileattr_set` of an inode of `T`.
pub(crate) unsafe extern "C" fn set<T: Operations>(
    _idmap: *mut bindings::mnt_idmap,
    dentry: *mut bindings::dentry,
    attributes: *mut kernel::bindings::file_kattr,
) -> c_int {
    let attributes = attributes.cast::<bindings::file_kattr>();
    // SAFETY: The VFS holds the dentry, which is positive, and passes valid attributes.
    let (inode, flags, more_than_flags) = unsafe {
        (
            Inode::<T>::of(dentry),
            Flags((*attributes).flags),
            bindings::fileattr_has_fsx(attributes),
        )
    };
    from_result(|| {
        if more_than_flags {
            return Err(EOPNOTSUPP);
        }
        T::set_flags(inode, flags)?;
        inode.set_flags(flags);
        Ok(0)
    })
}
