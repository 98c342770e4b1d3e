// SPDX-License-Identifier: GPL-2.0

//! A request to change an inode's attributes: `struct iattr`.

use crate::{bindings, FileSystem, Inode};
use kernel::{error::to_result, prelude::*};

/// A change that the caller is permitted to make.
///
/// # Invariants
///
/// `idmap` and `request` are valid for `'a`, during which the inode's `i_rwsem` is held.
pub struct Change<'a, T: FileSystem> {
    inode: &'a Inode<T>,
    idmap: *mut bindings::mnt_idmap,
    request: &'a bindings::iattr,
}

impl<T: FileSystem> Change<'_, T> {
    /// Checks the caller's permission, and strips the file's capabilities if the change must.
    ///
    /// # Safety
    ///
    /// The arguments must be those of a call to `inode_operations::setattr` for an inode of `T`,
    /// and the result must not outlive that call.
    pub(crate) unsafe fn prepare(
        idmap: *mut bindings::mnt_idmap,
        dentry: *mut bindings::dentry,
        request: *mut bindings::iattr,
    ) -> Result<Self> {
        // SAFETY: The caller vouches for the arguments, and only this call changes the request.
        unsafe {
            to_result(bindings::setattr_prepare(idmap, dentry, request))?;
            // INVARIANT: The VFS calls `setattr` with `i_rwsem` held.
            Ok(Self {
                inode: Inode::of(dentry),
                idmap,
                request: &*request,
            })
        }
    }

    /// The inode to change.
    pub fn inode(&self) -> &Inode<T> {
        self.inode
    }

    fn includes(&self, attribute: u32) -> bool {
        self.request.ia_valid & attribute != 0
    }

    /// The new size, if the file is to be truncated.
    pub fn size(&self) -> Option<u64> {
        self.includes(bindings::ATTR_SIZE)
            .then_some(self.request.ia_size as u64)
    }

    /// Whether the mode is to change.
    pub fn sets_mode(&self) -> bool {
        self.includes(bindings::ATTR_MODE)
    }

    /// Whether the time of the last change to the content is to change.
    pub fn sets_mtime(&self) -> bool {
        self.includes(bindings::ATTR_MTIME)
    }

    /// Changes the inode in memory, but for its size.
    pub fn apply(&self) {
        // SAFETY: By the invariants, all of them are valid and `i_rwsem` is held.
        unsafe { bindings::setattr_copy(self.idmap, self.inode.as_raw(), self.request) }
    }
}
