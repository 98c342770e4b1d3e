// SPDX-License-Identifier: GPL-2.0

//! The mount options `acl`, `acl_bits` and `acl_store`.

use core::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use kernel::{seq_file::SeqFile, seq_print};

const DEFAULT_STORE: usize = AclOptions::NEVER_STORE;

/// The ACL options that a mount or a remount names.
#[derive(Clone, Copy, Default)]
pub(crate) struct AclOptions {
    pub(crate) is_rich: Option<bool>,
    pub(crate) uses_bits: Option<bool>,
    /// The number of entries from which the conversion of a POSIX ACL is stored.
    pub(crate) store_from: Option<usize>,
}

impl AclOptions {
    /// The value of `store_from` for `acl_store=off`.
    pub(crate) const NEVER_STORE: usize = usize::MAX;
}

/// The values of the ACL options on a volume.
pub(crate) struct AclSettings {
    is_rich: AtomicBool,
    uses_bits: AtomicBool,
    store_from: AtomicUsize,
    /// Whether any inode may have a rich list, which holds whatever the options say.
    may_have_rich: AtomicBool,
}

impl AclSettings {
    pub(crate) fn new(has_rich_acls: bool) -> Self {
        Self {
            is_rich: AtomicBool::new(false),
            uses_bits: AtomicBool::new(true),
            store_from: AtomicUsize::new(DEFAULT_STORE),
            may_have_rich: AtomicBool::new(has_rich_acls),
        }
    }

    pub(crate) fn apply(&self, options: &AclOptions) {
        let is_rich = options.is_rich.unwrap_or(self.is_rich());
        let uses_bits = options.uses_bits.unwrap_or(self.uses_bits());
        self.is_rich.store(is_rich, Relaxed);
        self.uses_bits.store(uses_bits, Relaxed);
        if let Some(entries) = options.store_from {
            self.store_from.store(entries, Relaxed);
        }
    }

    pub(crate) fn show(&self, output: &SeqFile) {
        if self.is_rich() {
            seq_print!(output, ",acl=rich");
        }
        if !self.uses_bits() {
            seq_print!(output, ",acl_bits=off");
        }
        match self.store_from.load(Relaxed) {
            DEFAULT_STORE => {}
            entries => seq_print!(output, ",acl_store={}", entries),
        }
    }

    /// Whether every inode shows a rich list, and takes one.
    pub(crate) fn is_rich(&self) -> bool {
        self.is_rich.load(Relaxed)
    }

    /// Whether a summary may answer a check.
    pub(crate) fn uses_bits(&self) -> bool {
        self.uses_bits.load(Relaxed)
    }

    /// Whether the conversion of a POSIX list of so many entries is stored.
    pub(crate) fn stores(&self, entries: usize) -> bool {
        entries >= self.store_from.load(Relaxed)
    }

    pub(crate) fn may_have_rich(&self) -> bool {
        self.may_have_rich.load(Relaxed)
    }

    pub(crate) fn note_rich(&self) {
        self.may_have_rich.store(true, Relaxed);
    }
}
