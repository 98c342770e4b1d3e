// SPDX-License-Identifier: GPL-2.0

//! Decides whether pages are written in place or get new blocks, and what space those may take.

use crate::error::Result;
use crate::format::Pointer;
use crate::inode::Inode;
use crate::platform::{Media, Platform};
use crate::space::ReserveClass;
use crate::tree::{left_in_leaf, Run};
use crate::units::{Block, Extent, Page};
use crate::volume::Volume;

/// How to write a run of pages.
pub(super) struct Plan {
    pub(super) run: Run,
    /// Whether their blocks may be written without harm to the committed file.
    pub(super) in_place: bool,
    /// Whether the shadow has its own pointers to their blocks, so that changing those takes no node.
    pub(super) has_own_pointers: bool,
    /// Whether a section must [promote](super::CowContext::promote_unwritten) their blocks first.
    pub(super) needs_promotion: bool,
    /// The class of their new blocks, unless they are written in place.
    pub(super) class: ReserveClass,
}

impl Inode {
    /// The class of a block that makes the file larger.
    #[inline]
    pub(crate) fn growth_class(&self) -> ReserveClass {
        if self.is_pinned() || self.section.is_some() {
            ReserveClass::Unmovable
        } else {
            ReserveClass::Grow
        }
    }

    /// The class of a new node of its tree.
    #[inline]
    pub(super) fn node_class(&self) -> ReserveClass {
        if self.section.is_some() {
            ReserveClass::Section
        } else {
            ReserveClass::Node
        }
    }

    /// The class of a block that takes the place of `old`, which a section may be able to free at once.
    #[inline(always)]
    fn class_for(&self, old: Pointer, is_freed_at_once: bool) -> ReserveClass {
        // A section or a snapshot keeps the old block too, for as long as it likes.
        let is_kept = !is_freed_at_once && (self.section.is_some() || self.snapshots > 0);
        if old.is_null() {
            self.growth_class()
        } else if is_kept || (old.is_cold() && self.is_pinned()) {
            ReserveClass::Unmovable
        } else if old.is_cold() && self.section.is_some() {
            ReserveClass::SectionColdOverwrite
        } else if old.is_cold() {
            ReserveClass::ColdOverwrite
        } else {
            ReserveClass::Overwrite
        }
    }
}

impl<P: Platform> Volume<P> {
    /// Decides how to write from `position` on, for up to `max` pages.
    #[inline(always)]
    pub(super) fn plan_write(&self, inode: &Inode, position: u64, max: u64) -> Result<Plan> {
        let page = Page::holding(position);
        let mut run = inode
            .shadow
            .run(self.disk(), page, max.min(left_in_leaf(page)))?;
        let mut live = run.first;
        if inode.shadow.is_changed() && !run.first.is_null() {
            let committed = self.tree(inode.live()).run(page, run.len)?;
            (live, run) = (committed.first, run.truncated(committed.len));
        }
        let is_private = live.block() != run.first.block();
        let is_append = run.first.is_written() && position >= inode.record.size.get();
        let has_committed_data = !is_private && live.is_written() && !is_append;
        let needs_promotion = run.first.is_cold()
            && run.first.is_unwritten()
            && run.first == live
            && inode.section.is_some()
            && !inode.is_pinned();
        let mut plan = Plan {
            run,
            in_place: false,
            has_own_pointers: false,
            needs_promotion,
            class: inode.class_for(run.first, is_private || needs_promotion),
        };
        if run.first.is_fast() && !has_committed_data {
            // A poisoned block is left behind, which heals its page.
            let writable = self.writable_blocks(inode, run.extent());
            plan.run = run.truncated(writable.max(1));
            plan.in_place = writable > 0;
            plan.has_own_pointers = writable > 0 && run.first != live;
        }
        Ok(plan)
    }

    /// The block of `page`, if the committed file has its data there and the journal may change that in place.
    #[inline(always)]
    pub(super) fn journalled_block(&self, inode: &Inode, page: Page) -> Result<Option<Block>> {
        let pointer = inode.shadow.run(self.disk(), page, 1)?.first;
        let mut is_committed = pointer.is_written() && page.start() < inode.record.size.get();
        if is_committed && inode.shadow.is_changed() {
            let live = self.tree(inode.live()).run(page, 1)?.first;
            is_committed = live.is_written() && live.block() == pointer.block();
        }
        let block = pointer.block();
        Ok((is_committed && self.writable_blocks(inode, Extent::one(block)) > 0).then_some(block))
    }

    /// How many blocks of `extent` come before the first that is cold, poisoned or in a snapshot.
    /// Every change to a block in place is limited by this.
    #[inline(always)]
    pub(super) fn writable_blocks(&self, inode: &Inode, extent: Extent) -> u64 {
        if extent.start.is_cold() {
            return 0;
        }
        let (unpoisoned, _) = extent.split(self.media().unpoisoned_len(extent));
        if inode.snapshots == 0 {
            return unpoisoned.len;
        }
        self.allocator().len_outside_snapshots(unpoisoned)
    }
}
