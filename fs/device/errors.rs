// SPDX-License-Identifier: GPL-2.0

//! What a volume does when it meets damage: the mount option `errors`.

use core::sync::atomic::{AtomicBool, AtomicU8, Ordering::Relaxed};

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

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Continue => "continue",
            Self::RemountReadOnly => "remount-ro",
            Self::Panic => "panic",
        }
    }

    pub(crate) fn named(name: &[u8]) -> Option<Self> {
        Self::ALL
            .into_iter()
            .find(|action| action.name().as_bytes() == name)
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
        let action = usize::from(self.action.load(Relaxed));
        OnError::ALL.get(action).copied().unwrap_or_default()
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
