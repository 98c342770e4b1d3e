// SPDX-License-Identifier: GPL-2.0

//! A request to change an inode's attributes: `struct iattr`.

use crate::{
    bindings,
    file::File,
    inode_operations,
    permission::{Caller, OwnersChanges},
    FileSystem, Inode,
};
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

impl<T: inode_operations::Operations> Change<'_, T> {
    /// Checks the caller's permission, and removes the file's capabilities if the change requires
    /// that.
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
        // SAFETY: The caller vouches for the arguments, and no borrow of the request lasts across a
        // change to it.
        unsafe {
            // INVARIANT: The VFS calls `setattr` with `i_rwsem` held.
            let change = move || Self {
                inode: Inode::of(dentry),
                idmap,
                request: &*request,
            };
            match to_result(bindings::setattr_prepare(idmap, dentry, request)) {
                Err(EPERM) if change().is_delegated()? => {
                    // `ATTR_FORCE` skips the checks for ownership. It also skips clearing the
                    // set-group-ID bit, but `setattr_copy` does that again.
                    (*request).ia_valid |= bindings::ATTR_FORCE;
                    to_result(bindings::setattr_prepare(idmap, dentry, request))?;
                }
                Err(error) => {
                    change()
                        .file()
                        .inspect(|file| T::truncation_refused(file, error));
                    return Err(error);
                }
                Ok(()) => {}
            }
            Ok(change())
        }
    }

    /// Whether the file system lets the caller make this change as if they were the owner.
    fn is_delegated(&self) -> Result<bool> {
        use bindings::{ATTR_ATIME_SET, ATTR_GID, ATTR_MTIME_SET, ATTR_TIMES_SET, ATTR_UID};
        const SET_ID: u16 = (bindings::S_ISUID | bindings::S_ISGID) as u16;

        let changes = OwnersChanges {
            ownership: self.includes(ATTR_UID | ATTR_GID),
            mode: self.is_chmod(),
            times: self.includes(ATTR_ATIME_SET | ATTR_MTIME_SET | ATTR_TIMES_SET),
        };
        if (changes.mode && self.request.ia_mode & !self.inode.mode() & SET_ID != 0)
            // SAFETY: By the invariants, all of them are valid.
            || !unsafe { bindings::iattr_gives_to_current(self.idmap, self.request, self.inode.as_raw()) }
        {
            return Ok(false);
        }
        // SAFETY: By the invariants, the mapping is valid.
        T::delegates(&unsafe { Caller::new(self.idmap, self.inode) }, changes)
    }
}

impl<T: FileSystem> Change<'_, T> {
    /// The inode to change.
    pub fn inode(&self) -> &Inode<T> {
        self.inode
    }

    fn includes(&self, attribute: u32) -> bool {
        self.request.ia_valid & attribute != 0
    }

    /// The new size, if the file is to be truncated.
    pub fn size(&self) -> Option<u64> {
        // Callers leave the fields that they do not name uninitialised.
        if !self.includes(bindings::ATTR_SIZE) {
            return None;
        }
        Some(self.request.ia_size as u64)
    }

    /// The description through which a regular file is truncated, if there is one.
    pub fn file(&self) -> Option<&File<T>> {
        if !self.includes(bindings::ATTR_FILE) || !self.includes(bindings::ATTR_SIZE) {
            return None;
        }
        let raw = self.request.ia_file;
        // SAFETY: With `ATTR_FILE` the request lends an open file. Only regular files are
        // truncated, and the comparison rules out the file of a stacking file system.
        unsafe { ((*raw).f_inode == self.inode.as_raw()).then(|| File::from_raw(raw)) }
    }

    /// Whether the request is only for a new size and for what comes with that: the times, and the
    /// [loss of set-ID bits](Self::unprivileged_mode).
    pub fn is_only_truncation(&self) -> bool {
        use bindings::{ATTR_ATIME, ATTR_CTIME_SET, ATTR_GID, ATTR_MTIME_SET, ATTR_UID};
        self.includes(bindings::ATTR_SIZE)
            && !self.is_chmod()
            && !self.includes(ATTR_UID | ATTR_GID | ATTR_ATIME | ATTR_MTIME_SET | ATTR_CTIME_SET)
    }

    /// Whether it comes from `O_TRUNC`.
    pub fn is_by_open(&self) -> bool {
        self.includes(bindings::ATTR_OPEN)
    }

    /// Whether the mode is to change.
    pub fn sets_mode(&self) -> bool {
        self.includes(bindings::ATTR_MODE)
    }

    fn is_chmod(&self) -> bool {
        self.sets_mode() && !self.includes(bindings::ATTR_KILL_SUID | bindings::ATTR_KILL_SGID)
    }

    /// The mode that the caller asks for, unless the change only clears set-ID bits.
    pub fn requested_mode(&self) -> Option<u16> {
        if !self.is_chmod() {
            return None;
        }
        Some(self.request.ia_mode)
    }

    /// The new mode, if the change to it only clears set-ID bits.
    pub fn unprivileged_mode(&self) -> Option<u16> {
        if !self.sets_mode() || self.is_chmod() {
            return None;
        }
        Some(self.request.ia_mode)
    }

    /// Whether the mtime is to change.
    pub fn sets_mtime(&self) -> bool {
        self.includes(bindings::ATTR_MTIME)
    }

    /// Applies the change to the inode in memory, except for the size.
    pub fn apply(&self) {
        // SAFETY: By the invariants, all of them are valid and `i_rwsem` is held.
        unsafe { bindings::setattr_copy(self.idmap, self.inode.as_raw(), self.request) }
    }
}
