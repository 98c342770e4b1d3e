// SPDX-License-Identifier: GPL-2.0

//! Makes holes in a shadow, and drops the nodes that become empty.

use super::{store_run, Link, NodeSource, Shadow};
use crate::disk::Disk;
use crate::error::Result;
use crate::format::Pointer;
use crate::platform::Platform;
use crate::tree::{child, first_used, slot_addr, slot_index, span, Run, Tree};
use crate::units::{Extent, Page, BLOCK_SIZE};
use core::ops::Range;

impl Shadow {
    /// Makes `pages` a hole. If this fails for lack of space, they are as they were.
    pub(crate) fn clear<P: Platform>(
        &mut self,
        nodes: &NodeSource<'_, P>,
        pages: Range<Page>,
    ) -> Result {
        let disk = nodes.disk();
        if pages.is_empty() {
            return Ok(());
        }
        let copies =
            self.copies_to_cut(disk, pages.start)? + self.copies_to_cut(disk, pages.end)?;
        nodes.reservation.ensure(copies, nodes.class)?;
        while let Some((page, gone)) = self.patches.take(&pages) {
            self.is_changed = true;
            let shown = Tree::new(disk, self.root).run(page, 1)?.first;
            nodes.allocator().release(gone.extent());
            self.counts.replace(
                gone.extent(),
                Run {
                    first: shown,
                    ..gone
                }
                .extent(),
            );
        }
        if self.root.is_null() || pages.start.0 >= span(self.root.level()) {
            return Ok(());
        }
        self.clear_below(nodes, None, self.root, Page(0), &pages)
    }

    /// How many published nodes have pages on both sides of the start of `page`.
    pub(crate) fn copies_to_cut<P: Platform>(&self, disk: &Disk<P>, page: Page) -> Result<u64> {
        let (mut node, mut copies) = (self.root, 0);
        if page.0 >= span(node.level()) {
            return Ok(0);
        }
        while page.0 % span(node.level()) != 0 {
            copies += u64::from(disk.is_published(node.block())?);
            node = child(disk, node, slot_index(node, page))?;
        }
        Ok(copies)
    }

    /// Clears the part of `pages` under the node `pointer`, whose first page is `first`.
    fn clear_below<P: Platform>(
        &mut self,
        nodes: &NodeSource<'_, P>,
        link: Link,
        mut pointer: Pointer,
        first: Page,
        pages: &Range<Page>,
    ) -> Result {
        let disk = nodes.disk();
        let level = pointer.level();
        if first < pages.start || pages.end < first + span(level) {
            pointer = self.own(nodes, link, pointer, level, first)?;
            let last = Page(pages.end.min(first + span(level)).0 - 1);
            let slots = slot_index(pointer, pages.start.max(first))..slot_index(pointer, last) + 1;
            if level == 1 {
                self.clear_in_leaf(nodes, pointer, slots)?;
            } else {
                let mut index = first_used(&disk.media, pointer, slots.clone())?;
                while index < slots.end {
                    let (link, below) = (slot_addr(pointer, index), child(disk, pointer, index)?);
                    let first = first + index * span(level - 1);
                    self.clear_below(nodes, Some(link), below, first, pages)?;
                    index = first_used(&disk.media, pointer, index + 1..slots.end)?;
                }
            }
            if !disk.is_zero(pointer.block().addr(), BLOCK_SIZE)? {
                return Ok(());
            }
        }

        self.link(disk, link, Pointer::NULL);
        // Below a published node everything is published, and it is the commit that frees that.
        let is_private = !disk.is_published(pointer.block())?;
        Tree::new(disk, pointer).pointers_not_in(Pointer::NULL, &mut |gone, len| {
            let extent = Extent {
                start: gone.block(),
                len,
            };
            if gone.level() == 0 {
                self.counts.replace(extent, Extent::default());
            }
            if is_private {
                nodes.allocator().release(extent);
            }
        })
    }

    /// Clears some `slots` of a private `leaf`.
    fn clear_in_leaf<P: Platform>(
        &mut self,
        nodes: &NodeSource<'_, P>,
        leaf: Pointer,
        mut slots: Range<u64>,
    ) -> Result {
        while !slots.is_empty() {
            let page = Page(slots.start);
            let gone = Tree::new(nodes.disk(), leaf).run(page, slots.end - slots.start)?;
            if !gone.first.is_null() {
                store_run(nodes.disk(), leaf, page, Run::hole(gone.len));
                self.counts.replace(gone.extent(), Extent::default());
                nodes.allocator().release(gone.extent());
            }
            slots.start += gone.len;
        }
        Ok(())
    }
}
