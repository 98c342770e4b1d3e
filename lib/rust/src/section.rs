//! The guard of a write section.

use std::mem;
use std::os::fd::{AsFd, BorrowedFd};

use rustix::process::Pid;

use crate::{process, raw, Result};

/// An open write section. Dropping it aborts, except in a child that `fork` has copied it to.
///
/// Every change to the file joins it: writes, stores to mappings, and changes of size. They are
/// visible at once, and become durable together at the commit. `File::sync_all` commits too.
#[derive(Debug)]
#[must_use = "dropping a section aborts it"]
pub struct Section<'a> {
    file: BorrowedFd<'a>,
    beginner: Pid,
}

impl<'a> Section<'a> {
    /// Makes earlier changes to a regular file durable, and opens a section.
    pub fn begin(file: &'a impl AsFd) -> Result<Self> {
        raw::begin(file)?;
        Ok(Self {
            file: file.as_fd(),
            beginner: process::current(),
        })
    }

    /// Makes the changes durable as one step. If that fails, it aborts.
    pub fn commit(self) -> Result {
        raw::commit_uncounted(&[self.file])?;
        mem::forget(self);
        Ok(())
    }

    /// Commits up to [`raw::COMMIT_MAX`] sections on one volume as one step. If that fails, it
    /// aborts them all.
    pub fn commit_together(sections: impl IntoIterator<Item = Self>) -> Result {
        let sections: Vec<Self> = sections.into_iter().collect();
        raw::commit_uncounted(
            &sections
                .iter()
                .map(|section| section.file)
                .collect::<Vec<_>>(),
        )?;
        sections.into_iter().for_each(mem::forget);
        Ok(())
    }

    /// Returns the file to the state that it had at [`begin`](Self::begin).
    pub fn abort(self) -> Result {
        raw::abort(mem::ManuallyDrop::new(self).file)
    }
}

impl Drop for Section<'_> {
    fn drop(&mut self) {
        if self.beginner == process::current() {
            // The changes are discarded even if the call reports an error.
            let _ = raw::abort(self.file);
        }
    }
}
