// SPDX-License-Identifier: GPL-2.0

//! What `stat` shows, and how to change it.

use super::{Edit, Inode};
use crate::error::Result;
use crate::platform::Platform;
use crate::space::Floor;
use crate::units::{Ino, Time};
use crate::volume::Volume;
use crate::xattr::{Xattr, XattrDraft};

const TYPE_SHIFT: u32 = 12;
const PERMISSION_BITS: u32 = (1 << TYPE_SHIFT) - 1;

/// The type of an inode, with its value in `d_type`.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Kind {
    /// A named pipe.
    Fifo = 1,
    /// A character device.
    CharDevice = 2,
    /// A directory.
    Directory = 4,
    /// A block device.
    BlockDevice = 6,
    /// A regular file.
    Regular = 8,
    /// A symbolic link.
    Symlink = 10,
    /// A socket.
    Socket = 12,
}

impl Kind {
    pub(crate) fn of_type(value: u32) -> Option<Self> {
        use Kind::*;
        [
            Regular,
            Directory,
            Symlink,
            Fifo,
            CharDevice,
            BlockDevice,
            Socket,
        ]
        .into_iter()
        .find(|&kind| kind as u32 == value)
    }

    /// The type in an `st_mode`.
    pub fn of_mode(mode: u32) -> Option<Self> {
        Self::of_type(mode >> TYPE_SHIFT)
    }

    /// Its bits in an `st_mode`.
    pub const fn mode(self) -> u32 {
        (self as u32) << TYPE_SHIFT
    }

    /// The `st_mode` of this type with the permission bits of `mode`.
    pub(crate) fn with_permissions(self, mode: u32) -> u32 {
        self.mode() | (mode & PERMISSION_BITS)
    }
}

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

/// Changes to make in one step. What is `None` stays.
#[derive(Clone, Copy, Debug, Default)]
pub struct Changes<'a> {
    /// The permission bits. The type cannot change.
    pub mode: Option<u32>,
    /// The owner.
    pub uid: Option<u32>,
    /// The group.
    pub gid: Option<u32>,
    /// The inode flags.
    pub flags: Option<u32>,
    /// The access time.
    pub atime: Option<Time>,
    /// The modification time. It belongs to the content, so it joins a write section.
    pub mtime: Option<Time>,
    /// The change time. Setting it also takes a new change number.
    pub ctime: Option<Time>,
    /// Extended attributes to set or, if they exist, to remove.
    pub xattrs: &'a [Xattr<'a>],
}

impl Inode {
    /// Its visible attributes.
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
            blocks: self.shadow.tally().blocks + self.claims.holes(),
            change: self.change,
            parent: Ino(record.parent.get()),
            atime: record.atime.into(),
            mtime: self.mtime,
            ctime: self.ctime,
            btime: record.btime.into(),
            xattr_blocks: self.xattr_blocks,
        }
    }
}

impl<P: Platform> Volume<P> {
    /// Changes attributes, durably at once even in a write section.
    pub fn update(&self, inode: &mut Inode, changes: &Changes<'_>) -> Result {
        self.check_writable()?;
        let xattrs = XattrDraft::new(self, &inode.record, changes.xattrs, Floor::All)?;
        let mut txn = self.begin()?;
        let mut edit = Edit::new(inode);
        if let Some(xattrs) = &xattrs {
            xattrs.stage(&mut txn, &mut edit.record)?;
        }
        let record = &mut edit.record;
        let mode = changes.mode.map(|mode| inode.kind.with_permissions(mode));
        record.mode = mode.map_or(record.mode, Into::into);
        record.uid = changes.uid.map_or(record.uid, Into::into);
        record.gid = changes.gid.map_or(record.gid, Into::into);
        record.flags = changes.flags.map_or(record.flags, Into::into);
        record.atime = changes.atime.map_or(record.atime, Into::into);
        if inode.section.is_none() {
            record.mtime = changes.mtime.map_or(record.mtime, Into::into);
        }
        if let Some(ctime) = changes.ctime {
            edit.stamp(ctime);
        }
        edit.commit(txn, inode)?;
        inode.mtime = changes.mtime.unwrap_or(inode.mtime);
        if let Some(xattrs) = xattrs {
            xattrs.published();
            inode.xattr_blocks = self.count_xattr_blocks(&inode.record);
        }
        Ok(())
    }

    /// Notes that the content is changing. The times become durable with the content.
    pub fn touch(&self, inode: &mut Inode, now: Time) {
        inode.change = self.next_change();
        if !inode.keeps_times {
            (inode.mtime, inode.ctime) = (now, now);
        }
    }
}
