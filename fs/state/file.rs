// SPDX-License-Identifier: GPL-2.0

//! What an open file description knows about write sections, and the losses that it must report.

use super::{content::ContentState, stores::StoreHistory};
use crate::File;
use kernel::{
    prelude::*,
    sync::{
        atomic::{Atomic, Relaxed},
        Arc,
    },
};

/// The state of one description of a regular file.
pub(crate) struct FileState {
    /// Whether it owns the file's section or has changed the file in it.
    pub(crate) takes_part: Atomic<bool>,
    /// Whether it has ever begun a section that `fsync` does not commit.
    pub(crate) may_defer_fsync: Atomic<bool>,
    /// Stands for the process and the kind of change that the section has last recorded for it, so
    /// that a further such change needs no lock. It is 0 if there is none.
    pub(crate) last_change: Atomic<usize>,
    /// Whether it has ever changed the file or begun a section.
    pub(crate) has_changed: Atomic<bool>,
    /// Whether a process that held a record lock has changed an atomic file through it.
    pub(crate) is_database: Atomic<bool>,
    /// Whether it has ever had a mapping that can store to the file.
    pub(crate) is_mapped: Atomic<bool>,
    /// Whether overlayfs has opened it for a file of its own.
    pub(crate) is_backing: bool,
    /// Whether it is counted among the file's writers.
    pub(crate) is_writer: Atomic<bool>,
    /// Whether an abort has discarded its changes since its last `fsync`.
    pub(crate) has_lost_changes: Atomic<bool>,
    /// A [`Refusal`], or 0 if it may change the file.
    refusal: Atomic<u32>,
    /// The error that `close` reports, or 0. A rewrite that has one is not committed by closing.
    failure: Atomic<i32>,
    /// As `failure`, but the next change that succeeds clears it. This is the cause of a short
    /// write, or of a failed preallocation.
    shortfall: Atomic<i32>,
    /// The file's count of torn sections, at the open or at the last `fsync`.
    tears_seen: Atomic<u32>,
    /// Whether an ACL lets it do no more than append.
    is_append_only: bool,
    pub(crate) stores: StoreHistory,
}

/// How long a description's changes are refused after an abort that it did not ask for. They would
/// be the second half of the work whose first half is gone.
#[derive(Clone, Copy)]
pub(crate) enum Refusal {
    /// Until `fsync` reports the loss, or the program calls `fabort` or `fbegin`.
    UntilReported = 1,
    /// Until `fbegin`. The program believes that its section repeats.
    UntilBegin,
}

impl FileState {
    /// The file had so many `tears` when it was opened.
    pub(crate) fn new(open: &File, tears: u32, is_append_only: bool) -> Result<Arc<Self>> {
        let description = Self {
            takes_part: Atomic::new(false),
            may_defer_fsync: Atomic::new(false),
            last_change: Atomic::new(0),
            has_changed: Atomic::new(false),
            is_database: Atomic::new(false),
            is_mapped: Atomic::new(false),
            is_backing: open.is_backing(),
            is_writer: Atomic::new(open.is_writable()),
            has_lost_changes: Atomic::new(false),
            refusal: Atomic::new(0),
            failure: Atomic::new(0),
            shortfall: Atomic::new(0),
            tears_seen: Atomic::new(tears),
            is_append_only,
            stores: StoreHistory::default(),
        };
        // The `struct file` is charged to its user, and that bounds this much smaller object too.
        Ok(Arc::new(description, GFP_KERNEL)?)
    }

    /// Fails unless it may change what the file holds already.
    pub(crate) fn check_may_rewrite(&self) -> Result {
        if self.is_append_only {
            return Err(EPERM);
        }
        Ok(())
    }

    /// Whether it may commit and abort the rewrite of an atomic file. One that may only append
    /// must neither commit half of another's work nor take it back.
    pub(crate) fn is_full_writer(&self) -> bool {
        self.is_writer.load(Relaxed) && !self.is_append_only
    }

    /// Ends its part in the section.
    pub(crate) fn leave(&self) {
        self.takes_part.store(false, Relaxed);
        self.last_change.store(0, Relaxed);
    }

    /// Whether an abort has discarded its changes since the last call.
    pub(crate) fn take_lost_changes(&self) -> bool {
        self.has_lost_changes.load(Relaxed) && self.has_lost_changes.xchg(false, Relaxed)
    }

    pub(crate) fn is_refused(&self) -> bool {
        self.refusal.load(Relaxed) != 0
    }

    pub(crate) fn refuse_changes(&self, file: &ContentState, refusal: Refusal) {
        if self.refusal.xchg(refusal as u32, Relaxed) == 0 {
            file.refused.add(1, Relaxed);
        }
    }

    /// Ends any refusal.
    pub(crate) fn accept_changes(&self, file: &ContentState) {
        if self.is_refused() && self.refusal.xchg(0, Relaxed) != 0 {
            file.refused.fetch_sub(1, Relaxed);
        }
    }

    /// Notes that the program knows what has failed or is lost, so that it may start afresh.
    pub(crate) fn acknowledge(&self, file: &ContentState) {
        self.failure.store(0, Relaxed);
        self.clear_shortfall();
        if self.refusal.load(Relaxed) == Refusal::UntilReported as u32 {
            self.accept_changes(file);
        }
    }

    /// Only the first failure is kept, since it is the cause of the others.
    pub(crate) fn set_failure(&self, error: Error) {
        _ = self.failure.cmpxchg(0, error.to_errno(), Relaxed);
    }

    pub(crate) fn set_shortfall(&self, error: Error) {
        self.shortfall.store(error.to_errno(), Relaxed);
    }

    pub(crate) fn clear_shortfall(&self) {
        self.shortfall.store(0, Relaxed);
    }

    /// The failure or shortfall that the program has not dealt with.
    pub(crate) fn check_complete(&self) -> Result {
        match (self.failure.load(Relaxed), self.shortfall.load(Relaxed)) {
            (0, 0) => Ok(()),
            (0, errno) | (errno, _) => Err(Error::from_errno(errno)),
        }
    }

    /// Whether a section of the file was torn since the last call, or since the open.
    pub(crate) fn take_tear(&self, file: &ContentState) -> bool {
        let tears = file.tears.load(Relaxed);
        self.tears_seen.load(Relaxed) != tears && self.tears_seen.xchg(tears, Relaxed) != tears
    }
}
