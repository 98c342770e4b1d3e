// SPDX-License-Identifier: GPL-2.0

//! Counts the descriptions that may write. A file's window ends with the last of them, and so does
//! the section of an atomic file.
//!
//! `i_writecount` cannot tell: it drops only after `release`, so two that close together would each
//! see the other.

use super::{atomic, description::Description, regular::Regular};
use crate::inode::InodeExt;
use kernel::{
    prelude::*,
    sync::atomic::{Full, Relaxed},
};

impl Regular<'_> {
    pub(super) fn has_writers(self) -> bool {
        self.state().writers.load(Relaxed) > 0
    }

    pub(super) fn add_writer(self, description: &Description) -> Result {
        description.is_writer.store(true, Relaxed);
        self.state().writers.add(1, Relaxed);
        atomic::enter(self, description).inspect_err(|_| self.remove_writer(description))
    }

    /// Does nothing unless `description` still counts as a writer.
    pub(super) fn remove_writer(self, description: &Description) {
        if description.is_writer.xchg(false, Relaxed)
            && self.state().writers.fetch_sub(1, Full) == 1
        {
            atomic::leave(self, description);
            self.core().release_window(&mut self.0.lock());
        }
    }

    /// Follows writeback, which can make a file grow after its last writer has gone.
    pub(super) fn release_unused_window(self, tree: &mut amfs_core::Inode) {
        if !self.has_writers() {
            self.core().release_window(tree);
        }
    }
}
