// SPDX-License-Identifier: GPL-2.0

//! The ioctls for a volume's counters, free space, label and shutdown, and for an inode's attributes.

use super::args::{answer_to, require_administrator};
use crate::{
    attr,
    device::{errno, Counter},
    state::{InodeExt, Volume},
    File,
};
use amfs_core::format::{FLAG_ATOMIC, FLAG_PINNED, LABEL_MAX};
use amfs_vfs::{compat::EOPNOTSUPP, uapi};
use kernel::{prelude::*, uaccess::UserSlice};
use zerocopy::{FromZeros, IntoBytes};

pub(super) fn get_free_space(volume: &Volume, argument: UserSlice) -> Result {
    let mut writer = answer_to(argument)?;
    let histogram = volume.core.free_space();
    let space = uapi::amfs_free_space {
        window_blocks: histogram.window_blocks,
        peak_window_blocks: histogram.peak_window_blocks,
        extents: histogram.extents,
        blocks: histogram.blocks,
        ..FromZeros::new_zeroed()
    };
    writer.write_slice(space.as_bytes())
}

pub(super) fn get_counters(volume: &Volume, argument: UserSlice) -> Result {
    let mut writer = answer_to(argument)?;
    let media = volume.media();
    let counters = uapi::amfs_counters {
        commits: media.total(Counter::Commits),
        aborts: media.total(Counter::Aborts),
        faults: media.total(Counter::Faults),
        pages_copied: media.total(Counter::PagesCopied),
        bytes_flushed: media.total(Counter::BytesFlushed),
        fences: media.total(Counter::Fences),
        checks_by_bits: media.total(Counter::ChecksByBits),
        checks_by_cache: media.total(Counter::ChecksByCache),
        checks_from_media: media.total(Counter::ChecksFromMedia),
        ..FromZeros::new_zeroed()
    };
    writer.write_slice(counters.as_bytes())
}

/// Each attribute, and its inode flag.
const ATTRIBUTES: [(u64, u32); 2] = [
    (uapi::AMFS_ATTRIBUTE_ATOMIC as u64, FLAG_ATOMIC),
    (uapi::AMFS_ATTRIBUTE_PINNED as u64, FLAG_PINNED),
];

fn attributes_of(flags: u32) -> u64 {
    let present = ATTRIBUTES.iter().filter(|(_, flag)| flags & flag != 0);
    present.map(|(attribute, _)| attribute).sum()
}

fn flags_of(attributes: u64) -> u32 {
    let present = ATTRIBUTES
        .iter()
        .filter(|(attribute, _)| attributes & attribute != 0);
    present.map(|(_, flag)| flag).sum()
}

pub(super) fn get_attributes(file: &File, argument: UserSlice) -> Result {
    let found = uapi::amfs_attributes {
        mask: attributes_of(u32::MAX),
        values: attributes_of(attr::own_flags(file.inode())),
        ..FromZeros::new_zeroed()
    };
    answer_to(argument)?.write_slice(found.as_bytes())
}

pub(super) fn set_attributes(file: &File, request: &uapi::amfs_attributes) -> Result {
    if request.flags != 0 || request.reserved != [0; 5] || request.values & !request.mask != 0 {
        return Err(EINVAL);
    }
    match request.mask {
        0 => Ok(()),
        mask if mask & !attributes_of(u32::MAX) != 0 => Err(EOPNOTSUPP),
        mask => attr::set_own_flags(file, flags_of(mask), flags_of(request.values)),
    }
}

pub(super) fn get_label(volume: &Volume, argument: UserSlice) -> Result {
    let mut writer = argument.writer();
    writer.write_slice(&volume.core.label())?;
    writer.write_slice(&[0])
}

pub(super) fn set_label(file: &File, argument: UserSlice) -> Result {
    require_administrator()?;
    // The copy cuts a long label short, so it has room for one byte more than the core accepts.
    let mut buffer = [0; LABEL_MAX + 2];
    let label = argument.reader().strcpy_into_buf(&mut buffer)?;
    let _writable = file.want_write()?;
    file.inode()
        .core()
        .set_label(label.to_bytes())
        .map_err(errno)
}

pub(super) fn shut_down(file: &File, argument: UserSlice) -> Result {
    require_administrator()?;
    let super_block = file.inode().super_block();
    let volume = super_block.data();
    let must_write_back = match argument.reader().read()? {
        uapi::FS_SHUTDOWN_FLAGS_DEFAULT => true,
        // The journal never holds anything that is waiting to be flushed.
        uapi::FS_SHUTDOWN_FLAGS_LOGFLUSH | uapi::FS_SHUTDOWN_FLAGS_NOLOGFLUSH => false,
        _ => return Err(EINVAL),
    };
    if volume.check_alive().is_err() {
        return Ok(());
    }
    if must_write_back {
        return super_block.while_frozen(|| volume.shut_down());
    }
    volume.shut_down();
    Ok(())
}
