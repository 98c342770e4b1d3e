// SPDX-License-Identifier: GPL-2.0

//! A mounted volume.

use crate::{
    acl, attributes,
    error::errno,
    file, history,
    inode::{InodeExt, Locked},
    media::Media,
    mount,
    platform::Kernel,
    policy::OnError,
    tier::Tiering,
    Amfs, Inode, SuperBlock,
};
use amfs_core::{
    format::{FANOUT, NAME_MAX},
    Damage, Ino, Media as _,
};
use amfs_vfs::{
    new_rwsem,
    rwsem::RwSem,
    super_operations::{self, Usage},
    task,
};
use core::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use kernel::{prelude::*, seq_file::SeqFile, seq_print};

/// The core's side of a volume.
pub(crate) type Core = amfs_core::Volume<Kernel>;

/// What a superblock carries.
#[pin_data]
pub(crate) struct Volume {
    /// Set if it has a cold device.
    pub(crate) tiering: Option<Pin<KBox<Tiering>>>,
    pub(crate) core: Core,
    prefault: AtomicU64,
    maps_blocks: AtomicBool,
    pub(crate) stranded: file::StrandedSummary,
    pub(crate) acl_settings: acl::Settings,
    #[pin]
    pub(crate) acls: acl::Cache,
    /// Held shared from an inode's creation on media until it is in the inode cache. A lookup by
    /// number holds it exclusively, or it could load a second copy of that inode.
    #[pin]
    pub(crate) births: RwSem<()>,
}

impl Volume {
    pub(crate) fn new(core: Core, tiering: Option<Pin<KBox<Tiering>>>) -> impl PinInit<Self> {
        let acl_settings = acl::Settings::new(core.has_rich_acls());
        pin_init!(Self {
            tiering,
            core,
            acl_settings,
            acls <- acl::Cache::new(),
            prefault: AtomicU64::new(mount::DEFAULT_PREFAULT),
            maps_blocks: AtomicBool::new(true),
            stranded: Default::default(),
            births <- new_rwsem!((), "amfs_births"),
        })
    }

    pub(crate) fn media(&self) -> &Media {
        self.core.media()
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
        self.media().log(fmt!("the volume is shut down"));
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

impl super_operations::Operations for Amfs {
    /// Only times wait for writeback: the access time, and those of writes to special files.
    fn write_inode(inode: &Inode) -> Result {
        attributes::store_times(inode)
    }

    fn evict(inode: &Inode) {
        // Reclaim must not wait for a thaw: the freeze may be waiting for a lock that it holds.
        let unfrozen = (inode.links() == 0).then(|| match task::is_reclaiming() {
            true => inode.super_block().try_start_internal(),
            false => Some(inode.super_block().start_internal()),
        });
        let mut locked = Locked::unused(inode);
        acl::forget(inode);
        // An inode that cannot be deleted now stays on the orphan list for the next mount.
        match unfrozen {
            Some(None) => inode.core().forget(&mut locked),
            _ => _ = inode.core().evict(&mut locked),
        }
    }

    fn sync(volume: &SuperBlock) -> Result {
        volume.data().check_durable()?;
        file::check_nothing_stranded(volume)
    }

    fn freeze(volume: &SuperBlock) {
        history::mark_before_pause(volume.data());
    }

    /// The next mount may be read-only. A mount that has given no mark takes none now, or it would
    /// displace one that has.
    fn unmount(volume: &SuperBlock) {
        if volume.data().core.has_given_mark() {
            history::mark_before_pause(volume.data());
        }
    }

    fn usage(volume: &SuperBlock) -> Usage {
        let usage = volume.data().core.usage();
        // A file as large as the free space must fit, with the nodes of its tree.
        let for_data = |blocks: u64| blocks - blocks.div_ceil(FANOUT);
        Usage {
            blocks: for_data(usage.blocks),
            free_blocks: for_data(usage.free_blocks),
            inodes: usage.inodes.saturating_add(usage.free_inodes),
            free_inodes: usage.free_inodes,
            max_name: NAME_MAX,
        }
    }

    fn show_options(volume: &SuperBlock, output: &SeqFile) {
        let prealloc = volume.data().core.prealloc();
        seq_print!(output, ",prealloc={}", format_args!("{prealloc}"));
        let prefault = volume.data().prefault();
        if prefault != mount::DEFAULT_PREFAULT {
            seq_print!(output, ",prefault={}", prefault);
        }
        if !volume.data().maps_blocks() {
            seq_print!(output, ",mmap=copy");
        }
        volume.data().acl_settings.show(output);
        if let Some(cold) = &volume.data().media().cold {
            super_operations::show_option(output, c"cold", &cold.path);
        }
        if volume.data().media().is_degraded {
            seq_print!(output, ",degraded");
        }
        if let Some(tiering) = &volume.data().tiering {
            tiering.settings.show(output);
        }
        let policy = &volume.data().media().policy;
        if policy.action() != OnError::default() {
            seq_print!(output, ",errors={}", policy.action().name());
        }
        if policy.has_stopped() {
            seq_print!(output, ",emergency_ro");
        }
    }

    fn shut_down(volume: &SuperBlock) {
        volume.data().shut_down();
    }
}
