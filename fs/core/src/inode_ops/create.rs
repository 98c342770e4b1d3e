// SPDX-License-Identifier: GPL-2.0

//! Creates inodes.

use crate::error::{Error, Result};
use crate::file::CowContext;
use crate::format::{InodeRecord, OrphanLinks, SYMLINK_MAX};
use crate::inode::{Inode, InodeUpdate};
use crate::inode_table::Slot;
use crate::journal::Transaction;
use crate::kind::Kind;
use crate::platform::Platform;
use crate::space::Reservation;
use crate::units::{Ino, Time};
use crate::volume::Volume;
use crate::xattr::XattrUpdate;
use crate::xattr_name::Xattr;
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

    /// An inode that has no number until an [`InodeAlloc`] gives it one.
    pub(crate) fn build(&self, now: Time) -> Result<Inode> {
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
pub(crate) struct InodeAlloc<'a, P: Platform> {
    pub(crate) update: InodeUpdate,
    slot: Slot<'a, P>,
    xattrs: Option<XattrUpdate<'a, P>>,
    content: CowContext<'a, P>,
}

impl<'a, P: Platform> InodeAlloc<'a, P> {
    /// Finds all the space for `inode`, which came from `new`, and gives it a number.
    pub(crate) fn prepare(
        volume: &'a Volume<P>,
        reservation: &'a Reservation<'a, P>,
        inode: &'a mut Inode,
        new: &NewInode<'_>,
    ) -> Result<Self> {
        let mut content = CowContext::new(volume, reservation, inode)?;
        content.write_all(0, new.target.len(), &mut { new.target })?;
        let xattrs = XattrUpdate::new(volume, reservation, &content.inode.record, new.xattrs)?;
        let slot = volume.inodes.find_slot(reservation)?;
        content.inode.ino = slot.ino();
        let mut update = InodeUpdate::new(content.inode);
        update.is_first = true;
        update.record.generation = volume.next_generation().into();
        update.renumber();
        Ok(Self {
            update,
            slot,
            xattrs,
            content,
        })
    }

    pub(crate) fn inode(&self) -> &Inode {
        self.content.inode
    }

    /// Adds the inode to `txn`, as an orphan if its update has no links.
    pub(crate) fn log(&mut self, txn: &mut Transaction<'_, P>) -> Result {
        let ino = self.slot.ino();
        self.slot.log_allocate(txn)?;
        if let Some(xattrs) = &self.xattrs {
            xattrs.log(txn, &mut self.update.record)?;
        }
        if self.update.record.links == 0 {
            self.update.orphan_lane = Some(txn.add_orphan(ino)?);
        } else {
            txn.store(ino.links_addr(), OrphanLinks::new_zeroed().as_bytes())?;
        }
        self.update.log(txn, self.content.inode)
    }

    /// Follows the commit.
    pub(crate) fn finish(self) {
        self.slot.apply();
        self.content.inode.apply(&self.update);
        if let Some(xattrs) = self.xattrs {
            xattrs.published();
            let (volume, inode) = (self.content.volume, &mut *self.content.inode);
            inode.xattr_blocks = volume.count_xattr_blocks(&inode.record);
        }
    }
}

impl<P: Platform> Volume<P> {
    /// Creates a regular file with no name, which [`link`](Self::link) can give it.
    pub fn create_orphan(
        &self,
        reservation: &Reservation<'_, P>,
        new: &NewInode<'_>,
        now: Time,
    ) -> Result<Inode> {
        let mut inode = new.build(now)?;
        inode.require(Kind::Regular)?;
        let mut allocation = InodeAlloc::prepare(self, reservation, &mut inode, new)?;
        allocation.update.record.links = 0.into();
        let mut txn = self.begin()?;
        allocation.log(&mut txn)?;
        txn.commit();
        allocation.finish();
        Ok(inode)
    }
}
