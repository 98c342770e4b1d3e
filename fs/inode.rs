// SPDX-License-Identifier: GPL-2.0

//! An inode in DRAM: the core's copy, its lock, and the attributes that the VFS keeps of it.
//!
//! The core's copy is the truth, except for the access time, which waits in the VFS's inode for
//! writeback.

use crate::{
    acl, directory,
    error::errno,
    file,
    volume::{Core, Volume},
    Amfs, Inode, SuperBlock,
};
use amfs_core::{acl::Model, Ino, Kind, Time, BLOCK_BYTES};
use amfs_vfs::{
    file_attributes::Flags,
    inode::Attributes,
    new_inode::{self, Description, Target},
    new_rwsem,
    rwsem::{ReadGuard, RwSem, WriteGuard},
    time::Timestamp,
};
use core::{
    ops::{Deref, DerefMut},
    sync::atomic::AtomicU32,
};
use kernel::{prelude::*, sync::aref::ARef};

/// What an inode carries.
#[pin_data]
pub(crate) struct InodeData {
    #[pin]
    core: RwSem<amfs_core::Inode>,
    /// Copies of two attributes, so that `stat` never waits for the lock.
    pub(crate) birth: Timestamp,
    pub(crate) flags: AtomicU32,
    #[pin]
    pub(crate) file: file::State,
    #[pin]
    pub(crate) acl: acl::State,
}

impl InodeData {
    pub(crate) fn new(core: amfs_core::Inode) -> impl PinInit<Self> {
        let (attributes, summary) = (core.attributes(), core.acl_summary());
        pin_init!(Self {
            core <- new_rwsem!(core, "amfs_inode"),
            birth: timestamp(attributes.btime),
            flags: AtomicU32::new(attributes.flags),
            file <- file::State::new(),
            acl <- acl::State::new(summary),
        })
    }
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

fn sectors(blocks: u64) -> u64 {
    blocks * (BLOCK_BYTES / 512)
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
        time(self.inode.stamp())
    }

    /// The access time, which may be later than the core's.
    pub(crate) fn atime(&self) -> Time {
        time(self.inode.attributes().atime)
    }

    /// Shows the VFS the size, the space, the link count and the times of change.
    pub(crate) fn refresh(&self) {
        let attributes = self.core.attributes();
        self.inode.set_size(attributes.size);
        self.inode.set_blocks(sectors(attributes.blocks));
        self.inode.set_mtime(timestamp(attributes.mtime));
        self.inode.set_ctime(timestamp(attributes.ctime));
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

/// Describes an inode of the core to the VFS. Only a symbolic link has a `target`.
pub(crate) fn describe(core: &amfs_core::Inode, target: Option<Target>) -> Description<Amfs> {
    let attributes = core.attributes();
    Description {
        kind: match (core.kind(), target) {
            (_, Some(target)) => new_inode::Kind::Symlink(target),
            (Kind::Regular, _) => {
                new_inode::Kind::Regular(file::FILE_TABLE, file::ADDRESS_SPACE_TABLE)
            }
            (Kind::Directory, _) => new_inode::Kind::Directory(directory::FILE_TABLE),
            _ => new_inode::Kind::Special(attributes.device),
        },
        attributes: Attributes {
            mode: attributes.mode as u16,
            uid: attributes.uid,
            gid: attributes.gid,
            atime: timestamp(attributes.atime),
            mtime: timestamp(attributes.mtime),
            ctime: timestamp(attributes.ctime),
        },
        flags: Flags(attributes.flags),
        links: attributes.links,
        size: attributes.size,
        sectors: sectors(attributes.blocks),
        generation: attributes.generation,
        has_only_mode: core.acl_summary().model == Model::Mode,
    }
}

/// Finds an inode in the cache, or reads it. `ESTALE` if it is neither in use nor has a name.
///
/// The caller must know that it is not being created: see [`Volume::births`].
pub(crate) fn get(super_block: &SuperBlock, ino: Ino) -> Result<ARef<Inode>> {
    super_block.inode(ino.0, |vacant| {
        let volume = super_block.data();
        let core = volume.core.load(ino).map_err(errno)?;
        if core.attributes().links == 0 {
            return Err(ESTALE);
        }
        let target = (core.kind() == Kind::Symlink).then(|| read_target(volume, &core));
        vacant.fill(describe(&core, target.transpose()?), InodeData::new(core))
    })
}

/// As [`get`], for an inode that the volume says exists and is of `kind`.
pub(crate) fn get_named(
    super_block: &SuperBlock,
    ino: Ino,
    kind: Kind,
    by: Ino,
) -> Result<ARef<Inode>> {
    match get(super_block, ino) {
        Ok(inode) if inode.kind() == Some(kind) => Ok(inode),
        Ok(_) | Err(ESTALE) => Err(super_block.data().corrupt("name of a missing inode", by)),
        Err(error) => Err(error),
    }
}

fn read_target(volume: &Volume, link: &amfs_core::Inode) -> Result<Target> {
    let length = usize::try_from(link.size())?;
    let mut target = KVec::from_elem(0, length + 1, GFP_KERNEL)?;
    // The read stops at the end of the link, and so leaves the last byte zero.
    volume.core.read(link, 0, &mut target).map_err(errno)?;
    let target = CStr::from_bytes_with_nul(&target)
        .map_err(|_| volume.corrupt("symbolic link with a zero byte", link.ino()))?;
    Target::new(target)
}
