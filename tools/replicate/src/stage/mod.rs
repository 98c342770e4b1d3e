// SPDX-License-Identifier: GPL-2.0

//! A private tree that stands still while rsync reads it.
//!
//! rsync reads by path, and a path on AMFS shows what a section has not yet committed.

mod attributes;
mod mode;
mod rich_acl;

use amfs_files::printable;
use anyhow::{Context, Result};
use rustix::fs::{chmod, mknodat, readlinkat, seek, FileType, Mode, SeekFrom, Timespec, CWD};
use rustix::io::Errno;
use std::cell::Cell;
use std::collections::{BTreeSet, HashMap};
use std::fs::{self, DirBuilder, File};
use std::io;
use std::os::unix::fs::{DirBuilderExt, FileExt, MetadataExt};
use std::path::{Path, PathBuf};

use crate::capability::Need;
use crate::options::{Feature, Options};
use crate::source::Found;
use crate::work::parent;

/// A directory that only its owner can enter. It is removed when this value is dropped.
pub struct Private(PathBuf);

impl Private {
    /// Replaces whatever a killed run has left there.
    pub fn create(path: PathBuf) -> Result<Self> {
        remove(&path);
        DirBuilder::new()
            .mode(0o700)
            .create(&path)
            .with_context(|| {
                format!(
                    "cannot create {}; choose another place with --staging",
                    printable(&path)
                )
            })?;
        attributes::remove_default_acls(&path);
        Ok(Self(path))
    }
}

impl Drop for Private {
    fn drop(&mut self) {
        remove(&self.0);
    }
}

/// Removes a tree and ignores errors. The next [`Private::create`] notices anything that remains.
fn remove(top: &Path) {
    fn unlock(dir: &Path) {
        let _ = chmod(dir, Mode::RWXU);
        let children = fs::read_dir(dir).into_iter().flatten().flatten();
        let dirs = children.filter(|child| child.file_type().is_ok_and(|kind| kind.is_dir()));
        dirs.for_each(|child| unlock(&child.path()));
    }
    let is_ours = |status: fs::Metadata| {
        status.is_dir() && status.uid() == rustix::process::geteuid().as_raw()
    };
    if fs::remove_dir_all(top).is_err() && fs::symlink_metadata(top).is_ok_and(is_ours) {
        unlock(top);
        let _ = fs::remove_dir_all(top);
    }
}

pub struct Stage<'a> {
    options: &'a Options,
    dir: Private,
    /// The names that rsync is told to send.
    pub names: Vec<PathBuf>,
    /// The names that rsync is told to delete, with everything below them.
    pub deletions: Vec<PathBuf>,
    pub bytes: u64,
    /// The symbolic links that may lead out of the tree.
    pub outward_links: Vec<PathBuf>,
    /// The names that have attributes `user.rsync.*`.
    pub with_reserved_xattrs: Vec<PathBuf>,
    pub needs: HashMap<PathBuf, BTreeSet<Need>>,
    /// For each file that needs one, its mode with its ACL and its mode without.
    modes: Vec<(PathBuf, [u32; 2])>,
    /// Whether the files in `modes` currently have their modes without ACLs.
    is_narrow: Cell<bool>,
    /// The staged path of each inode with several names, by device and inode number.
    linked: HashMap<(u64, u64), PathBuf>,
}

/// Why a staged file lacks some attribute.
pub type Flaw = Option<String>;

impl<'a> Stage<'a> {
    pub fn new(options: &'a Options, staging: &Private) -> Result<Self> {
        let stage = Self {
            options,
            dir: Private::create(staging.0.join(format!("{:x}", fastrand::u64(..))))?,
            names: Vec::new(),
            deletions: Vec::new(),
            bytes: 0,
            outward_links: Vec::new(),
            with_reserved_xattrs: Vec::new(),
            needs: HashMap::new(),
            modes: Vec::new(),
            is_narrow: Cell::new(false),
            linked: HashMap::new(),
        };
        fs::create_dir(stage.tree())?;
        Ok(stage)
    }

    pub fn tree(&self) -> PathBuf {
        self.beside("tree")
    }

    /// A place for a file that is not sent.
    pub fn beside(&self, name: &str) -> PathBuf {
        self.dir.0.join(name)
    }

    fn make_directory(&self, name: &Path) -> io::Result<()> {
        DirBuilder::new()
            .recursive(true)
            .mode(0o700)
            .create(self.tree().join(name))
    }

    pub fn add_deletion(&mut self, name: &Path) -> io::Result<()> {
        self.deletions.push(name.into());
        self.make_directory(parent(name))
    }

    pub fn add_zeros(&mut self, name: &Path, size: u64) -> io::Result<()> {
        self.make_directory(parent(name))?;
        self.names.push(name.into());
        File::create_new(self.tree().join(name))?.set_len(size)
    }

    pub fn add_private_directory(&mut self, name: &Path) -> io::Result<()> {
        self.make_directory(name)?;
        self.names.push(name.into());
        Ok(())
    }

    /// Adds a directory. Call this after adding everything below it, which is withdrawn if this
    /// fails.
    pub fn add_directory(
        &mut self,
        name: &Path,
        found: io::Result<Found>,
        more_mode: u32,
    ) -> io::Result<Flaw> {
        let path = self.tree().join(name);
        let added = found.and_then(|found| {
            self.add_private_directory(name).map_err(of_staging)?;
            let mode = found.status.mode() | more_mode;
            self.copy_attributes(name, &found, mode, modified(&found.status))
        });
        if added.is_err() && path.exists() {
            remove(&path);
            self.names.retain(|other| !other.starts_with(name));
            self.modes.retain(|(other, _)| !other.starts_with(&path));
        }
        added
    }

    /// Adds anything but a directory.
    pub fn add_file(&mut self, name: &Path, found: &Found) -> io::Result<Flaw> {
        let status = &found.status;
        if !status.is_file() && !status.is_symlink() && !self.options.keeps(Feature::Devices) {
            return Ok(None);
        }
        self.make_directory(parent(name)).map_err(of_staging)?;
        let (path, inode) = (self.tree().join(name), (status.dev(), status.ino()));
        let added = match self.linked.get(&inode) {
            Some(first) => fs::hard_link(first, &path)
                .map(|()| None)
                .map_err(of_staging),
            None => self
                .copy_content(found, &path)
                .and_then(|time| self.copy_attributes(name, found, status.mode(), time)),
        };
        if added.is_err() {
            // Remove the partial file, since the rest of the batch may need its space.
            let _ = fs::remove_file(&path);
            return added;
        }
        self.names.push(name.into());
        if status.is_symlink() && fs::read_link(&path).is_ok_and(|target| !is_plain(&target)) {
            self.outward_links.push(name.into());
        }
        if status.is_symlink() {
            self.need(name, Need::Symlink);
        }
        if self.linked.contains_key(&inode) && self.options.keeps(Feature::HardLinks) {
            self.need(name, Need::HardLinks);
        }
        if status.nlink() > 1 {
            self.linked.entry(inode).or_insert(path);
        }
        added
    }

    fn need(&mut self, name: &Path, need: Need) {
        self.needs.entry(name.into()).or_default().insert(need);
    }

    /// Gives the files the modes that suit a call of rsync with ACLs, or one without.
    pub fn fit_modes(&self, with_acls: bool) -> io::Result<()> {
        let is_narrow = !with_acls;
        if self.is_narrow.replace(is_narrow) == is_narrow {
            return Ok(());
        }
        for (path, modes) in &self.modes {
            match chmod(path, Mode::from_raw_mode(modes[usize::from(is_narrow)])) {
                // rsync cannot reach such a file either.
                Err(Errno::ACCESS) => {}
                changed => changed.map_err(of_staging)?,
            }
        }
        Ok(())
    }

    fn copy_attributes(
        &mut self,
        name: &Path,
        found: &Found,
        mode: u32,
        time: Timespec,
    ) -> io::Result<Flaw> {
        let path = self.tree().join(name);
        let copied = attributes::copy(self.options, found, &path, mode, time)?;
        if attributes::has_reserved_xattrs(&path) {
            self.with_reserved_xattrs.push(name.into());
        }
        for need in copied.needs {
            self.need(name, need);
        }
        self.modes.extend(copied.modes.map(|modes| (path, modes)));
        Ok(copied.flaw)
    }

    /// Copies a file's content, and returns the modification time of that content.
    fn copy_content(&mut self, found: &Found, path: &Path) -> io::Result<Timespec> {
        let status = &found.status;
        let mut time = modified(status);
        if status.is_symlink() {
            let target = readlinkat(&found.handle, "", Vec::new())?;
            rustix::fs::symlink(target, path).map_err(of_staging)?;
        } else if !status.is_file() {
            let kind = FileType::from_raw_mode(status.mode());
            mknodat(CWD, path, kind, Mode::RUSR | Mode::WUSR, status.rdev()).map_err(|error| {
                io::Error::other(format!("{error}; run as root, or with --without devices"))
            })?;
        } else {
            let (mut content, mut size) = (found.open()?, status.len());
            if found.is_amfs {
                let (snapshot, state) = amfs_abi::snapshot(&content).map_err(|error| {
                    io::Error::other(format!(
                        "no snapshot, which takes its owner or root: {error}"
                    ))
                })?;
                (content, size) = (snapshot, state.size);
                (time.tv_sec, time.tv_nsec) = (state.mtime_sec, state.mtime_nsec as i64);
            }
            copy_data(&content, &File::create_new(path).map_err(of_staging)?, size)?;
            self.bytes += size;
        }
        Ok(time)
    }
}

/// Leaves holes as holes.
fn copy_data(from: &File, to: &File, size: u64) -> io::Result<()> {
    let mut buffer = vec![0; size.min(1 << 20) as usize];
    let (mut offset, mut hole) = (0, 0);
    while offset < size {
        if offset >= hole {
            let extent = seek(from, SeekFrom::Data(offset))
                .and_then(|start| Ok((start, seek(from, SeekFrom::Hole(start))?)));
            (offset, hole) = match extent {
                Err(Errno::NXIO) => break,
                extent => extent?,
            };
        }
        let wanted = hole
            .min(size)
            .saturating_sub(offset)
            .min(buffer.len() as u64);
        let count = from.read_at(&mut buffer[..wanted as usize], offset)?;
        if count == 0 {
            break;
        }
        to.write_all_at(&buffer[..count], offset)
            .map_err(of_staging)?;
        offset += count as u64;
    }
    to.set_len(size).map_err(of_staging)
}

/// Whether a path is nothing but names, with single slashes between them.
fn is_plain(path: &Path) -> bool {
    let mut parts = path
        .as_os_str()
        .as_encoded_bytes()
        .split(|&byte| byte == b'/');
    parts.all(|part| !matches!(part, b"" | b"." | b".."))
}

fn modified(status: &fs::Metadata) -> Timespec {
    Timespec {
        tv_sec: status.mtime(),
        tv_nsec: status.mtime_nsec(),
    }
}

/// Wraps an error of the staging directory, so that it is not mistaken for an error of the source.
fn of_staging(error: impl Into<io::Error>) -> io::Error {
    let error = error.into();
    io::Error::other(format!(
        "{error} in the staging directory; choose another with --staging"
    ))
}
