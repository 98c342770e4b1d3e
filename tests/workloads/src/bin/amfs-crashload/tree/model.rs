//! What a tree should hold.

use std::collections::BTreeMap;

use amfs_workloads::Noise;

use super::operation::Operation;
use crate::content::{difference, Step};

/// The permissions of all that is created.
pub const PERMISSIONS: u32 = 0o700;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    File,
    Directory,
    Symlink,
}

#[derive(Clone, PartialEq)]
pub struct Node {
    pub kind: Kind,
    pub permissions: u32,
    /// Always 1 for a directory.
    pub links: u64,
    /// The bytes of a file, or the target of a link.
    pub content: Vec<u8>,
    pub xattrs: BTreeMap<String, Vec<u8>>,
}

#[derive(Clone, Default)]
pub struct Model {
    /// The key in `nodes` that each path leads to.
    pub names: BTreeMap<String, u64>,
    pub nodes: BTreeMap<u64, Node>,
}

/// Whether `path` is `top` or lies below it.
pub fn is_within(path: &str, top: &str) -> bool {
    path.strip_prefix(top)
        .is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
}

impl Model {
    pub fn node(&self, path: &str) -> &Node {
        &self.nodes[&self.names[path]]
    }

    fn node_mut(&mut self, path: &str) -> &mut Node {
        let node = self.nodes.get_mut(&self.names[path]);
        node.expect("each name has a node")
    }

    pub fn apply(&mut self, operation: &Operation, noise: &Noise) {
        match operation {
            Operation::Create(path) => self.add(path, Kind::File, &[]),
            Operation::Publish(path, data) => {
                self.add(path, Kind::File, &[]);
                Step::Write(*data).model(&mut self.node_mut(path).content, noise);
            }
            Operation::Mkdir(path) => self.add(path, Kind::Directory, &[]),
            Operation::Symlink { path, target } => self.add(path, Kind::Symlink, target.as_bytes()),
            Operation::Link { from, to } => {
                self.node_mut(from).links += 1;
                self.names.insert(to.clone(), self.names[from]);
            }
            // POSIX leaves two names of one file as they are.
            Operation::Rename { from, to } if self.names.get(from) == self.names.get(to) => {}
            Operation::Rename { from, to } => {
                if self.names.contains_key(to) {
                    self.remove(to);
                }
                let moved = self.detach(from, to);
                self.names.extend(moved);
            }
            Operation::Exchange(one, other) => {
                let moved = [self.detach(one, other), self.detach(other, one)];
                self.names.extend(moved.into_iter().flatten());
            }
            Operation::Remove(path) | Operation::Hold { path, .. } => self.remove(path),
            Operation::WriteHeld { .. } => {}
            Operation::Change(path, step) => step.model(&mut self.node_mut(path).content, noise),
            Operation::Append(path, data) => self.node_mut(path).content.extend(data.bytes(noise)),
            Operation::Chmod(path, permissions) => self.node_mut(path).permissions = *permissions,
            Operation::Xattr { path, name, value } => {
                let xattrs = &mut self.node_mut(path).xattrs;
                match value {
                    Some(value) => xattrs.insert(name.clone(), value.bytes(noise).into()),
                    None => xattrs.remove(name),
                };
            }
        }
    }

    fn add(&mut self, path: &str, kind: Kind, content: &[u8]) {
        let key = self.nodes.last_key_value().map_or(0, |(last, _)| last + 1);
        let node = Node {
            kind,
            permissions: if kind == Kind::Symlink {
                0o777
            } else {
                PERMISSIONS
            },
            links: 1,
            content: content.into(),
            xattrs: BTreeMap::new(),
        };
        self.nodes.insert(key, node);
        self.names.insert(path.into(), key);
    }

    fn remove(&mut self, path: &str) {
        self.node_mut(path).links -= 1;
        if self.node(path).links == 0 {
            self.nodes.remove(&self.names[path]);
        }
        self.names.remove(path);
    }

    /// Takes out the names within `from`, and returns them as they would be within `to`.
    fn detach(&mut self, from: &str, to: &str) -> Vec<(String, u64)> {
        let within = self.names.extract_if(.., |path, _| is_within(path, from));
        within
            .map(|(path, key)| (format!("{to}{}", &path[from.len()..]), key))
            .collect()
    }

    /// The first way in which this tree is not the `expected` one. Keys may differ.
    pub fn difference(&self, expected: &Self) -> Option<String> {
        let only_in = |one: &Self, other: &Self| {
            one.names
                .keys()
                .find(|path| !other.names.contains_key(*path))
                .cloned()
        };
        if let Some(path) = only_in(expected, self) {
            return Some(format!("{path} is missing"));
        }
        if let Some(path) = only_in(self, expected) {
            return Some(format!("{path} should not exist"));
        }
        self.names.keys().find_map(|path| {
            let (found, wanted) = (self.node(path), expected.node(path));
            let outline = |node: &Node| (node.kind, node.permissions, node.links);
            let how = if outline(found) != outline(wanted) {
                format!("found {:?}, expected {:?}", outline(found), outline(wanted))
            } else if self.first_name(path) != expected.first_name(path) {
                "it is a link to the wrong file".into()
            } else if found.content != wanted.content {
                difference(&found.content, &wanted.content)
            } else if found.xattrs != wanted.xattrs {
                "its extended attributes differ".into()
            } else {
                return None;
            };
            Some(format!("{path}: {how}"))
        })
    }

    fn first_name(&self, path: &str) -> Option<&String> {
        let key = self.names[path];
        self.names
            .iter()
            .find_map(|(name, &other)| (other == key).then_some(name))
    }
}
