// SPDX-License-Identifier: GPL-2.0

//! The ioctls that tell which inodes have changed, and whether the history is unbroken.

use super::args::{answer, answer_entries, answer_to, request, require_administrator};
use crate::{device::errno, state::Volume, SuperBlock};
use amfs_core::{Changed, Continuity, Ino, Mark};
use amfs_vfs::{compat::ESTALE, uapi};
use kernel::{
    prelude::*,
    uaccess::{UserPtr, UserSlice},
};
use zerocopy::{FromZeros, IntoBytes};

/// The most inodes that one call lists. They wait in DRAM, as the scan holds locks.
const BATCH: usize = 1024;

/// Marks the present, and never waits for a thaw.
///
/// A volume that cannot be written gives its last mark. An earlier mark only lists more, and the
/// volume takes one whenever it is frozen or made read-only.
fn now(volume: &SuperBlock) -> Result<uapi::amfs_mark> {
    let core = &volume.data().core;
    volume.data().check_alive()?;
    let mark = match volume.try_start_intwrite() {
        Some(_thawed) => match core.take_mark().map_err(errno) {
            Err(EROFS) => core.latest_mark(),
            taken => taken?,
        },
        None => core.latest_mark(),
    };
    Ok(uapi::amfs_mark {
        uuid: core.uuid(),
        epoch: mark.epoch,
        change: mark.change,
        ..FromZeros::new_zeroed()
    })
}

/// Reads a mark from user space. The one of all zeros comes before the volume was made, and is
/// `None`. That of another volume is `ESTALE`.
fn parse(volume: &Volume, mark: &uapi::amfs_mark) -> Result<Option<Mark>> {
    let uapi::amfs_mark {
        flags,
        uuid,
        epoch,
        change,
        reserved,
    } = *mark;
    if flags != 0 || reserved != [0; 3] {
        return Err(EINVAL);
    }
    volume.check_alive()?;
    if (uuid, epoch, change) == Default::default() {
        return Ok(None);
    }
    if uuid != volume.core.uuid() {
        return Err(ESTALE);
    }
    Ok(Some(Mark { epoch, change }))
}

pub(super) fn mark(volume: &SuperBlock, argument: UserSlice) -> Result {
    require_administrator()?;
    answer_to(argument)?.write_slice(now(volume)?.as_bytes())
}

/// This needs no privilege: it names no inode, and whoever keeps a backup must know.
pub(super) fn get_history(volume: &SuperBlock, argument: UserPtr) -> Result {
    let mut history: uapi::amfs_history = request(argument)?;
    if history.flags != 0 || history.reserved != [0; 6] {
        return Err(EINVAL);
    }
    let continuity = match parse(volume.data(), &history.since) {
        Err(ESTALE) => Continuity::Diverged,
        since => volume.data().core.continuity(since?),
    };
    history.continuity = u64::from(match continuity {
        Continuity::Unbroken => uapi::AMFS_HISTORY_UNBROKEN,
        Continuity::Forgotten => uapi::AMFS_HISTORY_FORGOTTEN,
        Continuity::Diverged => uapi::AMFS_HISTORY_DIVERGED,
        Continuity::Loss => uapi::AMFS_HISTORY_LOSS,
    });
    history.now = now(volume)?;
    answer(argument, &history)
}

pub(super) fn get_changes(volume: &Volume, argument: UserPtr) -> Result {
    require_administrator()?;
    let mut list: uapi::amfs_changes = request(argument)?;
    if list.flags != 0 || list.reserved != [0; 3] || list.capacity == 0 {
        return Err(EINVAL);
    }
    let since = parse(volume, &list.since)?;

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
