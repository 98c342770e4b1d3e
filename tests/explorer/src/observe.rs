//! Reads a volume into the form of the model.

use std::collections::BTreeMap;

use amfs_core::format::{MAX_PAGES, XATTR_VALUE_MAX};
use amfs_core::{
    Entry, Error, Inode, Kind, Namespace, Page, Storage, XattrName, BLOCK_SIZE, FIRST_COOKIE,
};

use crate::state::{each, Bytes, Content, Node, Nodes, Stat};
use crate::Volume;

/// Every inode that has a name.
pub fn volume(volume: &Volume) -> Nodes {
    let mut nodes = Nodes::new();
    let mut pending = vec![volume.root()];
    while let Some(ino) = pending.pop() {
        nodes.entry(ino).or_insert_with(|| {
            let node = node(volume, &volume.load(ino).unwrap());
            pending.extend(node.entries.values().map(|&(ino, _)| ino));
            node
        });
    }
    nodes
}

pub fn node(volume: &Volume, inode: &Inode) -> Node {
    let found = inode.attributes();
    let is_directory = inode.kind() == Kind::Directory;
    let mut node = Node {
        stat: Stat {
            mode: found.mode,
            uid: found.uid,
            gid: found.gid,
            flags: found.flags,
            device: found.device,
            links: found.links,
            parent: is_directory.then_some(found.parent),
            atime: found.atime,
            btime: found.btime,
        },
        content: Content {
            mtime: found.mtime,
            ctime: found.ctime,
            ..Content::default()
        },
        entries: BTreeMap::new(),
        xattrs: xattrs(volume, inode),
    };
    if is_directory {
        for (_, name, entry) in listing(volume, inode) {
            assert_eq!(
                volume.lookup(&inode.directory().unwrap(), &name.0),
                Ok(entry)
            );
            assert_eq!(
                node.entries.insert(name, (entry.ino, entry.kind)),
                None,
                "a name is listed twice"
            );
        }
    } else {
        node.content.size = found.size;
        node.content.pages = pages(volume, inode);
    }
    node
}

/// The cookie, name and target of each entry.
pub fn listing(volume: &Volume, dir: &Inode) -> Vec<(u64, Bytes, Entry)> {
    let mut entries = Vec::new();
    let collect = |cookie, name: &[u8], entry| {
        entries.push((cookie, Bytes(name.into()), entry));
        true
    };
    volume
        .read_dir(&dir.directory().unwrap(), FIRST_COOKIE, collect)
        .unwrap();
    entries
}

fn pages(volume: &Volume, inode: &Inode) -> BTreeMap<Page, Option<Bytes>> {
    let read = |page: Page| {
        let mut bytes = Bytes([0xff; BLOCK_SIZE].into());
        let len = volume.read(inode, page.start(), bytes.edit()).unwrap();
        bytes.edit()[len..].fill(0);
        bytes
    };
    let mut pages = BTreeMap::new();
    let mut page = Page(0);
    while page.0 < MAX_PAGES {
        let mapping = volume.map_blocks(inode, page, MAX_PAGES - page.0).unwrap();
        let run = each(page..page + mapping.pages);
        match mapping.storage {
            Storage::Written(_) | Storage::Cold(_) => {
                pages.extend(run.map(|page| (page, Some(read(page)))))
            }
            Storage::Unwritten(_) => pages.extend(run.map(|page| (page, None))),
            Storage::Hole => {}
        }
        page = page + mapping.pages;
    }
    let has_data = pages.iter().map(|(&page, bytes)| (page, bytes.is_some()));
    assert!(has_data.eq(scan(volume, inode)), "a scan finds other pages");
    let is_dense = || {
        each(Page(0)..Page::after(inode.size()))
            .all(|page| matches!(pages.get(&page), Some(Some(_))))
    };
    assert!(
        !inode.is_known_dense() || is_dense(),
        "a hole is overlooked"
    );
    pages
}

/// Each page that has a block, and whether that holds data.
fn scan(volume: &Volume, inode: &Inode) -> Vec<(Page, bool)> {
    let (mut found, mut next) = (Vec::new(), Page(0));
    while next.0 < MAX_PAGES {
        let scanned = volume.scan_blocks(inode, next..Page(MAX_PAGES), |page, mapping| {
            let has_data = !matches!(mapping.storage, Storage::Unwritten(_));
            found.extend(each(page..page + mapping.pages).map(|page| (page, has_data)));
            true
        });
        next = scanned.unwrap();
    }
    found
}

fn xattrs(volume: &Volume, inode: &Inode) -> BTreeMap<(Namespace, Bytes), Bytes> {
    let mut xattrs = BTreeMap::new();
    let add = |name: XattrName| {
        let len = volume.get_xattr(inode, name, &mut []).unwrap();
        assert!(len <= XATTR_VALUE_MAX);
        let mut value = vec![0; len];
        assert_eq!(volume.get_xattr(inode, name, &mut value), Ok(len));
        if len > 1 {
            assert_eq!(
                volume.get_xattr(inode, name, &mut value[1..]),
                Err(Error::Range)
            );
        }
        let key = (name.namespace, Bytes(name.suffix.into()));
        assert_eq!(
            xattrs.insert(key, Bytes(value.into())),
            None,
            "an attribute is listed twice"
        );
    };
    volume.list_xattrs(inode, add).unwrap();
    assert_eq!(inode.attributes().xattr_blocks == 0, xattrs.is_empty());
    xattrs
}
