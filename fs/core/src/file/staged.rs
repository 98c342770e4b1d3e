// SPDX-License-Identifier: GPL-2.0

//! A write whose bytes are copied while its file is not locked, so that its source may wait.
//!
//! It takes three steps: [reserve](Volume::stage_write) new blocks, [copy](StagedWrite::copy) into
//! them, and [publish](Volume::publish_write) them. The blocks are private until the last step, so
//! the write is as atomic as any other. Unlike [`Volume::write`], it never writes in place.

use super::write::check_range;
use super::CowContext;
use crate::disk::UnfencedWrites;
use crate::error::{Error, Result};
use crate::inode::Inode;
use crate::kind::Kind;
use crate::platform::{Array, Platform, Source};
use crate::space::{Allocator, Place, Reservation, ReserveClass};
use crate::units::{Extent, Page, Time, BLOCK_BYTES};
use crate::volume::Volume;
use core::ops::Range;

/// New blocks for a range of a file. Dropping it frees those that have not been published.
pub struct StagedWrite<'a, P: Platform> {
    allocator: &'a Allocator<P>,
    /// The bytes of the file that it is for.
    bytes: Range<u64>,
    /// A block for each page that holds any of them, in order.
    extents: P::Array<Extent>,
    writes: UnfencedWrites<'a, P>,
}

impl<P: Platform> StagedWrite<'_, P> {
    /// How many bytes it takes, or after the copy, how many it has.
    pub fn size(&self) -> usize {
        (self.bytes.end - self.bytes.start) as usize
    }

    /// Step 2. If `source` fails after it has delivered some bytes, the write is cut short to those.
    pub fn copy(&mut self, source: &mut dyn Source<P::Media>) -> Result {
        self.writes.exist = true;
        let mut position = self.bytes.start;
        for extent in self.extents.iter() {
            let head = position % BLOCK_BYTES;
            let len = (extent.len * BLOCK_BYTES - head).min(self.bytes.end - position);
            let (media, at) = (&self.allocator.disk.media, extent.start.addr() + head);
            if let Err(error) = source.copy_to_media(media, at, len as usize) {
                self.bytes.end = position + source.copied_before_failure() as u64;
                return if self.bytes.is_empty() {
                    Err(error)
                } else {
                    Ok(())
                };
            }
            position += len;
        }
        Ok(())
    }
}

impl<P: Platform> Drop for StagedWrite<'_, P> {
    fn drop(&mut self) {
        self.writes.fence();
        self.extents
            .iter()
            .for_each(|&extent| self.allocator.release(extent));
    }
}

impl<P: Platform> Volume<P> {
    /// Step 1, for up to `len` bytes at `position`. It takes only free space, never the emergency
    /// reserve, since the copy may take any time.
    pub fn stage_write(
        &self,
        reservation: &Reservation<'_, P>,
        position: u64,
        len: usize,
    ) -> Result<StagedWrite<'_, P>> {
        let mut staged = StagedWrite {
            allocator: self.allocator(),
            bytes: check_range(position, len)?,
            extents: Array::with_capacity(0)?,
            writes: UnfencedWrites::new(self.disk()),
        };
        let Range {
            start: mut page,
            end,
        } = Page::covering(&staged.bytes);
        if !reservation.accepts_short_write() {
            reservation.ensure(end.0 - page.0, ReserveClass::Unmovable)?;
        }
        while page < end {
            let goal = staged.extents.last().map(|extent| extent.end());
            let place = Place::Near { page, goal };
            let new = match reservation.allocate(place, end.0 - page.0, ReserveClass::Unmovable) {
                Err(Error::NoSpace) if goal.is_some() => break,
                new => new?,
            };
            staged.extents.push(new.extent())?;
            page = page + new.into_extent().len;
        }
        staged.bytes.end = staged.bytes.end.min(page.start());
        Ok(staged)
    }

    /// Step 3, with the outcomes of [`write`](Self::write). After [`Error::NoSpace`] it may be
    /// called again.
    pub fn publish_write(
        &self,
        reservation: &Reservation<'_, P>,
        inode: &mut Inode,
        staged: &mut StagedWrite<'_, P>,
        now: Time,
    ) -> Result<usize> {
        inode.require(Kind::Regular)?;
        let (bytes, pages) = (staged.bytes.clone(), Page::covering(&staged.bytes));
        if bytes.is_empty() {
            return Ok(0);
        }
        let mut cow = CowContext::new(self, reservation, inode)?;
        cow.finish_truncation(bytes.end)?;
        cow.zero_tail(bytes.start)?;
        let nodes = cow.inode.shadow.max_new_nodes(&pages, u64::MAX);
        reservation.ensure(nodes, cow.node_class)?;

        // From here on the context answers for the fence, and the shadow for the blocks that it takes.
        cow.writes.exist |= core::mem::take(&mut staged.writes.exist);
        let mut position = bytes.start;
        for extent in staged.extents.iter_mut() {
            while extent.len > 0 && position < bytes.end {
                match cow.take_blocks(extent, position..bytes.end) {
                    Ok(end) => {
                        cow.inode.resize(cow.inode.size.max(end));
                        position = end;
                    }
                    Err(_) if position > bytes.start && cow.inode.section.is_some() => {
                        return cow.finish(now).map(|()| (position - bytes.start) as usize);
                    }
                    Err(error) => return Err(error),
                }
            }
        }
        cow.finish(now).map(|()| staged.size())
    }
}
