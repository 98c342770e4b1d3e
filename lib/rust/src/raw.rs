//! The calls behind [`Section`](crate::Section), with no guard, and the `atomic` attribute.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use rustix::fs::{fstatfs, StatFs};
use rustix::io::Errno;

use crate::{Error, Result};

/// The most files that [`commit`] takes.
pub const COMMIT_MAX: usize = amfs_abi::COMMIT_MAX;

static COMMITS: AtomicU64 = AtomicU64::new(0);

pub(crate) fn require_amfs(volume: &StatFs) -> Result {
    let is_amfs = volume.f_type == i64::from(amfs_abi::SUPER_MAGIC);
    if !is_amfs {
        return Err(Error::NotAmfs);
    }
    Ok(())
}

/// Names the cause of a failed call on `files`. `invalid` is what `EINVAL` means for that call.
fn explain(error: io::Error, files: &[BorrowedFd<'_>], invalid: Error) -> Error {
    let on_amfs = |file| require_amfs(&fstatfs(file)?);
    if let Err(cause) = files.iter().try_for_each(on_amfs) {
        return cause;
    }
    match Errno::from_io_error(&error) {
        Some(Errno::BUSY) => Error::Busy,
        Some(Errno::BADF) => Error::ReadOnly,
        Some(Errno::INVAL) => invalid,
        _ => error.into(),
    }
}

const NOT_REGULAR: Error = Error::Invalid("only a regular file can have a write section");

/// Makes earlier changes durable, and opens a section.
pub fn begin(file: impl AsFd) -> Result {
    amfs_abi::fbegin(&file).map_err(|error| explain(error, &[file.as_fd()], NOT_REGULAR))
}

/// As [`begin`], but each commit or abort opens the next section in the same step.
pub fn begin_repeating(file: impl AsFd) -> Result {
    amfs_abi::fbegin_repeat(&file).map_err(|error| explain(error, &[file.as_fd()], NOT_REGULAR))
}

/// Commits the sections of different files on one volume as one step, or none of them.
pub fn commit(files: &[BorrowedFd<'_>]) -> Result {
    let outcome = commit_uncounted(files);
    COMMITS.fetch_add(1, Relaxed);
    outcome
}

/// How often [`commit`] has been called. Each call may have ended the reservations of a heap.
#[inline]
pub(crate) fn commits() -> u64 {
    COMMITS.load(Relaxed)
}

/// As [`commit`], for a caller that knows which heaps are among the files.
pub(crate) fn commit_uncounted(files: &[BorrowedFd<'_>]) -> Result {
    let invalid = match files.len() {
        1 => Error::NoSection,
        2..=COMMIT_MAX => {
            Error::Invalid("a descriptor owns no write section, or a file is named twice")
        }
        _ => return Err(Error::Invalid("a commit takes 1 to 64 files")),
    };
    amfs_abi::commit(files).map_err(|error| explain(error, files, invalid))
}

/// Returns the file to its last committed state.
pub fn abort(file: impl AsFd) -> Result {
    amfs_abi::fabort(&file).map_err(|error| explain(error, &[file.as_fd()], Error::NoSection))
}

/// Aborts the section and ends it, even if it repeats and other processes share the description.
pub(crate) fn end(file: impl AsFd) -> Result {
    amfs_abi::fend(&file).map_err(|error| explain(error, &[file.as_fd()], Error::NoSection))
}

const NO_ATTRIBUTES: Error = Error::Invalid("only files and directories have attributes");

/// Whether a file or directory has the `atomic` attribute.
pub fn is_atomic(file: impl AsFd) -> Result<bool> {
    amfs_abi::is_atomic(&file).map_err(|error| explain(error, &[file.as_fd()], NO_ATTRIBUTES))
}

/// Turns the `atomic` attribute of a file or directory on or off.
pub fn set_atomic(file: impl AsFd, is_on: bool) -> Result {
    amfs_abi::set_atomic(&file, is_on)
        .map_err(|error| explain(error, &[file.as_fd()], NO_ATTRIBUTES))
}
