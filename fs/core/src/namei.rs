// SPDX-License-Identifier: GPL-2.0

//! Gives inodes names and takes them away. Each operation is one commit.

use crate::directory::{DirectoryUpdate, Found, FreeSlot};
use crate::error::{Error, Result};
use crate::inode::{Inode, InodeUpdate};
use crate::inode_ops::{InodeAlloc, NewInode};
use crate::kind::Kind;
use crate::platform::{MediaExt, Platform};
use crate::space::{Reservation, ReserveClass};
use crate::units::{Ino, Time};
use crate::volume::Volume;

/// What the new name of a rename refers to, and what becomes of that.
pub enum Target<'a> {
    /// The name is unused.
    None,
    /// The inode loses the name.
    Replace(&'a mut Inode),
    /// The inode gets the old name instead.
    Exchange(&'a mut Inode),
}

/// The parties to a rename. The caller makes sure that no directory moves below itself.
pub struct Rename<'a> {
    /// The directory that holds the old name.
    pub from: &'a mut Inode,
    /// The old name.
    pub from_name: &'a [u8],
    /// What it refers to.
    pub inode: &'a mut Inode,
    /// The directory of the new name, if it is another.
    pub to: Option<&'a mut Inode>,
    /// The new name.
    pub to_name: &'a [u8],
    /// What that refers to.
    pub target: Target<'a>,
    /// An inode to create under the old name. An exchange cannot have one.
    pub whiteout: Option<&'a NewInode<'a>>,
}

/// Where the new name of a rename goes.
enum Destination {
    Free(FreeSlot),
    Taken(Found),
}

impl<P: Platform> Volume<P> {
    /// Creates an inode under a new name.
    pub fn create(
        &self,
        reservation: &Reservation<'_, P>,
        dir: &mut Inode,
        name: &[u8],
        new: &NewInode<'_>,
        now: Time,
    ) -> Result<Inode> {
        let mut inode = new.build(now)?;
        let slot = self.find_slot(reservation, dir, name, ReserveClass::Grow)?;
        let mut allocation = InodeAlloc::prepare(self, reservation, &mut inode, new)?;
        if allocation.inode().kind == Kind::Directory {
            allocation.update.record.parent = dir.ino.0.into();
        }
        let mut txn = self.begin()?;
        let mut parent = DirectoryUpdate::new(dir, now);
        parent.insert(&mut txn, slot, name, allocation.inode().entry())?;
        allocation.log(&mut txn)?;
        parent.update.commit(txn, dir)?;
        allocation.finish();
        Ok(inode)
    }

    /// Gives another name to an inode that is not a directory, or its first to an orphan.
    pub fn link(
        &self,
        reservation: &Reservation<'_, P>,
        dir: &mut Inode,
        name: &[u8],
        inode: &mut Inode,
        now: Time,
    ) -> Result {
        if inode.kind == Kind::Directory {
            return Err(Error::Invalid);
        }
        let slot = self.find_slot(reservation, dir, name, ReserveClass::Grow)?;
        let mut update = InodeUpdate::new(inode);
        let mut txn = match update.orphan_lane.take() {
            Some(lane) => {
                let mut txn = self.journal.begin_in(lane)?;
                txn.remove_orphan(inode.ino)?;
                txn
            }
            None if inode.record.links == 0 => return Err(Error::NotFound),
            None => self.begin()?,
        };
        update.add_link()?;
        update.set_ctime(now);
        update.log(&mut txn, inode)?;
        let mut parent = DirectoryUpdate::new(dir, now);
        parent.insert(&mut txn, slot, name, inode.entry())?;
        parent.update.commit(txn, dir)?;
        inode.apply(&update);
        Ok(())
    }

    /// Removes a name of `inode`, which may be an empty directory. With its last name the inode
    /// becomes an orphan, until it is evicted.
    pub fn unlink(&self, dir: &mut Inode, name: &[u8], inode: &mut Inode, now: Time) -> Result {
        let found = self.find_name_of(dir, name, inode)?;
        let mut txn = self.begin()?;
        let mut update = InodeUpdate::new(inode);
        update.drop_name(&mut txn, inode)?;
        update.set_ctime(now);
        update.log(&mut txn, inode)?;
        let mut parent = DirectoryUpdate::new(dir, now);
        parent.remove(&mut txn, found, name)?;
        parent.update.commit(txn, dir)?;
        inode.apply(&update);
        Ok(())
    }

    /// Moves a name. Returns the whiteout, if one was asked for.
    pub fn rename(
        &self,
        reservation: &Reservation<'_, P>,
        rename: Rename<'_>,
        now: Time,
    ) -> Result<Option<Inode>> {
        let Some(new) = rename.whiteout else {
            return self
                .move_name(reservation, rename, None, now)
                .map(|()| None);
        };
        let mut whiteout = new.build(now)?;
        if whiteout.kind == Kind::Directory || matches!(rename.target, Target::Exchange(_)) {
            return Err(Error::Invalid);
        }
        self.move_name(reservation, rename, Some(&mut whiteout), now)?;
        Ok(Some(whiteout))
    }

    fn move_name(
        &self,
        reservation: &Reservation<'_, P>,
        rename: Rename<'_>,
        whiteout: Option<&mut Inode>,
        now: Time,
    ) -> Result {
        let Rename {
            from,
            from_name,
            inode,
            mut to,
            to_name,
            target,
            whiteout: new,
        } = rename;
        let (is_exchange, other) = match target {
            Target::None => (false, None),
            Target::Replace(other) => (false, Some(other)),
            Target::Exchange(other) => (true, Some(other)),
        };
        let to_dir = to.as_deref_mut().unwrap_or(from);
        let to_ino = to_dir.ino;
        let destination = match &other {
            Some(other) => Destination::Taken(self.find_name_of(to_dir, to_name, other)?),
            None => Destination::Free(self.find_slot(
                reservation,
                to_dir,
                to_name,
                ReserveClass::Rename,
            )?),
        };
        // Splitting a bucket may have moved the old entry, so it is looked up second.
        let source = self.find_name_of(from, from_name, inode)?;
        let allocation = whiteout
            .zip(new)
            .map(|(whiteout, new)| InodeAlloc::prepare(self, reservation, whiteout, new));
        let mut allocation = allocation.transpose()?;

        let mut txn = self.begin()?;
        let mut old_parent = DirectoryUpdate::new(from, now);
        let mut new_parent = to.as_deref().map(|to| DirectoryUpdate::new(to, now));
        let parent = new_parent.as_mut().unwrap_or(&mut old_parent);
        match destination {
            Destination::Free(slot) => parent.insert(&mut txn, slot, to_name, inode.entry())?,
            Destination::Taken(found) => {
                parent.retarget(&mut txn, found, to_name, inode.entry())?
            }
        }
        let successor = other
            .as_deref()
            .filter(|_| is_exchange)
            .or(allocation.as_ref().map(InodeAlloc::inode));
        match successor {
            Some(successor) => {
                old_parent.retarget(&mut txn, source, from_name, successor.entry())?
            }
            None => old_parent.remove(&mut txn, source, from_name)?,
        }
        if let Some(allocation) = &mut allocation {
            allocation.log(&mut txn)?;
        }

        let mut moved = Self::moved(inode, to_ino, now);
        let mut displaced = other
            .as_deref()
            .map(|other| Self::moved(other, from.ino, now));
        if let Some((other, update)) = other
            .as_deref()
            .zip(displaced.as_mut())
            .filter(|_| !is_exchange)
        {
            update.record.parent = other.record.parent;
            update.drop_name(&mut txn, other)?;
        }

        let mut parties = [
            Some((from, &mut old_parent.update)),
            to.zip(new_parent.as_mut().map(|parent| &mut parent.update)),
            Some((inode, &mut moved)),
            other.zip(displaced.as_mut()),
        ];
        for (inode, update) in parties.iter_mut().flatten() {
            update.log(&mut txn, inode)?;
        }
        txn.commit();
        for (inode, update) in parties.into_iter().flatten() {
            inode.apply(update);
        }
        if let Some(allocation) = allocation {
            allocation.finish();
        }
        Ok(())
    }

    /// The update of an inode whose name moves to `parent`.
    fn moved(inode: &Inode, parent: Ino, now: Time) -> InodeUpdate {
        let mut update = InodeUpdate::new(inode);
        update.set_ctime(now);
        if inode.kind == Kind::Directory {
            update.record.parent = parent.0.into();
        }
        update
    }

    fn find_name_of(&self, dir: &Inode, name: &[u8], inode: &Inode) -> Result<Found> {
        let found = self.find_entry(&dir.directory()?, name)?;
        if found.entry != inode.entry() {
            return Err(self
                .media()
                .corrupt("directory entry of the wrong inode", dir.ino.addr()));
        }
        Ok(found)
    }
}
