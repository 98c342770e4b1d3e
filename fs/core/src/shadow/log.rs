// SPDX-License-Identifier: GPL-2.0

//! Describes a shadow in a journal record.

use super::{store_run, Shadow, MAX_PATCHES};
use crate::error::{Error, Result};
use crate::format::{FANOUT, INLINE_POINTERS};
use crate::journal::Transaction;
use crate::platform::Platform;
use crate::tree::{
    has_all_pointers, leaf_extent, leaf_start, left_in_leaf, slot_addr, Roots, Run, Tree,
};
use crate::units::Page;

impl Shadow {
    /// Adds to `txn` all that makes this the successor of `live`, but for storing the roots.
    #[inline(always)]
    pub(crate) fn log<P: Platform>(&self, txn: &mut Transaction<'_, P>, live: Roots<'_>) -> Result {
        if !self.is_changed {
            return Ok(());
        }
        txn.follow_data();
        txn.switch(self.live, self.root)?;
        if self.changes_inline_pointers() {
            return self.log_inline(txn, live);
        }
        if self.patched_extents > 0 {
            self.log_expansions(txn)?;
        }
        let mut ends_leaf = false;
        for (page, new) in self.patches.iter() {
            ends_leaf |= new.len == left_in_leaf(page);
            let leaf = self.leaf(txn.disk(), page)?.ok_or(Error::Corrupt)?;
            let at = slot_addr(leaf, page.0 % FANOUT);
            let first = Tree::new(txn.disk(), self.root)
                .run_in(leaf, page, 1)?
                .first;
            new.encode(txn.store_in_place(at, 8 * new.len as usize)?);
            // A patch has taken the place of one run.
            txn.exchange(Run { first, ..new }, new)?;
        }
        if ends_leaf && txn.disk().geometry().has_extent_leaves {
            self.log_extents(txn)?;
        }
        Ok(())
    }

    /// Gives each page of the extents that have patches a pointer of its own. All but the first are
    /// stored at once, since they change nothing while the leaf is an extent.
    #[cold]
    fn log_expansions<P: Platform>(&self, txn: &mut Transaction<'_, P>) -> Result {
        let leaves = || self.patches.iter().map(|(page, _)| leaf_start(page));
        for (index, first) in leaves().enumerate() {
            let leaf = self.leaf(txn.disk(), first)?.ok_or(Error::Corrupt)?;
            let is_new = leaves().take(index).all(|earlier| earlier != first);
            if let Some(extent) = leaf_extent(txn.disk(), leaf)?.filter(|_| is_new) {
                txn.store(slot_addr(leaf, 0), &extent.first.0.to_le_bytes())?;
                if !has_all_pointers(&txn.disk().media, leaf, extent)? {
                    store_run(txn.disk(), leaf, Page(1), extent.skip(1));
                }
            }
        }
        Ok(())
    }

    /// Makes extents of the leaves that patches have filled to their end with consecutive blocks. Each
    /// takes the room of a patch in the record.
    #[cold]
    fn log_extents<P: Platform>(&self, txn: &mut Transaction<'_, P>) -> Result {
        let (disk, room) = (txn.disk(), MAX_PATCHES.saturating_sub(self.patch_count()));
        let ends_leaf = |&(page, run): &(Page, Run)| run.len == left_in_leaf(page);
        for (page, _) in self.patches.iter().filter(ends_leaf).take(room) {
            let all = Run::joined(leaf_start(page), FANOUT, |page, max| {
                self.run(disk, page, max)
            });
            // Damage to other slots is no reason to fail.
            let Some(all) = all.ok().filter(|all| all.extent().len == FANOUT) else {
                continue;
            };
            let leaf = self.leaf(disk, page)?.ok_or(Error::Corrupt)?;
            txn.store(slot_addr(leaf, 0), &all.first.to_extent().0.to_le_bytes())?;
        }
        Ok(())
    }

    /// Frees the inline blocks of `live` and publishes those of this version, where the two differ. A
    /// block that has moved to a node is freed here and published again by the switch.
    #[inline(never)]
    fn log_inline<P: Platform>(&self, txn: &mut Transaction<'_, P>, live: Roots<'_>) -> Result {
        let mut page = Page(0);
        while let left @ 1.. = INLINE_POINTERS as u64 - page.0 {
            let new = if self.root.is_null() {
                self.inline_run(page, left)
            } else {
                Run::hole(left)
            };
            let old = if self.live.is_null() {
                live.run(page, new.len)
            } else {
                Run::hole(new.len)
            };
            txn.exchange(old, new.truncated(old.len))?;
            page = page + old.len;
        }
        Ok(())
    }
}
