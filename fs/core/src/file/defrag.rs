// SPDX-License-Identifier: GPL-2.0

//! Moves the scattered blocks of a file into one extent, a part of the file at a time.
//!
//! It leaves cold blocks alone, as if they were holes.

use super::{CowContext, MAX_ATOMIC_WRITE};
use crate::error::{Error, Result};
use crate::format::FANOUT;
use crate::inode::{Inode, InodeUpdate};
use crate::kind::Kind;
use crate::platform::{Media, Platform};
use crate::space::{NewExtent, Place, Reservation, ReserveClass};
use crate::tree::Run;
use crate::units::{Block, Page, BLOCK_SIZE};
use crate::volume::Volume;
use core::ops::Range;

/// The most blocks that one step moves. It keeps writers waiting no longer than a write may.
const STEP_BLOCKS: u64 = (MAX_ATOMIC_WRITE / BLOCK_SIZE) as u64;

/// What one step did.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub struct DefragStep {
    /// Where the next step starts.
    pub next: Page,
    /// How many blocks it moved.
    pub moved: u64,
}

/// Pages from one that has a block on, as they lie now.
struct Stretch {
    pages: Range<Page>,
    blocks: u64,
    /// How many pages, the one after them included, have a block that does not follow that of the
    /// page before. A page after a hole does not count.
    breaks: u64,
    /// Whether the page after them has a block.
    is_followed: bool,
    /// Whether, before any hole, a whole 2 MiB of the file is one extent that is not aligned.
    is_misaligned: bool,
}

/// Whether huge entries could map a run that has `block` at `page`.
fn is_aligned(page: Page, block: Block) -> bool {
    page.0 % FANOUT == block.0 % FANOUT
}

impl<P: Platform> Volume<P> {
    /// Joins the extents of the first part of `pages` in one commit, if that leaves the file fewer extents, or
    /// aligns them for huge entries.
    ///
    /// The content and the times stay. `unmap` must remove pages from every mapping. A write
    /// section that has changed the tree or the size makes this [`Error::Busy`].
    pub fn defrag(
        &self,
        reservation: &Reservation<'_, P>,
        inode: &mut Inode,
        pages: Range<Page>,
        unmap: impl FnOnce(Range<Page>),
    ) -> Result<DefragStep> {
        inode.require(Kind::Regular)?;
        let is_resized = inode.size != inode.record.size.get() || inode.has_deferred_truncation();
        if inode.shadow.is_changed() || is_resized {
            return Err(Error::Busy);
        }
        let outcome = CowContext::new(self, reservation, inode)?.defrag(pages, unmap);
        // A section would keep what a failure has left in the shadow.
        inode.revert(self.allocator());
        outcome
    }
}

impl<'a, P: Platform> CowContext<'a, P> {
    fn defrag(mut self, pages: Range<Page>, unmap: impl FnOnce(Range<Page>)) -> Result<DefragStep> {
        let mut stretch = self.stretch(pages, STEP_BLOCKS)?;
        let mut moved = 0;
        if stretch.breaks > 0 || stretch.is_misaligned {
            let goal = self.goal(stretch.pages.start)?;
            let target = self.find_target(stretch.pages.start, goal, stretch.blocks)?;
            let extent = target.extent();
            stretch = self.stretch(stretch.pages, extent.len)?;
            let is_apart = goal.is_some_and(|goal| goal != extent.start);
            let joins = u64::from(is_apart) + u64::from(stretch.is_followed) < stretch.breaks;
            if joins || (stretch.is_misaligned && is_aligned(stretch.pages.start, extent.start)) {
                unmap(stretch.pages.clone());
                self.move_to(stretch.pages.clone(), target)?;
                moved = stretch.blocks;
            }
        }
        let next = stretch.pages.end;
        Ok(DefragStep { next, moved })
    }

    /// The first part of `pages` that has at most `max` blocks, without its leading hole.
    fn stretch(&mut self, pages: Range<Page>, max: u64) -> Result<Stretch> {
        let (mut found, mut blocks, mut breaks) = (pages.clone(), 0, 0);
        let (mut expected, mut is_misaligned) = (self.goal(pages.start)?, false);
        let mut step = |run: Run| {
            let extent = Some(run.extent()).filter(|_| run.first.is_fast());
            let pair = expected.zip(extent);
            breaks += u64::from(pair.is_some_and(|(block, extent)| block != extent.start));
            expected = extent.map(|extent| extent.end());
        };
        self.each_run(pages.clone(), |_, page, mut run| {
            if run.first.is_fast() {
                run = run.truncated(max - blocks);
                is_misaligned |= page == found.start + blocks
                    && page.0.next_multiple_of(FANOUT) + FANOUT <= page.0 + run.len
                    && !is_aligned(page, run.first.block());
                blocks += run.len;
            } else if blocks == 0 {
                found.start = page + run.len;
            }
            step(run);
            if blocks < max {
                return Ok(run.len);
            }
            found.end = page + run.len;
            Ok(pages.end.0 - page.0)
        })?;
        let after = self.run(found.end, 1)?;
        step(after);
        Ok(Stretch {
            pages: found,
            blocks,
            breaks: if blocks > 0 { breaks } else { 0 },
            is_followed: after.first.is_fast(),
            is_misaligned,
        })
    }

    /// Up to `blocks` free blocks in one extent: at `goal` only if all of them fit there.
    fn find_target(
        &mut self,
        page: Page,
        goal: Option<Block>,
        blocks: u64,
    ) -> Result<NewExtent<'a, P>> {
        let near =
            self.reservation
                .allocate(Place::Near { page, goal }, blocks, ReserveClass::Grow)?;
        if near.extent().len == blocks || Some(near.extent().start) != goal {
            return Ok(near);
        }
        drop(near);
        self.reservation
            .allocate(Place::Near { page, goal: None }, blocks, ReserveClass::Grow)
    }

    /// Copies the blocks of `pages` to `target`, which has as many, and commits.
    fn move_to(&mut self, pages: Range<Page>, mut target: NewExtent<'a, P>) -> Result {
        let volume = self.volume;
        self.writes.exist = true;
        self.each_run(pages, |cow, page, old| {
            if old.first.is_fast() {
                let part = target.split_off(old.len);
                let new = Run::of(part.extent(), old.first.is_unwritten());
                if old.first.is_written() {
                    let (from, to) = (old.first.block().addr(), new.first.block().addr());
                    volume
                        .media()
                        .copy(from, to, new.len as usize * BLOCK_SIZE)?;
                }
                cow.replace(page, old, new)?;
                part.into_extent();
            }
            Ok(old.len)
        })?;
        self.commit(&mut InodeUpdate::with_tree(self.inode))
    }
}
