// SPDX-License-Identifier: GPL-2.0

//! The write queues of memory controllers that are outside the persistence domain.
//!
//! A fence waits until stores have reached the memory controller. Most platforms drain its queues
//! when the power fails. On the others, software must do that by writing to the NVDIMMs' flush hint
//! addresses, which the pmem driver does for each flush of its block device. That is also how an
//! `fsync` on ext4 or XFS gets there.

use crate::{bindings, memory::Memory, super_block::NewSuperBlock, FileSystem};
use kernel::{error::to_result, fs::File, prelude::*, sync::aref::ARef};

/// The queues in front of a volume's memory.
///
/// # Invariants
///
/// The file is an open block device.
pub(crate) struct WriteQueues(ARef<File>);

impl WriteQueues {
    /// Returns the queues in front of `memory`, the device of a superblock, or `None` if they need
    /// no flushing.
    pub(crate) fn of<T: FileSystem>(
        super_block: &NewSuperBlock<T>,
        memory: &Memory,
    ) -> Option<Self> {
        // SAFETY: A superblock that is being filled has its block device open. No task has that
        // file as a descriptor, so none can be in `fdget_pos` with it.
        unsafe {
            let raw = super_block.as_raw();
            if !memory.needs_flush((*raw).s_bdev) {
                return None;
            }
            // INVARIANT: This takes a reference to the superblock's own file.
            Some(Self(File::from_raw_file((*raw).s_bdev_file).into()))
        }
    }

    /// Waits until what has reached the queues is durable. May sleep.
    #[cold]
    pub(crate) fn flush(&self) -> Result {
        // SAFETY: By the invariants, this is an open block device.
        to_result(unsafe { bindings::blkdev_issue_flush(bindings::file_bdev(self.0.as_ptr())) })
    }
}
