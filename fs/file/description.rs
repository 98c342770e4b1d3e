// SPDX-License-Identifier: GPL-2.0

//! What an open file description knows about write sections.

use kernel::{
    prelude::*,
    sync::{atomic::Atomic, Arc},
};

/// The state of one description of a regular file.
pub(crate) struct Description {
    /// Whether it owns the file's section or is among its guests.
    pub(super) takes_part: Atomic<bool>,
    /// Whether an abort has discarded its changes since its last `fsync`.
    pub(super) has_lost_changes: Atomic<bool>,
    /// Whether it was the last writer of an atomic file, and its release did not commit.
    pub(super) has_failed_to_close: Atomic<bool>,
    /// Whether it is counted among the file's writers.
    pub(super) is_writer: Atomic<bool>,
    /// Whether an ACL lets it do no more than append.
    is_append_only: bool,
}

impl Description {
    pub(super) fn new(is_append_only: bool) -> Result<Arc<Self>> {
        let description = Self {
            takes_part: Atomic::new(false),
            has_lost_changes: Atomic::new(false),
            has_failed_to_close: Atomic::new(false),
            is_writer: Atomic::new(false),
            is_append_only,
        };
        Ok(Arc::new(description, GFP_KERNEL_ACCOUNT)?)
    }

    /// Fails unless it may change what the file holds already.
    pub(super) fn check_may_rewrite(&self) -> Result {
        (!self.is_append_only).then_some(()).ok_or(EPERM)
    }
}
