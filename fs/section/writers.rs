// SPDX-License-Identifier: GPL-2.0

//! Keeps track of the descriptions that may write. A file's window ends with the last of them.
//!
//! `i_writecount` cannot tell: it drops only after `release`, so two that close together would each
//! see the other.

use crate::{
    cache::RegularFile,
    state::{FileState, InodeExt, StackedWriter},
};
use amfs_vfs::task::Process;
use core::sync::atomic::Ordering;
use kernel::{
    prelude::*,
    sync::{
        atomic::{Full, Relaxed},
        Arc,
    },
};

impl RegularFile<'_> {
    #[inline]
    pub(crate) fn add_writer(self) {
        self.state().writers.add(1, Relaxed);
    }

    #[inline(never)]
    pub(crate) fn remove_writer(self) {
        if self.state().writers.fetch_sub(1, Full) == 1
            // A writeback that is running may be about to open one.
            && (self.inode.data().has_window.load(Ordering::Relaxed) || self.may_have_pending_changes())
        {
            self.core().release_window(&mut self.inode.lock());
        }
    }

    pub(crate) fn add_stacked_writer(self, description: &Arc<FileState>) -> Result {
        if description.is_backing && self.is_atomic() {
            let writer = StackedWriter(description.clone(), Process::current());
            self.state()
                .stacked
                .lock()
                .push(writer, GFP_KERNEL_ACCOUNT)?;
        }
        Ok(())
    }

    pub(crate) fn remove_stacked_writer(self, description: &Arc<FileState>) {
        if description.is_backing {
            let mut stacked = self.state().stacked.lock();
            stacked.retain(|writer| !Arc::ptr_eq(&writer.0, description));
        }
    }

    /// Lets `use_it` have the description that overlayfs has last opened for the current process.
    /// The description is not released meanwhile.
    pub(crate) fn with_stacked_writer<R>(
        self,
        use_it: impl FnOnce(Option<&Arc<FileState>>) -> R,
    ) -> R {
        let stacked = self.state().stacked.lock();
        let writer = stacked.iter().rfind(|writer| writer.1.is_current());
        use_it(writer.map(|writer| &writer.0))
    }
}
