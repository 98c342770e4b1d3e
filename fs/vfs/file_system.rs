// SPDX-License-Identifier: GPL-2.0

//! A file system type.

/// The types that a file system attaches to the VFS's objects.
pub trait FileSystem: Sized + 'static {
    /// What a mounted superblock carries.
    type Volume: Send + Sync;
    /// What each inode carries.
    type InodeData: Send + Sync;
}
