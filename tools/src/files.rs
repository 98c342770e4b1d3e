// SPDX-License-Identifier: GPL-2.0

//! The regular files at or under a path of a mounted volume.

use anyhow::{ensure, Context, Result};
use rustix::fs::{open, statfs, Mode, OFlags};
use std::fmt::Display;
use std::fs::File;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use walkdir::WalkDir;

/// A path as text that no terminal takes for a command.
pub fn printable(path: &Path) -> impl Display + '_ {
    path.as_os_str().as_bytes().escape_ascii()
}

/// Fails unless `path` is on AMFS.
pub fn require_amfs(path: &Path) -> Result<()> {
    let found = statfs(path).with_context(|| format!("cannot use {}", printable(path)))?;
    let is_amfs = found.f_type == i64::from(amfs_abi::SUPER_MAGIC);
    ensure!(is_amfs, "{} is not on AMFS", printable(path));
    Ok(())
}

/// Each regular file, or a path that cannot be listed. Of symbolic links only `top` is followed,
/// and no other mount is entered.
pub fn under(top: &Path) -> impl Iterator<Item = Result<PathBuf, (PathBuf, io::Error)>> {
    // A link named by the user resolves here, so that no later open has to follow one.
    let top = match top.is_symlink() {
        true => top.canonicalize().unwrap_or(top.into()),
        false => top.into(),
    };
    let walk = WalkDir::new(top).same_file_system(true).sort_by_file_name();
    walk.into_iter().filter_map(|entry| match entry {
        Ok(entry) => entry.file_type().is_file().then(|| Ok(entry.into_path())),
        Err(error) => {
            let path = error.path().unwrap_or(Path::new("")).to_owned();
            let cause = error.into_io_error();
            Some(Err((path, cause.unwrap_or(io::ErrorKind::Other.into()))))
        }
    })
}

/// Opens what was a regular file a moment ago, and may by now be a link or a pipe.
pub fn open_file(path: &Path, access: OFlags) -> io::Result<File> {
    let flags = OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::NOCTTY | OFlags::CLOEXEC;
    let file = File::from(open(path, access | flags, Mode::empty())?);
    match file.metadata()?.is_file() {
        true => Ok(file),
        false => Err(io::Error::other("not a regular file")),
    }
}

/// A file that has gone since it was listed is no failure.
pub fn has_vanished(error: &io::Error) -> bool {
    error.kind() == io::ErrorKind::NotFound
}
