// SPDX-License-Identifier: GPL-2.0

//! Brings inodes into the VFS's cache.

use crate::{
    device::errno,
    state::{sectors, timestamp, InodeData, InodeExt, Volume},
    Amfs, Inode, SuperBlock,
};
use amfs_core::{acl::Model, Ino, Kind};
use amfs_vfs::{
    compat::ESTALE,
    file_attributes::Flags,
    inode::Attributes,
    new_inode::{self, InodeParams, Target},
    table::{AddressSpaceTable, FileTable},
};
use kernel::{prelude::*, sync::aref::ARef};

const FILE_TABLE: FileTable<Amfs> = FileTable::regular::<Amfs>();
const DIRECTORY_TABLE: FileTable<Amfs> = FileTable::directory();
const ADDRESS_SPACE_TABLE: AddressSpaceTable<Amfs> = AddressSpaceTable::of::<Amfs>();

/// Describes an inode of the core to the VFS. Only a symbolic link has a `target`.
pub(crate) fn describe(core: &amfs_core::Inode, target: Option<Target>) -> InodeParams<Amfs> {
    let attributes = core.attributes();
    InodeParams {
        kind: match (core.kind(), target) {
            (_, Some(target)) => new_inode::Kind::Symlink(target),
            (Kind::Regular, _) => new_inode::Kind::Regular(FILE_TABLE, ADDRESS_SPACE_TABLE),
            (Kind::Directory, _) => new_inode::Kind::Directory(DIRECTORY_TABLE),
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
        sectors: sectors(&attributes),
        generation: attributes.generation,
        has_only_mode: core.acl_summary().model == Model::Mode,
    }
}

/// Finds an inode in the cache, or reads it. `ESTALE` if it is neither in use nor has a name.
///
/// The caller must know that it is not being created: see [`Volume::create_lock`].
fn get(super_block: &SuperBlock, ino: Ino) -> Result<ARef<Inode>> {
    super_block.inode(ino.0, |vacant| {
        let volume = super_block.data();
        let core = volume.core.load(ino);
        let core = core.as_ref().map_err(|error| errno(*error))?;
        if core.attributes().links == 0 {
            return Err(ESTALE);
        }
        let target = (core.kind() == Kind::Symlink).then(|| read_target(volume, core));
        vacant.fill(describe(core, target.transpose()?), InodeData::new(core))
    })
}

/// Finds an inode that no locked directory vouches for.
pub(crate) fn get_by_number(volume: &SuperBlock, ino: Ino) -> Result<ARef<Inode>> {
    if let Some(inode) = volume.cached_inode(ino.0) {
        return Ok(inode);
    }
    let _no_creation = volume.data().create_lock.write();
    get(volume, ino)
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
