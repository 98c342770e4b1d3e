// SPDX-License-Identifier: GPL-2.0

//! `write`: puts bytes into a file with one copy, and commits them.

use super::CowContext;
use crate::error::{Error, Result};
use crate::format::{FANOUT, MAX_FILE_SIZE, MAX_LEVEL};
use crate::inode::{Inode, InodeUpdate};
use crate::kind::Kind;
use crate::platform::{Platform, Source};
use crate::space::{Reservation, ReserveClass};
use crate::units::{Extent, Page, Time, BLOCK_BYTES, BLOCK_SIZE};
use crate::volume::Volume;
use core::ops::Range;

/// The most bytes that one [`Volume::write`] takes.
pub const MAX_ATOMIC_WRITE: usize = 16 << 20;

/// The longest overwrite that costs less through the journal, which writes it twice, than as a copy
/// of its block.
const SMALL_WRITE: usize = 2048;

/// More tree nodes than one write can need.
const MAX_WRITE_NODES: u64 = (MAX_ATOMIC_WRITE / BLOCK_SIZE) as u64 / FANOUT + 3 * MAX_LEVEL as u64;

/// The bytes that one write of up to `len` takes.
#[inline]
pub(super) fn check_range(position: u64, len: usize) -> Result<Range<u64>> {
    let len = len.min(MAX_ATOMIC_WRITE) as u64;
    if position > MAX_FILE_SIZE - len {
        return Err(Error::TooBig);
    }
    Ok(position..position + len)
}

impl<P: Platform> Volume<P> {
    /// Writes up to `len` bytes at `position` as one step, and returns how many.
    ///
    /// The count is short past [`MAX_ATOMIC_WRITE`], or if space runs out and the reservation
    /// [accepts that](Reservation::accepts_short_write). A write section cannot take back a part of
    /// its changes, so there any error gives a short count once a byte has been written. After an
    /// error, the file reads as it did before.
    ///
    /// The caller has asked [`Inode::needs_write_back_before`].
    pub fn write(
        &self,
        reservation: &Reservation<'_, P>,
        inode: &mut Inode,
        position: u64,
        len: usize,
        source: &mut dyn Source<P::Media>,
        now: Time,
    ) -> Result<usize> {
        inode.require(Kind::Regular)?;
        let bytes = check_range(position, len)?;
        let len = (bytes.end - bytes.start) as usize;
        if len == 0 || self.overwrite_small(inode, position, len, source, now)? {
            return Ok(len);
        }

        // A source that maps the pages to be written is absent, since the caller has unmapped them.
        // It must fail before any of them changes, or the next attempt would read the new bytes.
        let has_section = inode.section.is_some();
        if has_section && !source.is_present(len) {
            return Err(Error::Fault);
        }

        let mut cow = CowContext::new(self, reservation, inode)?;
        cow.finish_truncation(bytes.end)?;
        cow.zero_tail(position)?;
        if !reservation.accepts_short_write() && position % BLOCK_BYTES + len as u64 > BLOCK_BYTES {
            cow.reserve_for_write(bytes)?;
        }
        let may_stop =
            |error| has_section || (error == Error::NoSpace && reservation.accepts_short_write());
        let mut done = 0;
        while done < len {
            match cow.write_some(position + done as u64, len - done, source) {
                Ok(count) => done += count,
                Err(error) if done > 0 && may_stop(error) => break,
                Err(error) => return Err(error),
            }
        }
        cow.finish(now).map(|()| done)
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
                let pointer = inode
                    .shadow
                    .run(self.disk(), Page::holding(bytes.start), 1)?
                    .first;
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
        let mut update = InodeUpdate::with_content(inode);
        update.record.size = inode.size.max(end).into();
        self.commit_with(txn, inode, &mut update)?;
        Ok(true)
    }
}

impl<P: Platform> CowContext<'_, P> {
    /// Finds out before anything is copied whether a write of several pages fits, and how much it lacks.
    #[inline(never)]
    fn reserve_for_write(&self, bytes: Range<u64>) -> Result {
        use ReserveClass::*;

        let pages = Page::covering(&bytes);
        let available = self.volume.allocator().available_to(Unmovable);
        if available >= pages.end.0 - pages.start.0 + MAX_WRITE_NODES {
            return Ok(());
        }
        // The classes that must leave most come first, or they would use the blocks of the others.
        let mut needs = [
            (Unmovable, 0),
            (Grow, 0),
            (SectionColdOverwrite, 0),
            (ColdOverwrite, 0),
            (Overwrite, 0),
        ];
        let (mut position, mut new_pointers) = (bytes.start, 0);
        while position < bytes.end {
            let page = Page::holding(position);
            let plan = self
                .volume
                .plan_write(self.inode, position, pages.end.0 - page.0)?;
            for (class, blocks) in &mut needs {
                if !plan.in_place && plan.class == *class {
                    *blocks += plan.run.len;
                }
            }
            if !plan.has_own_pointers {
                new_pointers += plan.run.len;
            }
            position = (page + plan.run.len).start();
        }
        let mut total = 0;
        for (class, blocks) in needs {
            total += blocks;
            self.reservation.ensure(total, class)?;
        }
        let nodes = self.inode.shadow.max_new_nodes(&pages, new_pointers);
        self.reservation.ensure(total + nodes, self.node_class)
    }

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
    #[inline(always)]
    fn write_some(
        &mut self,
        position: u64,
        len: usize,
        source: &mut dyn Source<P::Media>,
    ) -> Result<usize> {
        let pages = Page::covering(&(position..position + len as u64));
        self.inode
            .shadow
            .find_leaf(self.volume.disk(), pages.start)?;
        let plan = self
            .volume
            .plan_write(self.inode, position, pages.end.0 - pages.start.0)?;
        let count = self.put(&plan, position, len, source)?;
        self.inode
            .resize(self.inode.size.max(position + count as u64));
        Ok(count)
    }
}
