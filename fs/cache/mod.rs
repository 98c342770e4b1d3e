// SPDX-License-Identifier: GPL-2.0

//! The page cache of a regular file, and the locks around it.
//!
//! A page of a file is served from its block in persistent memory, unless the page cache has a
//! folio for it. That folio then takes the block's place in `read` and in every mapping. A page on
//! the cold device is always served from a folio.
//!
//! # Lock order
//!
//! 1. `i_rwsem`. Held by `write`, `truncate`, `fallocate` and `fbegin`. Then the lock around the
//!    descriptions that overlayfs has opened.
//! 2. The mmap lock or a VMA's lock, then the lock of whoever [makes room](crate::state::Reclaim), and
//!    then the buffer for moves between the tiers. So space is awaited with no lock of a file but
//!    `i_rwsem`.
//! 3. `invalidate_lock`. Shared in a fault. Exclusive to change the file: see [`InvalidateGuard`].
//! 4. A folio's lock.
//! 5. The tree lock, around the core's inode. Shared to use a block, exclusive to change the tree
//!    or to fill a folio.
//! 6. The core's own locks, and the lock around the section.
//!
//! A commit of several files takes all their locks of level 3 and then all those of level 5, each
//! in the order of inode numbers.
//!
//! A holder of the exclusive `invalidate_lock` may lock a filled folio under the tree lock.
//! Whoever waits for the tree lock with a filled folio locked holds `invalidate_lock` too, and so is
//! shut out. So a commit can keep a run of folios locked while it copies them.
//!
//! User memory may be a mapping of the same file. Past `i_rwsem` it is touched only with page
//! faults disabled.
//!
//! Past the mmap lock, only the allocation of page tables may enter file systems to reclaim memory.
//! Reclaim may then evict an inode, which waits for the core's own locks and for nothing else.

mod cold;
mod dirty;
mod folios;
mod hot;
mod regular;
mod writeback;

pub(crate) use folios::within;
pub(crate) use hot::{Keeper, Reserved, SPARE_BLOCKS};
pub(crate) use regular::{indices, FaultKind, InvalidateGuard, RegularFile, ALL_PAGES};
pub(crate) use writeback::commit_together;
