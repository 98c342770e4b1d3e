// SPDX-License-Identifier: GPL-2.0

//! The media of a volume together with its geometry, and whether it may be changed.

use crate::bitmap;
use crate::error::{Error, Result};
use crate::format::Map;
use crate::geometry::Geometry;
use crate::platform::{any_bits, Line, Media, Platform, Versions, CACHE_LINE};
use crate::units::{Addr, Block, BLOCK_SIZE};
use core::sync::atomic::{AtomicBool, Ordering::Relaxed};
use zerocopy::IntoBytes;

/// What every higher layer reads and writes through.
pub(crate) struct Disk<P: Platform> {
    pub(crate) media: P::Media,
    geometry: P::Versions<Geometry>,
    is_writable: AtomicBool,
    is_shut_down: AtomicBool,
}

impl<P: Platform> Disk<P> {
    /// It starts read-only.
    pub(crate) fn new(media: P::Media, geometry: Geometry) -> Result<Self> {
        Ok(Self {
            media,
            geometry: Versions::new(geometry)?,
            is_writable: AtomicBool::new(false),
            is_shut_down: AtomicBool::new(false),
        })
    }

    /// The volume may grow at any time. So take this after the lock of whatever it is to describe.
    #[inline(always)]
    pub(crate) fn geometry(&self) -> &Geometry {
        self.geometry.latest()
    }

    pub(crate) fn set_geometry(&self, geometry: Geometry) -> Result {
        self.geometry.push(geometry)
    }

    pub(crate) fn set_writable(&self, is_writable: bool) {
        self.is_writable.store(is_writable, Relaxed);
    }

    pub(crate) fn shut_down(&self) {
        self.is_shut_down.store(true, Relaxed);
    }

    #[inline]
    pub(crate) fn check_alive(&self) -> Result {
        if self.is_shut_down.load(Relaxed) {
            return Err(Error::ShutDown);
        }
        Ok(())
    }

    #[inline]
    pub(crate) fn check_writable(&self) -> Result {
        self.check_alive()?;
        if !self.is_writable.load(Relaxed) || !self.media.allows_changes() {
            return Err(Error::ReadOnly);
        }
        Ok(())
    }

    /// Whether a committed structure refers to `block`.
    pub(crate) fn is_published(&self, block: Block) -> Result<bool> {
        bitmap::test(&self.media, self.geometry(), Map::Used, block)
    }

    /// Whether a range within one block holds only zeros.
    pub(crate) fn is_zero(&self, at: Addr, len: usize) -> Result<bool> {
        let head = len.min(at.0.wrapping_neg() as usize % CACHE_LINE);
        let (lines, tail) = ((len - head) / CACHE_LINE, (len - head) % CACHE_LINE);
        let mut ends = [Line::default(); 2];
        let pieces = [(at, head), (at + (len - tail) as u64, tail)];
        for (end, (at, len)) in ends.iter_mut().zip(pieces).filter(|(_, (_, len))| *len > 0) {
            self.media.read(at, &mut end.as_mut_bytes()[..len])?;
        }
        Ok(any_bits(ends[0]) | any_bits(ends[1]) == 0
            && (lines == 0 || self.media.zero_lines(at + head as u64, lines)? == lines))
    }

    /// Fills `buffer` from the cold device, starting `offset` bytes into the block `first`.
    pub(crate) fn read_cold(&self, first: Block, offset: usize, buffer: &mut [u8]) -> Result {
        let len = (offset + buffer.len()).next_multiple_of(BLOCK_SIZE);
        let mut blocks = P::zeroed(len)?;
        self.media.read_cold(first, &mut blocks)?;
        buffer.copy_from_slice(&blocks[offset..][..buffer.len()]);
        Ok(())
    }
}

/// Tracks whether this thread has written to private blocks since its last fence.
///
/// Another thread may commit or reuse those blocks, and its fence would not cover these writes. So
/// they must be fenced before the blocks are handed on, which dropping this does at the latest.
pub(crate) struct UnfencedWrites<'a, P: Platform> {
    disk: &'a Disk<P>,
    pub(crate) exist: bool,
}

impl<'a, P: Platform> UnfencedWrites<'a, P> {
    pub(crate) fn new(disk: &'a Disk<P>) -> Self {
        Self { disk, exist: false }
    }

    #[inline]
    pub(crate) fn fence(&mut self) {
        if core::mem::take(&mut self.exist) {
            self.disk.media.fence();
        }
    }
}

impl<P: Platform> Drop for UnfencedWrites<'_, P> {
    fn drop(&mut self) {
        self.fence();
    }
}
