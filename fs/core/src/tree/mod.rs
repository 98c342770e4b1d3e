// SPDX-License-Identifier: GPL-2.0

//! Reads the radix trees that map the pages of a file to blocks.

mod counts;
mod difference;
mod lookup;
mod roots;
mod run;
mod scan;
mod slots;
#[cfg(feature = "check")]
mod walk;

pub(crate) use counts::BlockCounts;
pub(crate) use difference::changed_pages;
pub(crate) use lookup::read_runs;
pub(crate) use roots::Roots;
pub(crate) use run::Run;
pub(crate) use slots::{check_child, child, first_used, has_all_pointers, leaf_extent};

use crate::disk::Disk;
use crate::format::{Pointer, FANOUT, FANOUT_BITS};
use crate::platform::Platform;
use crate::units::{Addr, Page};

/// One version of a tree on media.
pub(crate) struct Tree<'a, P: Platform> {
    disk: &'a Disk<P>,
    roots: Roots<'a>,
}

impl<'a, P: Platform> Tree<'a, P> {
    #[inline]
    pub(crate) fn new(disk: &'a Disk<P>, roots: impl Into<Roots<'a>>) -> Self {
        let roots = roots.into();
        Self { disk, roots }
    }
}

/// How many pages a pointer of `level` stands for.
#[inline]
pub(crate) const fn span(level: u32) -> u64 {
    1 << (FANOUT_BITS * level)
}

/// The level of the lowest root that spans `page`.
#[inline]
pub(crate) fn level_for(page: Page) -> u32 {
    (u64::BITS - page.0.leading_zeros()).div_ceil(FANOUT_BITS)
}

/// Which slot of `node` leads to `page`.
#[inline]
pub(crate) fn slot_index(node: Pointer, page: Page) -> u64 {
    page.0
        .wrapping_shr(FANOUT_BITS.wrapping_mul(node.level().wrapping_sub(1)))
        % FANOUT
}

#[inline]
pub(crate) fn slot_addr(node: Pointer, index: u64) -> Addr {
    Addr(node.block().addr().0 | (index * 8))
}

/// The first page that shares the lowest node of `page`.
#[inline]
pub(crate) fn leaf_start(page: Page) -> Page {
    Page(page.0 & !(FANOUT - 1))
}

/// How many pages from `page` on share its lowest node.
#[inline]
pub(crate) fn left_in_leaf(page: Page) -> u64 {
    FANOUT - page.0 % FANOUT
}
