// SPDX-License-Identifier: GPL-2.0

//! Finds space for the operations above: by writing back dirty pages, and by moving data to the cold
//! device if there is one.

mod migrate;
mod reclaim;
mod reserve;
mod sweep;
mod worker;

pub(crate) use migrate::{move_part, Batch};
pub(crate) use reserve::{with_reservation, with_reservation_nowait};
