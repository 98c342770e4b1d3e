// SPDX-License-Identifier: GPL-2.0

//! Windows: the free blocks that a growing file will take next.
//!
//! A window keeps others off its blocks only while they can find some elsewhere. It is no promise,
//! and nothing on media knows of it. So it counts as free space, and a crash leaves none.

use super::pool::Request;
use super::{Allocator, Prealloc};
use crate::geometry::group_of;
use crate::inode::Inode;
use crate::platform::Platform;
use crate::units::{Block, Extent, Page};
use crate::volume::Volume;
use core::mem::take;
use core::sync::atomic::Ordering::Relaxed;

/// A window takes at most one part in this many of the spare space, so that others fit too.
const SPARE_SHARE: u64 = 4;

/// The window of one file.
#[derive(Debug, Default)]
pub(crate) struct Window {
    /// What is left of it, within one group.
    rest: Extent,
    /// That group's era when the window was opened.
    era: u64,
    /// The page after the last that the file grew into.
    next: Page,
}

impl Window {
    /// Whether `page` continues the file's last growth.
    pub(crate) fn expects(&self, page: Page) -> bool {
        self.next == page
    }
}

impl<P: Platform> Allocator<P> {
    /// Takes from one to `want` promised blocks for a file that grows into `page`.
    pub(super) fn grow(
        &self,
        window: &mut Window,
        page: Page,
        goal: Option<Block>,
        want: u64,
    ) -> Extent {
        // After a truncation or an abort, the blocks that follow the file are free again.
        if !window.expects(page) && goal.is_some() {
            self.close(window);
        }
        let taken = self.take_from(window, want).unwrap_or_else(|| {
            let size = Prealloc::unpack(self.prealloc.load(Relaxed)).window(page.0);
            let grant = self.pool.take(Request {
                goal,
                want,
                extra: size.saturating_sub(want).min(self.spare() / SPARE_SHARE),
                is_metadata: false,
            });
            (window.rest, window.era) = (grant.aside, grant.era);
            grant.taken
        });
        window.next = page + taken.len;
        taken
    }

    fn take_from(&self, window: &mut Window, want: u64) -> Option<Extent> {
        let (taken, rest) = take(&mut window.rest).split(want);
        if taken.len == 0 {
            return None;
        }
        self.pool.with(group_of(taken.start), |group| {
            (group.era() == window.era).then(|| {
                group.take_aside(taken);
                window.rest = rest;
                taken
            })
        })
    }

    fn close(&self, window: &mut Window) {
        let rest = take(&mut window.rest);
        if rest.len > 0 {
            self.pool.with(group_of(rest.start), |group| {
                if group.era() == window.era {
                    group.free_aside(rest);
                }
            });
        }
    }
}

impl<P: Platform> Volume<P> {
    /// How large new windows are.
    pub fn prealloc(&self) -> Prealloc {
        Prealloc::unpack(self.allocator.prealloc.load(Relaxed))
    }

    /// Changes that. Open windows stay as they are.
    pub fn set_prealloc(&self, prealloc: Prealloc) {
        self.allocator.prealloc.store(prealloc.pack(), Relaxed);
    }

    /// Frees what is left of the window of a file that has stopped growing.
    pub fn release_window(&self, inode: &mut Inode) {
        self.allocator.close(&mut inode.window);
    }
}
