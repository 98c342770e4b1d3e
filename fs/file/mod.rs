// SPDX-License-Identifier: GPL-2.0

//! Reads, writes, maps and resizes regular files.

mod extents;
mod mapping;
mod read;
mod resize;
mod source;
mod write;

pub(crate) use extents::{fiemap, seek};
pub(crate) use mapping::prefault;
pub(crate) use read::read;
pub(crate) use resize::{fallocate, note_refused_truncation, truncate};
pub(crate) use write::write;
