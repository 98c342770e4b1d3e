// SPDX-License-Identifier: GPL-2.0

//! The ioctls that follow a device's growth, and that tell the cold device of its free space.

use super::args::{answer, request, require_administrator};
use crate::{
    device::{errno, mount_errno},
    state::{InodeExt, Volume},
    File, SuperBlock,
};
use amfs_core::{
    format::{GROUP_BLOCKS, MAX_BLOCKS},
    tier::Tier,
    Block, Extent, GrowError, MountError, BLOCK_BYTES,
};
use amfs_vfs::{compat::EOPNOTSUPP, dax::OpenError, task, uapi, Pmem};
use kernel::{prelude::*, uaccess::UserPtr};

/// `AMFS_IOC_GROW`.
pub(super) fn grow(file: &File, argument: UserPtr) -> Result {
    require_administrator()?;
    let mut order: uapi::amfs_grow = request(argument)?;
    let tier = match (order.flags, order.reserved) {
        (0, [0, 0, 0, 0]) => Tier::Fast,
        (flags, [0, 0, 0, 0]) if flags == uapi::AMFS_GROW_COLD.into() => Tier::Cold,
        _ => return Err(EINVAL),
    };
    let (volume, writable) = (file.inode().super_block(), file.want_write()?);
    file.inode().core().check_writable().map_err(errno)?;
    let outcome = match tier {
        Tier::Fast => grow_fast(volume, order.bytes)?,
        Tier::Cold => grow_cold(volume.data(), order.bytes)?,
    };
    volume.data().watch_room();
    drop(writable);

    order.bytes = volume.data().core.size(tier);
    order.old_bytes = outcome.unwrap_or(order.bytes);
    if let Err(GrowError::NoRoom(bytes) | GrowError::NoRoomForColdMap(bytes)) = outcome {
        order.needed = bytes;
    }
    answer(argument, &order)?;
    outcome.map(drop).map_err(|error| match error {
        GrowError::NoRoom(_) | GrowError::NoRoomForColdMap(_) => ENOSPC,
        GrowError::Smaller(_) | GrowError::Volume(MountError::Truncated { .. }) => ERANGE,
        GrowError::Volume(MountError::TooLarge(_)) => EFBIG,
        GrowError::Volume(error) => mount_errno(error),
    })
}

fn grow_fast(volume: &SuperBlock, bytes: u64) -> Result<Result<u64, GrowError>> {
    let (core, media) = (&volume.data().core, volume.data().media());
    Pmem::grow(volume).map_err(|error| {
        media.reporter.log(fmt!("cannot grow: {}", error.message()));
        match error {
            OpenError::Failed(error) => error,
            _ => ENXIO,
        }
    })?;
    Ok(core.grow(if bytes == 0 {
        media.pmem().size()
    } else {
        bytes
    }))
}

fn grow_cold(volume: &Volume, bytes: u64) -> Result<Result<u64, GrowError>> {
    let (core, cold) = (&volume.core, volume.media().cold.as_ref().ok_or(ENODEV)?);
    let _no_move = volume.tiering.as_ref().ok_or(ENODEV)?.buffer.lock();
    if !cold.is_in_place(&core.pairing().ok_or(ENODEV)?)? {
        let cause = c"the cold device has lost a header: restore its table, or run fsck.amfs";
        volume.media().reporter.log(fmt!("cannot grow: {}", cause));
        return Err(ENXIO);
    }
    let bytes = if bytes == 0 {
        cold.device.size()
    } else {
        bytes
    };
    if !(core.size(Tier::Cold)..=cold.device.size()).contains(&bytes) {
        return Err(ERANGE);
    }
    Ok(core.grow_cold(bytes, |pairing| core.label_cold(pairing)))
}

/// `FITRIM`. Its range is one of the cold device, because persistent memory has no use for discards.
pub(super) fn trim(file: &File, argument: UserPtr) -> Result {
    require_administrator()?;
    let volume = file.inode().volume();
    let (media, tiering) = (volume.media(), volume.tiering.as_ref().ok_or(EOPNOTSUPP)?);
    let granularity = media
        .cold_device()
        .ok()
        .and_then(|it| it.discard_granularity());
    let granularity = granularity.ok_or(EOPNOTSUPP)?;

    // This is `struct fstrim_range`.
    let [start, len, min_len]: [u64; 3] = request(argument)?;
    if len < BLOCK_BYTES
        || start >= volume.core.size(Tier::Cold)
        || min_len > GROUP_BLOCKS * BLOCK_BYTES
    {
        return Err(EINVAL);
    }
    let min_len = min_len.max(granularity);
    let end = (start.saturating_add(len) / BLOCK_BYTES).min(MAX_BLOCKS);
    let mut blocks = Block::COLD + start.div_ceil(BLOCK_BYTES)..Block::COLD + end;
    let discard = |Extent { start, len }| {
        media.on_cold("discard from", start, |device, at| {
            device.discard(at, len * BLOCK_BYTES)
        })
    };
    let mut trimmed = 0;
    while !blocks.is_empty() {
        if task::is_killed() {
            return Err(EINTR);
        }
        let _thawed = file.want_write()?;
        let (buffer, least) = (&mut tiering.buffer.lock(), min_len.div_ceil(BLOCK_BYTES));
        trimmed += (volume.core.trim_cold(buffer, &mut blocks, least, discard)).map_err(errno)?;
    }
    answer(argument, &[start, trimmed * BLOCK_BYTES, min_len])
}
