//! Reads a tree by system calls into the form of the model.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use amfs_core::format::XATTR_VALUE_MAX;
use amfs_core::{Ino, Kind, Namespace, NewInode, Time};
use amfs_explorer::state::{Bytes, Node, Nodes};
use amfs_mapping::Mapping;
use anyhow::{bail, ensure, Context, Result};
use rustix::buffer::spare_capacity;
use rustix::fs::{lgetxattr, llistxattr};

use crate::difference;

/// What [`Durable`](crate::Durable) compares of `root` and of all that lies below it.
pub fn observe(root: &Path) -> Result<Nodes> {
    let mut nodes = Nodes::new();
    visit(root, &mut nodes)?;
    Ok(nodes)
}

fn visit(path: &Path, nodes: &mut Nodes) -> Result<(Ino, Kind)> {
    let (ino, mut node) = read_node(path).with_context(|| format!("cannot read {path:?}"))?;
    let kind = node.kind();
    if kind == Kind::Directory {
        for entry in fs::read_dir(path)? {
            let path = entry?.path();
            let name = Bytes(path.file_name().unwrap().as_bytes().into());
            let earlier = node.entries.insert(name, visit(&path, nodes)?);
            ensure!(earlier.is_none(), "{path:?} is listed twice");
        }
    }
    nodes.insert(ino, node);
    Ok((ino, kind))
}

fn read_node(path: &Path) -> Result<(Ino, Node)> {
    let stat = fs::symlink_metadata(path)?;
    let new = NewInode {
        mode: stat.mode(),
        ..NewInode::default()
    };
    let mut node = Node::new(&new, Time::default());
    (node.stat.links, node.xattrs) = (stat.nlink() as u32, read_xattrs(path)?);
    if stat.is_symlink() {
        let target = fs::read_link(path)?.into_os_string();
        node.content.write(0, &target.into_vec());
    } else if stat.is_file() && stat.len() > 0 {
        let bytes = fs::read(path)?;
        let mapped = Mapping::read_only(File::open(path)?, bytes.len())?.bytes(0, bytes.len());
        if let Some(difference) = difference(0, &mapped, &bytes) {
            bail!("a mapping differs from read: {difference}");
        }
        node.content.write(0, &bytes);
    }
    Ok((Ino(stat.ino()), node))
}

fn read_xattrs(path: &Path) -> Result<BTreeMap<(Namespace, Bytes), Bytes>> {
    let (mut list, mut xattrs) = ([0; 256], BTreeMap::new());
    let len = llistxattr(path, &mut list[..])?;
    for name in list[..len].split(|&byte| byte == 0) {
        if let Some(suffix) = name.strip_prefix(b"user.") {
            let mut value = Vec::with_capacity(XATTR_VALUE_MAX);
            lgetxattr(path, name, spare_capacity(&mut value))?;
            xattrs.insert((Namespace::User, Bytes(suffix.into())), Bytes(value.into()));
        }
    }
    Ok(xattrs)
}
