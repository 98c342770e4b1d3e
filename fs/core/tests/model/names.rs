//! Operations on names, and their model.

use amfs_core::format::SYMLINK_MAX;
use amfs_core::{Error, Ino, Kind, NewInode, Rename, Target, FIRST_COOKIE};
use amfs_explorer::observe;
use amfs_explorer::state::{Bytes, Node};

use crate::attributes::Xattrs;
use crate::ops::{numbered_name, Name, NameOp, Pick, RenameFlag};
use crate::world::{choose, World};

/// What a new name may take: a few splits of a bucket, and a block of inodes.
const NAME_BLOCKS: u64 = 8;

pub fn new_inode(kind: Kind) -> NewInode<'static> {
    NewInode {
        mode: kind.mode() | 0o640,
        uid: 1,
        gid: 2,
        flags: 3,
        device: 4,
        ..NewInode::default()
    }
}

impl World {
    pub fn change_names(&mut self, op: &NameOp) {
        match *op {
            NameOp::Create {
                dir,
                name,
                kind,
                target_len,
                ref xattrs,
            } => {
                let dir = self.directory(dir);
                let target = Bytes::random(0, if kind == Kind::Symlink { target_len } else { 0 });
                let new = NewInode {
                    target: &target.0,
                    ..new_inode(kind)
                };
                self.create(
                    dir,
                    self.name(dir, name),
                    new,
                    &Xattrs::new(xattrs, self.now),
                );
            }
            NameOp::CreateOrphan => {
                let new = &new_inode(Kind::Regular);
                if let Some(inode) = self.attempt(None, Some(1), |world| {
                    world.volume.create_orphan(new, world.now)
                }) {
                    self.adopt(inode, Node::new(new, self.now));
                }
            }
            NameOp::Link { dir, name, inode } => {
                let dir = self.directory(dir);
                if let Some(ino) = self.pick(inode, |node| node.kind() != Kind::Directory) {
                    self.link(dir, self.name(dir, name), ino);
                }
            }
            NameOp::Unlink { dir, entry } => {
                let dir = self.directory(dir);
                self.unlink(dir, self.name(dir, Name::Taken(entry)));
            }
            NameOp::Rename {
                from,
                entry,
                to,
                name,
                flag,
            } => {
                let (from, to) = (self.directory(from), self.directory(to));
                self.rename(
                    (from, self.name(from, Name::Taken(entry))),
                    (to, self.name(to, name)),
                    flag,
                );
            }
            NameOp::Populate { dir, first, count } => {
                let dir = self.directory(dir);
                for number in first..first + count {
                    self.create(
                        dir,
                        numbered_name(number),
                        new_inode(Kind::Fifo),
                        &Xattrs::default(),
                    );
                }
            }
            NameOp::Drain { dir, keep } => self.drain(self.directory(dir), keep),
            NameOp::Seek { dir } => self.seek(self.directory(dir)),
        }
    }

    fn directory(&self, pick: Pick) -> Ino {
        self.pick(pick, |node| node.kind() == Kind::Directory)
            .unwrap()
    }

    fn name(&self, dir: Ino, name: Name) -> Bytes {
        match name {
            Name::Numbered(number) => numbered_name(number),
            Name::Taken(pick) => choose(self.nodes[&dir].entries.keys(), pick)
                .cloned()
                .unwrap_or(numbered_name(0)),
        }
    }

    /// What the model has under a name. The volume must agree.
    fn lookup(&self, dir: Ino, name: &Bytes) -> Option<Ino> {
        let expected = self.nodes[&dir].entries.get(name).map(|&(ino, _)| ino);
        let found = self
            .volume
            .lookup(&self.inode(dir).directory().unwrap(), &name.0);
        assert_eq!(
            found.map(|entry| entry.ino),
            expected.ok_or(Error::NotFound)
        );
        expected
    }

    /// Why `dir` cannot take `name`.
    fn refusal_of_name(&self, dir: Ino, name: &Bytes) -> Option<Error> {
        let removed = (self.nodes[&dir].stat.links == 0).then_some(Error::NotFound);
        removed.or(self.lookup(dir, name).map(|_| Error::Exists))
    }

    /// Why an inode cannot lose a name.
    fn refusal_of_removal(&self, ino: Ino) -> Option<Error> {
        (!self.nodes[&ino].entries.is_empty()).then_some(Error::NotEmpty)
    }

    fn add_entry(&mut self, dir: Ino, name: Bytes, ino: Ino) {
        let node = self.node(ino);
        let kind = node.kind();
        node.stat.links += 1;
        if kind == Kind::Directory {
            (node.stat.links, node.stat.parent) = (node.stat.links + 1, Some(dir));
            self.node(dir).stat.links += 1;
        }
        self.node(dir).entries.insert(name, (ino, kind));
        self.stamp_both(dir, ino);
    }

    fn remove_entry(&mut self, dir: Ino, name: &Bytes) {
        let (ino, kind) = self.node(dir).entries.remove(name).unwrap();
        self.open_mut(dir).cookies.remove(name);
        self.node(ino).stat.links -= 1;
        if kind == Kind::Directory {
            self.node(ino).stat.links -= 1;
            self.node(dir).stat.links -= 1;
        }
        self.stamp_both(dir, ino);
    }

    fn stamp_both(&mut self, dir: Ino, ino: Ino) {
        self.node(dir).content.mtime = self.now;
        self.stamp(dir);
        self.stamp(ino);
    }

    pub fn create(&mut self, dir: Ino, name: Bytes, new: NewInode, xattrs: &Xattrs) {
        let refusal = (new.target.len() > SYMLINK_MAX).then_some(Error::NameTooLong);
        let refusal = refusal
            .or(self.refusal_of_name(dir, &name))
            .or(xattrs.refusal());
        let new = &NewInode {
            xattrs: &xattrs.changes(),
            ..new
        };
        let call = |world: &Self| {
            world
                .volume
                .create(&mut world.inode(dir), &name.0, new, world.now)
        };
        if let Some(inode) = self.attempt(refusal, Some(NAME_BLOCKS + xattrs.blocks()), call) {
            let mut node = Node::new(new, self.now);
            xattrs.model(&mut node);
            let ino = self.adopt(inode, node);
            self.add_entry(dir, name, ino);
        }
        self.node(dir);
    }

    fn link(&mut self, dir: Ino, name: Bytes, ino: Ino) {
        let call = |world: &Self| {
            world.volume.link(
                &mut world.inode(dir),
                &name.0,
                &mut world.inode(ino),
                world.now,
            )
        };
        if self
            .attempt(self.refusal_of_name(dir, &name), Some(NAME_BLOCKS), call)
            .is_some()
        {
            if self.nodes[&ino].stat.links == 0 {
                self.note("orphan linked");
            }
            self.add_entry(dir, name, ino);
        }
    }

    fn unlink(&mut self, dir: Ino, name: Bytes) {
        let Some(ino) = self.lookup(dir, &name) else {
            return;
        };
        let call = |world: &Self| {
            world.volume.unlink(
                &mut world.inode(dir),
                &name.0,
                &mut world.inode(ino),
                world.now,
            )
        };
        if self
            .attempt(self.refusal_of_removal(ino), None, call)
            .is_some()
        {
            self.remove_entry(dir, &name);
        }
    }

    pub fn remove_below(&mut self, dir: Ino) {
        for (name, (ino, _)) in self.nodes[&dir].entries.clone() {
            self.remove_below(ino);
            self.unlink(dir, name);
        }
    }

    fn is_at_or_below(&self, dir: Ino, ancestor: Ino) -> bool {
        let stat = &self.nodes[&dir].stat;
        let parent = stat
            .parent
            .filter(|&parent| parent != dir && stat.links > 0);
        dir == ancestor || parent.is_some_and(|parent| self.is_at_or_below(parent, ancestor))
    }

    /// Whether the VFS would pass a rename on to the file system.
    fn is_legal(
        &self,
        [from, to]: [Ino; 2],
        ino: Ino,
        other: Option<Ino>,
        flag: RenameFlag,
    ) -> bool {
        let is_directory = |ino| self.nodes[&ino].kind() == Kind::Directory;
        let suits = |other| {
            let alike = flag == RenameFlag::Exchange || is_directory(other) == is_directory(ino);
            alike
                && other != ino
                && flag != RenameFlag::NoReplace
                && !self.is_at_or_below(from, other)
        };
        !self.is_at_or_below(to, ino) && other.map_or(flag != RenameFlag::Exchange, suits)
    }

    fn rename(
        &mut self,
        (from, from_name): (Ino, Bytes),
        (to, to_name): (Ino, Bytes),
        flag: RenameFlag,
    ) {
        let other = self.lookup(to, &to_name);
        let ino = self
            .lookup(from, &from_name)
            .filter(|&ino| self.is_legal([from, to], ino, other, flag));
        let Some(ino) = ino else {
            return;
        };
        let exchanged = other.filter(|_| flag == RenameFlag::Exchange);
        let refusal = match other {
            None => self.refusal_of_name(to, &to_name),
            Some(other) => self
                .refusal_of_removal(other)
                .filter(|_| exchanged.is_none()),
        };
        let new = &new_inode(Kind::CharDevice);
        let whiteout = (flag == RenameFlag::Whiteout).then_some(new);
        let need = (other.is_none() || whiteout.is_some()).then_some(NAME_BLOCKS);
        let renamed = self.attempt(refusal, need, |world| {
            let mut other = other.map(|other| world.inode(other));
            let mut other_dir = (to != from).then(|| world.inode(to));
            let target = match other.as_deref_mut() {
                None => Target::None,
                Some(other) if exchanged.is_some() => Target::Exchange(other),
                Some(other) => Target::Replace(other),
            };
            let rename = Rename {
                from: &mut world.inode(from),
                from_name: &from_name.0,
                inode: &mut world.inode(ino),
                to: other_dir.as_deref_mut(),
                to_name: &to_name.0,
                target,
                whiteout,
            };
            world.volume.rename(rename, world.now)
        });
        let Some(born) = renamed else {
            return;
        };

        assert_eq!(born.is_some(), whiteout.is_some());
        self.remove_entry(from, &from_name);
        if other.is_some() {
            self.remove_entry(to, &to_name);
        }
        self.add_entry(to, to_name, ino);
        let born = born.map(|inode| self.adopt(inode, Node::new(new, self.now)));
        if let Some(successor) = exchanged.or(born) {
            self.add_entry(from, from_name, successor);
        }
        self.note(match (flag, other) {
            (RenameFlag::Exchange, _) => "exchange",
            (RenameFlag::Whiteout, _) => "whiteout",
            (_, Some(_)) => "replace",
            (_, None) => "move",
        });
    }

    /// The first name from `cookie` on, and the cookie to resume from.
    fn read_one(&self, dir: Ino, cookie: u64) -> (Option<Bytes>, u64) {
        let mut first = None;
        let emit =
            |_, name: &[u8], _| first.is_none() && first.replace(Bytes(name.into())).is_none();
        let next = self
            .volume
            .read_dir(&self.inode(dir).directory().unwrap(), cookie, emit)
            .unwrap();
        (first, next)
    }

    fn drain(&mut self, dir: Ino, keep: Option<usize>) {
        let mut unseen = self.nodes[&dir].entries.clone();
        let mut cookie = FIRST_COOKIE;
        while let (Some(name), next) = self.read_one(dir, cookie) {
            assert!(unseen.remove(&name).is_some(), "{name:?} is listed again");
            if keep.is_none_or(|keep| unseen.len() % keep != 0) {
                self.unlink(dir, name);
            }
            cookie = next;
        }
        assert!(
            unseen.is_empty(),
            "{} names were never listed",
            unseen.len()
        );
    }

    fn seek(&mut self, dir: Ino) {
        let listing = observe::listing(&self.volume, &self.inode(dir));
        assert_eq!(listing.len(), self.nodes[&dir].entries.len());
        let mut expected = self.read_one(dir, FIRST_COOKIE);
        for (cookie, name, _) in listing {
            assert!(
                i64::try_from(cookie).is_ok(),
                "cookie {cookie} is no file offset"
            );
            assert_eq!(expected.0.as_ref(), Some(&name));
            assert_eq!(self.read_one(dir, cookie), expected);
            assert!(expected.1 > cookie);
            expected = self.read_one(dir, expected.1);
            if let Some(earlier) = self.open_mut(dir).cookies.insert(name, cookie) {
                assert_eq!(cookie, earlier, "a cookie has changed");
                self.note("cookie kept");
            }
        }
        assert_eq!(expected.0, None);
    }
}
