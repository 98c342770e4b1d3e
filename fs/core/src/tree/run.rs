// SPDX-License-Identifier: GPL-2.0

//! Consecutive pointers.

use crate::format::Pointer;
use crate::units::{Extent, Page};

/// Consecutive pages that are all holes, or lie in consecutive blocks with the same flags.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Run {
    pub(crate) first: Pointer,
    pub(crate) len: u64,
}

impl Run {
    #[inline]
    pub(crate) fn hole(len: u64) -> Self {
        Self {
            first: Pointer::NULL,
            len,
        }
    }

    #[inline]
    pub(crate) fn of(extent: Extent, unwritten: bool) -> Self {
        Self {
            first: Pointer::new(extent.start, 0, unwritten),
            len: extent.len,
        }
    }

    /// The longest run of up to `max` pages from `page` on, where `find` gives its parts.
    #[inline(always)]
    pub(crate) fn joined<E>(
        page: Page,
        max: u64,
        find: impl Fn(Page, u64) -> Result<Self, E>,
    ) -> Result<Self, E> {
        let mut run = find(page, max)?;
        while run.len < max {
            let next = find(page + run.len, max - run.len)?;
            if next.first != run.nth(run.len) {
                break;
            }
            run.len += next.len;
        }
        Ok(run)
    }

    /// The pointer that the page at `index` has, or would have if the run were longer.
    #[inline]
    pub(crate) fn nth(self, index: u64) -> Pointer {
        if self.first.is_null() {
            return Pointer::NULL;
        }
        self.first.plus(index)
    }

    /// The run without its first `count` pages.
    #[inline]
    pub(crate) fn skip(self, count: u64) -> Self {
        Self {
            first: self.nth(count),
            len: self.len - count,
        }
    }

    /// Fills `slots`, which are whole words, with its first pointers.
    #[inline]
    pub(crate) fn encode(self, slots: &mut [u8]) {
        if let Ok(only) = <&mut [u8; 8]>::try_from(&mut *slots) {
            return *only = self.first.0.to_le_bytes();
        }
        let (count, slots) = (slots.len() as u64 / 8, slots.chunks_exact_mut(8));
        if count <= left_in_series(self.first) && !self.first.is_null() {
            let mut serial = self.first.serial();
            for slot in slots {
                slot.copy_from_slice(&Pointer::from_serial(serial).0.to_le_bytes());
                serial = serial.wrapping_add(1);
            }
        } else {
            for (index, slot) in (0..).zip(slots) {
                slot.copy_from_slice(&self.nth(index).0.to_le_bytes());
            }
        }
    }

    #[inline]
    pub(crate) fn truncated(self, len: u64) -> Self {
        Self {
            len: self.len.min(len),
            ..self
        }
    }

    /// Its blocks: none for a hole.
    #[inline]
    pub(crate) fn extent(self) -> Extent {
        Extent {
            start: self.first.block(),
            len: if self.first.is_null() { 0 } else { self.len },
        }
    }
}

/// How many blocks of its [series](Pointer::SERIES) there are from that of `pointer` on.
#[inline]
pub(super) fn left_in_series(pointer: Pointer) -> u64 {
    Pointer::SERIES - pointer.0 % Pointer::SERIES
}
