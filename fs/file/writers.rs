// SPDX-License-Identifier: GPL-2.0

//! Keeps track of the descriptions that may write. A file's window ends with the last of them.
//!
//! `i_writecount` cannot tell: it drops only after `release`, so two that close together would each
//! see the other.

use super::{description::Description, regular::Regular};
use crate::inode::InodeExt;
use amfs_vfs::task::Process;
use kernel::{
    prelude::*,
    sync::{
        atomic::{Full, Relaxed},
        Arc,
    },
};

/// A description of an atomic file that overlayfs has opened, and the process that it did that for.
///
/// Overlayfs passes a truncation on without its description, also that of `O_TRUNC`. This is how
/// the truncation still becomes a part of the process's rewrite.
pub(super) struct StackedWriter(Arc<Description>, Process);

impl Regular<'_> {
    pub(super) fn has_writers(self) -> bool {
        self.state().writers.load(Relaxed) > 0
    }

    pub(super) fn add_writer(self, description: &Arc<Description>) -> Result {
        if description.is_backing && self.is_atomic() {
            let writer = StackedWriter(description.clone(), Process::current());
            self.state()
                .stacked
                .lock()
                .push(writer, GFP_KERNEL_ACCOUNT)?;
        }
        description.is_writer.store(true, Relaxed);
        self.state().writers.add(1, Relaxed);
        Ok(())
    }

    /// Does nothing unless `description` still counts as a writer.
    pub(super) fn remove_writer(self, description: &Description) {
        if description.is_writer.xchg(false, Relaxed)
            && self.state().writers.fetch_sub(1, Full) == 1
        {
            self.core().release_window(&mut self.0.lock());
        }
    }

    pub(super) fn remove_stacked_writer(self, description: &Arc<Description>) {
        if description.is_backing {
            let mut stacked = self.state().stacked.lock();
            stacked.retain(|writer| !Arc::ptr_eq(&writer.0, description));
        }
    }

    /// Lets `use_it` have the description that overlayfs has last opened for the current process.
    /// The description is not released meanwhile.
    pub(super) fn with_stacked_writer<R>(
        self,
        use_it: impl FnOnce(Option<&Arc<Description>>) -> R,
    ) -> R {
        let stacked = self.state().stacked.lock();
        let writer = stacked.iter().rfind(|writer| writer.1.is_current());
        use_it(writer.map(|writer| &writer.0))
    }

    /// Follows writeback, which can make a file grow after its last writer has gone.
    pub(super) fn release_unused_window(self, tree: &mut amfs_core::Inode) {
        if !self.has_writers() {
            self.core().release_window(tree);
        }
    }
}
