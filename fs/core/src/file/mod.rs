// SPDX-License-Identifier: GPL-2.0

//! The content of regular files.
//!
//! Every change is made in the inode's shadow. Outside a write section the operation then publishes
//! the shadow. Inside one, the shadow gathers changes until the commit.
//!
//! The last block of a file may hold anything past the end of the file: a crash, an abort or a
//! truncation leaves bytes there. They are zeroed before the file grows over them.
//!
//! An operation may free the blocks of the pages that it changes. The caller must have removed them
//! from every mapping first.

mod commit;
mod cow;
mod defrag;
mod delalloc;
mod lines;
mod placement;
mod plan;
mod put;
mod read;
mod relocate;
mod resize;
mod section;
mod snapshot;
mod staged;
mod write;

pub use commit::{DirtyPages, Member, MAX_COMMIT_FILES};
pub(crate) use cow::CowContext;
pub use defrag::DefragStep;
pub use lines::COMPARED_PAGES;
pub use read::{Mapping, Storage};
pub(crate) use relocate::Relocation;
pub use snapshot::{Snapshot, MAX_SNAPSHOTS};
pub use staged::StagedWrite;
pub use write::MAX_ATOMIC_WRITE;
