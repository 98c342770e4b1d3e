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

use crate::format::{Pointer, FANOUT, FANOUT_BITS};
use crate::units::{Addr, Page};

/// How many pages a pointer of `level` stands for.
#[inline]
pub(crate) const fn span(level: u32) -> u64 {
    1 << (FANOUT_BITS * level)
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
