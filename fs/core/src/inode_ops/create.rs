// SPDX-License-Identifier: GPL-2.0

//! Creates inodes.

use crate::error::{Error, Result};
use crate::file::CowContext;
use crate::format::{InodeRecord, SYMLINK_MAX};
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
use zerocopy::FromZeros;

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
    #[inline(always)]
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

    /// Its type, if it can be created.
    #[inline]
    pub fn kind(&self) -> Result<Kind> {
        let kind = Kind::of_mode(self.mode).ok_or(Error::Invalid)?;
        if self.target.len() > SYMLINK_MAX {
            return Err(Error::NameTooLong);
        }
        if (kind == Kind::Symlink) == self.target.is_empty() {
            return Err(Error::Invalid);
        }
        Ok(kind)
    }

    /// An inode of that `kind`, which has no number until it is [added](Volume::add_inode). It is large,
    /// and this lets the caller decide where it lies.
    #[inline(always)]
    pub fn build(&self, kind: Kind, now: Time) -> Inode {
        Inode::new(Ino(0), kind, &self.record(now))
    }
}

/// A new inode's part in a transaction.
pub(crate) struct InodeAlloc<'a, 'v, P: Platform> {
    pub(crate) inode: &'a Inode,
    pub(crate) update: &'a mut InodeUpdate,
    slot: &'a mut Slot<'v, P>,
    xattrs: Option<&'a XattrUpdate<'v, P>>,
}

impl<P: Platform> InodeAlloc<'_, '_, P> {
    /// Adds the inode to `txn`, as an orphan if its update has no links.
    pub(crate) fn log(&mut self, txn: &mut Transaction<'_, P>) -> Result {
        let ino = self.slot.ino();
        self.slot.log_allocate(txn)?;
        if let Some(xattrs) = self.xattrs {
            xattrs.log(txn, &mut self.update.record)?;
        }
        self.update.log(txn, self.inode)?;
        if self.update.record.links == 0 {
            self.update.orphan_lane = Some(txn.add_orphan(ino)?);
        }
        Ok(())
    }
}

impl<P: Platform> Volume<P> {
    /// Finds all the space for `inode`, which came from `new`, and gives it a number. `commit` must then
    /// log and commit it. If anything fails, all the space is given back.
    #[inline]
    pub(crate) fn allocate_inode(
        &self,
        reservation: &Reservation<'_, P>,
        inode: &mut Inode,
        new: &NewInode<'_>,
        commit: impl FnOnce(&mut InodeAlloc<'_, '_, P>) -> Result,
    ) -> Result {
        let mut content = CowContext::new(self, reservation, inode)?;
        if !new.target.is_empty() {
            content.write_all(0, new.target.len(), &mut { new.target })?;
        }
        let (inode, mut xattrs) = (&mut *content.inode, None);
        if !new.xattrs.is_empty() {
            xattrs = Some(XattrUpdate::new(
                self,
                reservation,
                &inode.record,
                new.xattrs,
            )?);
        }
        let mut slot = self.inodes.find_slot(reservation)?;
        inode.ino = slot.ino();
        let mut update = InodeUpdate::new(inode);
        update.is_new = true;
        update.record.generation = self.next_generation().into();
        update.renumber();
        commit(&mut InodeAlloc {
            inode,
            update: &mut update,
            slot: &mut slot,
            xattrs: xattrs.as_ref(),
        })?;
        slot.apply();
        inode.apply(&update);
        if let Some(xattrs) = &mut xattrs {
            xattrs.note_published(self, inode);
        }
        Ok(())
    }

    /// As [`add_inode`](Self::add_inode), for a regular file with no name, which [`link`](Self::link) can
    /// give it.
    #[inline(never)]
    pub fn add_orphan(
        &self,
        reservation: &Reservation<'_, P>,
        new: &NewInode<'_>,
        inode: &mut Inode,
    ) -> Result {
        inode.require(Kind::Regular)?;
        self.allocate_inode(reservation, inode, new, |allocation| {
            allocation.update.record.links = 0.into();
            let mut txn = self.begin()?;
            allocation.log(&mut txn)?;
            txn.commit();
            Ok(())
        })
    }

    /// Builds an inode and [adds it as an orphan](Self::add_orphan).
    pub fn create_orphan(
        &self,
        reservation: &Reservation<'_, P>,
        new: &NewInode<'_>,
        now: Time,
    ) -> Result<Inode> {
        let mut inode = new.build(new.kind()?, now);
        self.add_orphan(reservation, new, &mut inode)
            .map(|()| inode)
    }
}
