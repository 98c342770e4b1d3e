// SPDX-License-Identifier: GPL-2.0

//! A point in wall-clock time, `struct timespec64`, and the time since the boot.

use crate::bindings;

/// A time since the epoch. Timestamps compare in chronological order.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Timestamp {
    /// Whole seconds, negative before the epoch.
    pub seconds: i64,
    /// The part of a second, below one billion.
    pub nanoseconds: u32,
}

impl From<bindings::timespec64> for Timestamp {
    fn from(time: bindings::timespec64) -> Self {
        Self {
            seconds: time.tv_sec,
            nanoseconds: time.tv_nsec as u32,
        }
    }
}

impl From<Timestamp> for bindings::timespec64 {
    fn from(time: Timestamp) -> Self {
        Self {
            tv_sec: time.seconds,
            tv_nsec: time.nanoseconds as kernel::ffi::c_long,
        }
    }
}

/// The whole seconds of `CLOCK_MONOTONIC`. This reads no hardware.
#[inline]
pub fn uptime() -> u64 {
    // SAFETY: This only reads a variable of the timekeeper.
    unsafe { bindings::ktime_get_seconds() as u64 }
}

/// The whole seconds since the epoch.
pub fn real_seconds() -> i64 {
    // SAFETY: This only reads a variable of the timekeeper.
    unsafe { bindings::ktime_get_real_seconds() }
}
