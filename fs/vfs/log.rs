// SPDX-License-Identifier: GPL-2.0

//! Rate-limited log lines, for messages that a damaged volume or a user can cause at will.

use crate::bindings;
use kernel::{fmt::Arguments, prelude::*};

fn is_allowed() -> bool {
    // SAFETY: The limiter has a lock of its own.
    unsafe { bindings::log_ratelimit() }
}

/// Logs one line as an error, unless there have been too many lately.
pub fn error(line: Arguments<'_>) {
    if is_allowed() {
        pr_err!("{}\n", line);
    }
}

/// Panics the kernel, for `errors=panic`.
pub fn halt(line: Arguments<'_>) {
    // SAFETY: `%pA` takes a pointer to `Arguments`.
    unsafe { bindings::halt_with(core::ptr::from_ref(&line).cast()) }
}
