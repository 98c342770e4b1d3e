// SPDX-License-Identifier: GPL-2.0

//! Brings the catalog up to date with the source, and makes due what has changed.
//!
//! The source changes during a scan, but any such change is found by the next one. That holds as
//! long as an entry is dropped only when its own directory is read and lacks it. A directory that
//! is not where the catalog has it may come back unchanged, so it is merely noted as unread.
//! Nothing in an unread directory is deleted from the copy.

#[cfg(test)]
mod tests;

use amfs_abi::Change;
use anyhow::Result;
use rustix::fs::{Dir, FileType, OFlags};
use std::collections::{BTreeSet, HashMap};
use std::ffi::OsStr;
use std::fs::File;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::thread::sleep;
use std::time::Duration;

use crate::catalog::{Due, Entry, Tables};
use crate::source::{has_moved, Found, Source};

#[derive(Clone, Copy, PartialEq)]
pub enum Scope {
    /// Only the listed inodes have changed.
    Listed,
    /// Each entry's stamp tells whether it has changed.
    Walk,
    /// Nothing is known of the copy.
    Everything,
    /// The copy is known to be right.
    Nothing,
}

#[derive(Default)]
pub struct Findings {
    /// The names that have been removed from the source. Names below them are not listed.
    pub removed: Vec<PathBuf>,
    /// Directories whose name now belongs to a file.
    pub obstacles: Vec<PathBuf>,
    pub mount_points: Vec<PathBuf>,
    pub unreadable: Vec<(PathBuf, io::Error)>,
}

impl Findings {
    pub fn has_losses(&self) -> bool {
        !self.removed.is_empty() || !self.obstacles.is_empty()
    }
}

struct Scan<'a, 't> {
    source: &'a Source,
    tables: &'a mut Tables<'t>,
    scope: Scope,
    listed: HashMap<u64, Entry>,
    /// The directories to read. A parent sorts before its children.
    queue: BTreeSet<PathBuf>,
    findings: Findings,
    /// The resolution of the coarsest timestamp that a stamp was made from.
    tick: Duration,
}

/// Brings the catalog up to date. The inodes in `listed` need no `stat`, whatever the scope.
pub fn run(
    source: &Source,
    tables: &mut Tables,
    scope: Scope,
    listed: &[Change],
) -> Result<Findings> {
    let mut scan = Scan {
        queue: tables.take_unread()?.into_iter().collect(),
        listed: listed
            .iter()
            .map(|change| (change.inode, entry(change)))
            .collect(),
        findings: Findings::default(),
        tick: Duration::ZERO,
        source,
        tables,
        scope,
    };
    if scope == Scope::Listed {
        listed.iter().try_for_each(|change| scan.follow(change))?;
    } else {
        let top = Path::new("");
        let (old, new) = (scan.tables.get(top)?, scan.describe(&source.find(top)?));
        scan.update(top, old, new)?;
    }
    while let Some(dir) = scan.queue.pop_first() {
        scan.read(&dir)?;
    }
    // A write in the same clock tick as a stamp would not change that stamp. Wait for the tick to
    // end, so that any such write happens before the file is copied.
    sleep(scan.tick);
    Ok(scan.findings)
}

fn entry(change: &Change) -> Entry {
    let kind = FileType::from_raw_mode(change.mode);
    Entry {
        inode: change.inode,
        size: if kind.is_file() { change.size } else { 0 },
        stamp: 0,
        is_directory: kind.is_dir(),
        is_linked: !kind.is_dir() && change.links > 1,
    }
}

impl Scan<'_, '_> {
    /// Makes each known name of a changed inode due.
    fn follow(&mut self, change: &Change) -> Result<()> {
        let new = entry(change);
        for path in self.tables.names_of(change.inode)? {
            let old = self.tables.get(&path)?;
            // If the type differs, the inode number has been reused. Its directory has then changed
            // too, and reading that handles the name.
            if old.is_some_and(|old| old.is_directory == new.is_directory) {
                self.update(&path, old, new)?;
            }
        }
        Ok(())
    }

    fn read(&mut self, path: &Path) -> Result<()> {
        let Some(entry) = self.tables.get(path)?.filter(|entry| entry.is_directory) else {
            return Ok(());
        };
        let (dir, names) = match self.list(path, entry.inode) {
            Ok(listing) => listing,
            Err(error) => return self.give_up(path, error),
        };
        let mut known: HashMap<_, _> = self.tables.children(path)?.into_iter().collect();
        for (name, inode, kind) in names {
            let child = path.join(&name);
            let old = known.remove(&child);
            let is_it = |entry: &Entry| entry.inode == inode && entry.is_directory == kind.is_dir();
            if self.scope == Scope::Listed && old.as_ref().is_some_and(is_it) {
                continue;
            }
            let listed = self.listed.get(&inode).copied().filter(is_it);
            let new = match listed {
                Some(entry) => Ok(entry),
                None => self
                    .source
                    .find_in(&dir, &name)
                    .map(|found| self.describe(&found)),
            };
            match new {
                Ok(new) => self.update(&child, old, new)?,
                Err(error) => {
                    self.tables.set_unread(path)?;
                    self.forget_unread(&child)?;
                    if !has_moved(&error) {
                        self.findings.unreadable.push((child, error));
                    }
                }
            }
        }
        for child in known.into_keys() {
            self.tables.remove(&child)?;
            self.findings.removed.push(child);
        }
        Ok(())
    }

    fn list(&self, path: &Path, inode: u64) -> io::Result<(File, Vec<Name>)> {
        let dir = self.source.open_directory(path, OFlags::RDONLY)?;
        if dir.metadata()?.ino() != inode {
            return Err(rustix::io::Errno::NOENT.into());
        }
        let mut names = Vec::new();
        for child in Dir::read_from(&dir)? {
            let child = child?;
            let name = OsStr::from_bytes(child.file_name().to_bytes());
            if name != "." && name != ".." {
                names.push((name.into(), child.ino(), child.file_type()));
            }
        }
        Ok((dir, names))
    }

    fn give_up(&mut self, dir: &Path, error: io::Error) -> Result<()> {
        self.tables.set_unread(dir)?;
        for (child, _) in self.tables.children(dir)? {
            self.forget_unread(&child)?;
        }
        if has_moved(&error) {
            // Read the parent again next time. An unmount changes what the name refers to, but does
            // not count as a change of the parent.
            self.tables.set_unread(dir.parent().unwrap_or(dir))?;
        } else if error.kind() == io::ErrorKind::CrossesDevices {
            self.findings.mount_points.push(dir.into());
        } else {
            self.findings.unreadable.push((dir.into(), error));
        }
        Ok(())
    }

    /// Handles a path that a full comparison could not read. A later scan must treat it as new
    /// rather than as unchanged.
    fn forget_unread(&mut self, path: &Path) -> Result<()> {
        match self.scope {
            Scope::Everything => self.tables.remove(path),
            _ => Ok(()),
        }
    }

    fn describe(&mut self, found: &Found) -> Entry {
        let status = &found.status;
        // `stat` shows a section's changes before they are committed, and does not change at the
        // commit. So on AMFS the stamp must come from the committed state.
        let committed = (found.is_amfs && status.is_file() && self.scope != Scope::Listed)
            .then(|| found.open().and_then(amfs_abi::snapshot).ok())
            .flatten();
        let stamp = committed.map(|(_, state)| state.change).unwrap_or_else(|| {
            let is_coarse = status.ctime_nsec() == 0;
            self.tick = self
                .tick
                .max(Duration::from_millis(if is_coarse { 2000 } else { 20 }));
            let fold = |seconds: i64, nanoseconds: i64| (seconds << 30 | nanoseconds) as u64;
            let modified = fold(status.mtime(), status.mtime_nsec());
            fold(status.ctime(), status.ctime_nsec()) ^ modified.rotate_left(31)
        });
        Entry {
            inode: status.ino(),
            size: if status.is_file() { status.len() } else { 0 },
            stamp,
            is_directory: status.is_dir(),
            is_linked: !status.is_dir() && status.nlink() > 1,
        }
    }

    fn update(&mut self, path: &Path, old: Option<Entry>, new: Entry) -> Result<()> {
        if old.is_some_and(|old| old.is_directory) && !new.is_directory {
            self.tables.remove(path)?;
            self.findings.obstacles.push(path.into());
        }
        if old != Some(new) {
            self.tables.put(path, new)?;
        }
        if new.is_directory {
            self.queue.insert(path.into());
        }
        match self.scope {
            Scope::Nothing if old.is_some() => self.tables.clear_due(path),
            Scope::Nothing => Ok(()),
            Scope::Walk if old == Some(new) => Ok(()),
            // A name that had hard links is sent instead. Equal checksums would leave it linked in
            // the copy even if it is no longer linked in the source.
            Scope::Everything if !old.is_some_and(|old| old.is_linked) => {
                self.tables.make_due(path, Due::Compare)
            }
            _ => {
                // Sending a regular file breaks its old hard links in the copy, but sending any
                // other type of file does not.
                let is_special = |found: Found| !found.status.is_file();
                self.tables.header.has_extra_links |= old.is_some_and(|old| old.is_linked)
                    && new.size == 0
                    && self.source.find(path).is_ok_and(is_special);
                self.tables.make_due(path, Due::Send)
            }
        }
    }
}

/// What `readdir` tells: a name, its inode's number and its kind.
type Name = (PathBuf, u64, FileType);
