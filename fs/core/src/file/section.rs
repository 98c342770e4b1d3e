// SPDX-License-Identifier: GPL-2.0

//! Opens, discards and closes write sections. [`Volume::commit`] commits them.

use crate::error::{Error, Result};
use crate::inode::{Inode, InodeUpdate};
use crate::kind::Kind;
use crate::platform::Platform;
use crate::units::{hull, Page, Time};
use crate::volume::Volume;
use core::ops::Range;

impl Inode {
    /// If the file has a write section: a range that holds every page that an abort would change.
    pub fn section(&self) -> Option<Range<Page>> {
        self.section
            .clone()
            .map(|changed| hull(changed, self.delalloc.range.clone()))
    }

    /// Whether a commit would write anything, dirty pages aside.
    pub fn has_changes(&self) -> bool {
        self.shadow.is_changed() || InodeUpdate::with_content(self).record != self.record
    }

    /// Whether its section has left the blocks past its end to the commit, for lack of space.
    pub fn has_deferred_truncation(&self) -> bool {
        self.truncated_from.is_some()
    }

    /// The size that a crash would leave.
    #[inline]
    pub fn committed_size(&self) -> u64 {
        self.record.size.get()
    }

    pub(super) fn leave_section_empty(&mut self) {
        if let Some(changed) = &mut self.section {
            *changed = Range::default();
        }
    }
}

impl<P: Platform> Volume<P> {
    /// Opens a write section. The caller has committed the dirty pages.
    pub fn begin_section(&self, inode: &mut Inode) -> Result {
        inode.require(Kind::Regular)?;
        self.check_writable()?;
        if inode.section.is_some() {
            return Err(Error::Busy);
        }
        inode.section = Some(Range::default());
        Ok(())
    }

    /// Returns the file to its committed state. The section stays open, and empty.
    ///
    /// The caller has dropped the dirty pages, and unmapped those of [`Inode::section`]. An error
    /// means only that the new change time is not durable.
    pub fn abort_section(&self, inode: &mut Inode, now: Time) -> Result {
        *inode.section.as_mut().ok_or(Error::Invalid)? = Range::default();
        inode.revert(self.allocator());
        self.trim_reservation(inode, 0);
        self.touch(inode, now);
        inode.mtime = inode.record.mtime.into();
        InodeUpdate::with_content(inode).commit(self.begin()?, inode)
    }

    /// Closes a section that has just been committed or aborted.
    pub fn end_section(&self, inode: &mut Inode) {
        inode.section = None;
        inode.revert(self.allocator());
    }
}
