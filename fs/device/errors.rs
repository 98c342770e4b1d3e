// SPDX-License-Identifier: GPL-2.0

//! What a volume does when it meets damage: the mount option `errors`.

use core::sync::atomic::{AtomicBool, AtomicU8, Ordering::Relaxed};
use kernel::str::CStr;

/// A value of the option.
#[derive(Clone, Copy, Default, PartialEq)]
pub(crate) enum OnError {
    /// Only the operation fails.
    Continue,
    /// Every later change fails too.
    #[default]
    RemountReadOnly,
    Panic,
}

impl OnError {
    const ALL: [Self; 3] = [Self::Continue, Self::RemountReadOnly, Self::Panic];

    pub(crate) const fn name(self) -> &'static CStr {
        match self {
            Self::Continue => c"continue",
            Self::RemountReadOnly => c"remount-ro",
            Self::Panic => c"panic",
        }
    }

    /// Its name and its number, for the table of mount options.
    pub(crate) const fn word(self) -> (&'static CStr, u32) {
        (self.name(), self as u32)
    }

    pub(crate) fn from_number(number: u32) -> Self {
        Self::ALL.get(number as usize).copied().unwrap_or_default()
    }
}

/// The option, and whether it has taken effect.
pub(crate) struct Policy {
    action: AtomicU8,
    has_stopped: AtomicBool,
    has_lost_flush: AtomicBool,
}

impl Policy {
    pub(crate) fn new(action: OnError) -> Self {
        Self {
            action: AtomicU8::new(action as u8),
            has_stopped: AtomicBool::new(false),
            has_lost_flush: AtomicBool::new(false),
        }
    }

    pub(crate) fn action(&self) -> OnError {
        OnError::from_number(self.action.load(Relaxed).into())
    }

    pub(crate) fn set_action(&self, action: OnError) {
        self.action.store(action as u8, Relaxed);
    }

    /// Ends all changes until the next mount. Returns whether they had not ended yet.
    ///
    /// The superblock's own flag stays: changing it takes `s_umount`, which no operation may.
    pub(crate) fn stop(&self) -> bool {
        !self.has_stopped.swap(true, Relaxed)
    }

    pub(crate) fn note_lost_flush(&self) {
        self.has_lost_flush.store(true, Relaxed);
    }

    /// Whether the device has failed to make something durable.
    pub(crate) fn has_lost_flush(&self) -> bool {
        self.has_lost_flush.load(Relaxed)
    }

    pub(crate) fn has_stopped(&self) -> bool {
        self.has_stopped.load(Relaxed)
    }
}
