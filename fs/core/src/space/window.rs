// SPDX-License-Identifier: GPL-2.0

//! Windows: the free blocks that a growing file will take next.
//!
//! A window keeps others off its blocks only while they can find some elsewhere. It is no reservation,
//! and nothing on media knows of it. So it counts as free space, and a crash leaves none.

use super::group::CHUNK_BLOCKS;
use super::pool::Request;
use super::{Allocator, Prealloc, ReserveClass};
use crate::geometry::group_of;
use crate::platform::Platform;
use crate::units::{Block, Extent, Page};
use core::mem::take;
use core::sync::atomic::Ordering::Relaxed;

/// A window takes at most one part in this many of the spare space, so that others fit too.
const SPARE_SHARE: u64 = 4;

/// The window of one file.
#[derive(Debug, Default)]
pub(crate) struct Window {
    /// What is left of it, within one group.
    rest: Extent,
    /// That group's generation when the window was opened.
    generation: u64,
    /// The page after the last that the file grew into.
    next: Page,
}

impl Window {
    /// Whether `page` continues the file's last growth.
    #[inline]
    pub(crate) fn expects(&self, page: Page) -> bool {
        self.next == page
    }

    /// The block after that of the page before `page`, if the window starts there.
    #[inline]
    pub(crate) fn next_block(&self, page: Page) -> Option<Block> {
        (self.expects(page) && self.is_open()).then_some(self.rest.start)
    }

    #[inline]
    pub(crate) fn is_open(&self) -> bool {
        self.rest.len > 0
    }
}

impl<P: Platform> Allocator<P> {
    /// Takes from one to `want` reserved blocks for a file that grows into `page`.
    pub(super) fn take_for_growth(
        &self,
        window: &mut Window,
        page: Page,
        goal: Option<Block>,
        want: u64,
    ) -> Extent {
        // After a truncation, an abort or a failed write, the blocks that follow the file are free again.
        let has_moved = page < window.next || (page > window.next && goal.is_some());
        // A write that fills a whole chunk of the file should get a whole chunk of the device.
        let is_misaligned = want >= CHUNK_BLOCKS && window.rest.start.0 % CHUNK_BLOCKS != 0;
        if has_moved || is_misaligned {
            self.close_window(window);
        }
        let taken = self.take_from(window, want).unwrap_or_else(|| {
            let size = self.prealloc().window(page.0);
            let request = Request {
                page: Some(page),
                goal,
                want,
                extra: size
                    .saturating_sub(want)
                    .min(self.spare_blocks() / SPARE_SHARE),
                is_metadata: false,
            };
            let grant = (self.pool.take_gap(request)).unwrap_or_else(|| self.pool.take(request));
            (window.rest, window.generation) = (grant.preallocated, grant.generation);
            grant.taken
        });
        window.next = page + taken.len;
        taken
    }

    /// How many free blocks are neither reserved nor in a window.
    fn spare_blocks(&self) -> u64 {
        (self.available_to(ReserveClass::Grow)).saturating_sub(self.pool.window_blocks().0)
    }

    /// How large new windows are.
    pub(crate) fn prealloc(&self) -> Prealloc {
        Prealloc::unpack(self.prealloc.load(Relaxed))
    }

    pub(crate) fn set_prealloc(&self, prealloc: Prealloc) {
        self.prealloc.store(prealloc.pack(), Relaxed);
    }

    fn take_from(&self, window: &mut Window, want: u64) -> Option<Extent> {
        let (taken, rest) = take(&mut window.rest).split(want);
        if taken.len == 0 {
            return None;
        }
        self.pool.with(group_of(taken.start), |group| {
            (group.generation() == window.generation).then(|| {
                group.take_preallocated(taken);
                window.rest = rest;
                taken
            })
        })
    }

    /// Frees what is left of a window.
    pub(crate) fn close_window(&self, window: &mut Window) {
        let rest = take(&mut window.rest);
        if rest.len > 0 {
            self.pool.with(group_of(rest.start), |group| {
                if group.generation() == window.generation {
                    group.free_preallocated(rest);
                }
            });
        }
    }
}
