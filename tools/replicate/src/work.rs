// SPDX-License-Identifier: GPL-2.0

//! What a round has to do, as the catalog tells it.

use anyhow::{Context, Result};
use std::collections::{BTreeMap, HashMap};
use std::path::{Path, PathBuf};

use crate::catalog::{Due, Tables};
use crate::Fatal;

/// A file other than a directory, with all of its names. The names must be sent in one call, or
/// rsync would not link them.
#[derive(Clone, Debug)]
pub struct Item {
    pub names: Vec<PathBuf>,
    pub inode: u64,
    pub size: u64,
    pub due: Due,
}

#[derive(Default)]
pub struct Work {
    pub items: Vec<Item>,
    /// The directories and their inode numbers. It includes every ancestor of each directory and of
    /// each item.
    pub directories: BTreeMap<PathBuf, u64>,
}

impl Work {
    pub fn gather(tables: &Tables, paths: Vec<(PathBuf, Due)>) -> Result<Self> {
        let mut work = Self::default();
        let mut linked: HashMap<u64, usize> = HashMap::new();
        for (path, due) in paths {
            let entry = tables.get(&path)?.with_context(damaged)?;
            if entry.is_directory {
                work.add_directory(tables, &path)?;
                continue;
            }
            let mut names = vec![path];
            if entry.is_linked {
                let index = *linked.entry(entry.inode).or_insert(work.items.len());
                if let Some(item) = work.items.get_mut(index) {
                    item.due = item.due.max(due);
                    continue;
                }
                names = tables.names_of(entry.inode)?;
                // If the inode number was reused during the scan, a directory may still be listed
                // under it.
                names.retain(
                    |name| matches!(tables.get(name), Ok(Some(other)) if !other.is_directory),
                );
            }
            for name in &names {
                work.add_directory(tables, parent(name))?;
            }
            work.items.push(Item {
                names,
                inode: entry.inode,
                size: entry.size,
                due,
            });
        }
        Ok(work)
    }

    pub fn add_directory(&mut self, tables: &Tables, dir: &Path) -> Result<()> {
        for dir in dir.ancestors() {
            if self.directories.contains_key(dir) {
                break;
            }
            let inode = tables.get(dir)?.with_context(damaged)?.inode;
            self.directories.insert(dir.into(), inode);
        }
        Ok(())
    }
}

fn damaged() -> Fatal {
    let advice = "remove the state directory, or name a new one with --state";
    Fatal(format!("the catalog is damaged: {advice}"))
}

/// The top of the tree is its own parent.
pub fn parent(path: &Path) -> &Path {
    path.parent().unwrap_or(path)
}
