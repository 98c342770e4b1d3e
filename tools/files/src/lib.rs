// SPDX-License-Identifier: GPL-2.0

//! The files at or under a path of a mounted volume.

#![forbid(unsafe_code)]

mod failures;

pub use failures::Failures;

use anyhow::{ensure, Context, Result};
use rustix::fs::{open, statfs, Mode, OFlags};
use std::fmt::Display;
use std::fs::File;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use walkdir::{DirEntry, WalkDir};

/// A path with its control characters and non-ASCII bytes escaped, so that it is safe to print.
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

/// Fails unless `path` is a regular file or a directory on AMFS.
pub fn require_plain(path: &Path) -> Result<()> {
    require_amfs(path)?;
    let is_plain = path.is_dir() || path.is_file();
    ensure!(
        is_plain,
        "{} is neither a regular file nor a directory",
        printable(path)
    );
    Ok(())
}

/// `top` and what lies at most `depth` below it, or a path that cannot be listed. Of symbolic links
/// only `top` is followed, and no other mount is entered.
fn walk(top: &Path, depth: usize) -> impl Iterator<Item = Result<DirEntry, (PathBuf, io::Error)>> {
    // A link named by the user resolves here, so that no later open has to follow one.
    let top = if top.is_symlink() {
        top.canonicalize().unwrap_or(top.into())
    } else {
        top.into()
    };
    let walk = WalkDir::new(top).max_depth(depth).same_file_system(true);
    walk.sort_by_file_name().into_iter().map(|entry| {
        entry.map_err(|error| {
            let path = error.path().unwrap_or(Path::new("")).to_owned();
            (
                path,
                error.into_io_error().unwrap_or(io::ErrorKind::Other.into()),
            )
        })
    })
}

fn is_special(entry: &DirEntry) -> bool {
    !entry.file_type().is_file() && !entry.file_type().is_dir()
}

/// Each regular file at or below `top`, within its mount.
pub fn under(top: &Path) -> impl Iterator<Item = Result<PathBuf, (PathBuf, io::Error)>> {
    let is_wanted = |entry: &DirEntry| entry.file_type().is_file();
    let files = walk(top, usize::MAX).filter(move |entry| entry.as_ref().map_or(true, is_wanted));
    files.map(|entry| entry.map(DirEntry::into_path))
}

/// Opens a path that was just listed. It may since have become a symbolic link or a FIFO, so this
/// neither follows links nor blocks.
pub fn open_any(path: &Path, access: OFlags) -> io::Result<File> {
    let flags = OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::NOCTTY | OFlags::CLOEXEC;
    Ok(open(path, access | flags, Mode::empty())?.into())
}

/// As [`open_any`], for a regular file.
pub fn open_file(path: &Path, access: OFlags) -> io::Result<File> {
    let file = open_any(path, access)?;
    if !file.metadata()?.is_file() {
        return Err(io::Error::other("not a regular file"));
    }
    Ok(file)
}

/// A file that has gone since it was listed is no failure.
pub fn has_vanished(error: &io::Error) -> bool {
    error.kind() == io::ErrorKind::NotFound
}
