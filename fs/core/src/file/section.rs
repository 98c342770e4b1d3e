// SPDX-License-Identifier: GPL-2.0

//! Opens, discards and closes write sections. [`Volume::commit`] commits them.

use crate::error::{Error, Result};
use crate::inode::{Inode, InodeUpdate};
use crate::kind::Kind;
use crate::platform::{Array, Platform};
use crate::units::{hull, Page, Time};
use crate::volume::Volume;
use core::ops::Range;

impl Inode {
    /// If the file has a write section: a range that holds every page that an abort would change.
    #[inline]
    pub fn section(&self) -> Option<Range<Page>> {
        self.section
            .clone()
            .map(|changed| hull(changed, self.delalloc.range.clone()))
    }

    /// Whether a commit would write anything, dirty pages aside.
    #[inline]
    pub fn has_changes(&self) -> bool {
        let record = &self.record;
        self.shadow.is_changed()
            || (self.change, self.size) != (record.change.get(), record.size.get())
            || (self.mtime, self.ctime) != (record.mtime.into(), record.ctime.into())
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

    /// Ranges that hold every page that an abort would change, dirty pages aside. They are in no order.
    /// The cost follows what the section has changed.
    pub fn changed_in_section(&self, inode: &Inode) -> Result<P::Array<Range<Page>>> {
        let hull = inode.section.clone().ok_or(Error::Invalid)?;
        let mut ranges: P::Array<Range<Page>> = Array::with_capacity(0)?;
        let mut add = |pages: Range<Page>| {
            let pages = pages.start.max(hull.start)..pages.end.min(hull.end);
            match ranges.last_mut() {
                _ if pages.is_empty() => {}
                Some(last) if last.end == pages.start => last.end = pages.end,
                _ => ranges.push(pages)?,
            }
            Ok(())
        };
        // Past the shorter size, pages may have been written in place or have kept their blocks.
        add(Page::holding(inode.size.min(inode.committed_size()))..hull.end)?;
        inode.shadow.changed_pages(self.disk(), &mut add)?;
        Ok(ranges)
    }

    /// How many blocks an abort would give back, on both devices. The cost follows their number.
    pub fn held_by_section(&self, inode: &Inode) -> Result<u64> {
        Ok(inode.shadow.private_blocks(self.disk())? + inode.delalloc.reserved)
    }

    /// Returns the file to its committed state. The section stays open, and empty.
    ///
    /// The caller has dropped the dirty pages, and unmapped those [that have changed](Self::changed_in_section). An error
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
