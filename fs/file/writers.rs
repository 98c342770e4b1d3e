// SPDX-License-Identifier: GPL-2.0

//! Counts the descriptions that may write, so that a file's window ends with the last of them.
//!
//! `i_writecount` cannot tell: it drops only after `release`, so two that close together would each
//! see the other.

use super::{regular::Regular, section::Description};
use crate::inode::InodeExt;
use kernel::sync::atomic::{Full, Relaxed};

impl Regular<'_> {
    pub(super) fn add_writer(self, description: &Description) {
        description.is_writer.store(true, Relaxed);
        self.state().writers.add(1, Relaxed);
    }

    /// Does nothing unless `description` still counts as a writer.
    pub(super) fn remove_writer(self, description: &Description) {
        if description.is_writer.xchg(false, Relaxed)
            && self.state().writers.fetch_sub(1, Full) == 1
        {
            self.core().release_window(&mut self.0.lock());
        }
    }

    /// Follows writeback, which can make a file grow after its last writer has gone.
    pub(super) fn release_unused_window(self, tree: &mut amfs_core::Inode) {
        if self.state().writers.load(Relaxed) == 0 {
            self.core().release_window(tree);
        }
    }
}
