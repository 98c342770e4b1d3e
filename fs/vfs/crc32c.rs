// SPDX-License-Identifier: GPL-2.0

//! The Castagnoli checksum.

use crate::bindings;

/// Extends `checksum` by `bytes`. The checksum of nothing is zero, and that of `123456789` is
/// `0xe3069283`.
#[inline]
pub fn append(checksum: u32, bytes: &[u8]) -> u32 {
    // The kernel leaves the two inversions of the standard to its callers.
    // SAFETY: The slice is readable for its length.
    !unsafe { bindings::crc32c(!checksum, bytes.as_ptr().cast(), bytes.len()) }
}
