//! The model of directories.

use amfs_core::{Error, Kind};

use super::Model;
use crate::op::{Entry, Id, New, Rename, ROOT};

impl Model {
    pub fn lookup(&self, at: &Entry) -> Option<Id> {
        let entries = &self.inodes.get(&at.dir)?.node.entries;
        entries.get(&at.name).map(|&(id, _)| id)
    }

    /// The names in a directory, in order.
    pub fn entries(&self, dir: Id) -> Vec<Entry> {
        let names = self[dir].node.entries.keys().cloned();
        names.map(|name| Entry { dir, name }).collect()
    }

    /// All the names below a directory. Each comes before those below it.
    pub fn walk(&self, dir: Id) -> Vec<Entry> {
        let with_subtree = |at: Entry| {
            let below = self.walk(self.lookup(&at).unwrap());
            [at].into_iter().chain(below)
        };
        let entries = self.entries(dir).into_iter();
        entries.flat_map(with_subtree).collect()
    }

    pub(super) fn refusal_of_name(&self, at: &Entry) -> Option<Error> {
        if self[at.dir].is_orphan() {
            return Some(Error::NotFound);
        }
        self.lookup(at).map(|_| Error::Exists)
    }

    pub(super) fn refusal_of_removal(&self, at: &Entry) -> Option<Error> {
        let has_entries = !self[self.lookup(at)?].node.entries.is_empty();
        has_entries.then_some(Error::NotEmpty)
    }

    pub(super) fn refusal_of_rename(&self, to: &Entry, flag: Rename) -> Option<Error> {
        match self.lookup(to) {
            None => self.refusal_of_name(to),
            Some(_) if flag == Rename::Exchange => None,
            Some(_) => self.refusal_of_removal(to),
        }
    }

    /// Whether the VFS would pass a rename on to the file system.
    pub(super) fn may_rename(&self, from: &Entry, to: &Entry, flag: Rename) -> bool {
        let Some(id) = self.lookup(from) else {
            return false;
        };
        if matches!(flag, Rename::Whiteout(new) if self.inodes.contains_key(&new)) {
            return false;
        }
        let is_directory = |id: Id| self[id].kind() == Kind::Directory;
        let suits = |other| {
            let is_alike = flag == Rename::Exchange || is_directory(other) == is_directory(id);
            is_alike && other != id && flag != Rename::NoReplace && !self.is_within(from.dir, other)
        };
        !self.is_within(to.dir, id) && self.lookup(to).map_or(flag != Rename::Exchange, suits)
    }

    fn is_within(&self, dir: Id, ancestor: Id) -> bool {
        let has_parent = dir != ROOT && !self[dir].is_orphan();
        let parent = self[dir].node.stat.parent.filter(|_| has_parent);
        dir == ancestor || parent.is_some_and(|parent| self.is_within(parent, ancestor))
    }

    pub(super) fn rename(&mut self, from: &Entry, to: &Entry, flag: Rename) {
        let id = self.remove_entry(from);
        let other = self.lookup(to).map(|_| self.remove_entry(to));
        self.add_entry(to, id);
        match flag {
            Rename::Plain | Rename::NoReplace => {}
            Rename::Exchange => self.add_entry(from, other.unwrap()),
            Rename::Whiteout(whiteout) => {
                self.add_inode(&New::of(whiteout, Kind::CharDevice));
                self.add_entry(from, whiteout);
            }
        }
    }

    pub(super) fn add_entry(&mut self, at: &Entry, id: Id) {
        let (kind, stat) = (self[id].kind(), &mut self.inode_mut(id).node.stat);
        stat.links += 1;
        if kind == Kind::Directory {
            (stat.links, stat.parent) = (stat.links + 1, Some(at.dir));
            self.inode_mut(at.dir).node.stat.links += 1;
        }
        let entries = &mut self.inode_mut(at.dir).node.entries;
        entries.insert(at.name.clone(), (id, kind));
        self.set_times(at.dir, id);
    }

    pub(super) fn remove_entry(&mut self, at: &Entry) -> Id {
        let entries = &mut self.inode_mut(at.dir).node.entries;
        let (id, kind) = entries.remove(&at.name).unwrap();
        self.inode_mut(id).node.stat.links -= 1;
        if kind == Kind::Directory {
            self.inode_mut(id).node.stat.links -= 1;
            self.inode_mut(at.dir).node.stat.links -= 1;
        }
        self.set_times(at.dir, id);
        id
    }

    fn set_times(&mut self, dir: Id, id: Id) {
        let now = self.now;
        self.inode_mut(dir).node.content.touch(now);
        self.inode_mut(id).set_ctime(now);
    }
}
