// SPDX-License-Identifier: GPL-2.0

//! The Castagnoli checksum.

use crate::bindings;

/// Continues a CRC-32C from `state`. The two inversions of the standard are left to the caller.
#[inline]
pub fn update(state: u32, bytes: &[u8]) -> u32 {
    // SAFETY: The slice is readable for its length.
    unsafe { bindings::crc32c(state, bytes.as_ptr().cast(), bytes.len()) }
}
