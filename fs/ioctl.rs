// SPDX-License-Identifier: GPL-2.0

//! The ioctls that any open file or directory answers.

use crate::{
    attributes, error::errno, file::get_sections, history, inode::InodeExt, media::Counter, tier,
    volume::Volume, File,
};
use amfs_core::format::{FLAG_ATOMIC, FLAG_PINNED, LABEL_MAX};
use amfs_vfs::{task, uapi};
use kernel::{
    prelude::*,
    uaccess::{UserPtr, UserSlice, UserSliceWriter},
};
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes};

/// Reads the argument of an ioctl.
pub(crate) fn request<T: FromBytes + IntoBytes>(argument: UserPtr) -> Result<T> {
    let mut request = T::new_zeroed();
    let mut reader = UserSlice::new(argument, size_of::<T>()).reader();
    reader.read_slice(request.as_mut_bytes())?;
    Ok(request)
}

/// Fills the argument of an ioctl.
pub(crate) fn answer<T: Immutable + IntoBytes>(argument: UserPtr, answer: &T) -> Result {
    let mut writer = UserSlice::new(argument, size_of::<T>()).writer();
    writer.write_slice(answer.as_bytes())
}

/// Fills an array that the argument of an ioctl points to.
pub(crate) fn answer_entries<T: Immutable + IntoBytes>(address: u64, entries: &[T]) -> Result {
    let (address, bytes) = (UserPtr::from_addr(address as usize), entries.as_bytes());
    UserSlice::new(address, bytes.len())
        .writer()
        .write_slice(bytes)
}

/// Serves an ioctl that is not about the section of this very file.
pub(crate) fn volume(file: &File, command: u32, address: UserPtr) -> Result<isize> {
    let inode = file.inode();
    let argument = UserSlice::new(address, kernel::ioctl::_IOC_SIZE(command));
    match command {
        uapi::AMFS_IOC_GET_COUNTERS => get_counters(inode.volume(), argument),
        uapi::AMFS_IOC_GET_SECTIONS => get_sections(inode.super_block(), address),
        uapi::AMFS_IOC_GET_FREE_SPACE => get_free_space(inode.volume(), argument),
        uapi::AMFS_IOC_GET_ATTRIBUTES => get_attributes(file, argument),
        uapi::AMFS_IOC_SET_ATTRIBUTES => set_attributes(file, &request(address)?),
        uapi::AMFS_IOC_GET_TIERS => tier::get_tiers(inode.volume(), argument),
        uapi::AMFS_IOC_GET_HEAT => tier::get_heat(inode.volume(), address),
        uapi::AMFS_IOC_MOVE => tier::move_data(file, address),
        uapi::AMFS_IOC_MARK => history::mark(inode.super_block(), argument),
        uapi::AMFS_IOC_GET_HISTORY => history::get_history(inode.super_block(), address),
        uapi::AMFS_IOC_GET_CHANGES => history::get_changes(inode.volume(), address),
        uapi::AMFS_IOC_GET_BATCH_FEATURES => answer(address, &uapi::AMFS_BATCH_FEATURE),
        uapi::FS_IOC_GETVERSION | uapi::FS_IOC32_GETVERSION => {
            argument.writer().write(&inode.generation())
        }
        uapi::FS_IOC_GETFSLABEL => get_label(inode.volume(), argument),
        uapi::FS_IOC_SETFSLABEL => set_label(file, argument),
        uapi::FS_IOC_SHUTDOWN => shut_down(file, argument),
        _ => Err(ENOTTY),
    }
    .map(|()| 0)
}

pub(crate) fn require_administrator() -> Result {
    task::is_administrator().then_some(()).ok_or(EPERM)
}

/// Checks the flags that start a struct, which the caller then fills.
pub(crate) fn answer_to(argument: UserSlice) -> Result<UserSliceWriter> {
    let (mut reader, writer) = argument.reader_writer();
    let flags: u64 = reader.read()?;
    (flags == 0).then_some(writer).ok_or(EINVAL)
}

fn get_free_space(volume: &Volume, argument: UserSlice) -> Result {
    let mut writer = answer_to(argument)?;
    let census = volume.core.census();
    let space = uapi::amfs_free_space {
        window_blocks: census.window_blocks,
        peak_window_blocks: census.peak_window_blocks,
        extents: census.extents,
        blocks: census.blocks,
        ..FromZeros::new_zeroed()
    };
    writer.write_slice(space.as_bytes())
}

fn get_counters(volume: &Volume, argument: UserSlice) -> Result {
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

fn get_attributes(file: &File, argument: UserSlice) -> Result {
    let found = uapi::amfs_attributes {
        mask: attributes_of(u32::MAX),
        values: attributes_of(attributes::own_flags(file.inode())),
        ..FromZeros::new_zeroed()
    };
    answer_to(argument)?.write_slice(found.as_bytes())
}

fn set_attributes(file: &File, request: &uapi::amfs_attributes) -> Result {
    if request.flags != 0 || request.reserved != [0; 5] || request.values & !request.mask != 0 {
        return Err(EINVAL);
    }
    match request.mask {
        0 => Ok(()),
        mask if mask & !attributes_of(u32::MAX) != 0 => Err(EOPNOTSUPP),
        mask => attributes::set_own_flags(file, flags_of(mask), flags_of(request.values)),
    }
}

fn get_label(volume: &Volume, argument: UserSlice) -> Result {
    let mut writer = argument.writer();
    writer.write_slice(&volume.core.label())?;
    writer.write_slice(&[0])
}

fn set_label(file: &File, argument: UserSlice) -> Result {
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

fn shut_down(file: &File, argument: UserSlice) -> Result {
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
