// SPDX-License-Identifier: GPL-2.0

//! The state of a mounted volume.

use super::{
    acl_cache::AclCache,
    acl_options::AclSettings,
    pins::PinWatch,
    reclaim::Reclaim,
    stranded::StrandedSummary,
    tier::{can_demote, is_above, Tiering},
};
use crate::device::{errno, Kernel, Media};
use amfs_core::{Damage, Ino, Media as _};
use amfs_vfs::{compat::EUCLEAN, new_rwsem, rwsem::RwSem};
use core::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use kernel::{prelude::*, sizes::SZ_1G};

/// The value of the option `prefault` if none is given.
pub(crate) const DEFAULT_PREFAULT: u64 = SZ_1G as u64;

/// The core's side of a volume.
pub(crate) type Core = amfs_core::Volume<Kernel>;

/// The space of one operation.
pub(crate) type Reservation<'a> = amfs_core::Reservation<'a, Kernel>;

/// What a superblock carries.
#[pin_data]
pub(crate) struct Volume {
    /// These come first, so that their workers have stopped before anything else is dropped.
    pub(crate) reclaim: Pin<KBox<Reclaim>>,
    pub(crate) pins: Pin<KBox<PinWatch>>,
    /// Set if it has a cold device.
    pub(crate) tiering: Option<Pin<KBox<Tiering>>>,
    pub(crate) core: Core,
    prefault: AtomicU64,
    maps_blocks: AtomicBool,
    pub(crate) stranded: StrandedSummary,
    pub(crate) acl_settings: AclSettings,
    #[pin]
    pub(crate) acls: AclCache,
    /// Held shared from an inode's creation on media until it is in the inode cache. A lookup by
    /// number holds it exclusively, or it could load a second copy of that inode.
    #[pin]
    pub(crate) create_lock: RwSem<()>,
}

impl Volume {
    pub(crate) fn new(
        core: Core,
        reclaim: Pin<KBox<Reclaim>>,
        pins: Pin<KBox<PinWatch>>,
        tiering: Option<Pin<KBox<Tiering>>>,
    ) -> impl PinInit<Self> {
        let acl_settings = AclSettings::new(core.has_rich_acls());
        pin_init!(Self {
            reclaim,
            pins,
            tiering,
            core,
            acl_settings,
            acls <- AclCache::new(),
            prefault: AtomicU64::new(DEFAULT_PREFAULT),
            maps_blocks: AtomicBool::new(true),
            stranded: Default::default(),
            create_lock <- new_rwsem!((), "amfs_create"),
        })
    }

    pub(crate) fn media(&self) -> &Media {
        self.core.media()
    }

    /// Starts demotion in the background if usage is above the watermark. It follows whatever may have
    /// taken persistent memory, or made some of it movable.
    #[inline]
    pub(crate) fn watch_room(&self) {
        let Some(tiering) = &self.tiering else {
            return;
        };
        if is_above(&self.core, tiering.settings.watermark()) && can_demote(&self.core) {
            self.reclaim
                .worker
                .start_in(self.reclaim.pause.load(Relaxed));
        }
    }

    /// Whether demotion may be able to free persistent memory.
    pub(crate) fn may_demote(&self) -> bool {
        self.tiering
            .as_ref()
            .is_some_and(|tiering| !tiering.has_nothing_to_demote())
    }

    /// How many bytes of a mapping get their page tables before `mmap` returns.
    pub(crate) fn prefault(&self) -> u64 {
        self.prefault.load(Relaxed)
    }

    pub(crate) fn set_prefault(&self, bytes: u64) {
        self.prefault.store(bytes, Relaxed);
    }

    /// Whether loads through a mapping read persistent memory, rather than a copy in DRAM.
    pub(crate) fn maps_blocks(&self) -> bool {
        self.maps_blocks.load(Relaxed)
    }

    pub(crate) fn set_maps_blocks(&self, value: bool) {
        self.maps_blocks.store(value, Relaxed);
    }

    /// Fails with `EIO` if the volume has been shut down.
    pub(crate) fn check_alive(&self) -> Result {
        self.core.check_alive().map_err(errno)
    }

    /// Fails with `EIO` unless everything that has been committed is durable.
    pub(crate) fn check_durable(&self) -> Result {
        if self.media().policy.has_lost_flush() {
            return Err(EIO);
        }
        self.check_alive()
    }

    /// Stops all changes, and leaves the media as a power cut would.
    pub(crate) fn shut_down(&self) {
        self.core.shut_down();
        self.media().reporter.announce_shutdown();
    }

    /// Takes the mark that the volume will give while it cannot be written.
    pub(crate) fn mark_before_pause(&self) {
        // This fails on a volume that has stopped already, whose last mark must then do.
        let _ = self.core.take_mark();
    }

    /// Reports damage in an inode that the core cannot see by itself.
    #[cold]
    pub(crate) fn corrupt(&self, what: &'static str, ino: Ino) -> Error {
        self.media().report(Damage {
            what,
            at: ino.addr(),
        });
        EUCLEAN
    }
}
