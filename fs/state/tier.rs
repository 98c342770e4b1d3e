// SPDX-License-Identifier: GPL-2.0

//! What a volume with a cold device has beyond one without. `Documentation/tiering.md` explains it.

use super::{tier_options::TierSettings, volume::Core};
use crate::{
    device::{errno, Kernel},
    Inode,
};
use amfs_core::{
    tier::{Access, Heat, MigrationBuffer, Region, Tier},
    Ino,
};
use core::{
    ops::Range,
    sync::atomic::{fence, AtomicBool, Ordering::SeqCst},
};
use kernel::{new_mutex, prelude::*, sync::Mutex};

/// The state of tiering on one volume.
#[pin_data]
pub(crate) struct Tiering {
    #[pin]
    pub(crate) buffer: Mutex<MigrationBuffer<Kernel>>,
    pub(crate) heat: Heat<Kernel>,
    pub(crate) settings: TierSettings,
    /// Whether a file has had data to demote since the current search of all files began.
    has_candidate: AtomicBool,
    /// Whether that search has ended.
    has_searched_all: AtomicBool,
}

impl Tiering {
    pub(crate) fn new(core: &Core) -> Result<Pin<KBox<Self>>> {
        let (buffer, heat) = (
            MigrationBuffer::new().map_err(errno)?,
            Heat::new().map_err(errno)?,
        );
        let tiering = pin_init!(Self {
            buffer <- new_mutex!(buffer, "amfs_migration"),
            heat,
            settings: TierSettings::new(core),
            has_candidate: AtomicBool::new(true),
            has_searched_all: AtomicBool::new(false),
        });
        KBox::pin_init(tiering, GFP_KERNEL)
    }

    /// Follows a change to a file that has data to demote, and the finding of such a file.
    #[inline]
    pub(crate) fn note_candidate(&self) {
        // Either a search that has just begun sees the change, or this sees that it has begun.
        fence(SeqCst);
        if !self.has_candidate.load(SeqCst) {
            self.has_candidate.store(true, SeqCst);
        }
    }

    /// Precedes a search of all files for any data at all.
    pub(crate) fn begin_full_search(&self) {
        self.has_searched_all.store(false, SeqCst);
        self.has_candidate.store(false, SeqCst);
    }

    pub(crate) fn end_full_search(&self) {
        self.has_searched_all.store(true, SeqCst);
    }

    /// Whether no file has committed data to demote, so that a search would be in vain.
    pub(crate) fn has_nothing_to_demote(&self) -> bool {
        self.has_searched_all.load(SeqCst) && !self.has_candidate.load(SeqCst)
    }

    pub(crate) fn region_at(&self, inode: &Inode, position: u64) -> Region {
        Region {
            ino: Ino(inode.number()),
            generation: inode.generation(),
            offset: position & !(self.settings.region_bytes() - 1),
        }
    }

    /// Counts an access for each region that holds any of `bytes`.
    pub(crate) fn record_access(&self, inode: &Inode, bytes: Range<u64>, access: Access) {
        let mut region = self.region_at(inode, bytes.start);
        while region.offset < bytes.end {
            self.heat.note(region, access);
            region.offset += self.settings.region_bytes();
        }
    }
}

pub(crate) fn can_demote(core: &Core) -> bool {
    core.tier_usage(Tier::Cold).free > 0 && core.check_writable().is_ok()
}

/// Whether more than `percent` of persistent memory is in use.
pub(crate) fn is_above(core: &Core, percent: u64) -> bool {
    let room = core.tier_usage(Tier::Fast);
    room.blocks.saturating_sub(room.free) * 100 > room.blocks * percent
}
