// SPDX-License-Identifier: GPL-2.0

//! Gives inodes names and takes them away. Each operation is one commit.

use crate::directory::{Bucket, DirectoryUpdate, Found, FreeSlot};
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
    /// Builds an inode and [adds](Self::add_inode) it.
    pub fn create(
        &self,
        reservation: &Reservation<'_, P>,
        dir: &mut Inode,
        name: &[u8],
        new: &NewInode<'_>,
        now: Time,
    ) -> Result<Inode> {
        let mut inode = new.build(new.kind()?, now);
        self.add_inode(reservation, dir, name, new, &mut inode, now)?;
        Ok(inode)
    }

    /// Creates `inode`, which was [built](NewInode::build) from `new`, under a new name.
    #[inline(never)]
    pub fn add_inode(
        &self,
        reservation: &Reservation<'_, P>,
        dir: &mut Inode,
        name: &[u8],
        new: &NewInode<'_>,
        inode: &mut Inode,
        now: Time,
    ) -> Result {
        let mut bucket = Bucket::empty(dir.ino);
        let slot = self.find_slot(reservation, dir, name, ReserveClass::Grow, &mut bucket)?;
        self.allocate_inode(reservation, inode, new, |allocation| {
            if allocation.inode.kind == Kind::Directory {
                allocation.update.record.parent = dir.ino.0.into();
            }
            let mut txn = self.begin()?;
            let mut parent = DirectoryUpdate::new(dir, now);
            parent.insert(&mut txn, &mut bucket, slot, name, allocation.inode.entry())?;
            allocation.log(&mut txn)?;
            parent.update.commit(txn, dir)
        })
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
        let mut bucket = Bucket::empty(dir.ino);
        let slot = self.find_slot(reservation, dir, name, ReserveClass::Grow, &mut bucket)?;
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
        parent.insert(&mut txn, &mut bucket, slot, name, inode.entry())?;
        parent.update.commit(txn, dir)?;
        inode.apply(&update);
        Ok(())
    }

    /// Removes a name of `inode`, which may be an empty directory. With its last name the inode
    /// becomes an orphan, until it is evicted.
    pub fn unlink(&self, dir: &mut Inode, name: &[u8], inode: &mut Inode, now: Time) -> Result {
        let mut bucket = Bucket::empty(dir.ino);
        let found = self.find_name_of(dir, name, inode, &mut bucket)?;
        let mut txn = self.begin()?;
        let mut update = InodeUpdate::new(inode);
        update.drop_name(&mut txn, inode)?;
        update.set_ctime(now);
        update.log(&mut txn, inode)?;
        let mut parent = DirectoryUpdate::new(dir, now);
        parent.remove(&mut txn, &mut bucket, found, name)?;
        parent.update.commit(txn, dir)?;
        inode.apply(&update);
        Ok(())
    }

    /// Moves a name. A whiteout is created if one is asked for, and a lookup finds it.
    #[inline]
    pub fn rename(
        &self,
        reservation: &Reservation<'_, P>,
        rename: Rename<'_>,
        now: Time,
    ) -> Result {
        match rename.whiteout {
            None => self.move_name(reservation, rename, None, now),
            Some(new) => self.move_name_with_whiteout(reservation, rename, new, now),
        }
    }

    #[inline(never)]
    fn move_name_with_whiteout(
        &self,
        reservation: &Reservation<'_, P>,
        rename: Rename<'_>,
        new: &NewInode<'_>,
        now: Time,
    ) -> Result {
        let mut whiteout = new.build(new.kind()?, now);
        if whiteout.kind == Kind::Directory || matches!(rename.target, Target::Exchange(_)) {
            return Err(Error::Invalid);
        }
        self.allocate_inode(reservation, &mut whiteout, new, |allocation| {
            self.move_name(reservation, rename, Some(allocation), now)
        })
    }

    fn move_name(
        &self,
        reservation: &Reservation<'_, P>,
        rename: Rename<'_>,
        whiteout: Option<&mut InodeAlloc<'_, '_, P>>,
        now: Time,
    ) -> Result {
        let Rename {
            from,
            from_name,
            inode,
            mut to,
            to_name,
            target,
            ..
        } = rename;
        let (is_exchange, other) = match target {
            Target::None => (false, None),
            Target::Replace(other) => (false, Some(other)),
            Target::Exchange(other) => (true, Some(other)),
        };
        let (mut from_bucket, to_dir) =
            (Bucket::empty(from.ino), to.as_deref_mut().unwrap_or(from));
        let (mut to_bucket, to_ino) = (Bucket::empty(to_dir.ino), to_dir.ino);
        let destination = match &other {
            Some(other) => {
                Destination::Taken(self.find_name_of(to_dir, to_name, other, &mut to_bucket)?)
            }
            None => Destination::Free(self.find_slot(
                reservation,
                to_dir,
                to_name,
                ReserveClass::Rename,
                &mut to_bucket,
            )?),
        };
        // Splitting a bucket may have moved the old entry, so it is looked up second.
        let source = self.find_name_of(from, from_name, inode, &mut from_bucket)?;

        let mut txn = self.begin()?;
        let (mut old_parent, mut new_parent) = (DirectoryUpdate::new(from, now), None);
        let parent = match &to {
            Some(to) => new_parent.insert(DirectoryUpdate::new(to, now)),
            None => &mut old_parent,
        };
        match destination {
            Destination::Free(slot) => {
                parent.insert(&mut txn, &mut to_bucket, slot, to_name, inode.entry())?
            }
            Destination::Taken(found) => {
                parent.retarget(&mut txn, &to_bucket, found, to_name, inode.entry())?
            }
        }
        let bucket = if from_bucket.block == to_bucket.block {
            &mut to_bucket
        } else {
            &mut from_bucket
        };
        let successor = (other.as_deref().filter(|_| is_exchange))
            .or(whiteout.as_ref().map(|whiteout| whiteout.inode));
        match successor {
            Some(successor) => {
                old_parent.retarget(&mut txn, bucket, source, from_name, successor.entry())?
            }
            None => old_parent.remove(&mut txn, bucket, source, from_name)?,
        }
        if let Some(whiteout) = whiteout {
            whiteout.log(&mut txn)?;
        }

        let (mut moved, mut displaced) = (Self::moved(inode, to_ino, now), None);
        if let Some(other) = other.as_deref() {
            let update = displaced.insert(Self::moved(other, from.ino, now));
            if !is_exchange {
                update.record.parent = other.record.parent;
                update.drop_name(&mut txn, other)?;
            }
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
        for (inode, update) in parties.iter_mut().flatten() {
            inode.apply(update);
        }
        Ok(())
    }

    /// The update of an inode whose name moves to `parent`.
    #[inline(always)]
    fn moved(inode: &Inode, parent: Ino, now: Time) -> InodeUpdate {
        let mut update = InodeUpdate::new(inode);
        update.set_ctime(now);
        if inode.kind == Kind::Directory {
            update.record.parent = parent.0.into();
        }
        update
    }

    #[inline]
    fn find_name_of(
        &self,
        dir: &Inode,
        name: &[u8],
        inode: &Inode,
        bucket: &mut Bucket,
    ) -> Result<Found> {
        let found = self.find_entry(&dir.directory()?, name, bucket)?;
        if found.entry != inode.entry() {
            return Err(self
                .media()
                .corrupt("directory entry of the wrong inode", dir.ino.addr()));
        }
        Ok(found)
    }
}
