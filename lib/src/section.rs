//! The guard of a write section.

use std::mem;
use std::os::fd::{AsFd, BorrowedFd};

use crate::{raw, Result};

/// An open write section. Dropping it aborts.
///
/// Every change to the file joins it: writes, stores to mappings, and changes of size. They are
/// visible at once, and become durable together at the commit. `File::sync_all` commits too.
#[derive(Debug)]
#[must_use = "dropping a section aborts it"]
pub struct Section<'a>(BorrowedFd<'a>);

impl<'a> Section<'a> {
    /// Makes earlier changes to a regular file durable, and opens a section.
    pub fn begin(file: &'a impl AsFd) -> Result<Self> {
        raw::begin(file).map(|()| Self(file.as_fd()))
    }

    /// Makes the changes durable as one step. If that fails, it aborts.
    pub fn commit(self) -> Result {
        raw::commit(&[self.0])?;
        mem::forget(self);
        Ok(())
    }

    /// Commits up to [`raw::COMMIT_MAX`] sections on one volume as one step. If that fails, it
    /// aborts them all.
    pub fn commit_together(sections: impl IntoIterator<Item = Self>) -> Result {
        let sections: Vec<Self> = sections.into_iter().collect();
        raw::commit(&sections.iter().map(|section| section.0).collect::<Vec<_>>())?;
        sections.into_iter().for_each(mem::forget);
        Ok(())
    }

    /// Returns the file to the state that it had at [`begin`](Self::begin).
    pub fn abort(self) -> Result {
        raw::abort(mem::ManuallyDrop::new(self).0)
    }
}

impl Drop for Section<'_> {
    fn drop(&mut self) {
        // Whatever the error, the changes are gone.
        let _ = raw::abort(self.0);
    }
}
