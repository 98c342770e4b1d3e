// SPDX-License-Identifier: GPL-2.0

//! What the tasks that make room on a volume share with each other and with its background worker.

use crate::Amfs;
use amfs_core::{tier::Region, Ino, Page};
use amfs_vfs::{background::Background, super_block::NewSuperBlock};
use core::sync::atomic::{AtomicU32, AtomicU64};
use kernel::{new_mutex, prelude::*, sync::Mutex};

/// The state of making room on one volume.
#[pin_data]
pub(crate) struct Reclaim {
    /// It comes first, so that it has stopped before anything else is dropped.
    #[pin]
    pub(crate) worker: Background<Amfs>,
    /// Whoever makes room holds this, also on a volume with no cold device.
    #[pin]
    pub(crate) sweep: Mutex<Sweep>,
    /// How many blocks the worker is to make available for tasks that must not make room themselves.
    pub(crate) delegated: AtomicU64,
    /// How often it has failed to.
    pub(crate) refusals: AtomicU32,
    /// How many milliseconds it waits before it starts, because its last search found nothing.
    pub(crate) pause: AtomicU32,
}

impl Reclaim {
    pub(crate) fn new(new: &NewSuperBlock<Amfs>) -> Result<Pin<KBox<Self>>> {
        let reclaim = pin_init!(Self {
            worker <- Background::new(new),
            sweep <- new_mutex!(Sweep::default(), "amfs_sweep"),
            delegated: AtomicU64::new(0),
            refusals: AtomicU32::new(0),
            pause: AtomicU32::new(0),
        });
        KBox::pin_init(reclaim, GFP_KERNEL)
    }
}

/// Where the search for data to demote has got to.
#[derive(Default)]
pub(crate) struct Sweep {
    pub(crate) next_inode: Ino,
    /// The file that it is in, and its next page.
    pub(crate) file: Option<(Ino, Page)>,
    /// The last region that it has asked about, and its warmth then.
    pub(crate) region: (Region, u16),
    pub(crate) pressure: u32,
    pub(crate) lap: Lap,
}

/// What has happened since the search began its round of all files.
#[derive(Default)]
pub(crate) struct Lap {
    pub(crate) steps: u32,
    pub(crate) has_demoted: bool,
    pub(crate) cools: bool,
    /// Whether it has taken any data at all from its start.
    pub(crate) is_full: bool,
}
