// SPDX-License-Identifier: GPL-2.0

//! The kernel's random number generator.

use crate::bindings;

/// Fills `buffer` with random bytes, without waiting for entropy.
pub fn fill(buffer: &mut [u8]) {
    // SAFETY: The slice is writable for its length.
    unsafe { bindings::get_random_bytes(buffer.as_mut_ptr().cast(), buffer.len()) }
}
