//! What a file system should hold after each operation, in plain maps.

mod file;
mod names;

use std::borrow::Cow;
use std::collections::BTreeMap;

use amfs_core::format::{SYMLINK_MAX, XATTR_VALUE_MAX};
use amfs_core::{Changes, Error, Kind, Time, MAX_COMMIT_FILES};
use amfs_explorer::state::{Node, Nodes};

use crate::op::{FileOp, Id, New, Op, Xattrs, ROOT};
pub use file::Inode;

#[derive(Clone)]
pub struct Model {
    /// Every inode, including those that are open and have no name.
    pub inodes: BTreeMap<Id, Inode>,
    /// The time of the next operation, which also seeds the bytes that it writes.
    pub now: Time,
}

impl Default for Model {
    /// An empty root directory.
    fn default() -> Self {
        let now = Time {
            seconds: 1,
            nanoseconds: 999_999_999,
        };
        let mut root = Node::new(&New::of(ROOT, Kind::Directory).attributes(), now);
        (root.stat.links, root.stat.parent) = (2, Some(ROOT));
        let inodes = BTreeMap::from([(ROOT, Inode::new(root))]);
        Self { inodes, now }
    }
}

impl std::ops::Index<Id> for Model {
    type Output = Inode;

    fn index(&self, id: Id) -> &Inode {
        &self.inodes[&id]
    }
}

impl Model {
    /// The state after `ops`, each of which must be possible.
    pub fn after<'a>(ops: impl IntoIterator<Item = &'a Op>) -> Self {
        let mut model = Self::default();
        for op in ops {
            assert!(model.admits(op), "{op:?} is not possible");
            model.play(op);
        }
        model
    }

    /// Does what a file system with room to spare does: applies `op`, unless it must fail.
    pub fn play(&mut self, op: &Op) {
        if self.admits(op) && self.refusal(op).is_none() {
            self.apply(op);
        }
    }

    /// Whether `op` can reach a file system: its inodes exist, and the VFS would pass it on.
    pub fn admits(&self, op: &Op) -> bool {
        let kind = |id| self.inodes.get(id).map(Inode::kind);
        let is_directory = |id| kind(id) == Some(Kind::Directory);
        match op {
            Op::Create(at, new) => is_directory(&at.dir) && kind(&new.id).is_none(),
            Op::Tmpfile(id) => kind(id).is_none(),
            Op::Link(id, at) => is_directory(&at.dir) && kind(id).is_some() && !is_directory(id),
            Op::Unlink(at) => self.lookup(at).is_some(),
            Op::Rename(from, to, flag) => is_directory(&to.dir) && self.may_rename(from, to, *flag),
            Op::File(id, op) | Op::Foreign(id, op) => {
                kind(id) == Some(Kind::Regular) && self[*id].admits(op)
            }
            Op::SetAttr(id, ..) | Op::Close(id) | Op::Evict(id) => kind(id).is_some(),
            Op::Seek(dir) | Op::Drain(dir, _) => is_directory(dir),
            Op::CommitTogether => !self.sections().is_empty(),
            Op::Sync | Op::Migrate(_) | Op::PowerCut(_) | Op::PowerCutAfter(..) => true,
        }
    }

    /// The error that `op` must give, however much space there is.
    pub fn refusal(&self, op: &Op) -> Option<Error> {
        match op {
            Op::Create(_, new) if new.target.0.len() > SYMLINK_MAX => Some(Error::NameTooLong),
            Op::Create(at, new) => self.refusal_of_name(at).or(refusal_of_xattrs(&new.xattrs)),
            Op::Link(_, at) => self.refusal_of_name(at),
            Op::Unlink(at) => self.refusal_of_removal(at),
            Op::Rename(_, to, flag) => self.refusal_of_rename(to, *flag),
            Op::SetAttr(_, _, xattrs) => refusal_of_xattrs(xattrs),
            Op::File(id, op) | Op::Foreign(id, op) => self[*id].refusal(op),
            _ => None,
        }
    }

    /// Follows an operation that has succeeded.
    pub fn apply(&mut self, op: &Op) {
        let now = self.now;
        match op {
            // A back end may add reads of its own, and they must not change the data of later writes.
            Op::File(_, FileOp::Read(..)) => return,
            Op::Create(at, new) => {
                self.add_inode(new);
                self.add_entry(at, new.id);
            }
            Op::Tmpfile(id) => self.add_inode(&New::of(*id, Kind::Regular)),
            Op::Link(id, at) => self.add_entry(at, *id),
            Op::Unlink(at) => _ = self.remove_entry(at),
            Op::Rename(from, to, flag) => self.rename(from, to, *flag),
            Op::SetAttr(id, changes, xattrs) => self.set_attributes(*id, changes, xattrs),
            Op::File(id, FileOp::Move(_, _, meanwhile)) => {
                for op in meanwhile {
                    self.play(&Op::File(*id, op.clone()));
                }
            }
            Op::File(id, op) | Op::Foreign(id, op) => self.inode_mut(*id).apply(op, now),
            Op::Close(id) | Op::Evict(id) if self[*id].is_orphan() => _ = self.inodes.remove(id),
            Op::Close(id) => self.inode_mut(*id).close(now),
            Op::Evict(id) => *self.inode_mut(*id) = Inode::new(self[*id].durable()),
            Op::CommitTogether => {
                for id in self.sections() {
                    self.inode_mut(id).commit();
                }
            }
            Op::Sync => self.inodes.values_mut().for_each(Inode::write_back_all),
            Op::PowerCut(_) => self.restart(self.durable()),
            // The back end turns a drain into unlinks, and a later power cut into a restart.
            Op::Drain(..) | Op::PowerCutAfter(..) | Op::Seek(_) | Op::Migrate(_) => {}
        }
        self.now.seconds += 1;
    }

    /// The bytes that the next operation writes. A shorter write takes the start of them.
    pub fn data(&self, len: u64) -> Cow<'static, [u8]> {
        file::data(self.now, len)
    }

    /// What a mount would find after a power cut, if no dirty page had been written back unasked.
    pub fn durable(&self) -> Nodes {
        let named = self.inodes.iter().filter(|(_, inode)| !inode.is_orphan());
        named.map(|(&id, inode)| (id, inode.durable())).collect()
    }

    /// Goes on from what a mount has found.
    pub(crate) fn restart(&mut self, nodes: Nodes) {
        let load = |(id, node)| (id, Inode::new(node));
        self.inodes = nodes.into_iter().map(load).collect();
    }

    /// The inodes that `suits` accepts, from the oldest.
    pub fn select(&self, suits: impl Fn(&Inode) -> bool) -> Vec<Id> {
        let chosen = self.inodes.iter().filter(|(_, inode)| suits(inode));
        chosen.map(|(&id, _)| id).collect()
    }

    /// The files that [`Op::CommitTogether`] commits.
    pub fn sections(&self) -> Vec<Id> {
        let mut files = self.select(|inode| inode.section.is_some());
        files.truncate(MAX_COMMIT_FILES);
        files
    }

    /// A number above that of every inode.
    pub fn new_id(&self) -> Id {
        *self.inodes.keys().next_back().unwrap() + 1
    }

    fn inode_mut(&mut self, id: Id) -> &mut Inode {
        self.inodes.get_mut(&id).unwrap()
    }

    fn add_inode(&mut self, new: &New) {
        let mut node = Node::new(&new.attributes(), self.now);
        set_xattrs(&mut node, &new.xattrs);
        self.inodes.insert(new.id, Inode::new(node));
    }

    fn set_attributes(&mut self, id: Id, changes: &Changes, xattrs: &Xattrs) {
        let (now, inode) = (self.now, self.inode_mut(id));
        let (kind, node) = (inode.kind().mode(), &mut inode.node);
        let stat = &mut node.stat;
        stat.mode = changes.mode.map_or(stat.mode, |mode| kind | mode);
        stat.uid = changes.uid.unwrap_or(stat.uid);
        stat.gid = changes.gid.unwrap_or(stat.gid);
        stat.flags = changes.flags.unwrap_or(stat.flags);
        stat.atime = changes.atime.unwrap_or(stat.atime);
        node.content.mtime = changes.mtime.unwrap_or(node.content.mtime);
        set_xattrs(node, xattrs);
        inode.set_ctime(now);
    }
}

fn refusal_of_xattrs(xattrs: &Xattrs) -> Option<Error> {
    let mut values = xattrs.iter().filter_map(|(_, value)| value.as_ref());
    let is_too_long = values.any(|value| value.0.len() > XATTR_VALUE_MAX);
    is_too_long.then_some(Error::Range)
}

fn set_xattrs(node: &mut Node, xattrs: &Xattrs) {
    for (name, value) in xattrs {
        match value {
            Some(value) => node.xattrs.insert(name.clone(), value.clone()),
            None => node.xattrs.remove(name),
        };
    }
}
