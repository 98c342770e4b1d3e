// SPDX-License-Identifier: GPL-2.0

//! The watch for tasks that try to pin mapped persistent memory for long.

use amfs_vfs::{background::Background, super_block::NewSuperBlock};
use core::sync::atomic::{AtomicU32, Ordering::Relaxed};
use kernel::prelude::*;

/// It looks once in so many milliseconds.
const PERIOD: u32 = 1000;

/// It runs while any inode of its volume that has been mapped is in memory.
#[pin_data]
pub(crate) struct PinWatch {
    #[pin]
    worker: Background<Self>,
    inodes: AtomicU32,
}

impl PinWatch {
    pub(crate) fn new(new: &NewSuperBlock<crate::Amfs>) -> Result<Pin<KBox<Self>>> {
        let watch = pin_init!(Self {
            worker <- Background::new(new),
            inodes: AtomicU32::new(0),
        });
        KBox::pin_init(watch, GFP_KERNEL)
    }

    pub(crate) fn add_inode(&self) {
        self.inodes.fetch_add(1, Relaxed);
        self.go_on();
    }

    pub(crate) fn remove_inode(&self) {
        self.inodes.fetch_sub(1, Relaxed);
    }

    pub(crate) fn go_on(&self) {
        if self.inodes.load(Relaxed) > 0 {
            self.worker.start_in(PERIOD);
        }
    }
}
