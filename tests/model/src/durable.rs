//! What a power cut may leave of a tree that was changed by system calls.

use std::collections::BTreeMap;

use amfs_core::{Ino, Kind, Page, BLOCK_SIZE};
use amfs_explorer::state::{each, Bytes, Nodes};
use amfs_explorer::Expected;

use crate::op::Id;
use crate::Model;

/// The durable state of a model, without what a kernel chooses: inode numbers, times, owners,
/// which pages have blocks, and when a dirty page outside a section is written back.
#[derive(Clone, PartialEq)]
pub struct Durable {
    nodes: Nodes,
    /// What a page may hold instead of its durable bytes.
    versions: BTreeMap<(Id, Page), Vec<Bytes>>,
}

impl Durable {
    pub fn of(model: &Model) -> Self {
        let mut versions = BTreeMap::new();
        for id in model.select(|inode| inode.section.is_none()) {
            let dirty = model[id].dirty.clone().into_iter();
            versions.extend(dirty.map(|(page, versions)| ((id, page), versions)));
        }
        let nodes = model.durable();
        Self { nodes, versions }
    }

    fn difference_of_inode(&self, id: Id, nodes: &Nodes, ino: Ino) -> Option<String> {
        let (found, expected) = (&nodes[&ino], &self.nodes[&id]);
        let differ = |what, found: u64, expected| {
            (found != expected).then(|| format!("its {what} is {found}, not {expected}"))
        };
        let wrong_page = |page: Page| {
            let (found, expected) = (found.content.page(page), expected.content.page(page));
            let versions = self.versions.get(&(id, page));
            if versions.is_some_and(|versions| versions.contains(&found)) {
                return None;
            }
            difference(page.start() as usize, &found.0, &expected.0)
        };
        let (mode, size) = (expected.stat.mode, expected.content.size);
        if found.stat.mode != mode {
            Some(format!("its mode is {:o}, not {mode:o}", found.stat.mode))
        } else if found.xattrs != expected.xattrs {
            Some(format!("it has the extended attributes {:?}", found.xattrs))
        } else if found.kind() == Kind::Directory {
            None
        } else {
            let [found_links, links] = [found, expected].map(|node| node.stat.links.into());
            differ("link count", found_links, links)
                .or_else(|| differ("size", found.content.size, size))
                .or_else(|| each(Page(0)..Page::after(size)).find_map(wrong_page))
        }
    }
}

impl Expected for Durable {
    fn difference(&self, nodes: &Nodes) -> Option<String> {
        let (found, expected) = (paths(nodes), paths(&self.nodes));
        if let Some(path) = found.keys().find(|path| !expected.contains_key(*path)) {
            return Some(format!("{path} should not exist"));
        }
        let mut paired = BTreeMap::new();
        expected.iter().find_map(|(path, &id)| {
            let problem = match found.get(path) {
                None => "it is missing".into(),
                Some(&ino) if *paired.entry(id).or_insert(ino) != ino => {
                    "it is a link to the wrong file".into()
                }
                Some(&ino) => self.difference_of_inode(id, nodes, ino)?,
            };
            Some(format!("{path}: {problem}"))
        })
    }
}

/// The inode at each path below the root, which is the one inode that has no name.
fn paths(nodes: &Nodes) -> BTreeMap<String, Ino> {
    let entries = || nodes.values().flat_map(|node| node.entries.values());
    let is_root = |ino: &&Ino| !entries().any(|(named, _)| named == *ino);
    let root = nodes.keys().find(is_root).expect("a tree has a root");
    let (mut paths, mut pending) = (BTreeMap::new(), vec![(String::new(), *root)]);
    while let Some((prefix, dir)) = pending.pop() {
        for (name, &(ino, _)) in &nodes[&dir].entries {
            let path = format!("{prefix}{}", name.0.escape_ascii());
            pending.push((format!("{path}/"), ino));
            paths.insert(path, ino);
        }
    }
    paths
}

/// Says briefly how two runs of bytes differ, if they do. Both start at file offset `base`.
pub fn difference(base: usize, found: &[u8], expected: &[u8]) -> Option<String> {
    if found == expected {
        return None;
    }
    if found.len() != expected.len() {
        let (found, expected) = (found.len(), expected.len());
        return Some(format!("found {found} bytes, expected {expected}"));
    }
    let differs = |&index: &usize| found[index] != expected[index];
    let first = (0..found.len()).find(differs)?;
    let last = (0..found.len()).rfind(differs)?;
    let sample = first..found.len().min(first + 8);
    Some(format!(
        "bytes {}..={} (pages {}..={}) differ: found {:02x?}, expected {:02x?}",
        base + first,
        base + last,
        (base + first) / BLOCK_SIZE,
        (base + last) / BLOCK_SIZE,
        &found[sample.clone()],
        &expected[sample],
    ))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::op::*;

    const FILE: Id = Ino(1);

    /// A file of two pages, after `ops`.
    fn after(ops: &[FileOp]) -> Model {
        let create = create(entry(ROOT, "file"), FILE, Kind::Regular);
        let ops = on(FILE, [&[write(0, 2 * PAGE)], ops].concat());
        Model::after([&create].into_iter().chain(&ops))
    }

    fn complaint(found: &[FileOp], expected: &[FileOp]) -> Option<String> {
        Durable::of(&after(expected)).difference(&after(found).durable())
    }

    #[test]
    fn a_wrong_byte_and_a_wrong_size_are_named() {
        let wrong = complaint(&[FileOp::Punch(span(PAGE + 5, 2))], &[]).unwrap();
        assert!(wrong.starts_with("file: bytes 4101..=4102 (pages 1..=1) differ"));
        let wrong = complaint(&[FileOp::Truncate(2 * PAGE + 1)], &[]).unwrap();
        assert_eq!(wrong, "file: its size is 8193, not 8192");
        let wrong = difference(0, b"ab", b"abc").unwrap();
        assert_eq!(wrong, "found 2 bytes, expected 3");
    }

    #[test]
    fn a_stored_page_may_survive_only_outside_a_section() {
        let (stored, first) = (store(PAGE - 1, 2), FileOp::WriteBack(vec![Page(0)]));
        assert_eq!(
            complaint(&[stored.clone(), first], &[store(PAGE - 1, 2)]),
            None
        );
        assert!(complaint(&[], &[stored.clone(), FSYNC]).is_some());
        assert!(complaint(&[BEGIN, stored.clone(), FSYNC], &[BEGIN, stored]).is_some());
    }
}
