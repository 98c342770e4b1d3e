// SPDX-License-Identifier: GPL-2.0

//! The radix tree that maps the pages of a file to blocks.

mod difference;
mod lookup;
mod shadow;
mod tally;
#[cfg(feature = "check")]
mod walk;

pub(crate) use lookup::Run;
pub(crate) use shadow::Shadow;
pub(crate) use tally::Tally;

use crate::format::{Pointer, FANOUT, FANOUT_BITS, MAX_LEVEL};
use crate::units::{Addr, Page};
use core::ops::Range;

/// How many pages a pointer of `level` stands for.
#[inline]
pub(crate) const fn span(level: u32) -> u64 {
    1 << (FANOUT_BITS * level)
}

/// The most nodes that a shadow takes to change up to `count` pages within `pages`, which is not
/// empty: a copy of each node above them, and new roots.
#[inline]
pub(crate) fn most_nodes(pages: &Range<Page>, count: u64) -> u64 {
    let (first, last) = (pages.start.0, pages.end.0 - 1);
    let nodes = (1..=MAX_LEVEL)
        .map(|level| level * FANOUT_BITS)
        .map(|shift| count.min((last >> shift) - (first >> shift) + 1));
    nodes.sum::<u64>() + u64::from(MAX_LEVEL)
}

/// Which slot of `node` leads to `page`.
#[inline]
fn slot_index(node: Pointer, page: Page) -> u64 {
    (page.0 >> (FANOUT_BITS * (node.level() - 1))) % FANOUT
}

#[inline]
pub(crate) fn slot_addr(node: Pointer, index: u64) -> Addr {
    node.block().addr() + index * 8
}

/// How many pages from `page` on share its lowest node.
#[inline]
pub(crate) fn left_in_leaf(page: Page) -> u64 {
    FANOUT - page.0 % FANOUT
}
