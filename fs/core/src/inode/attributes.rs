// SPDX-License-Identifier: GPL-2.0

//! What `stat` shows.

use super::Inode;
use crate::acl::Summary;
use crate::units::{Ino, Time};

/// The visible attributes of an inode.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub struct Attributes {
    /// Type and permissions.
    pub mode: u32,
    /// The owner.
    pub uid: u32,
    /// The group.
    pub gid: u32,
    /// As in `FS_IOC_GETFLAGS`.
    pub flags: u32,
    /// The link count.
    pub links: u32,
    /// A special file's device.
    pub device: u32,
    /// Tells the inode from earlier ones with its number.
    pub generation: u32,
    /// In bytes.
    pub size: u64,
    /// The data blocks that it has, or that its dirty pages will take.
    pub blocks: u64,
    /// The change number.
    pub change: u64,
    /// A directory's parent.
    pub parent: Ino,
    /// When it was last read.
    pub atime: Time,
    /// When its content last changed.
    pub mtime: Time,
    /// When anything last changed.
    pub ctime: Time,
    /// When it was created.
    pub btime: Time,
    /// How many blocks its extended attributes take.
    pub xattr_blocks: u64,
}

impl Inode {
    /// Its visible attributes.
    #[inline]
    pub fn attributes(&self) -> Attributes {
        let record = &self.record;
        Attributes {
            mode: record.mode.get(),
            uid: record.uid.get(),
            gid: record.gid.get(),
            flags: record.flags.get(),
            links: record.links.get(),
            device: record.device.get(),
            generation: record.generation.get(),
            size: self.size,
            blocks: self.shadow.counts().blocks + self.delalloc.holes(),
            change: self.change,
            parent: Ino(record.parent.get()),
            atime: record.atime.into(),
            mtime: self.mtime,
            ctime: self.ctime,
            btime: record.btime.into(),
            xattr_blocks: self.xattr_blocks.into(),
        }
    }

    /// A number that changes whenever its extended attributes do.
    #[inline]
    pub fn xattr_changes(&self) -> u32 {
        self.xattr_changes
    }

    /// What it knows of its access control list without reading that.
    #[inline]
    pub fn acl_summary(&self) -> Summary {
        // An inode whose summary does not decode is never loaded.
        Summary::decode(&self.record.acl).unwrap_or_default()
    }
}
