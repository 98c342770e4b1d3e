// SPDX-License-Identifier: GPL-2.0

//! AMFS, a file system for persistent memory with atomic updates of mapped files.
//!
//! This crate joins the VFS, as `amfs_vfs` presents it, to the format and algorithms of
//! `amfs_core`.

#![forbid(unsafe_code)]

// The layers, from the bottom up. A module may use only those of an earlier group. The test in
// `xtask/tests/layers.rs` reads this list and enforces that.
mod device;

mod state;

mod cache;

mod iget;
mod section;

mod space;

mod acl;
mod file;

mod attr;
mod export;
mod options;
mod xattr;

mod ioctl;

mod dir;
mod file_ops;
mod mount;
mod namei;
mod superblock;
mod sysfs;

amfs_vfs::module_file_system! {
    type: Amfs,
    inode_cache: c"amfs_inode",
    name: "amfs",
    description: "File system for persistent memory with atomic mapped updates",
    license: "GPL",
    alias: ["fs-amfs"],
}

/// The file system type. The layers implement its operations.
struct Amfs;

impl amfs_vfs::FileSystem for Amfs {
    type Volume = state::Volume;
    type InodeData = state::InodeData;
    type FileData = state::FileState;

    fn pmem(volume: &state::Volume) -> &amfs_vfs::Pmem {
        volume.media().pmem()
    }
}

type SuperBlock = amfs_vfs::SuperBlock<Amfs>;
type Inode = amfs_vfs::Inode<Amfs>;
type File = amfs_vfs::file::File<Amfs>;
/// A [`File`] that is a regular file, and so has a [`FileState`](state::FileState).
type Open = amfs_vfs::file_operations::OpenFile<Amfs>;
