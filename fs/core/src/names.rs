// SPDX-License-Identifier: GPL-2.0

//! Gives inodes names and takes them away. Each operation is one commit.

use crate::directory::{DirectoryEdit, Found, Room};
use crate::error::{Error, Result};
use crate::inode::{Birth, Edit, Inode, Kind, NewInode};
use crate::platform::{MediaExt, Platform};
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
    Free(Room),
    Taken(Found),
}

impl<P: Platform> Volume<P> {
    /// Creates an inode under a new name.
    pub fn create(
        &self,
        dir: &mut Inode,
        name: &[u8],
        new: &NewInode<'_>,
        now: Time,
    ) -> Result<Inode> {
        let mut inode = new.unborn(now)?;
        let room = self.make_room(dir, name)?;
        let mut birth = Birth::prepare(self, &mut inode, new)?;
        if birth.inode().kind == Kind::Directory {
            birth.edit.record.parent = dir.ino.0.into();
        }
        let mut txn = self.begin()?;
        let mut parent = DirectoryEdit::new(dir, now);
        parent.insert(&mut txn, room, name, birth.inode().entry())?;
        birth.stage(&mut txn)?;
        parent.edit.commit(txn, dir)?;
        birth.finish();
        Ok(inode)
    }

    /// Gives another name to an inode that is not a directory, or its first to an orphan.
    pub fn link(&self, dir: &mut Inode, name: &[u8], inode: &mut Inode, now: Time) -> Result {
        if inode.kind == Kind::Directory {
            return Err(Error::Invalid);
        }
        let room = self.make_room(dir, name)?;
        let mut edit = Edit::new(inode);
        let mut txn = match edit.orphan_lane.take() {
            Some(lane) => {
                let mut txn = self.begin_in(lane)?;
                txn.remove_orphan(inode.ino)?;
                txn
            }
            None if inode.record.links == 0 => return Err(Error::NotFound),
            None => self.begin()?,
        };
        edit.add_link()?;
        edit.stamp(now);
        edit.stage(&mut txn, inode)?;
        let mut parent = DirectoryEdit::new(dir, now);
        parent.insert(&mut txn, room, name, inode.entry())?;
        parent.edit.commit(txn, dir)?;
        inode.adopt(&edit);
        Ok(())
    }

    /// Removes a name of `inode`, which may be an empty directory. With its last name the inode
    /// becomes an orphan, until it is evicted.
    pub fn unlink(&self, dir: &mut Inode, name: &[u8], inode: &mut Inode, now: Time) -> Result {
        let found = self.find_name_of(dir, name, inode)?;
        let mut txn = self.begin()?;
        let mut edit = Edit::new(inode);
        edit.drop_name(&mut txn, inode)?;
        edit.stamp(now);
        edit.stage(&mut txn, inode)?;
        let mut parent = DirectoryEdit::new(dir, now);
        parent.remove(&mut txn, found, name)?;
        parent.edit.commit(txn, dir)?;
        inode.adopt(&edit);
        Ok(())
    }

    /// Moves a name. Returns the whiteout, if one was asked for.
    pub fn rename(&self, rename: Rename<'_>, now: Time) -> Result<Option<Inode>> {
        let Some(new) = rename.whiteout else {
            return self.move_name(rename, None, now).map(|()| None);
        };
        let mut whiteout = new.unborn(now)?;
        if whiteout.kind == Kind::Directory || matches!(rename.target, Target::Exchange(_)) {
            return Err(Error::Invalid);
        }
        self.move_name(rename, Some(&mut whiteout), now)?;
        Ok(Some(whiteout))
    }

    fn move_name(&self, rename: Rename<'_>, whiteout: Option<&mut Inode>, now: Time) -> Result {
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
            None => Destination::Free(self.make_room(to_dir, to_name)?),
        };
        // Making room may have moved the old entry, so it is looked up second.
        let source = self.find_name_of(from, from_name, inode)?;
        let birth = whiteout
            .zip(new)
            .map(|(whiteout, new)| Birth::prepare(self, whiteout, new));
        let mut birth = birth.transpose()?;

        let mut txn = self.begin()?;
        let mut old_parent = DirectoryEdit::new(from, now);
        let mut new_parent = to.as_deref().map(|to| DirectoryEdit::new(to, now));
        let parent = new_parent.as_mut().unwrap_or(&mut old_parent);
        match destination {
            Destination::Free(room) => parent.insert(&mut txn, room, to_name, inode.entry())?,
            Destination::Taken(found) => {
                parent.retarget(&mut txn, found, to_name, inode.entry())?
            }
        }
        let successor = other
            .as_deref()
            .filter(|_| is_exchange)
            .or(birth.as_ref().map(Birth::inode));
        match successor {
            Some(successor) => {
                old_parent.retarget(&mut txn, source, from_name, successor.entry())?
            }
            None => old_parent.remove(&mut txn, source, from_name)?,
        }
        if let Some(birth) = &mut birth {
            birth.stage(&mut txn)?;
        }

        let mut moved = Self::moved(inode, to_ino, now);
        let mut displaced = other
            .as_deref()
            .map(|other| Self::moved(other, from.ino, now));
        if let Some((other, edit)) = other
            .as_deref()
            .zip(displaced.as_mut())
            .filter(|_| !is_exchange)
        {
            edit.record.parent = other.record.parent;
            edit.drop_name(&mut txn, other)?;
        }

        let mut parties = [
            Some((from, &mut old_parent.edit)),
            to.zip(new_parent.as_mut().map(|parent| &mut parent.edit)),
            Some((inode, &mut moved)),
            other.zip(displaced.as_mut()),
        ];
        for (inode, edit) in parties.iter_mut().flatten() {
            edit.stage(&mut txn, inode)?;
        }
        txn.commit();
        for (inode, edit) in parties.into_iter().flatten() {
            inode.adopt(edit);
        }
        if let Some(birth) = birth {
            birth.finish();
        }
        Ok(())
    }

    /// The edit of an inode whose name moves to `parent`.
    fn moved(inode: &Inode, parent: Ino, now: Time) -> Edit {
        let mut edit = Edit::new(inode);
        edit.stamp(now);
        if inode.kind == Kind::Directory {
            edit.record.parent = parent.0.into();
        }
        edit
    }

    fn find_name_of(&self, dir: &Inode, name: &[u8], inode: &Inode) -> Result<Found> {
        let found = self.find(&dir.directory()?, name)?;
        if found.entry != inode.entry() {
            return Err(self
                .media
                .corrupt("directory entry of the wrong inode", dir.ino.addr()));
        }
        Ok(found)
    }
}
