// SPDX-License-Identifier: GPL-2.0

//! The allocator.
//!
//! A block is *free*, *private* or *published*. Allocation makes it private, which only DRAM
//! knows. A commit publishes it by setting its bit in [`Map::Used`](crate::format::Map). So a crash
//! frees every private block, and that bit tells whether a block may be changed in place.
//!
//! Allocation takes two steps. A [`Reservation`] first sets aside a number of free blocks, which can
//! fail. It then picks the blocks themselves, which cannot.

mod allocator;
mod bits;
mod class;
mod cold;
mod gaps;
mod group;
mod group_set;
mod histogram;
mod pool;
mod prealloc;
mod reservation;
mod runs;
mod snapshots;
mod window;

pub(crate) use allocator::{Allocator, NewExtent};
pub(crate) use bits::BitWriter;
pub(crate) use class::ReserveClass;
pub use cold::{Tier, TierUsage};
pub use histogram::FreeSpaceHistogram;
pub use prealloc::{Prealloc, PreallocError};
pub(crate) use reservation::Place;
pub use reservation::{Reservation, Shortage};
pub(crate) use window::Window;
