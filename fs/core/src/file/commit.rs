// SPDX-License-Identifier: GPL-2.0

//! The commit: makes the dirty pages, shadows, sizes and times of files durable as one step.
//!
//! Every change of content is published here, except for a move between the tiers. There are five
//! steps:
//!
//! 1. [`copy_dirty_pages`] moves what is dirty in DRAM into each file's shadow.
//! 2. [`log_changes`] describes each shadow and inode in one journal record.
//! 3. [`publish`] writes and applies the record. The commit happens here.
//! 4. [`free_replaced`] frees the blocks and nodes that only the old trees had.
//! 5. [`settle`] ends the writeback of the pages, and adjusts their reservations.
//!
//! An operation such as `write` has put its changes in the shadow itself, and starts at step 2. The
//! cost follows the changed pages and the nodes above them, never the size of a file.

use super::lines::{is_unchanged, ChangedLines, COMPARED_PAGES};
use super::CowContext;
use crate::disk::UnfencedWrites;
use crate::error::{Error, Result};
use crate::format::{RecordHeader, FANOUT, RECORD_MAX};
use crate::inode::{Inode, InodeUpdate};
use crate::journal::{Committed, Transaction};
use crate::platform::{Line, Media, MediaExt, Platform, Source, CACHE_LINE};
use crate::space::{Reservation, ReserveClass};
use crate::tree::Run;
use crate::units::{Addr, Block, Page, Time, BLOCK_SIZE};
use crate::volume::Volume;
use core::mem::{size_of, take};
use core::ops::Range;

/// The most files in one commit. Their changes always fit in one record, which so needs no space.
pub const MAX_COMMIT_FILES: usize = 64;

/// Pages of one file that are dirty in DRAM, each with a [reservation](Volume::reserve_page).
pub trait DirtyPages<M: Media> {
    /// Stops stores to the next run of consecutive dirty pages, and returns them. The pages of the
    /// run before have been copied, and are clean.
    ///
    /// No stopped page may take a store before [`settle`](Self::settle). The copies are then the
    /// file as it was at one instant: every store that had completed when the last page stopped.
    fn next_run(&mut self) -> Result<Option<Range<Page>>>;

    /// The cache line at `offset` in a page of the current run, with its bytes in their order.
    fn line(&self, page: Page, offset: usize) -> Result<Line>;

    /// A bit for each cache line in which a page of the current run differs from `block`.
    fn changed_lines(&self, page: Page, media: &M, block: Block) -> Result<u64> {
        (0..BLOCK_SIZE)
            .step_by(CACHE_LINE)
            .try_fold(0, |changed, offset| {
                let line = self.line(page, offset)?;
                let differs = line.map(u64::from_le) != media.line(block.addr() + offset as u64)?;
                Ok(changed | (u64::from(differs) << (offset / CACHE_LINE)))
            })
    }

    /// Whether that finds no line.
    fn equals(&self, page: Page, media: &M, block: Block) -> Result<bool> {
        Ok(self.changed_lines(page, media, block)? == 0)
    }

    /// Whether a page of the current run is dirty only because it might have been stored to. A commit
    /// leaves it out if it has not changed.
    fn is_speculative(&self, _page: Page) -> bool {
        false
    }

    /// Learns of each page of the current run whether it may have changed, and whether it is committed as
    /// lines. Only such a page has neither used its reservation nor come to need a larger one.
    fn note_page(&mut self, _page: Page, _has_changed: bool, _is_journalled: bool) {}

    /// The time, if a page was changed without a [touch](Volume::touch).
    fn untimed_change(&self) -> Option<Time> {
        None
    }

    /// Writes a page of the current run as [`Media::stream`](crate::Media::stream) does.
    fn copy_to_media(&self, page: Page, media: &M, at: Addr) -> Result;

    /// Makes the first [`COMPARED_PAGES`] pages dirty again. The commit of a section has failed, and
    /// their changes may be nowhere else.
    fn take_back(&mut self);

    /// Ends the writeback, which `succeeded` or not. A run that is still current has not been copied,
    /// and must be dirty again. Returns how many pages of the file still have a reservation.
    fn settle(&mut self, succeeded: bool) -> u64;
}

/// One file in a commit.
pub struct Member<'a, D> {
    inode: &'a mut Inode,
    dirty: &'a mut D,
    /// What the commit stores in the inode. It is `None` for a file with no changes.
    update: Option<InodeUpdate>,
    /// Whether its tree may be another afterwards.
    has_changed_tree: bool,
}

impl<'a, D> Member<'a, D> {
    /// A file with `dirty` pages, which must be all of them if it has a write section.
    pub fn new(inode: &'a mut Inode, dirty: &'a mut D) -> Self {
        Self {
            inode,
            dirty,
            update: None,
            has_changed_tree: true,
        }
    }
}

impl<P: Platform> Volume<P> {
    /// Commits the dirty pages of files, and all that their sections have gathered. The sections stay
    /// open, and empty. If there are several files, each must have a section.
    #[inline(always)]
    pub fn commit(&self, members: &mut [Member<'_, impl DirtyPages<P::Media>>]) -> Result {
        const MAX_LOGGED: usize =
            ChangedLines::MAX_LOGGED + MAX_COMMIT_FILES * InodeUpdate::MAX_LOGGED;
        const { assert!(size_of::<RecordHeader>() + MAX_LOGGED <= RECORD_MAX) };
        let lacks_section = |member: &Member<'_, _>| member.inode.section.is_none();
        if members.len() > MAX_COMMIT_FILES
            || (members.len() > 1 && members.iter().any(lacks_section))
        {
            return Err(Error::Invalid);
        }
        let reservation = Reservation::unrestricted(self.allocator());
        let outcome = self.copy_and_publish(&reservation, members);
        for member in members {
            if outcome.is_ok() {
                member.inode.leave_section_empty();
            }
            settle(self, member, outcome);
        }
        outcome
    }

    /// As [`commit`](Self::commit) for one file, for which the compiler leaves out the loops.
    #[inline(never)]
    pub fn commit_one(&self, inode: &mut Inode, dirty: &mut impl DirtyPages<P::Media>) -> Result {
        self.commit(&mut [Member::new(inode, dirty)])
    }

    /// Steps 1 to 4.
    #[inline(always)]
    fn copy_and_publish(
        &self,
        reservation: &Reservation<'_, P>,
        members: &mut [Member<'_, impl DirtyPages<P::Media>>],
    ) -> Result {
        if members
            .iter()
            .any(|member| member.inode.has_deferred_truncation())
        {
            self.finish_truncations(reservation, members)?;
        }
        let (mut lines, mut writes) = (ChangedLines::default(), UnfencedWrites::new(self.disk()));
        for member in members.iter_mut() {
            let mut cow = CowContext::new(self, reservation, member.inode)?;
            copy_dirty_pages(&mut cow, member.dirty, Some(&mut lines))?;
            writes.exist |= cow.keep_changes();
            member.has_changed_tree = member.inode.shadow.is_changed();
            if member.inode.has_changes() {
                member
                    .update
                    .insert(InodeUpdate::with_content(member.inode))
                    .renumber();
            }
        }
        if members.iter().any(|member| member.update.is_some()) {
            let mut txn = self.begin()?;
            if writes.exist {
                txn.follow_data();
            }
            lines.log(&mut txn)?;
            log_changes(&mut txn, members)?;
            free_replaced(publish(txn, members));
            writes.exist = false;
        }
        Ok(())
    }

    /// Removes the blocks that sections have [left behind](Inode::truncated_from) on a full volume.
    /// If the nodes for that are not all there, it takes none.
    #[cold]
    fn finish_truncations(
        &self,
        reservation: &Reservation<'_, P>,
        members: &mut [Member<'_, impl DirtyPages<P::Media>>],
    ) -> Result {
        let mut nodes = 0;
        for Member { inode, .. } in members.iter() {
            if let Some(first) = inode.truncated_from {
                nodes += inode.shadow.copies_to_cut(self.disk(), first)?;
            }
        }
        reservation.ensure(nodes, ReserveClass::Reclaim)?;
        members.iter_mut().try_for_each(|member| {
            CowContext::new(self, reservation, member.inode)?.finish_truncation(u64::MAX)
        })
    }

    /// Steps 2 to 5 for one file whose changes an operation has made already, in a transaction that may
    /// hold stores of the operation's own.
    #[inline(always)]
    pub(super) fn commit_with(
        &self,
        txn: Transaction<'_, P>,
        inode: &mut Inode,
        update: &mut InodeUpdate,
    ) -> Result {
        update.commit(txn, inode)?;
        self.renew_reservation(inode);
        Ok(())
    }

    /// Moves `dirty` out of DRAM: into the shadow if the file has a write section, and else by a
    /// commit.
    pub fn write_back(&self, inode: &mut Inode, dirty: &mut impl DirtyPages<P::Media>) -> Result {
        if inode.section.is_none() {
            return self.commit_one(inode, dirty);
        }
        let reservation = Reservation::unrestricted(self.allocator());
        let outcome = CowContext::new(self, &reservation, inode)
            .and_then(|mut cow| copy_dirty_pages(&mut cow, dirty, None));
        self.trim_reservation(inode, dirty.settle(outcome.is_ok()));
        outcome
    }

    /// Whether a commit could write a small change to `page` as its changed lines.
    pub fn may_commit_lines(&self, inode: &Inode, page: Page) -> Result<bool> {
        Ok(self.journalled_block(inode, page)?.is_some())
    }
}

/// Step 1: copies the dirty pages to blocks of the shadow, which their reservations pay for. Pages
/// that have changed little go to `lines` instead.
#[inline(always)]
fn copy_dirty_pages<P: Platform>(
    cow: &mut CowContext<'_, P>,
    dirty: &mut impl DirtyPages<P::Media>,
    mut lines: Option<&mut ChangedLines>,
) -> Result {
    cow.reservation
        .attach(take(&mut cow.inode.delalloc.reserved));
    let mut seen = 0;
    let mut copy_all = || {
        while let Some(run) = dirty.next_run()? {
            let len = run.end.0 - run.start.0;
            // A whole chunk is copied whole, so that its new blocks are contiguous.
            let compared = run.start
                + if len < FANOUT {
                    (COMPARED_PAGES as u64).saturating_sub(seen)
                } else {
                    0
                };
            seen += len;
            let mut pages = run.start..run.end.min(Page::after(cow.inode.size));
            let mut known = (run.start, Run::hole(0));
            for page in (run.start.0..pages.end.0).map(Page) {
                let taken = match lines.as_deref_mut() {
                    Some(lines) if page < compared => lines.take_page(cow, dirty, page)?,
                    _ => None,
                };
                // Writeback in a section gives a block to each page that lacks one of its own, so that no
                // later store to it can fail.
                let mut needs_block = lines.is_none();
                let has_changed = match taken {
                    Some(count) => count > 0,
                    None if dirty.is_speculative(page) => {
                        if page >= known.0 + known.1.len {
                            known = (page, cow.run(page, pages.end.0 - page.0)?);
                        }
                        let pointer = known.1.nth(page.0 - known.0 .0);
                        needs_block &= !pointer.is_unwritten();
                        !is_unchanged(cow.volume.media(), dirty, page, pointer)?
                    }
                    None => true,
                };
                dirty.note_page(page, has_changed, taken.is_some());
                if taken.is_some() || !(has_changed || needs_block) {
                    if pages.start < page {
                        copy_run(cow, dirty, pages.start..page)?;
                    }
                    pages.start = page + 1;
                }
            }
            if !pages.is_empty() {
                copy_run(cow, dirty, pages)?;
            }
        }
        if let Some(now) = dirty.untimed_change() {
            cow.volume.touch(cow.inode, now);
        }
        Ok(())
    };
    let outcome = copy_all();
    cow.inode.delalloc.reserved = cow.reservation.detach_all();
    outcome
}

/// Copies `pages`, which lie in the current run of `dirty`.
fn copy_run<P: Platform>(
    cow: &mut CowContext<'_, P>,
    dirty: &dyn DirtyPages<P::Media>,
    pages: Range<Page>,
) -> Result {
    let mut source = RunSource {
        dirty,
        next: pages.start,
    };
    while source.next < pages.end {
        let (position, count) = (source.next.start(), pages.end.0 - source.next.0);
        let plan = cow.volume.plan_write(cow.inode, position, count)?;
        let copied = cow.put(&plan, position, count as usize * BLOCK_SIZE, &mut source)?;
        if !plan.in_place {
            let replaced = Run {
                len: (copied / BLOCK_SIZE) as u64,
                ..plan.run
            };
            cow.inode.delalloc.note_allocated(replaced);
        }
    }
    Ok(())
}

/// The current run of dirty pages, as the source of writes of whole blocks.
struct RunSource<'a, M: Media> {
    dirty: &'a dyn DirtyPages<M>,
    next: Page,
}

impl<M: Media> Source<M> for RunSource<'_, M> {
    fn copy_to_media(&mut self, media: &M, at: Addr, len: usize) -> Result {
        for offset in (0..len as u64).step_by(BLOCK_SIZE) {
            self.dirty.copy_to_media(self.next, media, at + offset)?;
            self.next = self.next + 1;
        }
        Ok(())
    }

    fn copy_to_slice(&mut self, _: &mut [u8]) -> Result {
        Err(Error::Invalid)
    }
}

/// Step 2: adds to `txn` the switch from each live tree to its shadow, and each inode's new record.
#[inline(always)]
fn log_changes<P: Platform>(
    txn: &mut Transaction<'_, P>,
    members: &mut [Member<'_, impl DirtyPages<P::Media>>],
) -> Result {
    for member in members {
        if let Some(update) = &mut member.update {
            update.log(txn, member.inode)?;
        }
    }
    Ok(())
}

/// Step 3: makes the record durable and applies it, first on media and then to the inodes in DRAM.
#[inline(always)]
fn publish<'a, P: Platform>(
    txn: Transaction<'a, P>,
    members: &mut [Member<'_, impl DirtyPages<P::Media>>],
) -> Committed<'a, P> {
    let committed = txn.commit();
    for member in members {
        if let Some(update) = &member.update {
            member.inode.apply(update);
        }
    }
    committed
}

/// Step 4: frees the blocks and nodes that only the old trees had, and leaves the lane.
#[inline]
fn free_replaced<P: Platform>(committed: Committed<'_, P>) {
    drop(committed);
}

/// Step 5: ends the writeback of a file's pages, and fits its reservation to those that are still dirty.
#[inline(always)]
fn settle<P: Platform>(
    volume: &Volume<P>,
    member: &mut Member<'_, impl DirtyPages<P::Media>>,
    outcome: Result,
) {
    let Member {
        inode,
        dirty,
        has_changed_tree,
        ..
    } = member;
    if outcome.is_err() && inode.section.is_some() {
        dirty.take_back();
    } else if outcome.is_err() {
        inode.revert(volume.allocator());
    }
    let remaining = dirty.settle(outcome.is_ok());
    debug_assert!(
        remaining <= inode.delalloc.pages(),
        "a page is reserved only in name"
    );
    // A commit of changed lines leaves hot pages with all that they had.
    if *has_changed_tree || remaining != inode.delalloc.pages() {
        volume.trim_reservation(inode, remaining);
        volume.renew_reservation(inode);
    }
}
