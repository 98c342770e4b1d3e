// SPDX-License-Identifier: GPL-2.0

//! The state of one copy: what the source held at the last scan, and which of that is still due.
//!
//! Paths are relative to the source, whose own is empty. Every ancestor of an entry is an entry,
//! and a directory.

use amfs_files::printable;
use anyhow::{Context, Result};
use redb::{Database, ReadableTable, Table, TableDefinition};
use serde::{Deserialize, Serialize};
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use crate::options::Feature;
use crate::probe::Timings;
use crate::source::{Identity, Moment};
use crate::Fatal;

type Key = &'static [u8];
type Row = (u64, u64, u64, bool, bool);

const HEADER: TableDefinition<(), &[u8]> = TableDefinition::new("header");
const ENTRIES: TableDefinition<Key, Row> = TableDefinition::new("entries");
/// An inode number, followed by the key of one of its entries.
const NAMES: TableDefinition<Key, ()> = TableDefinition::new("names");
const DUE: TableDefinition<Key, bool> = TableDefinition::new("due");
/// The directories that the last scan could not read.
const UNREAD: TableDefinition<Key, ()> = TableDefinition::new("unread");
/// The files in the copy that no run may replace or delete. See [`crate::guard`].
const FOREIGN: TableDefinition<Key, ()> = TableDefinition::new("foreign");

const CACHE_BYTES: usize = 128 << 20;

#[derive(Default, Serialize, Deserialize)]
pub struct Header {
    pub destination: String,
    pub without: Vec<Feature>,
    pub source: Option<Identity>,
    /// The moment before the last scan. Every change that was committed earlier has either arrived
    /// in the copy or is marked as due.
    pub scanned: Option<Moment>,
    /// The moment after the last read of the source. The copy holds no state later than this.
    pub sealed: Option<Moment>,
    /// Whether a run has found that the source was rolled back to before `sealed`. It is stored
    /// because the volume does not remember that for ever.
    #[serde(default)]
    pub is_rolled_back: bool,
    /// In a state without a table of foreign files, this may give the reason why the copy has such
    /// files. The next run then looks for them.
    pub doubt: Option<String>,
    /// Whether the copy may have names that the catalog lacks.
    #[serde(rename = "has_strays")]
    pub has_extraneous: bool,
    /// Whether the copy may have hard links that the source lacks.
    #[serde(default, rename = "has_stray_links")]
    pub has_extra_links: bool,
    /// The directories of temporary files that may exist in the copy.
    pub scratches: Vec<PathBuf>,
    pub timings: Option<Timings>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Entry {
    pub inode: u64,
    pub size: u64,
    /// A value that changes whenever the inode does. Only a scan that walks the tree uses it.
    pub stamp: u64,
    pub is_directory: bool,
    /// Whether it is a file with several names.
    pub is_linked: bool,
}

impl From<Row> for Entry {
    fn from((inode, size, stamp, is_directory, is_linked): Row) -> Self {
        Self {
            inode,
            size,
            stamp,
            is_directory,
            is_linked,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Due {
    /// The file in the copy may be up to date, so it is replaced only if its checksum differs.
    Compare,
    /// The file in the copy is replaced, which also breaks its hard links to other names.
    Send,
}

pub struct Catalog {
    database: Database,
    /// Whether transactions are committed. In a dry run they are not.
    commits: bool,
}

impl Catalog {
    pub fn open(dir: &Path, commits: bool) -> Result<Self> {
        let path = dir.join("catalog");
        let database = Database::builder()
            .set_cache_size(CACHE_BYTES)
            .create(&path);
        let database = database.with_context(|| {
            let path = printable(&path);
            Fatal(format!(
                "cannot open {path}; if it is damaged, remove it to start a full comparison"
            ))
        })?;
        Ok(Self { database, commits })
    }

    /// Makes all of a change durable, or none of it.
    pub fn change<T>(&self, edit: impl FnOnce(&mut Tables) -> Result<T>) -> Result<T> {
        self.transact(self.commits, edit)
    }

    pub fn read<T>(&self, look: impl FnOnce(&Tables) -> Result<T>) -> Result<T> {
        self.transact(false, |tables| look(tables))
    }

    fn transact<T>(&self, commit: bool, edit: impl FnOnce(&mut Tables) -> Result<T>) -> Result<T> {
        let transaction = self.database.begin_write()?;
        let result = {
            let mut header = transaction.open_table(HEADER)?;
            let stored = header
                .get(())?
                .map(|row| serde_json::from_slice(row.value()));
            let mut tables = Tables {
                header: stored.transpose()?.unwrap_or_default(),
                entries: transaction.open_table(ENTRIES)?,
                names: transaction.open_table(NAMES)?,
                due: transaction.open_table(DUE)?,
                unread: transaction.open_table(UNREAD)?,
                foreign: transaction.open_table(FOREIGN)?,
            };
            let result = edit(&mut tables)?;
            header.insert((), &*serde_json::to_vec(&tables.header)?)?;
            result
        };
        if commit {
            transaction.commit().context("cannot store the state")?;
        } else {
            transaction.abort()?;
        }
        Ok(result)
    }
}

pub struct Tables<'a> {
    pub header: Header,
    entries: Table<'a, Key, Row>,
    names: Table<'a, Key, ()>,
    due: Table<'a, Key, bool>,
    unread: Table<'a, Key, ()>,
    foreign: Table<'a, Key, ()>,
}

impl Tables<'_> {
    pub fn get(&self, path: &Path) -> Result<Option<Entry>> {
        Ok(self.entries.get(&*key(path))?.map(|row| row.value().into()))
    }

    pub fn entries(&self) -> Result<impl Iterator<Item = Result<(PathBuf, Entry)>> + '_> {
        Ok(self.entries.iter()?.map(|row| {
            let (key, row) = row?;
            Ok((path(key.value()), row.value().into()))
        }))
    }

    pub fn children(&self, dir: &Path) -> Result<Vec<(PathBuf, Entry)>> {
        let dir = dir.as_os_str().as_bytes();
        let (first, end) = ([dir, &[0, 1]].concat(), [dir, &[1]].concat());
        let rows = self.entries.range(&*first..&*end)?.map(|row| {
            let (key, row) = row?;
            Ok((path(key.value()), row.value().into()))
        });
        rows.collect()
    }

    pub fn names_of(&self, inode: u64) -> Result<Vec<PathBuf>> {
        let prefix = inode.to_be_bytes();
        let mut names = Vec::new();
        for row in self.names.range(&prefix[..]..)? {
            match row?.0.value().strip_prefix(&prefix) {
                Some(key) => names.push(path(key)),
                None => break,
            }
        }
        Ok(names)
    }

    pub fn put(&mut self, path: &Path, entry: Entry) -> Result<()> {
        let key = key(path);
        let row = (
            entry.inode,
            entry.size,
            entry.stamp,
            entry.is_directory,
            entry.is_linked,
        );
        let old = self.entries.insert(&*key, row)?.map(|row| row.value().0);
        if old != Some(entry.inode) {
            if let Some(old) = old {
                self.names.remove(&*name_key(old, &key))?;
            }
            self.names.insert(&*name_key(entry.inode, &key), ())?;
        }
        Ok(())
    }

    /// Forgets an entry and all below it.
    pub fn remove(&mut self, top: &Path) -> Result<()> {
        let mut left = vec![top.to_owned()];
        while let Some(path) = left.pop() {
            let key = key(&path);
            let Some(entry) = self
                .entries
                .remove(&*key)?
                .map(|row| Entry::from(row.value()))
            else {
                continue;
            };
            self.names.remove(&*name_key(entry.inode, &key))?;
            self.due.remove(&*key)?;
            if entry.is_directory {
                self.unread.remove(&*key)?;
                left.extend(self.children(&path)?.into_iter().map(|(child, _)| child));
            }
        }
        Ok(())
    }

    /// Marks an entry as due. An entry that is due to be sent is never lowered to a comparison.
    pub fn make_due(&mut self, path: &Path, due: Due) -> Result<()> {
        if due == Due::Send || !self.is_due(path)? {
            self.due.insert(&*key(path), due == Due::Send)?;
        }
        Ok(())
    }

    pub fn clear_due(&mut self, path: &Path) -> Result<()> {
        self.due.remove(&*key(path))?;
        Ok(())
    }

    pub fn is_due(&self, path: &Path) -> Result<bool> {
        Ok(self.due.get(&*key(path))?.is_some())
    }

    /// Lists the entries that are due, grouped by directory.
    pub fn due(&self) -> Result<Vec<(PathBuf, Due)>> {
        let rows = self.due.iter()?.map(|row| {
            let (key, sends) = row?;
            let due = if sends.value() {
                Due::Send
            } else {
                Due::Compare
            };
            Ok((path(key.value()), due))
        });
        rows.collect()
    }

    pub fn set_unread(&mut self, dir: &Path) -> Result<()> {
        self.unread.insert(&*key(dir), ())?;
        Ok(())
    }

    pub fn is_unread(&self, dir: &Path) -> Result<bool> {
        Ok(self.unread.get(&*key(dir))?.is_some())
    }

    pub fn take_unread(&mut self) -> Result<Vec<PathBuf>> {
        let mut dirs = Vec::new();
        while let Some((key, _)) = self.unread.pop_first()? {
            dirs.push(path(key.value()));
        }
        Ok(dirs)
    }

    pub fn set_foreign(&mut self, path: &Path) -> Result<()> {
        self.foreign.insert(&*key(path), ())?;
        Ok(())
    }

    pub fn is_foreign(&self, path: &Path) -> Result<bool> {
        Ok(self.foreign.get(&*key(path))?.is_some())
    }

    pub fn any_foreign(&self) -> Result<Option<PathBuf>> {
        Ok(self.foreign.first()?.map(|(key, _)| path(key.value())))
    }

    pub fn clear_foreign(&mut self) -> Result<()> {
        Ok(self.foreign.retain(|_, ()| false)?)
    }
}

/// The directory, a zero and the name, which puts the entries of a directory side by side.
fn key(path: &Path) -> Vec<u8> {
    let mut key = path.as_os_str().as_bytes().to_vec();
    match key.iter().rposition(|&byte| byte == b'/') {
        Some(slash) => key[slash] = 0,
        None => key.insert(0, 0),
    }
    key
}

fn path(key: &[u8]) -> PathBuf {
    key.split(|&byte| byte == 0)
        .map(OsStr::from_bytes)
        .collect()
}

fn name_key(inode: u64, key: &[u8]) -> Vec<u8> {
    [&inode.to_be_bytes(), key].concat()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_state_of_format_1_opens() {
        const STORED: &str = r#"{"destination":"/copy/","without":["Acls"],
            "source":{"volume":1,"inode":2,"born":null},"scanned":null,"sealed":null,
            "doubt":"the source is another","has_strays":true,"scratches":[],"timings":null}"#;
        let dir = tempfile::tempdir().unwrap();
        let database = Database::create(dir.path().join("catalog")).unwrap();
        let transaction = database.begin_write().unwrap();
        let row = (3, 10, 0, false, false);
        let mut header = transaction.open_table(HEADER).unwrap();
        header.insert((), STORED.as_bytes()).unwrap();
        let mut entries = transaction.open_table(ENTRIES).unwrap();
        entries.insert(&b"dir\0file"[..], row).unwrap();
        drop((header, entries));
        transaction.commit().unwrap();
        drop(database);

        let check = |tables: &Tables| {
            assert!(tables.header.source.is_some() && tables.header.doubt.is_some());
            assert_eq!(tables.get(Path::new("dir/file"))?, Some(row.into()));
            assert_eq!(tables.any_foreign()?, None);
            Ok(())
        };
        Catalog::open(dir.path(), true)
            .unwrap()
            .read(check)
            .unwrap();
    }
}
