// SPDX-License-Identifier: GPL-2.0

//! An inode in DRAM, and its part in a transaction.

mod attributes;
mod delalloc;
mod update;

pub use attributes::Attributes;
pub(crate) use delalloc::{Delalloc, PageNeeds};
pub(crate) use update::InodeUpdate;

use crate::error::{Error, Result};
use crate::format::{InodeRecord, FLAG_PINNED};
use crate::kind::Kind;
use crate::platform::Platform;
use crate::shadow::Shadow;
use crate::space::{Allocator, Window};
use crate::tree::{BlockCounts, Roots};
use crate::units::{hull, Ino, Page, Time};
use core::ops::Range;

/// An inode in DRAM. There must be at most one for each number, and it ends in
/// [`Volume::evict`](crate::Volume::evict).
///
/// It holds the committed state and the visible one. They differ while the file has a write
/// section, and in the times after a store to a mapping.
pub struct Inode {
    pub(crate) ino: Ino,
    pub(crate) kind: Kind,
    /// As committed.
    pub(crate) record: InodeRecord,
    /// The lane whose orphan list holds it.
    pub(crate) orphan_lane: Option<usize>,
    pub(crate) size: u64,
    pub(crate) mtime: Time,
    pub(crate) ctime: Time,
    pub(crate) change: u64,
    pub(crate) shadow: Shadow,
    /// While it has a write section: a range that holds every page that the section changed.
    pub(crate) section: Option<Range<Page>>,
    /// The pages from this one on still have their blocks, although the section has truncated the
    /// file before them. There was no free block for the nodes that removing them takes.
    pub(crate) truncated_from: Option<Page>,
    pub(crate) delalloc: Delalloc,
    pub(crate) window: Window,
    /// How many blocks its extended attributes take. The record does not say.
    pub(crate) xattr_blocks: u32,
    /// How often they have changed since it was loaded.
    pub(crate) xattr_changes: u32,
    /// How many snapshots of it are open.
    pub(crate) snapshots: u8,
    /// It is false only if no block of its content is unwritten.
    pub(crate) may_have_unwritten: bool,
    /// Whether changes of content leave the times alone.
    pub(crate) keeps_times: bool,
}

impl Inode {
    #[inline(always)]
    pub(crate) fn new(ino: Ino, kind: Kind, record: &InodeRecord) -> Self {
        Self {
            ino,
            kind,
            record: *record,
            orphan_lane: None,
            size: record.size.get(),
            mtime: record.mtime.into(),
            ctime: record.ctime.into(),
            change: record.change.get(),
            shadow: Shadow::new(Roots::of(record), BlockCounts::of(record)),
            section: None,
            truncated_from: None,
            delalloc: Delalloc::default(),
            window: Window::default(),
            xattr_blocks: 0,
            xattr_changes: 0,
            snapshots: 0,
            may_have_unwritten: record.blocks != 0,
            keeps_times: false,
        }
    }

    /// The same inode for another place in memory, to be used instead of this one, which must be fresh
    /// from being loaded or created. Unlike a move through several functions, this makes one copy.
    #[inline(always)]
    pub fn relocated(&self) -> Self {
        Self {
            orphan_lane: self.orphan_lane,
            xattr_blocks: self.xattr_blocks,
            ..Self::new(self.ino, self.kind, &self.record)
        }
    }

    /// Its number.
    #[inline]
    pub fn ino(&self) -> Ino {
        self.ino
    }

    /// Its type.
    #[inline]
    pub fn kind(&self) -> Kind {
        self.kind
    }

    /// Its visible size.
    #[inline]
    pub fn size(&self) -> u64 {
        self.size
    }

    /// Makes a change of content, which leaves the times alone if it `keeps_times`.
    #[inline]
    pub fn keeping_times<R>(
        &mut self,
        keeps_times: bool,
        change: impl FnOnce(&mut Self) -> R,
    ) -> R {
        self.keeps_times = keeps_times;
        let outcome = change(self);
        self.keeps_times = false;
        outcome
    }

    #[inline]
    pub(crate) fn require(&self, kind: Kind) -> Result {
        if self.kind != kind {
            return Err(Error::Invalid);
        }
        Ok(())
    }

    /// Whether its data must stay in persistent memory.
    #[inline]
    pub fn is_pinned(&self) -> bool {
        self.record.flags.get() & FLAG_PINNED != 0
    }

    /// Whether free blocks may be set aside for its growth.
    #[inline]
    pub fn has_window(&self) -> bool {
        self.window.is_open()
    }

    /// The roots of its committed content.
    #[inline]
    pub(crate) fn live(&self) -> Roots<'_> {
        Roots::of(&self.record)
    }

    /// Notes that an abort would change `pages`.
    #[inline(always)]
    pub(crate) fn note_changed(&mut self, pages: Range<Page>) {
        if let Some(changed) = &mut self.section {
            *changed = hull(changed.clone(), pages);
        }
    }

    #[inline(always)]
    pub(crate) fn resize(&mut self, size: u64) {
        if size != self.size {
            self.note_changed(Page::covering(&(self.size.min(size)..self.size.max(size))));
            self.size = size;
        }
    }

    /// Returns to the committed content.
    #[inline]
    pub(crate) fn revert<P: Platform>(&mut self, allocator: &Allocator<P>) {
        self.truncated_from = None;
        if self.shadow.is_changed() {
            let record = &self.record;
            self.shadow
                .discard(allocator, Roots::of(record), BlockCounts::of(record));
        }
        self.size = self.record.size.get();
    }
}
