// SPDX-License-Identifier: GPL-2.0

//! The commit: makes a file's dirty pages, shadow, size and times durable as one step.
//!
//! Its cost follows the dirty pages and the nodes above them, never the size of the file.

use crate::error::Result;
use crate::inode::{Draft, Edit, Inode};
use crate::journal::{Committed, Transaction};
use crate::platform::{Platform, Source};
use crate::space::Floor;
use crate::units::{Page, BLOCK_SIZE};
use crate::volume::Volume;
use core::mem::take;

/// Takes the whole content of one dirty page.
pub type PageCopier<'a, M> = dyn FnMut(Page, &mut dyn Source<M>) -> Result + 'a;

/// Pages of one file that are dirty in DRAM, each with a [claim](Volume::claim).
pub trait DirtyPages<M> {
    /// Stops stores to each page and then passes it to `copy`, until that fails. The pages that
    /// `copy` accepts are clean.
    ///
    /// No stopped page may take a store before [`settle`](Self::settle). The copies are then the
    /// file as it was at one instant: every store that had completed when the last page stopped.
    fn copy_each(&mut self, copy: &mut PageCopier<'_, M>) -> Result;

    /// Ends what `copy_each` began, which `succeeded` or not. Returns how many claimed pages of the
    /// file are still dirty.
    fn settle(&mut self, succeeded: bool) -> u64;
}

impl<P: Platform> Volume<P> {
    /// Commits `dirty`, which must be all the dirty pages if the file has a write section, and all
    /// that the section has gathered. The section stays open, and empty.
    pub fn commit(&self, inode: &mut Inode, dirty: &mut dyn DirtyPages<P::Media>) -> Result {
        let outcome = Draft::new(self, inode, Floor::Nothing).and_then(|mut draft| {
            copy_dirty_pages(&mut draft, dirty)?;
            if let Some((txn, edit)) = fill_shadow(&draft)? {
                let committed = publish(draft.inode, txn, &edit);
                draft.needs_fence = false;
                free_replaced(committed);
            }
            draft.leave_section_empty();
            Ok(())
        });
        settle(self, inode, dirty, outcome)
    }

    /// Moves `dirty` out of DRAM: into the shadow if the file has a write section, and else by a
    /// commit.
    pub fn write_back(&self, inode: &mut Inode, dirty: &mut dyn DirtyPages<P::Media>) -> Result {
        if inode.section.is_none() {
            return self.commit(inode, dirty);
        }
        let outcome = Draft::new(self, inode, Floor::Nothing)
            .and_then(|mut draft| copy_dirty_pages(&mut draft, dirty));
        let remaining = dirty.settle(outcome.is_ok());
        self.keep_claims(inode, remaining);
        outcome
    }
}

/// Step 1: copies the dirty pages to private blocks under the shadow, paid for by their claims.
fn copy_dirty_pages<P: Platform>(
    draft: &mut Draft<'_, P>,
    dirty: &mut dyn DirtyPages<P::Media>,
) -> Result {
    draft.funds.credit = take(&mut draft.inode.claims.reserved);
    let outcome = dirty.copy_each(&mut |page, source| {
        if page.start() >= draft.inode.size {
            return Ok(());
        }
        let plan = draft.volume.plan_write(draft.inode, page.start(), 1)?;
        draft.put(&plan, page.start(), BLOCK_SIZE, source)?;
        if !plan.in_place {
            draft.inode.claims.spend(plan.run.first);
        }
        Ok(())
    });
    draft.inode.claims.reserved = take(&mut draft.funds.credit);
    outcome
}

/// Step 2: completes the shadow from the live tree, unless there is nothing to commit.
///
/// The nodes that were copied got their untouched slots then. The other leaves stay shared, and
/// the transaction carries their few changed slots.
fn fill_shadow<'a, P: Platform>(
    draft: &Draft<'a, P>,
) -> Result<Option<(Transaction<'a, P>, Edit)>> {
    let inode = &*draft.inode;
    let mut edit = Edit::with_content(inode);
    if edit.record == inode.record && !inode.shadow.is_changed() {
        return Ok(None);
    }
    let mut txn = draft.volume.begin()?;
    txn.follow_data();
    edit.record.change = draft.volume.next_change().into();
    edit.stage(&mut txn, inode)?;
    Ok(Some((txn, edit)))
}

/// Step 3: switches from the live tree to the shadow, with one journal record.
fn publish<'a, P: Platform>(
    inode: &mut Inode,
    txn: Transaction<'a, P>,
    edit: &Edit,
) -> Committed<'a, P> {
    let committed = txn.commit();
    inode.adopt(edit);
    committed
}

/// Step 4: frees the blocks and nodes that only the old tree had.
fn free_replaced<P: Platform>(committed: Committed<'_, P>) {
    drop(committed);
}

/// Step 5: settles the cache and the mappings, and with them the claims.
fn settle<P: Platform>(
    volume: &Volume<P>,
    inode: &mut Inode,
    dirty: &mut dyn DirtyPages<P::Media>,
    outcome: Result,
) -> Result {
    let remaining = dirty.settle(outcome.is_ok());
    volume.keep_claims(inode, remaining);
    volume.renew_claims(inode);
    outcome
}
