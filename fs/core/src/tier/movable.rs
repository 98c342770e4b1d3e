// SPDX-License-Identifier: GPL-2.0

//! Picks the block that a move takes for each page.
//!
//! In a write section a page can have two blocks: the committed one, and the section's own. Either
//! may move, so a section ties up no persistent memory. One move takes at most one of them.

use super::{MigrationBuffer, Tier};
use crate::error::Result;
use crate::format::Pointer;
use crate::inode::Inode;
use crate::platform::Platform;
use crate::tree::Run;
use crate::units::{Extent, Page};
use crate::volume::Volume;
use core::ops::Range;

/// Fills `pointers` for the pages from `first` on, where `find` gives the run of a page. Returns how
/// many there are up to the last that is no hole.
fn read_pointers(
    first: Page,
    pointers: &mut [Pointer],
    find: impl Fn(Page, u64) -> Result<Run>,
) -> Result<usize> {
    pointers.fill(Pointer::NULL);
    let (mut done, mut used) = (0, 0);
    while done < pointers.len() {
        let run = find(first + done as u64, (pointers.len() - done) as u64)?;
        for (index, pointer) in (0..run.extent().len).zip(&mut pointers[done..]) {
            *pointer = run.nth(index);
            used = done + index as usize + 1;
        }
        done += run.len as usize;
    }
    Ok(used)
}

impl<P: Platform> Volume<P> {
    /// Notes in `buffer` the pointers that `pages` have now in the live tree and in the shadow.
    /// Returns how many pages there are up to the last that has a block.
    pub(super) fn read_leaf(
        &self,
        inode: &Inode,
        pages: &Range<Page>,
        buffer: &mut MigrationBuffer<P>,
    ) -> Result<usize> {
        let (live, len) = (
            self.tree(inode.live()),
            (pages.end.0 - pages.start.0) as usize,
        );
        let used = read_pointers(pages.start, &mut buffer.live[..len], |page, max| {
            live.run(page, max)
        })?;
        let in_shadow = |page, max| inode.shadow.run(self.disk(), page, max);
        Ok(read_pointers(pages.start, &mut buffer.visible[..len], in_shadow)?.max(used))
    }

    /// The block of `page` that a move `to` a tier may take, or null. It counts as unwritten only if
    /// neither tree has data in it. A block that is on that tier already may be written anew.
    pub(super) fn movable(
        &self,
        inode: &Inode,
        page: Page,
        [live, visible]: [Pointer; 2],
        to: Tier,
    ) -> Pointer {
        let is_shared = live.block() == visible.block();
        let chosen = match to {
            _ if is_shared && visible.is_written() => visible,
            _ if is_shared => live,
            Tier::Cold if live.is_fast() => live,
            _ => visible,
        };
        // A dirty page has reserved no block if it can be written in place.
        let is_counted_on = chosen.is_fast()
            && chosen.block() == visible.block()
            && (visible.is_unwritten() || visible != live)
            && inode.delalloc.may_include(page);
        // A snapshot would keep the block in persistent memory anyway.
        let is_in_snapshot = || {
            let extent = Extent::one(chosen.block());
            inode.snapshots > 0
                && chosen.is_fast()
                && self.allocator().len_outside_snapshots(extent) == 0
        };
        if is_counted_on || is_in_snapshot() {
            return Pointer::NULL;
        }
        chosen
    }
}
