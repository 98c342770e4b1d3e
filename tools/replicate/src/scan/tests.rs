// SPDX-License-Identifier: GPL-2.0

//! Random changes to a real tree, with a list of changed inodes made as the module makes it.

use fastrand::Rng;
use std::collections::BTreeMap;
use std::fs;
use tempfile::TempDir;
use walkdir::WalkDir;

use super::*;
use crate::catalog::Catalog;
use crate::work::Work;

/// For each path, its content, or nothing for a directory; and the first of its names.
type Picture = BTreeMap<PathBuf, Option<(Vec<u8>, PathBuf)>>;

struct World {
    top: TempDir,
    catalog: Catalog,
    _state: TempDir,
    random: Rng,
    touched: BTreeSet<u64>,
    copy: Picture,
}

impl World {
    fn new(seed: u64) -> Self {
        // tmpfs spares the test its fsyncs. The tree is where inode numbers may be used again.
        let state = TempDir::new_in("/dev/shm")
            .or_else(|_| TempDir::new())
            .unwrap();
        let mut world = Self {
            top: TempDir::new().unwrap(),
            catalog: Catalog::open(state.path(), true).unwrap(),
            _state: state,
            random: Rng::with_seed(seed),
            touched: BTreeSet::new(),
            copy: Picture::new(),
        };
        world.replicate(Scope::Everything, &[]);
        world
    }

    fn walk(&self) -> impl Iterator<Item = (PathBuf, fs::Metadata)> + '_ {
        WalkDir::new(&self.top)
            .sort_by_file_name()
            .into_iter()
            .map(|entry| {
                let entry = entry.unwrap();
                let path = entry.path().strip_prefix(&self.top).unwrap();
                (path.to_owned(), entry.metadata().unwrap())
            })
    }

    fn picture(&self) -> Picture {
        let mut firsts = HashMap::new();
        let describe = |(path, status): (PathBuf, fs::Metadata)| {
            let first = firsts.entry(status.ino()).or_insert(path.clone()).clone();
            let content = fs::read(self.top.path().join(&path)).ok();
            (path, content.map(|content| (content, first)))
        };
        self.walk().map(describe).collect()
    }

    fn touch(&mut self, path: &Path) {
        self.touched
            .extend(fs::metadata(path).map(|status| status.ino()));
    }

    /// Does something to two names, which may well fail.
    fn change(&mut self) {
        let mut pick = || {
            let names =
                (0..self.random.usize(1..4)).map(|_| ["a", "b", "c"][self.random.usize(..3)]);
            self.top.path().join(names.collect::<PathBuf>())
        };
        let (one, other) = (pick(), pick());
        self.apply(&one, &other, |random| match random.u8(..12) {
            0..3 => fs::write(&one, random.u64(..).to_ne_bytes()),
            3..6 => fs::create_dir(&one),
            6 => fs::hard_link(&one, &other),
            7..10 => fs::rename(&one, &other),
            10 => fs::remove_file(&one),
            _ => fs::remove_dir(&one),
        });
    }

    /// Lists exactly the inodes that an operation changes.
    fn apply(
        &mut self,
        one: &Path,
        other: &Path,
        operation: impl FnOnce(&mut Rng) -> io::Result<()>,
    ) {
        let look = |path: &Path| {
            (
                fs::metadata(path).map(|status| status.ino()).ok(),
                fs::read(path).ok(),
            )
        };
        let before = [look(one), look(other)];
        let _ = operation(&mut self.random);
        for (path, before) in [one, other].into_iter().zip(before) {
            let after = look(path);
            if before != after {
                self.touched.extend(before.0.into_iter().chain(after.0));
            }
            if before.0 != after.0 {
                self.touch(path.parent().unwrap());
            }
        }
    }

    fn rename(&mut self, from: &str, to: &str) {
        let (from, to) = (self.top.path().join(from), self.top.path().join(to));
        self.apply(&from, &to, |_| fs::rename(&from, &to));
    }

    fn write(&mut self, name: &str, content: &str) {
        let path = self.top.path().join(name);
        self.apply(&path, &path, |_| fs::write(&path, content));
    }

    fn listing(&mut self) -> Vec<Change> {
        let touched = std::mem::take(&mut self.touched);
        let changed = self
            .walk()
            .filter(|(_, status)| touched.contains(&status.ino()));
        let changes = changed.map(|(_, status)| Change {
            inode: status.ino(),
            size: status.len(),
            mode: status.mode(),
            links: status.nlink() as u32,
            ..Change::default()
        });
        changes.collect()
    }

    /// Does to a picture what a round does to the copy. Returns the names of the files sent.
    fn replicate(&mut self, scope: Scope, listed: &[Change]) -> Vec<PathBuf> {
        let (source, present) = (Source::open(self.top.path()).unwrap(), self.picture());
        let is_at = |path: &Path, inode| {
            source
                .find(path)
                .is_ok_and(|found| found.status.ino() == inode)
        };
        let round = |tables: &mut Tables| {
            let findings = run(&source, tables, scope, listed)?;
            assert!(findings.unreadable.is_empty());
            for gone in findings.removed.iter().chain(&findings.obstacles) {
                self.copy.retain(|path, _| !path.starts_with(gone));
            }
            let work = Work::gather(tables, tables.due()?)?;
            let directories = work
                .directories
                .into_iter()
                .map(|(dir, inode)| (vec![dir], inode, true));
            let files = work
                .items
                .into_iter()
                .map(|item| (item.names, item.inode, false));
            let mut sent = Vec::new();
            for (names, inode, is_directory) in directories.chain(files) {
                let is_there =
                    |name: &PathBuf| is_at(name, inode) && present[name].is_none() == is_directory;
                if names.iter().all(is_there) {
                    let first = names.iter().min().unwrap();
                    for name in &names {
                        let file = present[name]
                            .clone()
                            .map(|(content, _)| (content, first.clone()));
                        self.copy.insert(name.clone(), file);
                        tables.clear_due(name)?;
                    }
                    sent.extend(names.into_iter().filter(|_| !is_directory));
                }
            }
            Ok(sent)
        };
        self.catalog.change(round).unwrap()
    }

    fn catch_up(&mut self) -> Vec<PathBuf> {
        let listed = self.listing();
        let sent = self.replicate(Scope::Listed, &listed);
        assert_eq!(self.copy, self.picture());
        sent
    }

    fn with_tree() -> Self {
        let mut world = Self::new(0);
        fs::create_dir_all(world.top.path().join("a/b/c")).unwrap();
        for name in ["a/one", "a/b/two", "a/b/c/three"] {
            world.write(name, name);
        }
        world.replicate(Scope::Walk, &[]);
        world.touched.clear();
        world
    }
}

#[test]
fn the_list_of_changes_is_enough() {
    for seed in 0..40 {
        let mut world = World::new(seed);
        for _ in 0..15 {
            (0..world.random.usize(..25)).for_each(|_| world.change());
            world.catch_up();
        }
    }
}

#[test]
fn what_changes_during_a_scan_is_found_by_the_next() {
    for seed in 100..160 {
        let mut world = World::new(seed);
        for _ in 0..12 {
            (0..10).for_each(|_| world.change());
            let listed = world.listing();
            (0..10).for_each(|_| world.change());
            world.replicate(Scope::Listed, &listed);
            if world.random.bool() {
                world.catch_up();
            }
        }
    }
}

#[test]
fn a_walk_finds_the_same() {
    for seed in 200..205 {
        let mut world = World::new(seed);
        for _ in 0..10 {
            (0..20).for_each(|_| world.change());
            world.replicate(Scope::Walk, &[]);
            assert_eq!(world.copy, world.picture());
            assert_eq!(world.replicate(Scope::Walk, &[]), [] as [PathBuf; 0]);
        }
    }
}

#[test]
fn only_what_is_listed_is_looked_at() {
    let mut world = World::with_tree();
    fs::write(world.top.path().join("a/b/c/unlisted"), "").unwrap();
    fs::write(world.top.path().join("a/one"), "unlisted").unwrap();
    world.write("a/b/two", "listed");
    world.write("a/new", "listed");
    let listed = world.listing();
    let sent = world.replicate(Scope::Listed, &listed);
    assert_eq!(sent, ["a/new", "a/b/two"].map(PathBuf::from));
}

#[test]
fn a_directory_that_is_away_during_a_scan_loses_nothing() {
    let mut world = World::with_tree();
    world.write("a/b/c/three", "changed");
    world.write("a/b/c/four", "new");
    let listed = world.listing();
    world.rename("a", "away");
    assert!(world.replicate(Scope::Listed, &listed).is_empty());
    world.rename("away", "a");
    assert_eq!(
        world.catch_up(),
        ["a/b/c/four", "a/b/c/three"].map(PathBuf::from)
    );
}
