// SPDX-License-Identifier: GPL-2.0

//! The ioctls that tell which inodes have changed.

use crate::{
    error::errno,
    inode::InodeExt,
    ioctl::{answer, answer_entries, answer_to, request, require_administrator},
    volume::Volume,
    File,
};
use amfs_core::{Changed, Ino, Mark};
use amfs_vfs::uapi;
use kernel::{
    prelude::*,
    uaccess::{UserPtr, UserSlice},
};
use zerocopy::{FromZeros, IntoBytes};

/// The most inodes that one call lists. They wait in DRAM, as the scan holds locks.
const BATCH: usize = 1024;

pub(crate) fn mark(file: &File, argument: UserSlice) -> Result {
    require_administrator()?;
    let mut writer = answer_to(argument)?;
    let core = file.inode().core();
    // An earlier mark is always safe: it only lists more.
    let mark = match file
        .want_write()
        .and_then(|_thawed| core.take_mark().map_err(errno))
    {
        Err(EROFS) => core.latest_mark(),
        taken => taken?,
    };
    let mark = uapi::amfs_mark {
        uuid: core.uuid(),
        epoch: mark.epoch,
        change: mark.change,
        ..FromZeros::new_zeroed()
    };
    writer.write_slice(mark.as_bytes())
}

pub(crate) fn get_changes(volume: &Volume, argument: UserPtr) -> Result {
    require_administrator()?;
    let mut list: uapi::amfs_changes = request(argument)?;
    let uapi::amfs_mark {
        flags,
        uuid,
        epoch,
        change,
        reserved,
    } = list.since;
    if list.flags | flags != 0 || [list.reserved, reserved] != [[0; 3]; 2] || list.capacity == 0 {
        return Err(EINVAL);
    }
    volume.check_alive()?;
    let since = ((uuid, epoch, change) != Default::default()).then_some(Mark { epoch, change });
    if since.is_some() && uuid != volume.core.uuid() {
        return Err(ESTALE);
    }

    let capacity = (list.capacity as usize).min(BATCH);
    let mut found = KVVec::with_capacity(capacity, GFP_KERNEL)?;
    let mut cursor = Ino(list.cursor);
    let collect = |inode: Changed| {
        let entry = uapi::amfs_change {
            inode: inode.ino.0,
            generation: inode.generation.into(),
            change: inode.change,
            size: inode.size,
            mode: inode.mode,
            links: inode.links,
        };
        found.push_within_capacity(entry).is_ok() && found.len() < capacity
    };
    let has_more = volume.core.changed_inodes(since, &mut cursor, collect);
    list.cursor = if has_more.map_err(errno)? {
        cursor.0
    } else {
        0
    };
    list.count = found.len() as u64;
    answer_entries(list.entries, &found)?;
    answer(argument, &list)
}
