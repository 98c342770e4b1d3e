// SPDX-License-Identifier: GPL-2.0

//! Finds inodes by number, for file handles.

use crate::{iget, state::InodeExt, Amfs, Inode, SuperBlock};
use amfs_core::{Ino, Kind};
use amfs_vfs::{compat::ESTALE, export};
use kernel::{prelude::*, sync::aref::ARef};

impl export::Operations for Amfs {
    fn find(volume: &SuperBlock, number: u64, generation: u32) -> Result<ARef<Inode>> {
        let inode = iget::get_by_number(volume, Ino(number))?;
        (inode.generation() == generation)
            .then_some(inode)
            .ok_or(ESTALE)
    }

    fn parent(directory: &Inode) -> Result<ARef<Inode>> {
        let attributes = directory.read().attributes();
        if attributes.links == 0 {
            return Err(ENOENT);
        }
        let parent = iget::get_by_number(directory.super_block(), attributes.parent)?;
        (parent.kind() == Some(Kind::Directory))
            .then_some(parent)
            .ok_or(ESTALE)
    }
}
