//! What the contract lets a mount find after each call, in plain maps and vectors.

use std::collections::BTreeMap;
use std::rc::Rc;

use amfs_abi::PAGE;
use amfs_core::{Kind, Namespace, Page};
use amfs_explorer::state::{Bytes, Node, Nodes};
use amfs_explorer::Expected;
use libc::{S_IFDIR, S_IFLNK, S_IFMT, S_IFREG};

use crate::workload::{data, Call, FileCall, Name, Via, XATTR};

#[derive(Clone, PartialEq)]
struct Object {
    mode: u32,
    xattr: Option<Vec<u8>>,
    /// The durable content, and then what each store to the mapping made of it. Writeback may come
    /// at any time, so each page may be from any of these. They have one length.
    versions: Vec<Vec<u8>>,
    /// The visible content, while there is a write section.
    section: Option<Vec<u8>>,
}

impl Object {
    fn visible(&self) -> &[u8] {
        self.section.as_ref().or(self.versions.last()).unwrap()
    }

    /// Makes a change that is durable at once, unless there is a section.
    fn change(&mut self, change: impl Fn(&mut Vec<u8>)) {
        match &mut self.section {
            Some(content) => change(content),
            None => self.versions.iter_mut().for_each(change),
        }
    }

    fn write_back(&mut self) {
        self.versions.drain(..self.versions.len() - 1);
    }

    fn apply(&mut self, number: usize, call: FileCall) {
        match call {
            FileCall::Write(at, len, via) => {
                let bytes = match via {
                    Via::Mapping(from) => self.visible()[from..from + len].to_vec(),
                    _ => data(number, len),
                };
                self.change(|content| room(content, at, len).copy_from_slice(&bytes));
            }
            FileCall::Store(at, len) => {
                let mut content = self.visible().to_vec();
                content[at..at + len].copy_from_slice(&data(number, len));
                match &mut self.section {
                    Some(section) => *section = content,
                    None => self.versions.push(content),
                }
            }
            FileCall::Truncate(size) => self.change(|content| content.resize(size, 0)),
            FileCall::Allocate(at, len) => self.change(|content| _ = room(content, at, len)),
            FileCall::Zero(at, len) => self.change(|content| room(content, at, len).fill(0)),
            FileCall::Punch(at, len) => self.change(|content| {
                content
                    .iter_mut()
                    .skip(at)
                    .take(len)
                    .for_each(|byte| *byte = 0);
            }),
            FileCall::Begin => {
                self.write_back();
                self.section = Some(self.visible().to_vec());
            }
            FileCall::Fsync | FileCall::Msync => {
                self.versions.extend(self.section.take());
                self.write_back();
            }
            FileCall::Abort | FileCall::Close => self.section = None,
        }
    }

    fn difference(&self, found: &Node, links: usize) -> Option<String> {
        let key = (Namespace::User, Bytes(XATTR.as_bytes().into()));
        let xattrs = self.xattr.iter();
        let xattrs = xattrs.map(|value| (key.clone(), Bytes(value[..].into())));
        let size = self.versions[0].len();
        if found.stat.mode != self.mode {
            Some(format!("mode {:o}, not {:o}", found.stat.mode, self.mode))
        } else if found.xattrs != xattrs.collect() {
            Some(format!("wrong extended attributes: {:?}", found.xattrs))
        } else if found.kind() == Kind::Directory {
            None
        } else if found.stat.links as usize != links {
            Some(format!("{} links, not {links}", found.stat.links))
        } else if found.content.size != size as u64 {
            Some(format!("{} bytes, not {size}", found.content.size))
        } else {
            let wrong = (0..size.div_ceil(PAGE)).find_map(|page| self.wrong_byte(found, page));
            wrong.map(|at| format!("a wrong byte at {at}"))
        }
    }

    /// Where a page departs from the version that it follows longest, unless it is one of them.
    fn wrong_byte(&self, found: &Node, page: usize) -> Option<usize> {
        let found = match found.content.pages.get(&Page(page as u64)) {
            Some(Some(bytes)) => &bytes.0[..],
            _ => &[0; PAGE],
        };
        let mut longest = 0;
        for version in &self.versions {
            let expected = version.chunks(PAGE).nth(page).unwrap();
            if found.starts_with(expected) {
                return None;
            }
            longest = longest.max(
                found
                    .iter()
                    .zip(expected)
                    .take_while(|(a, b)| a == b)
                    .count(),
            );
        }
        Some(page * PAGE + longest)
    }
}

/// Extends `content` over a range.
fn room(content: &mut Vec<u8>, at: usize, len: usize) -> &mut [u8] {
    content.resize(content.len().max(at + len), 0);
    &mut content[at..at + len]
}

/// It knows no times and no inode numbers, which the kernel chooses.
#[derive(Clone, Default, PartialEq)]
pub struct Model {
    objects: Vec<Rc<Object>>,
    /// Each path, and the index of its object.
    names: BTreeMap<Name, usize>,
    /// The same for the names that open files were created under.
    open: BTreeMap<Name, usize>,
}

impl Model {
    pub fn size(&self, name: Name) -> usize {
        self.objects[self.open[name]].visible().len()
    }

    pub fn has_section(&self, name: Name) -> bool {
        self.objects[self.open[name]].section.is_some()
    }

    pub fn apply(&mut self, number: usize, call: Call) {
        match call {
            Call::Create(name) => {
                self.create(name, S_IFREG | 0o644, Vec::new());
                self.open.insert(name, self.names[name]);
            }
            Call::Mkdir(name) => self.create(name, S_IFDIR | 0o755, Vec::new()),
            Call::Symlink(name, len) => self.create(name, S_IFLNK | 0o777, data(number, len)),
            Call::Link(from, to) => _ = self.names.insert(to, self.names[from]),
            Call::Rename(from, to) => {
                self.names.insert(to, self.names[from]);
                self.names.remove(from);
            }
            Call::Unlink(name) | Call::Rmdir(name) => _ = self.names.remove(name),
            Call::Chmod(name, permissions) => {
                let mode = &mut self.object(self.names[name]).mode;
                *mode = *mode & S_IFMT | permissions;
            }
            Call::SetXattr(name, len) => {
                self.object(self.names[name]).xattr = Some(data(number, len));
            }
            Call::File(name, call) => self.object(self.open[name]).apply(number, call),
            Call::Background => {
                let objects = self.objects.iter_mut().map(Rc::make_mut);
                objects.for_each(Object::write_back);
            }
            Call::NextThread => {}
        }
    }

    fn create(&mut self, name: Name, mode: u32, content: Vec<u8>) {
        self.names.insert(name, self.objects.len());
        self.objects.push(Rc::new(Object {
            mode,
            xattr: None,
            versions: vec![content],
            section: None,
        }));
    }

    fn object(&mut self, index: usize) -> &mut Object {
        Rc::make_mut(&mut self.objects[index])
    }
}

impl Expected for Model {
    fn difference(&self, found: &Nodes) -> Option<String> {
        let found = by_path(found);
        if !found.keys().eq(self.names.keys()) {
            let (found, expected) = (found.keys(), self.names.keys());
            return Some(format!("the names {found:?}, not {expected:?}"));
        }
        self.names.iter().find_map(|(&name, &index)| {
            let links = self.names.values().filter(|&&other| other == index).count();
            let difference = self.objects[index].difference(found[name], links)?;
            Some(format!("{name} with {difference}"))
        })
    }
}

fn by_path(nodes: &Nodes) -> BTreeMap<String, &Node> {
    let is_named = |ino| {
        let mut entries = nodes.values().flat_map(|node| node.entries.values());
        entries.any(|&(target, _)| target == ino)
    };
    let root = nodes.iter().filter(|(&ino, _)| !is_named(ino));
    let mut pending: Vec<_> = root.map(|(_, node)| (String::new(), node)).collect();
    let mut paths = BTreeMap::new();
    while let Some((prefix, dir)) = pending.pop() {
        for (name, (ino, _)) in &dir.entries {
            let path = format!("{prefix}{}", name.0.escape_ascii());
            pending.push((format!("{path}/"), &nodes[ino]));
            paths.insert(path, &nodes[ino]);
        }
    }
    paths
}
