// SPDX-License-Identifier: GPL-2.0

//! The state of a regular file's content that the core does not know.

use super::{file::FileState, section::Section};
use amfs_vfs::task::Process;
use core::sync::atomic::AtomicBool;
use kernel::{
    new_mutex,
    prelude::*,
    sync::{atomic::Atomic, Arc, Mutex},
};

/// What an inode needs for its content, beside the core's inode.
#[pin_data]
pub(crate) struct ContentState {
    /// It is set exactly while the core's inode has a section, and is set or cleared only under the
    /// exclusive `invalidate_lock`.
    #[pin]
    pub(crate) section: Mutex<Option<Section>>,
    /// Whether `section` is set, for those who need to know no more.
    pub(crate) is_in_section: AtomicBool,
    /// Whether it has had a section since it was loaded. Most files never do, and need not take that lock.
    pub(crate) had_section: AtomicBool,
    /// Whether it has been mapped since it was loaded. It is set before any page is.
    pub(crate) was_mapped: AtomicBool,
    /// How many folios have a reservation.
    pub(crate) reserved_pages: Atomic<u64>,
    /// How many descriptions are open for writing.
    pub(crate) writers: Atomic<u32>,
    #[pin]
    pub(crate) stacked: Mutex<KVec<StackedWriter>>,
    /// How many descriptions have their changes refused.
    pub(crate) refused: Atomic<u32>,
    /// How many rewrites have been torn.
    pub(crate) tears: Atomic<u32>,
    /// Whether an abort has discarded changes of a released description, and no `fsync` has said so.
    pub(crate) has_lost_orphans: Atomic<bool>,
    /// Whether an abort has changed the content, and no `IN_MODIFY` has been sent.
    pub(crate) has_unannounced_abort: Atomic<bool>,
    /// Whether a memory failure has taken a dirty folio since the section was last empty.
    pub(crate) has_lost_folio: Atomic<bool>,
    /// Whether any folio has been dirty without a reservation.
    pub(crate) had_unreserved_folio: Atomic<bool>,
    /// The address of the state of the description that has last kept a page open. It is only compared.
    pub(crate) last_keeper: Atomic<usize>,
}

impl ContentState {
    pub(crate) fn new() -> impl PinInit<Self> {
        pin_init!(Self {
            section <- new_mutex!(None),
            is_in_section: AtomicBool::new(false),
            had_section: AtomicBool::new(false),
            was_mapped: AtomicBool::new(false),
            reserved_pages: Atomic::new(0),
            writers: Atomic::new(0),
            stacked <- new_mutex!(KVec::new()),
            refused: Atomic::new(0),
            tears: Atomic::new(0),
            has_lost_orphans: Atomic::new(false),
            has_unannounced_abort: Atomic::new(false),
            has_lost_folio: Atomic::new(false),
            had_unreserved_folio: Atomic::new(false),
            last_keeper: Atomic::new(0),
        })
    }
}

/// A description of an atomic file that overlayfs has opened, and the process that it did that for.
///
/// Overlayfs passes a truncation on without its description, also that of `O_TRUNC`. This is how
/// the truncation still becomes a part of the process's rewrite.
pub(crate) struct StackedWriter(pub(crate) Arc<FileState>, pub(crate) Process);
