// SPDX-License-Identifier: GPL-2.0

//! The tree to copy. Others change it meanwhile, so no path in it is trusted to stay inside it.

use amfs_abi::{Change, Continuity, Mark};
use amfs_files::printable;
use anyhow::{bail, Context, Result};
use rustix::fs::{
    fstatfs, fstatvfs, open, openat, openat2, syncfs, Dir, Mode, OFlags, ResolveFlags,
};
use rustix::io::Errno;
use serde::{Deserialize, Serialize};
use std::fs::{File, Metadata};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, UNIX_EPOCH};

use crate::Fatal;

/// What tells one source directory from another, wherever it is mounted.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Identity {
    pub volume: u64,
    inode: u64,
    born: Option<Duration>,
}

/// A [`Mark`] that can be stored.
#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub struct Moment {
    uuid: [u8; 16],
    epoch: u64,
    change: u64,
}

impl From<Mark> for Moment {
    fn from(mark: Mark) -> Self {
        Self {
            uuid: mark.uuid,
            epoch: mark.epoch,
            change: mark.change,
        }
    }
}

impl From<Moment> for Mark {
    fn from(moment: Moment) -> Self {
        Self {
            uuid: moment.uuid,
            epoch: moment.epoch,
            change: moment.change,
            ..Self::default()
        }
    }
}

pub struct Source {
    root: File,
    device: u64,
    pub identity: Identity,
    pub is_amfs: bool,
}

impl Source {
    pub fn open(path: &Path) -> Result<Self> {
        let examine = || -> io::Result<Self> {
            let flags = OFlags::DIRECTORY | OFlags::CLOEXEC;
            let root = File::from(open(path, flags, Mode::empty())?);
            let status = root.metadata()?;
            let born = status.created().ok();
            Ok(Self {
                device: status.dev(),
                identity: Identity {
                    volume: fstatvfs(&root)?.f_fsid,
                    inode: status.ino(),
                    born: born.and_then(|time| time.duration_since(UNIX_EPOCH).ok()),
                },
                is_amfs: is_amfs(&root)?,
                root,
            })
        };
        examine().with_context(|| format!("cannot use {} as the source", printable(path)))
    }

    /// Writes dirty mapped pages back, because on any file system a store counts as a change only
    /// after that. Returns whether AMFS has reported that some process's uncommitted writes were
    /// lost.
    pub fn flush(&self) -> Result<bool> {
        match syncfs(&self.root) {
            // Everything has been synced except the changes in open sections, which must not be
            // sent.
            Err(Errno::BUSY) if self.is_amfs => Ok(false),
            // Committed data is intact unless the volume has shut down, in which case `now` fails.
            Err(Errno::IO) if self.is_amfs => self.now().map(|_| true),
            synced => Ok(synced.map(|()| false)?),
        }
    }

    pub fn is_empty(&self) -> bool {
        // Every directory lists `.` and `..`, so an empty one has no third name.
        Dir::read_from(&self.root).is_ok_and(|mut names| names.nth(2).is_none())
    }

    /// A moment to list changes from. It fails for a user who may not list them.
    pub fn mark(&self) -> io::Result<Moment> {
        amfs_abi::mark(&self.root).map(Moment::from)
    }

    /// The current moment in the volume's history, which any user may read. It is `None` unless the
    /// source is on AMFS.
    pub fn now(&self) -> Result<Option<Moment>> {
        Ok(self.history(None)?.map(|(_, now)| now.into()))
    }

    /// What has become of the volume since a moment, or since it was made.
    pub fn continuity(&self, since: Option<Moment>) -> Result<Continuity> {
        let history = self.history(since)?;
        Ok(history.map_or(Continuity::Unbroken, |(continuity, _)| continuity))
    }

    fn history(&self, since: Option<Moment>) -> Result<Option<(Continuity, Mark)>> {
        if !self.is_amfs {
            return Ok(None);
        }
        match amfs_abi::history(&self.root, &since.unwrap_or_default().into()) {
            Err(error) if Errno::from_io_error(&error) == Some(Errno::NOTTY) => bail!(Fatal(
                "the module amfs is older than this command; load the new one".into()
            )),
            history => history
                .map(Some)
                .context("cannot read the volume's history"),
        }
    }

    /// What has been committed since a moment, or nothing if that is not in the volume's history.
    pub fn changes(&self, since: Moment) -> Result<Option<Vec<Change>>> {
        match amfs_abi::changes(&self.root, &since.into()) {
            Err(error) if error.kind() == io::ErrorKind::StaleNetworkFileHandle => Ok(None),
            listed => listed.map(Some).context("cannot list the volume's changes"),
        }
    }

    /// Opens a directory of the source, without following a symbolic link or entering another
    /// mount.
    pub fn open_directory(&self, path: &Path, access: OFlags) -> io::Result<File> {
        let flags = access | OFlags::DIRECTORY | OFlags::CLOEXEC;
        let resolve = ResolveFlags::NO_SYMLINKS | ResolveFlags::NO_XDEV;
        let path = Path::new(".").join(path);
        Ok(openat2(&self.root, path, flags, Mode::empty(), resolve)?.into())
    }

    pub fn find(&self, path: &Path) -> io::Result<Found> {
        let dir = self.open_directory(path.parent().unwrap_or(path), OFlags::PATH)?;
        self.find_in(&dir, path.file_name().map_or(Path::new("."), Path::new))
    }

    pub fn find_in(&self, dir: &File, name: &Path) -> io::Result<Found> {
        let flags = OFlags::PATH | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        let handle = File::from(openat(dir, name, flags, Mode::empty())?);
        let status = handle.metadata()?;
        let is_foreign = status.dev() != self.device;
        Ok(Found {
            is_amfs: if is_foreign {
                is_amfs(&handle)?
            } else {
                self.is_amfs
            },
            is_foreign,
            handle,
            status,
        })
    }
}

/// An inode of any kind, held without being opened.
pub struct Found {
    pub handle: File,
    pub status: Metadata,
    pub is_amfs: bool,
    /// Whether it is on another device than the source.
    pub is_foreign: bool,
}

impl Found {
    /// A path that leads to this very inode, even if it is a symbolic link.
    pub fn path(&self) -> PathBuf {
        format!("/proc/self/fd/{}", self.handle.as_raw_fd()).into()
    }

    pub fn open(&self) -> io::Result<File> {
        File::open(self.path()).map_err(|error| match error.kind() {
            io::ErrorKind::NotFound => io::Error::other("/proc is not mounted"),
            _ => error,
        })
    }
}

/// Whether an error means that a path has been removed or replaced since it was scanned.
pub fn has_moved(error: &io::Error) -> bool {
    matches!(
        Errno::from_io_error(error),
        Some(Errno::NOENT | Errno::NOTDIR | Errno::LOOP)
    )
}

fn is_amfs(file: &File) -> io::Result<bool> {
    Ok(fstatfs(file)?.f_type == i64::from(amfs_abi::SUPER_MAGIC))
}
