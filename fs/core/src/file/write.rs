// SPDX-License-Identifier: GPL-2.0

//! Puts bytes into a file, with one copy.

use crate::error::{Error, Result};
use crate::format::{Pointer, FANOUT, MAX_FILE_SIZE, MAX_LEVEL};
use crate::inode::{Draft, Edit, Inode, Kind};
use crate::platform::{Array, Media, Platform, Source};
use crate::space::Floor;
use crate::tree::{left_in_leaf, Run};
use crate::units::{Addr, Block, Extent, Page, Time, BLOCK_BYTES};
use crate::volume::Volume;
use core::ops::Range;

/// The most bytes that one [`Volume::write`] takes.
pub const MAX_ATOMIC_WRITE: usize = 16 << 20;

/// The longest overwrite that costs less through the journal, which writes it twice, than as a copy
/// of its block.
const SMALL_WRITE: usize = 2048;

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

/// Pages that a write treats alike.
pub(super) struct Plan {
    pub(super) run: Run,
    /// Whether their blocks may be written without harm to the committed file.
    pub(super) in_place: bool,
    /// Whether the shadow has its own pointers to those blocks, so that writing takes no node either.
    pub(super) is_private: bool,
}

impl Plan {
    /// The pages get new blocks.
    fn copy(run: Run) -> Self {
        Self {
            run,
            in_place: false,
            is_private: false,
        }
    }

    /// The block of the first page, if the committed file has its data there and it can be patched.
    pub(super) fn committed_block<P: Platform>(
        &self,
        volume: &Volume<P>,
        inode: &Inode,
    ) -> Option<Block> {
        let block = self.run.first.block();
        let is_committed = !self.in_place && self.run.first.is_written();
        (is_committed && volume.writable_blocks(inode, Extent::one(block)) > 0).then_some(block)
    }
}

impl<P: Platform> Volume<P> {
    /// Writes up to `len` bytes at `position` as one step, and returns how many.
    ///
    /// The count is short if space runs out, or past [`MAX_ATOMIC_WRITE`]. A write section cannot
    /// take back a part of its changes, so there any error gives a short count once a byte has been
    /// written. After an error, the file reads as it did before.
    pub fn write(
        &self,
        inode: &mut Inode,
        position: u64,
        len: usize,
        source: &mut dyn Source<P::Media>,
        now: Time,
    ) -> Result<usize> {
        self.write_with(inode, position, len, source, now, 0)
    }

    /// As [`write`](Self::write), but it fails before it changes anything unless
    /// [`blocks_to_write`](Self::blocks_to_write) are free. The caller can then make room.
    pub fn write_whole(
        &self,
        inode: &mut Inode,
        position: u64,
        len: usize,
        source: &mut dyn Source<P::Media>,
        now: Time,
    ) -> Result<usize> {
        let blocks = Self::blocks_to_write(len);
        self.write_with(inode, position, len, source, now, blocks)
    }

    /// The most blocks that a write of `len` bytes takes: its pages, an old last page, and nodes.
    pub fn blocks_to_write(len: usize) -> u64 {
        let pages = Page::after(len.min(MAX_ATOMIC_WRITE) as u64).0 + 2;
        pages + pages / FANOUT + 4 * u64::from(MAX_LEVEL)
    }

    #[inline]
    fn write_with(
        &self,
        inode: &mut Inode,
        position: u64,
        len: usize,
        source: &mut dyn Source<P::Media>,
        now: Time,
        secured: u64,
    ) -> Result<usize> {
        inode.require(Kind::Regular)?;
        let len = len.min(MAX_ATOMIC_WRITE);
        if position > MAX_FILE_SIZE - len as u64 {
            return Err(Error::TooBig);
        }
        if len == 0 || self.overwrite_small(inode, position, len, source, now)? {
            return Ok(len);
        }

        // A source that maps the pages to be written is absent, since the caller has unmapped them.
        // It must fail before any of them changes, or the next attempt would read the new bytes.
        let has_section = inode.section.is_some();
        if has_section && !source.is_present(len) {
            return Err(Error::Fault);
        }

        let mut draft = Draft::new(self, inode, Floor::All)?;
        if secured > 0 {
            draft.funds.secure(secured, Floor::All)?;
        }
        draft.zero_tail(position)?;
        let mut done = 0;
        while done < len {
            match draft.write_some(position + done as u64, len - done, source) {
                Ok(count) => done += count,
                Err(error) if done > 0 && (has_section || error == Error::NoSpace) => break,
                Err(error) => return Err(error),
            }
        }
        draft.finish(now).map(|()| done)
    }

    /// Commits a small overwrite through the journal. Returns false if it is not one.
    fn overwrite_small(
        &self,
        inode: &mut Inode,
        position: u64,
        len: usize,
        source: &mut dyn Source<P::Media>,
        now: Time,
    ) -> Result<bool> {
        if len > SMALL_WRITE || position >= inode.size || inode.section.is_some() {
            return Ok(false);
        }
        let end = position + len as u64;
        let boundary = (Page::holding(position) + 1).start().min(end);
        let mut pieces = [None; 2];
        for (piece, bytes) in pieces.iter_mut().zip([position..boundary, boundary..end]) {
            if !bytes.is_empty() {
                let pointer = inode.shadow.run(self, Page::holding(bytes.start), 1)?.first;
                if !pointer.is_written()
                    || self.writable_blocks(inode, Extent::one(pointer.block())) == 0
                {
                    return Ok(false);
                }
                let at = pointer.block().addr() + bytes.start % BLOCK_BYTES;
                *piece = Some((at, (bytes.end - bytes.start) as usize));
            }
        }

        let mut txn = self.begin()?;
        for (at, len) in pieces.into_iter().flatten() {
            source.copy_to_slice(txn.store_in_place(at, len)?)?;
        }
        self.touch(inode, now);
        let mut edit = Edit::new(inode);
        edit.record.size = inode.size.max(end).into();
        edit.commit(txn, inode).map(|()| true)
    }

    /// How many blocks of `extent` come before the first that is cold, poisoned or in a snapshot.
    fn writable_blocks(&self, inode: &Inode, extent: Extent) -> u64 {
        match inode.snapshots {
            _ if extent.start.is_cold() => 0,
            0 => self.media.sound_blocks(extent),
            _ => self.unheld_blocks(extent.split(self.media.sound_blocks(extent)).0),
        }
    }

    /// Decides how to write from `position` on, for up to `max` pages.
    pub(super) fn plan_write(&self, inode: &Inode, position: u64, max: u64) -> Result<Plan> {
        let page = Page::holding(position);
        let run = inode.shadow.run(self, page, max.min(left_in_leaf(page)))?;
        if !run.first.is_fast() {
            return Ok(Plan::copy(run));
        }
        let live = match inode.shadow.is_changed() {
            true => self.run(inode.shadow.live(), page, run.len)?,
            false => run,
        };
        let holds_committed_data =
            live.first.is_written() && live.first.block() == run.first.block();
        let is_append = run.first.is_written() && position >= inode.record.size.get();
        let run = run.truncated(live.len);
        if holds_committed_data && !is_append {
            return Ok(Plan::copy(run));
        }
        // A poisoned block is left behind, which heals its page.
        let writable = self.writable_blocks(inode, run.extent());
        Ok(Plan {
            run: run.truncated(writable.max(1)),
            in_place: writable > 0,
            is_private: writable > 0 && run.first != live.first,
        })
    }
}

impl<P: Platform> Draft<'_, P> {
    pub(crate) fn write_all(
        &mut self,
        position: u64,
        len: usize,
        source: &mut dyn Source<P::Media>,
    ) -> Result {
        let mut done = 0;
        while done < len {
            done += self.write_some(position + done as u64, len - done, source)?;
        }
        Ok(())
    }

    /// Writes at least one byte, and extends the file over what it wrote.
    fn write_some(
        &mut self,
        position: u64,
        len: usize,
        source: &mut dyn Source<P::Media>,
    ) -> Result<usize> {
        let pages = Page::covering(&(position..position + len as u64));
        let plan = self
            .volume
            .plan_write(self.inode, position, pages.end.0 - pages.start.0)?;
        let count = self.put(&plan, position, len, source)?;
        self.inode
            .resize(self.inode.size.max(position + count as u64));
        Ok(count)
    }

    /// Writes at least one of `len` bytes into the pages of `plan`, and returns how many.
    pub(super) fn put(
        &mut self,
        plan: &Plan,
        position: u64,
        len: usize,
        source: &mut dyn Source<P::Media>,
    ) -> Result<usize> {
        let (media, old) = (&self.volume.media, plan.run);
        let (page, head) = (Page::holding(position), position % BLOCK_BYTES);
        let floor = self.inode.floor_for(old.first);
        let fresh = match plan.in_place {
            true => None,
            false => Some(self.allocate_for(page, old, floor)?),
        };
        let extent = fresh.as_ref().map_or(old.extent(), |fresh| fresh.extent());
        let end = (head + len as u64).min(extent.len * BLOCK_BYTES);
        self.inode.note_changed(page..page + extent.len);
        self.needs_fence = true;
        let at = extent.start.addr() + head;
        if let Err(error) = source.copy_to_media(media, at, (end - head) as usize) {
            // What has reached the pages' own blocks is a part of the file now.
            let copied = source.copied_before_failure();
            let is_visible = plan.in_place && old.first.is_written() && copied > 0;
            return if is_visible { Ok(copied) } else { Err(error) };
        }

        let new = Run::of(extent, false);
        if new.first != old.first {
            self.carry_over(page, old, extent.start, 0..head, source)?;
            // What lies past the end of the file is not worth reading, and may be unreadable.
            let is_last = page.start() + end >= self.inode.size;
            let rest = if is_last { Run::hole(old.len) } else { old };
            let tail = end..extent.len * BLOCK_BYTES;
            self.carry_over(page, rest, extent.start, tail, source)?;
            self.replace(page, old, new)?;
        }
        if let Some(fresh) = fresh {
            fresh.keep();
        }
        Ok((end - head) as usize)
    }

    /// Gives the blocks from `to` on the `bytes` that `old`, the run at `page`, reads as. They lie
    /// within one block.
    fn carry_over(
        &self,
        page: Page,
        old: Run,
        to: Block,
        bytes: Range<u64>,
        source: &dyn Source<P::Media>,
    ) -> Result {
        let (media, len) = (&self.volume.media, (bytes.end - bytes.start) as usize);
        let (from, at) = (old.first.block(), to.addr() + bytes.start);
        let in_file = page.start() + bytes.start..page.start() + bytes.end;
        match old.first {
            _ if len == 0 => {}
            first if !first.is_written() => media.zero(at, len),
            first if first.is_fast() => media.copy(from.addr() + bytes.start, at, len)?,
            _ if source.copy_cached(media, in_file, at) => {}
            _ => {
                let (index, offset) = (bytes.start / BLOCK_BYTES, bytes.start % BLOCK_BYTES);
                let mut kept = P::Array::filled(len, 0)?;
                self.volume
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
        let has_data = old.is_written() && (old.is_cold() || !self.volume.is_zero(at, len)?);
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
    pub(super) fn zero_tail(&mut self, size: u64) -> Result {
        let old = self.inode.size;
        self.zero_within_page(old..size.min(Page::after(old).start()))
    }
}

impl Inode {
    /// The floor for a block that takes the place of `replaced`.
    pub(super) fn floor_for(&self, replaced: Pointer) -> Floor {
        // A section or a snapshot keeps the old block too, for as long as it likes.
        match replaced.is_null() || self.section.is_some() || self.snapshots > 0 {
            true => Floor::All,
            false if replaced.is_cold() => Floor::Most,
            false => Floor::Half,
        }
    }
}
