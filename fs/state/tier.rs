// SPDX-License-Identifier: GPL-2.0

//! What a volume with a cold device has beyond one without. `Documentation/tiering.md` explains it.

use super::{tier_options::TierSettings, volume::Core};
use crate::{
    device::{errno, Kernel},
    Amfs, Inode,
};
use amfs_core::{
    tier::{Access, Heat, Region, Stage, Tier},
    Ino, Page,
};
use amfs_vfs::{background::Background, super_block::NewSuperBlock};
use core::{
    ops::Range,
    sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed},
};
use kernel::{new_mutex, prelude::*, sync::Mutex};

/// The state of tiering on one volume.
#[pin_data]
pub(crate) struct Tiering {
    /// Comes first, so that it has stopped before anything else is dropped.
    #[pin]
    pub(crate) demoter: Background<Amfs>,
    pub(crate) demand: Demand,
    #[pin]
    pub(crate) sweep: Mutex<Sweep>,
    #[pin]
    pub(crate) stage: Mutex<Stage<Kernel>>,
    pub(crate) heat: Heat<Kernel>,
    pub(crate) settings: TierSettings,
}

impl Tiering {
    pub(crate) fn new(new: &NewSuperBlock<Amfs>, core: &Core) -> Result<Pin<KBox<Self>>> {
        let (stage, heat) = (Stage::new().map_err(errno)?, Heat::new().map_err(errno)?);
        let tiering = pin_init!(Self {
            demoter <- Background::new(new),
            demand: Demand::default(),
            sweep <- new_mutex!(Sweep::default(), "amfs_sweep"),
            stage <- new_mutex!(stage, "amfs_stage"),
            heat,
            settings: TierSettings::new(core),
        });
        KBox::pin_init(tiering, GFP_KERNEL)
    }

    /// Starts the demoter if it is needed.
    pub(crate) fn watch(&self, core: &Core) {
        if is_above(core, self.settings.watermark()) && can_demote(core) {
            self.demoter.start_in(self.demand.pause.load(Relaxed));
        }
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
    core.room(Tier::Cold).free > 0 && core.check_writable().is_ok()
}

/// Whether more than `percent` of persistent memory is in use.
pub(crate) fn is_above(core: &Core, percent: u64) -> bool {
    let room = core.room(Tier::Fast);
    room.blocks.saturating_sub(room.free) * 100 > room.blocks * percent
}

/// What writers and the demoter tell each other.
#[derive(Default)]
pub(crate) struct Demand {
    /// What the writer that has the sweep is waiting for. Others must not take it meanwhile.
    pub(crate) awaited: AtomicU64,
    /// What the demoter is to free for writers that may not demote.
    pub(crate) delegated: AtomicU64,
    /// How often the demoter has stopped.
    pub(crate) stops: AtomicU32,
    /// How many milliseconds it waits before it starts. It does after a vain search.
    pub(crate) pause: AtomicU32,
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
}
