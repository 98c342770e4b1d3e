// SPDX-License-Identifier: GPL-2.0

//! Creates inodes.

use super::table::Slot;
use super::{Draft, Edit, Inode, Kind};
use crate::error::{Error, Result};
use crate::format::{InodeRecord, OrphanLinks, SYMLINK_MAX};
use crate::journal::Transaction;
use crate::platform::Platform;
use crate::space::Floor;
use crate::units::{Ino, Time};
use crate::volume::Volume;
use crate::xattr::{Xattr, XattrDraft};
use zerocopy::{FromZeros, IntoBytes};

/// What a new inode starts with.
#[derive(Clone, Copy, Debug, Default)]
pub struct NewInode<'a> {
    /// Type and permissions.
    pub mode: u32,
    /// The owner.
    pub uid: u32,
    /// The group.
    pub gid: u32,
    /// As in `FS_IOC_GETFLAGS`.
    pub flags: u32,
    /// A special file's device.
    pub device: u32,
    /// A symbolic link's target.
    pub target: &'a [u8],
    /// Its extended attributes.
    pub xattrs: &'a [Xattr<'a>],
}

impl NewInode<'_> {
    /// The record of an inode with one name.
    pub(crate) fn record(&self, now: Time) -> InodeRecord {
        let links = if Kind::of_mode(self.mode) == Some(Kind::Directory) {
            2
        } else {
            1
        };
        InodeRecord {
            links: links.into(),
            mtime: now.into(),
            ctime: now.into(),
            atime: now.into(),
            btime: now.into(),
            mode: self.mode.into(),
            uid: self.uid.into(),
            gid: self.gid.into(),
            flags: self.flags.into(),
            device: self.device.into(),
            ..InodeRecord::new_zeroed()
        }
    }

    /// An inode that has no number until its [`Birth`].
    pub(crate) fn unborn(&self, now: Time) -> Result<Inode> {
        let kind = Kind::of_mode(self.mode).ok_or(Error::Invalid)?;
        if self.target.len() > SYMLINK_MAX {
            return Err(Error::NameTooLong);
        }
        if (kind == Kind::Symlink) == self.target.is_empty() {
            return Err(Error::Invalid);
        }
        Ok(Inode::new(Ino(0), kind, &self.record(now)))
    }
}

/// A new inode's part in a transaction. Dropping it unfinished gives everything back.
pub(crate) struct Birth<'a, P: Platform> {
    pub(crate) edit: Edit,
    slot: Slot<'a, P>,
    xattrs: Option<XattrDraft<'a, P>>,
    content: Draft<'a, P>,
}

impl<'a, P: Platform> Birth<'a, P> {
    /// Finds all the space for `inode`, which came from `new`, and gives it a number.
    pub(crate) fn prepare(
        volume: &'a Volume<P>,
        inode: &'a mut Inode,
        new: &NewInode<'_>,
    ) -> Result<Self> {
        let mut content = Draft::new(volume, inode, Floor::All)?;
        content.write_all(0, new.target.len(), &mut { new.target })?;
        let xattrs = XattrDraft::new(volume, &content.inode.record, new.xattrs, Floor::All)?;
        let slot = volume.find_slot()?;
        content.inode.ino = slot.ino();
        let mut edit = Edit::new(content.inode);
        edit.is_first = true;
        edit.record.generation = volume.next_generation().into();
        edit.renumber();
        Ok(Self {
            edit,
            slot,
            xattrs,
            content,
        })
    }

    pub(crate) fn inode(&self) -> &Inode {
        self.content.inode
    }

    /// Adds the inode to `txn`, as an orphan if its edit has no links.
    pub(crate) fn stage(&mut self, txn: &mut Transaction<'_, P>) -> Result {
        let ino = self.slot.ino();
        self.slot.stage_occupy(txn)?;
        if let Some(xattrs) = &self.xattrs {
            xattrs.stage(txn, &mut self.edit.record)?;
        }
        if self.edit.record.links == 0 {
            self.edit.orphan_lane = Some(txn.add_orphan(ino)?);
        } else {
            txn.store(ino.links_addr(), OrphanLinks::new_zeroed().as_bytes())?;
        }
        self.edit.stage(txn, self.content.inode)
    }

    /// Follows the commit.
    pub(crate) fn finish(self) {
        self.slot.settle();
        self.content.inode.adopt(&self.edit);
        if let Some(xattrs) = self.xattrs {
            xattrs.published();
            let (volume, inode) = (self.content.volume, &mut *self.content.inode);
            inode.xattr_blocks = volume.count_xattr_blocks(&inode.record);
        }
    }
}

impl<P: Platform> Volume<P> {
    /// Creates a regular file with no name, which [`link`](Self::link) can give it.
    pub fn create_orphan(&self, new: &NewInode<'_>, now: Time) -> Result<Inode> {
        let mut inode = new.unborn(now)?;
        inode.require(Kind::Regular)?;
        let mut birth = Birth::prepare(self, &mut inode, new)?;
        birth.edit.record.links = 0.into();
        let mut txn = self.begin()?;
        birth.stage(&mut txn)?;
        txn.commit();
        birth.finish();
        Ok(inode)
    }
}
