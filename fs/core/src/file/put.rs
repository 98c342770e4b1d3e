// SPDX-License-Identifier: GPL-2.0

//! Carries out a [`Plan`]: copies bytes into blocks, and points the shadow at the new ones.

use super::plan::Plan;
use super::CowContext;
use crate::error::Result;
use crate::format::FANOUT;
use crate::platform::{Media, Platform, Source};
use crate::space::{NewExtent, ReserveClass};
use crate::tree::{left_in_leaf, Run};
use crate::units::{Addr, Block, Extent, Page, BLOCK_BYTES, BLOCK_SIZE};
use core::ops::Range;

/// The span of one leaf, and of one huge page.
const CHUNK_BYTES: u64 = FANOUT * BLOCK_BYTES;

struct Zeros;

impl<M: Media> Source<M> for Zeros {
    fn copy_to_media(&mut self, media: &M, at: Addr, len: usize) -> Result {
        media.zero(at, len);
        Ok(())
    }

    fn copy_to_slice(&mut self, buffer: &mut [u8]) -> Result {
        buffer.fill(0);
        Ok(())
    }
}

impl<P: Platform> CowContext<'_, P> {
    /// Writes at least one of `len` bytes into the pages of `plan`, and returns how many.
    pub(super) fn put(
        &mut self,
        plan: &Plan,
        position: u64,
        len: usize,
        source: &mut dyn Source<P::Media>,
    ) -> Result<usize> {
        let (page, head, mut old) = (Page::holding(position), position % BLOCK_BYTES, plan.run);
        let is_chunk = position % CHUNK_BYTES == 0 && len as u64 >= CHUNK_BYTES;
        if is_chunk && old.len < FANOUT && self.reserve_chunk(page)? {
            return self.put_chunk(page, plan, source);
        }
        if plan.needs_promotion {
            old = self.promote_unwritten(page, old)?;
        }
        let new = if plan.in_place || plan.needs_promotion {
            None
        } else {
            Some(self.allocate_for(page, old, plan.class)?)
        };
        let extent = new.as_ref().map_or(old.extent(), NewExtent::extent);
        let count = (len as u64).min(extent.len * BLOCK_BYTES - head);
        self.writes.exist = true;
        let at = extent.start.addr() + head;
        if let Err(error) = source.copy_to_media(self.volume.media(), at, count as usize) {
            // What has reached the pages' own blocks is a part of the file now.
            self.inode.note_changed(page..page + extent.len);
            let copied = source.copied_before_failure();
            let is_visible = plan.in_place && old.first.is_written() && copied > 0;
            return if is_visible { Ok(copied) } else { Err(error) };
        }
        self.install(old, extent, position..position + count, source)?;
        if let Some(new) = new {
            new.into_extent();
        }
        Ok(count as usize)
    }

    /// Reserves one extent for the whole chunk of the file at `first`. Returns false if any of its pages
    /// can be written in place, or if there is too little space.
    #[inline(never)]
    fn reserve_chunk(&self, first: Page) -> Result<bool> {
        let (mut page, end, mut class) = (first, first + FANOUT, ReserveClass::Overwrite);
        while page < end {
            let plan = self
                .volume
                .plan_write(self.inode, page.start(), end.0 - page.0)?;
            if plan.in_place || plan.needs_promotion {
                return Ok(false);
            }
            (page, class) = (page + plan.run.len, class.max(plan.class));
        }
        let nodes = self.inode.shadow.max_new_nodes(&(first..end), FANOUT);
        Ok(self.reservation.ensure(FANOUT + nodes, class).is_ok())
    }

    /// Writes a chunk whose old blocks are scattered, so that the new ones are not.
    #[inline(never)]
    fn put_chunk(
        &mut self,
        first: Page,
        plan: &Plan,
        source: &mut dyn Source<P::Media>,
    ) -> Result<usize> {
        let mut new = self.allocate_for(
            first,
            Run {
                len: FANOUT,
                ..plan.run
            },
            plan.class,
        )?;
        let mut rest = new.extent();
        let bytes = first.start()..(first + rest.len).start();
        self.writes.exist = true;
        source.copy_to_media(
            self.volume.media(),
            rest.start.addr(),
            rest.len as usize * BLOCK_SIZE,
        )?;
        let mut position = bytes.start;
        while position < bytes.end {
            let len = rest.len;
            position = self.take_blocks(&mut rest, position..bytes.end)?;
            new.split_off(len - rest.len).into_extent();
        }
        Ok((bytes.end - bytes.start) as usize)
    }

    /// Gives the first pages of `bytes` the first blocks of `extent`, which hold those bytes. Returns
    /// where the bytes that it has taken end.
    pub(super) fn take_blocks(&mut self, extent: &mut Extent, bytes: Range<u64>) -> Result<u64> {
        let Range { start: page, end } = Page::covering(&bytes);
        let old = self.run(page, extent.len.min(left_in_leaf(page)).min(end.0 - page.0))?;
        let (taken, rest) = extent.split(old.len);
        let end = bytes.end.min((page + taken.len).start());
        self.install(old, taken, bytes.start..end, &Zeros)?;
        *extent = rest;
        Ok(end)
    }

    /// Makes `extent`, which holds `bytes` of the file already, the blocks of their pages in the place
    /// of `old`. The rest of the first and last page keeps its content.
    #[inline(always)]
    fn install(
        &mut self,
        old: Run,
        extent: Extent,
        bytes: Range<u64>,
        source: &dyn Source<P::Media>,
    ) -> Result {
        let (page, new) = (Page::holding(bytes.start), Run::of(extent, false));
        self.inode.note_changed(page..page + extent.len);
        if new.first == old.first {
            return Ok(());
        }
        self.writes.exist = true;
        if bytes.start > page.start() {
            self.carry_over(
                page,
                old,
                extent.start,
                0..bytes.start - page.start(),
                source,
            )?;
        }
        // What lies past the end of the file is not worth reading, and may be unreadable.
        let rest = if bytes.end >= self.inode.size {
            Run::hole(old.len)
        } else {
            old
        };
        let tail = bytes.end - page.start()..extent.len * BLOCK_BYTES;
        if !tail.is_empty() {
            self.carry_over(page, rest, extent.start, tail, source)?;
        }
        self.replace(page, old, new)
    }

    /// Gives the blocks from `to` on the `bytes` that `old`, the run at `page`, reads as. They lie
    /// within one block.
    #[inline(never)]
    fn carry_over(
        &self,
        page: Page,
        old: Run,
        to: Block,
        bytes: Range<u64>,
        source: &dyn Source<P::Media>,
    ) -> Result {
        let (media, len) = (self.volume.media(), (bytes.end - bytes.start) as usize);
        let (from, at) = (old.first.block(), to.addr() + bytes.start);
        let in_file = page.start() + bytes.start..page.start() + bytes.end;
        match old.first {
            first if !first.is_written() => media.zero(at, len),
            first if first.is_fast() => media.copy(from.addr() + bytes.start, at, len)?,
            _ if source.copy_cached(media, in_file, at) => {}
            _ => {
                let (index, offset) = (bytes.start / BLOCK_BYTES, bytes.start % BLOCK_BYTES);
                let mut kept = P::zeroed(len)?;
                self.volume
                    .disk()
                    .read_cold(from + index, offset as usize, &mut kept)?;
                media.stream(at, &kept);
            }
        }
        Ok(())
    }

    /// How to write the page of `bytes`, which lie within one, unless they are zeros already.
    fn plan_zeroing(&self, bytes: &Range<u64>) -> Result<Option<Plan>> {
        if bytes.is_empty() {
            return Ok(None);
        }
        let plan = self.volume.plan_write(self.inode, bytes.start, 1)?;
        let (old, len) = (plan.run.first, (bytes.end - bytes.start) as usize);
        let at = old.block().addr() + bytes.start % BLOCK_BYTES;
        let has_data =
            old.is_written() && (old.is_cold() || !self.volume.disk().is_zero(at, len)?);
        Ok(has_data.then_some(plan))
    }

    /// Zeroes bytes within one page. The size stays.
    pub(super) fn zero_within_page(&mut self, bytes: Range<u64>) -> Result {
        if let Some(plan) = self.plan_zeroing(&bytes)? {
            let len = (bytes.end - bytes.start) as usize;
            self.put(&plan, bytes.start, len, &mut Zeros)?;
        }
        Ok(())
    }

    /// In a write section, gives the page of `bytes` a private block with the same content, so that
    /// [zeroing](Self::zero_within_page) them later cannot fail.
    pub(super) fn prepare_zeroing(&mut self, bytes: &Range<u64>) -> Result {
        if self.inode.section.is_none() {
            return Ok(());
        }
        if let Some(plan) = self.plan_zeroing(bytes)?.filter(|plan| !plan.in_place) {
            self.put(&plan, Page::holding(bytes.start).start(), 0, &mut Zeros)?;
        }
        Ok(())
    }

    /// Prepares the last block for the file to grow to `size`.
    #[inline(always)]
    pub(super) fn zero_tail(&mut self, size: u64) -> Result {
        let old = self.inode.size;
        if size <= old || old % BLOCK_BYTES == 0 {
            return Ok(());
        }
        self.zero_within_page(old..size.min(Page::after(old).start()))
    }
}
