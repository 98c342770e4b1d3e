// SPDX-License-Identifier: GPL-2.0

//! The answer to `FS_IOC_FIEMAP`: `struct fiemap_extent_info`.

use crate::{bindings, FileSystem, Inode};
use core::{marker::PhantomData, ops::Range};
use kernel::{error::to_result, prelude::*};

/// Where the bytes of an extent are.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Extent {
    /// The bytes are on the device, starting at this offset.
    Written(u64),
    /// The bytes read as zeros, but have blocks that start at this offset of the device.
    Unwritten(u64),
}

/// A request for the extents of a file.
///
/// # Invariants
///
/// `info` is lent to it for `'a`.
pub struct Fiemap<'a> {
    info: *mut bindings::fiemap_extent_info,
    bytes: Range<u64>,
    _info: PhantomData<&'a mut bindings::fiemap_extent_info>,
}

impl Fiemap<'_> {
    /// Checks a request, and writes the file back if it asks for that.
    ///
    /// # Safety
    ///
    /// The caller must lend `info` for as long as the result lives.
    pub(crate) unsafe fn prepare<T: FileSystem>(
        inode: &Inode<T>,
        info: *mut bindings::fiemap_extent_info,
        start: u64,
        mut len: u64,
    ) -> Result<Self> {
        // SAFETY: The inode is live, and the caller lends `info`.
        to_result(unsafe { bindings::fiemap_prep(inode.as_raw(), info, start, &mut len, 0) })?;
        Ok(Self {
            info,
            bytes: start..start + len,
            _info: PhantomData,
        })
    }

    /// The bytes of the file that are asked about.
    pub fn bytes(&self) -> Range<u64> {
        self.bytes.clone()
    }

    /// Reports the next extent, which `is_last` in the file or not. Returns whether to go on.
    ///
    /// This writes to user memory, which may be a mapping of the same file.
    pub fn add(&mut self, bytes: Range<u64>, extent: Extent, is_last: bool) -> Result<bool> {
        let (physical, mut flags) = match extent {
            Extent::Written(physical) => (physical, 0),
            Extent::Unwritten(physical) => (physical, bindings::FIEMAP_EXTENT_UNWRITTEN),
        };
        if is_last {
            flags |= bindings::FIEMAP_EXTENT_LAST;
        }
        let len = bytes.end.saturating_sub(bytes.start);
        // SAFETY: By the invariants, `info` is ours to fill.
        let status = unsafe {
            bindings::fiemap_fill_next_extent(self.info, bytes.start, physical, len, flags)
        };
        to_result(status).map(|()| status == 0)
    }
}
