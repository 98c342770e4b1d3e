// SPDX-License-Identifier: GPL-2.0

//! What several tests start from.

use amfs_core::format::MIN_BLOCKS;
use amfs_core::{mkfs, Kind, MkfsOptions, NewInode, Time, Volume, BLOCK_BYTES};
use amfs_host::{Host, Image};

pub const NOW: Time = Time {
    seconds: 1,
    nanoseconds: 0,
};

/// An empty, writable volume of the least size.
pub fn smallest_volume() -> Volume<Host> {
    let image = Image::in_memory(MIN_BLOCKS * BLOCK_BYTES);
    mkfs::<Host>(&image, &MkfsOptions::default()).unwrap();
    let volume = Volume::<Host>::open(image, true).unwrap();
    volume.make_writable(1).unwrap();
    volume
}

pub fn regular_file() -> NewInode<'static> {
    NewInode {
        mode: Kind::Regular.mode(),
        ..NewInode::default()
    }
}
