// SPDX-License-Identifier: GPL-2.0

//! Free space.
//!
//! A block is *free*, *private* or *published*. Allocation makes it private, which only DRAM
//! knows. A commit publishes it by setting its bit in [`Map::Used`](crate::format::Map). So a crash
//! frees every private block, and that bit tells whether a block may be changed in place.

mod allocator;
pub(crate) mod bitmap;
mod census;
mod cold;
mod funds;
mod group;
mod group_set;
mod holds;
mod pool;
mod prealloc;
mod runs;
mod window;

pub(crate) use allocator::{Allocator, Floor};
pub use census::Census;
pub(crate) use funds::{Fresh, Funds, Place};
pub use prealloc::{Prealloc, PreallocError};
pub(crate) use window::Window;
