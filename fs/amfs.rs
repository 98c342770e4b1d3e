// SPDX-License-Identifier: GPL-2.0

//! AMFS, a file system for persistent memory with atomic updates of mapped files.
//!
//! This crate joins the VFS, as `amfs_vfs` presents it, to the format and algorithms of
//! `amfs_core`.

#![forbid(unsafe_code)]

mod acl;
mod attributes;
mod directory;
mod error;
mod export;
mod file;
mod history;
mod inode;
mod ioctl;
mod media;
mod mount;
mod names;
mod platform;
mod policy;
mod tier;
mod volume;
mod xattr;

use amfs_vfs::{dax::NotificationBarrier, file_system::Registration};
use kernel::prelude::*;

module! {
    type: AmfsModule,
    name: "amfs",
    description: "File system for persistent memory with atomic mapped updates",
    license: "GPL",
    alias: ["fs-amfs"],
}

/// The file system type. Each file of this crate implements some of its operations.
struct Amfs;

impl amfs_vfs::FileSystem for Amfs {
    type Volume = volume::Volume;
    type InodeData = inode::InodeData;
    type FileData = kernel::sync::Arc<file::Description>;
}

type SuperBlock = amfs_vfs::SuperBlock<Amfs>;
type Inode = amfs_vfs::Inode<Amfs>;
type File = amfs_vfs::file::File<Amfs>;

#[pin_data]
struct AmfsModule {
    #[pin]
    registration: Registration<Amfs>,
    notifications: NotificationBarrier,
    #[cfg(CONFIG_AMFS_TRACE)]
    trace: amfs_vfs::trace::Trace,
}

impl kernel::InPlaceModule for AmfsModule {
    fn init(module: &'static ThisModule) -> impl PinInit<Self, Error> {
        try_pin_init!(Self {
            #[cfg(CONFIG_AMFS_TRACE)]
            trace: amfs_vfs::trace::Trace::start()?,
            notifications: NotificationBarrier::new()?,
            registration <- Registration::new(c"amfs", c"amfs_inode", module),
        })
    }
}
