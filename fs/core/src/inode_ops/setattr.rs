// SPDX-License-Identifier: GPL-2.0

//! Changes the attributes of an inode.

use crate::error::Result;
use crate::inode::{Inode, InodeUpdate};
use crate::platform::Platform;
use crate::space::Reservation;
use crate::units::Time;
use crate::volume::Volume;
use crate::xattr::XattrUpdate;
use crate::xattr_name::Xattr;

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

impl<P: Platform> Volume<P> {
    /// Changes attributes, durably at once even in a write section.
    pub fn update(
        &self,
        reservation: &Reservation<'_, P>,
        inode: &mut Inode,
        changes: &Changes<'_>,
    ) -> Result {
        self.check_writable()?;
        let mut xattrs = None;
        if !changes.xattrs.is_empty() {
            xattrs = Some(XattrUpdate::new(
                self,
                reservation,
                &inode.record,
                changes.xattrs,
            )?);
        }
        let mut txn = self.begin()?;
        let mut update = InodeUpdate::new(inode);
        if let Some(xattrs) = &xattrs {
            xattrs.log(&mut txn, &mut update.record)?;
        }
        let record = &mut update.record;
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
            update.set_ctime(ctime);
        }
        update.commit(txn, inode)?;
        inode.mtime = changes.mtime.unwrap_or(inode.mtime);
        if let Some(xattrs) = &mut xattrs {
            xattrs.note_published(self, inode);
        }
        Ok(())
    }
}
