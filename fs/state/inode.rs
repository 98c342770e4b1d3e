// SPDX-License-Identifier: GPL-2.0

//! An inode in DRAM: the core's copy, its lock, and the attributes that the VFS keeps of it.
//!
//! The core's copy is the truth, except for the access time, which waits in the VFS's inode for
//! writeback.

use super::{
    acl::AclState,
    content::ContentState,
    volume::{Core, Volume},
    xattrs::XattrCache,
};
use crate::Inode;
use amfs_core::{Kind, Time, BLOCK_BYTES};
use amfs_vfs::{
    new_rwsem,
    rwsem::{ReadGuard, RwSem, WriteGuard},
    time::Timestamp,
};
use core::{
    ops::{Deref, DerefMut},
    sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering::Relaxed},
};
use kernel::prelude::*;

/// What an inode carries.
#[pin_data]
pub(crate) struct InodeData {
    #[pin]
    core: RwSem<amfs_core::Inode>,
    /// Copies of attributes, so that `stat` and `fsync` never wait for the lock.
    pub(crate) birth: Timestamp,
    pub(crate) flags: AtomicU32,
    stored_atime: AtomicU64,
    /// A copy likewise, for `close`.
    pub(crate) has_window: AtomicBool,
    #[pin]
    pub(crate) xattrs: XattrCache,
    #[pin]
    pub(crate) content: ContentState,
    #[pin]
    pub(crate) acl: AclState,
}

impl InodeData {
    /// Takes the place of `core`, which has just been loaded or created.
    #[inline(always)]
    pub(crate) fn new(core: &amfs_core::Inode) -> impl PinInit<Self> + '_ {
        let (attributes, summary) = (core.attributes(), core.acl_summary());
        pin_init!(Self {
            core <- new_rwsem!(core.relocated(), "amfs_inode"),
            birth: timestamp(attributes.btime),
            flags: AtomicU32::new(attributes.flags),
            stored_atime: AtomicU64::new(nanoseconds(attributes.atime)),
            has_window: AtomicBool::new(false),
            xattrs <- XattrCache::new(),
            content <- ContentState::new(),
            acl <- AclState::new(summary),
        })
    }

    /// Whether the access time on media is `atime`.
    pub(crate) fn has_stored_atime(&self, atime: Time) -> bool {
        self.stored_atime.load(Relaxed) == nanoseconds(atime)
    }
}

/// Tells apart times that lie less than 584 years from each other.
fn nanoseconds(time: Time) -> u64 {
    (time.seconds as u64)
        .wrapping_mul(1_000_000_000)
        .wrapping_add(time.nanoseconds.into())
}

/// A time of the core, for the VFS.
pub(crate) fn timestamp(
    Time {
        seconds,
        nanoseconds,
    }: Time,
) -> Timestamp {
    Timestamp {
        seconds,
        nanoseconds,
    }
}

/// A time of the VFS, for the core.
pub(crate) fn time(
    Timestamp {
        seconds,
        nanoseconds,
    }: Timestamp,
) -> Time {
    Time {
        seconds,
        nanoseconds,
    }
}

/// The value of `st_blocks`.
pub(crate) fn sectors(attributes: &amfs_core::Attributes) -> u64 {
    (attributes.blocks + attributes.xattr_blocks) * (BLOCK_BYTES / 512)
}

/// The ways from an inode to the core.
pub(crate) trait InodeExt {
    /// The volume that it is on.
    fn volume(&self) -> &Volume;

    /// The core's side of that volume.
    fn core(&self) -> &Core {
        &self.volume().core
    }

    /// Its type.
    fn kind(&self) -> Option<Kind>;

    /// Locks the core's copy for reading.
    fn read(&self) -> ReadGuard<'_, amfs_core::Inode>;

    /// As [`read`](Self::read), if that needs no waiting.
    fn try_read(&self) -> Option<ReadGuard<'_, amfs_core::Inode>>;

    /// Locks the core's copy for changes.
    fn lock(&self) -> Locked<'_>;
}

impl InodeExt for Inode {
    fn volume(&self) -> &Volume {
        self.super_block().data()
    }

    fn kind(&self) -> Option<Kind> {
        Kind::of_mode(self.mode().into())
    }

    fn read(&self) -> ReadGuard<'_, amfs_core::Inode> {
        self.data().core.read()
    }

    fn try_read(&self) -> Option<ReadGuard<'_, amfs_core::Inode>> {
        self.data().core.try_read()
    }

    fn lock(&self) -> Locked<'_> {
        Locked {
            inode: self,
            core: self.data().core.write(),
        }
    }
}

/// The core's copy of an inode, locked for changes. The VFS learns of them when this is dropped.
pub(crate) struct Locked<'a> {
    inode: &'a Inode,
    core: WriteGuard<'a, amfs_core::Inode>,
}

impl<'a> Locked<'a> {
    /// Locks those of several different inodes that are present, in the order of their numbers.
    #[inline(always)]
    pub(crate) fn all<const N: usize>(inodes: [Option<&'a Inode>; N]) -> [Option<Self>; N] {
        let mut locked = [const { None }; N];
        for rank in 0..N as u8 {
            let waiting = inodes
                .iter()
                .zip(&mut locked)
                .filter(|(_, slot)| slot.is_none());
            let lowest = waiting
                .filter_map(|(inode, slot)| Some(((*inode)?, slot)))
                .min_by_key(|(inode, _)| inode.number());
            let Some((inode, slot)) = lowest else { break };
            *slot = Some(Self {
                inode,
                core: inode.data().core.write_nested(rank),
            });
        }
        locked
    }

    /// Locks one of many inodes that are locked under `nest`, in the order of their numbers.
    pub(crate) fn under(inode: &'a Inode, nest: &'a WriteGuard<'a, ()>) -> Self {
        let core = inode.data().core.write_under(nest);
        Self { inode, core }
    }

    /// Locks an inode that is being evicted. Reclaim does that whatever other inode is locked, and
    /// not waiting shows lockdep that this is safe.
    pub(crate) fn unused(inode: &'a Inode) -> Self {
        let core = inode.data().core.try_write();
        core.map_or_else(|| inode.lock(), |core| Self { inode, core })
    }

    /// The time for a change to this inode: later than any that `stat` has shown for it.
    pub(crate) fn now(&self) -> Time {
        time(self.inode.current_time())
    }

    /// The access time, which may be later than the core's.
    pub(crate) fn atime(&self) -> Time {
        time(self.inode.atime())
    }

    /// Shows the VFS the size, the space, the link count and the times of change.
    pub(crate) fn refresh(&self) {
        let attributes = self.core.attributes();
        self.inode.set_size(attributes.size);
        self.inode.set_blocks(sectors(&attributes));
        self.inode.set_mtime(timestamp(attributes.mtime));
        self.inode.set_ctime(timestamp(attributes.ctime));
        let data = self.inode.data();
        data.stored_atime
            .store(nanoseconds(attributes.atime), Relaxed);
        data.has_window.store(self.core.has_window(), Relaxed);
        data.xattrs.follow(&self.core);
        match &self.inode.volume().tiering {
            Some(tiering) if self.core.may_demote() => tiering.note_candidate(),
            _ => {}
        }
        if self.inode.links() != attributes.links {
            self.inode.set_links(attributes.links);
        }
    }
}

impl Deref for Locked<'_> {
    type Target = amfs_core::Inode;

    fn deref(&self) -> &Self::Target {
        &self.core
    }
}

impl DerefMut for Locked<'_> {
    fn deref_mut(&mut self) -> &mut Self::Target {
        &mut self.core
    }
}

impl Drop for Locked<'_> {
    fn drop(&mut self) {
        self.refresh();
    }
}
