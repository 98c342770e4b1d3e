//! The calls of the core for names and attributes.

use amfs_core::{Changes, Error, Kind, NewInode, Target, Xattr, XattrName, FIRST_COOKIE};
use amfs_explorer::observe;
use amfs_explorer::state::Bytes;

use super::CoreVolume;
use crate::op::{Entry, Id, New, Op, Rename, Xattrs, PAGE};

/// What a new name may take: a few splits of a bucket, and a block of inodes.
const NAME_BLOCKS: u64 = 8;
/// Room for the largest index of extended attributes that the tests build.
const INDEX_BLOCKS: u64 = 8;

fn borrow(xattrs: &Xattrs) -> Vec<Xattr<'_>> {
    let changes = xattrs.iter().map(|((namespace, suffix), value)| Xattr {
        name: XattrName {
            namespace: *namespace,
            suffix: &suffix.0,
        },
        value: value.as_ref().map(|value| &*value.0),
    });
    changes.collect()
}

fn blocks_for(xattrs: &Xattrs) -> u64 {
    let values = xattrs.iter().filter_map(|(_, value)| value.as_ref());
    let blocks = values.map(|value| (value.0.len() as u64).div_ceil(PAGE));
    INDEX_BLOCKS + blocks.sum::<u64>()
}

impl CoreVolume {
    /// Looks up a name that is about to change. The volume must agree with the model.
    fn lookup(&mut self, at: &Entry) -> Option<Id> {
        let id = self.model.lookup(at);
        self.touched.extend(id.into_iter().chain([at.dir]));
        let dir = self.inode(at.dir);
        let found = self.volume.lookup(&dir.directory().unwrap(), &at.name.0);
        let expected = id.map(|id| self.numbers[&id]).ok_or(Error::NotFound);
        assert_eq!(found.map(|entry| entry.ino), expected);
        id
    }

    fn forget_cookie(&mut self, at: &Entry) {
        self.loaded_mut(at.dir).cookies.remove(&at.name);
    }

    pub(super) fn create(&mut self, op: &Op, at: &Entry, new: &New) {
        self.lookup(at);
        let attributes = NewInode {
            xattrs: &borrow(&new.xattrs),
            ..new.attributes()
        };
        let need = NAME_BLOCKS + blocks_for(&new.xattrs);
        let created = self.change(op, Some(need), |this, volume| {
            let dir = &mut this.inode(at.dir);
            volume.create(
                &volume.reservation(),
                dir,
                &at.name.0,
                &attributes,
                this.model.now,
            )
        });
        if let Some(inode) = created {
            self.keep(new.id, inode);
        }
    }

    pub(super) fn create_orphan(&mut self, op: &Op, id: Id) {
        let created = self.change(op, Some(1), |this, volume| {
            volume.create_orphan(
                &volume.reservation(),
                &New::of(id, Kind::Regular).attributes(),
                this.model.now,
            )
        });
        if let Some(inode) = created {
            self.keep(id, inode);
        }
    }

    pub(super) fn link(&mut self, op: &Op, id: Id, at: &Entry) {
        self.lookup(at);
        self.touched.insert(id);
        let was_orphan = self.model[id].is_orphan();
        let linked = self.change(op, Some(NAME_BLOCKS), |this, volume| {
            let (dir, inode) = (&mut this.inode(at.dir), &mut this.inode(id));
            volume.link(
                &volume.reservation(),
                dir,
                &at.name.0,
                inode,
                this.model.now,
            )
        });
        if linked.is_some() && was_orphan {
            self.note("orphan linked");
        }
    }

    pub(super) fn unlink(&mut self, op: &Op, at: &Entry) {
        let id = self.lookup(at).unwrap();
        let unlinked = self.change(op, None, |this, volume| {
            let (dir, inode) = (&mut this.inode(at.dir), &mut this.inode(id));
            volume.unlink(dir, &at.name.0, inode, this.model.now)
        });
        if unlinked.is_some() {
            self.forget_cookie(at);
        }
    }

    pub(super) fn rename(&mut self, op: &Op, from: &Entry, to: &Entry, flag: Rename) {
        let (id, other) = (self.lookup(from).unwrap(), self.lookup(to));
        let whiteout = match flag {
            Rename::Whiteout(id) => Some(New::of(id, Kind::CharDevice)),
            _ => None,
        };
        let need = (other.is_none() || whiteout.is_some()).then_some(NAME_BLOCKS);
        let renamed = self.change(op, need, |this, volume| {
            let mut other = other.map(|other| this.inode(other));
            let mut other_dir = (to.dir != from.dir).then(|| this.inode(to.dir));
            let target = match other.as_deref_mut() {
                None => Target::None,
                Some(other) if flag == Rename::Exchange => Target::Exchange(other),
                Some(other) => Target::Replace(other),
            };
            let whiteout = whiteout.as_ref().map(New::attributes);
            let mut dir = this.inode(from.dir);
            let rename = amfs_core::Rename {
                from: &mut dir,
                from_name: &from.name.0,
                inode: &mut this.inode(id),
                to: other_dir.as_deref_mut(),
                to_name: &to.name.0,
                target,
                whiteout: whiteout.as_ref(),
            };
            volume.rename(&volume.reservation(), rename, this.model.now)?;
            let left_behind = |_| {
                let entries = dir.directory()?;
                volume.load(volume.lookup(&entries, &from.name.0)?.ino)
            };
            whiteout.map(left_behind).transpose()
        });
        let Some(created) = renamed else {
            return;
        };
        if let Some((new, inode)) = whiteout.zip(created) {
            self.keep(new.id, inode);
        }
        self.forget_cookie(from);
        self.forget_cookie(to);
        self.note(match (flag, other) {
            (Rename::Exchange, _) => "exchange",
            (Rename::Whiteout(_), _) => "whiteout",
            (_, Some(_)) => "replace",
            (_, None) => "move",
        });
    }

    pub(super) fn set_attributes(&mut self, op: &Op, id: Id, changes: Changes, xattrs: &Xattrs) {
        self.touched.insert(id);
        let changes = Changes {
            ctime: Some(self.model.now),
            xattrs: &borrow(xattrs),
            ..changes
        };
        let need = (!xattrs.is_empty()).then(|| blocks_for(xattrs));
        self.change(op, need, |this, volume| {
            volume.update(&volume.reservation(), &mut this.inode(id), &changes)
        });
    }

    /// The first name from `cookie` on, and the cookie to resume from.
    fn read_one(&self, dir: Id, cookie: u64) -> (Option<Bytes>, u64) {
        let (mut first, dir) = (None, self.inode(dir));
        let emit =
            |_, name: &[u8], _| first.is_none() && first.replace(Bytes(name.into())).is_none();
        let next = (self.volume).read_dir(&dir.directory().unwrap(), cookie, emit);
        (first, next.unwrap())
    }

    pub(super) fn drain(&mut self, dir: Id, keep: Option<usize>) {
        let (mut unseen, mut cookie) = (self.model[dir].node.entries.clone(), FIRST_COOKIE);
        while let (Some(name), next) = self.read_one(dir, cookie) {
            assert!(unseen.remove(&name).is_some(), "{name:?} is listed again");
            if keep.is_none_or(|keep| unseen.len() % keep != 0) {
                self.perform(&Op::Unlink(Entry { dir, name }));
            }
            cookie = next;
        }
        assert_eq!(unseen.len(), 0, "some names were never listed");
    }

    pub(super) fn seek(&mut self, dir: Id) {
        let listing = observe::listing(&self.volume, &self.inode(dir));
        assert_eq!(listing.len(), self.model[dir].node.entries.len());
        let mut expected = self.read_one(dir, FIRST_COOKIE);
        for (cookie, name, _) in listing {
            assert!(i64::try_from(cookie).is_ok(), "{cookie} is no file offset");
            assert_eq!(expected.0.as_ref(), Some(&name));
            assert_eq!(self.read_one(dir, cookie), expected);
            assert!(expected.1 > cookie);
            expected = self.read_one(dir, expected.1);
            if let Some(earlier) = self.loaded_mut(dir).cookies.insert(name, cookie) {
                assert_eq!(cookie, earlier, "a cookie has changed");
                self.note("cookie kept");
            }
        }
        assert_eq!(expected.0, None);
    }
}
