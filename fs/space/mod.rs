// SPDX-License-Identifier: GPL-2.0

//! Finds room in persistent memory, by moving data to the cold device if there is one.

mod migrate;
mod reserve;
mod sweep;

pub(crate) use migrate::move_part;
pub(crate) use reserve::{with_room, METADATA_BLOCKS};
