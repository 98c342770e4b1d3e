// SPDX-License-Identifier: GPL-2.0

//! The commit: makes a file's dirty pages, shadow, size and times durable as one step.
//!
//! Its cost follows the dirty pages and the nodes above them, never the size of the file.

use super::lines::{ChangedLines, COMPARED_PAGES};
use super::write::Plan;
use crate::error::{Error, Result};
use crate::format::{RecordHeader, RECORD_MAX};
use crate::inode::{Draft, Edit, Inode};
use crate::journal::{Committed, Transaction};
use crate::platform::{Array, Platform, Source};
use crate::space::Floor;
use crate::units::{Addr, Page, BLOCK_SIZE};
use crate::volume::Volume;
use core::mem::{size_of, take};

/// The most files in one commit. Their changes always fit in one record, which so needs no space.
pub const MAX_COMMIT_FILES: usize = 64;

/// The content of a page that is dirty in DRAM.
pub trait DirtyPage<M> {
    /// Fills `buffer` from `offset`.
    fn read(&self, offset: usize, buffer: &mut [u8]) -> Result;

    /// Writes the whole page as [`Media::stream`](crate::Media::stream) does.
    fn copy_to_media(&self, media: &M, at: Addr) -> Result;
}

/// A page as the source of one write of a block.
struct Whole<'a, M>(&'a dyn DirtyPage<M>);

impl<M> Source<M> for Whole<'_, M> {
    fn copy_to_media(&mut self, media: &M, at: Addr, _: usize) -> Result {
        self.0.copy_to_media(media, at)
    }

    fn copy_to_slice(&mut self, buffer: &mut [u8]) -> Result {
        self.0.read(0, buffer)
    }
}

/// Takes the content of one dirty page.
pub type PageCopier<'a, M> = dyn FnMut(Page, &dyn DirtyPage<M>) -> Result + 'a;

/// Pages of one file that are dirty in DRAM, each with a [claim](Volume::claim).
pub trait DirtyPages<M> {
    /// Stops stores to each page and then passes it to `copy`, until that fails. The pages that
    /// `copy` accepts are clean.
    ///
    /// No stopped page may take a store before [`settle`](Self::settle). The copies are then the
    /// file as it was at one instant: every store that had completed when the last page stopped.
    fn copy_each(&mut self, copy: &mut PageCopier<'_, M>) -> Result;

    /// Makes the first [`COMPARED_PAGES`] pages that `copy` accepted dirty again. The commit of a
    /// section has failed, and their changes may be nowhere else.
    fn take_back(&mut self);

    /// Ends what `copy_each` began, which `succeeded` or not. Returns how many claimed pages of the
    /// file are still dirty.
    fn settle(&mut self, succeeded: bool) -> u64;
}

/// One of the files of [`Volume::commit_together`].
pub struct Member<'a, M> {
    /// It has a write section.
    pub inode: &'a mut Inode,
    /// All of its dirty pages.
    pub dirty: &'a mut dyn DirtyPages<M>,
}

impl<P: Platform> Volume<P> {
    /// Commits `dirty`, which must be all the dirty pages if the file has a write section, and all
    /// that the section has gathered. The section stays open, and empty.
    pub fn commit(&self, inode: &mut Inode, dirty: &mut dyn DirtyPages<P::Media>) -> Result {
        let outcome = Draft::new(self, inode, Floor::Nothing).and_then(|mut draft| {
            let mut lines = ChangedLines::default();
            copy_dirty_pages(&mut draft, dirty, Some(&mut lines))?;
            if draft.inode.has_changes() {
                let mut txn = self.begin()?;
                if draft.needs_fence {
                    txn.follow_data();
                }
                lines.stage(&mut txn)?;
                let edit = fill_shadow(&mut txn, draft.inode)?;
                let committed = publish(txn, [(&mut *draft.inode, &edit)]);
                draft.needs_fence = false;
                free_replaced(committed);
            }
            draft.inode.leave_section_empty();
            Ok(())
        });
        settle(self, inode, dirty, outcome)
    }

    /// As [`commit`](Self::commit), for the sections of several files and with one record.
    pub fn commit_together(&self, members: &mut [Member<'_, P::Media>]) -> Result {
        const MOST_STAGED: usize = ChangedLines::MOST_STAGED + MAX_COMMIT_FILES * Edit::MOST_STAGED;
        const { assert!(size_of::<RecordHeader>() + MOST_STAGED <= RECORD_MAX) };
        if members.len() > MAX_COMMIT_FILES || members.iter().any(|m| m.inode.section.is_none()) {
            return Err(Error::Invalid);
        }
        let outcome = P::Array::with_capacity(members.len()).and_then(|mut edits| {
            let mut lines = ChangedLines::default();
            for Member { inode, dirty } in members.iter_mut() {
                let mut draft = Draft::new(self, inode, Floor::Nothing)?;
                copy_dirty_pages(&mut draft, *dirty, Some(&mut lines))?;
            }
            if members.iter().any(|member| member.inode.has_changes()) {
                let mut txn = self.begin()?;
                lines.stage(&mut txn)?;
                for member in members.iter().filter(|member| member.inode.has_changes()) {
                    edits.push(fill_shadow(&mut txn, member.inode)?)?;
                }
                let inodes = members.iter_mut().map(|member| &mut *member.inode);
                let changed = inodes.filter(|inode| inode.has_changes());
                free_replaced(publish(txn, changed.zip(edits.iter())));
            }
            members
                .iter_mut()
                .for_each(|member| member.inode.leave_section_empty());
            Ok(())
        });
        members.iter_mut().fold(outcome, |outcome, member| {
            settle(self, member.inode, member.dirty, outcome)
        })
    }

    /// Whether a commit could write a small change to `page` as its changed lines.
    pub fn may_commit_lines(&self, inode: &Inode, page: Page) -> Result<bool> {
        let plan = self.plan_write(inode, page.start(), 1)?;
        Ok(plan.committed_block(self, inode).is_some())
    }

    /// Moves `dirty` out of DRAM: into the shadow if the file has a write section, and else by a
    /// commit.
    pub fn write_back(&self, inode: &mut Inode, dirty: &mut dyn DirtyPages<P::Media>) -> Result {
        if inode.section.is_none() {
            return self.commit(inode, dirty);
        }
        let outcome = Draft::new(self, inode, Floor::Nothing)
            .and_then(|mut draft| copy_dirty_pages(&mut draft, dirty, None));
        let remaining = dirty.settle(outcome.is_ok());
        self.keep_claims(inode, remaining);
        outcome
    }
}

/// Step 1: copies the dirty pages to private blocks under the shadow, paid for by their claims.
/// Those that have changed little go to `lines` instead.
fn copy_dirty_pages<P: Platform>(
    draft: &mut Draft<'_, P>,
    dirty: &mut dyn DirtyPages<P::Media>,
    mut lines: Option<&mut ChangedLines>,
) -> Result {
    draft.funds.credit = take(&mut draft.inode.claims.reserved);
    let mut seen = 0;
    let outcome = dirty.copy_each(&mut |page, content| {
        seen += 1;
        if page.start() >= draft.inode.size {
            return Ok(());
        }
        let plan = draft.volume.plan_write(draft.inode, page.start(), 1)?;
        if let Some(lines) = lines.as_deref_mut().filter(|_| seen <= COMPARED_PAGES) {
            if take_lines(draft, lines, content, &plan)? {
                return Ok(());
            }
        }
        draft.put(&plan, page.start(), BLOCK_SIZE, &mut Whole(content))?;
        if !plan.in_place {
            draft.inode.claims.spend(plan.run.first);
        }
        Ok(())
    });
    draft.inode.claims.reserved = take(&mut draft.funds.credit);
    outcome
}

/// Whether `lines` could take all that has changed in a page whose block holds committed data.
fn take_lines<P: Platform>(
    draft: &mut Draft<'_, P>,
    lines: &mut ChangedLines,
    content: &dyn DirtyPage<P::Media>,
    plan: &Plan,
) -> Result<bool> {
    let media = &draft.volume.media;
    let Some(block) = plan.committed_block(draft.volume, draft.inode) else {
        return Ok(false);
    };
    let taken = lines.gather(media, content, block)?;
    if taken > Some(0) {
        draft.inode.change = draft.volume.next_change();
    }
    Ok(taken.is_some())
}

/// Step 2: completes the shadow from the live tree.
///
/// The nodes that were copied got their untouched slots then. The other leaves stay shared, and
/// the transaction carries their few changed slots.
fn fill_shadow<P: Platform>(txn: &mut Transaction<'_, P>, inode: &Inode) -> Result<Edit> {
    let mut edit = Edit::with_content(inode);
    edit.renumber();
    edit.stage(txn, inode)?;
    Ok(edit)
}

/// Step 3: switches from the live trees to the shadows, with one journal record.
fn publish<'a, 'b, P: Platform>(
    txn: Transaction<'a, P>,
    files: impl IntoIterator<Item = (&'b mut Inode, &'b Edit)>,
) -> Committed<'a, P> {
    let committed = txn.commit();
    files
        .into_iter()
        .for_each(|(inode, edit)| inode.adopt(edit));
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
    if outcome.is_err() && inode.section.is_some() {
        dirty.take_back();
    }
    let remaining = dirty.settle(outcome.is_ok());
    volume.keep_claims(inode, remaining);
    volume.renew_claims(inode);
    outcome
}
