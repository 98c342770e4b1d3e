// SPDX-License-Identifier: GPL-2.0

//! Tells fanotify's listeners of errors in a volume: `FAN_FS_ERROR`.

use crate::{bindings, super_block::NewSuperBlock, weak_super_block::WeakSuperBlock, FileSystem};
use kernel::prelude::*;

/// What a volume reports when it is shut down.
pub const ESHUTDOWN: c_int = -(bindings::ESHUTDOWN as c_int);

/// Reports the errors of one volume, for as long as it is mounted.
pub struct Reporter(WeakSuperBlock);

impl Reporter {
    /// For the volume that `new` is about to become.
    pub fn new<T: FileSystem>(new: &NewSuperBlock<T>) -> Self {
        Self(new.downgrade())
    }

    /// Queues an event with a negative `errno`. This does not sleep.
    pub fn report(&self, errno: c_int) {
        // SAFETY: The weak reference keeps the superblock live for the call, and an unmount waits for
        // the event.
        (self.0).with(|raw| unsafe { bindings::fserror_report_volume(raw, errno) });
    }
}
