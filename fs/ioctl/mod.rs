// SPDX-License-Identifier: GPL-2.0

//! Passes each ioctl to its handler. `fs/uapi/amfs.h` describes them.

mod args;
mod defrag;
mod devices;
mod history;
mod multi_commit;
mod sections;
mod snapshot;
mod tier;
mod volume;

use crate::{
    section::{self, batch},
    state::{InodeExt, Style},
    File, Open,
};
use amfs_vfs::uapi;
use args::{answer, request};
use kernel::{
    prelude::*,
    uaccess::{UserPtr, UserSlice},
};

/// Serves an ioctl on a regular file.
#[inline(never)]
pub(crate) fn regular(file: &Open, command: u32, argument: UserPtr) -> Result {
    match command {
        uapi::AMFS_IOC_FBEGIN => section::begin(file, Style::Once),
        uapi::AMFS_IOC_FBEGIN_REPEAT => section::begin(file, Style::Repeating),
        uapi::AMFS_IOC_FBEGIN_ENCLOSING => section::begin(file, Style::Enclosing),
        uapi::AMFS_IOC_FABORT => section::abort(file),
        uapi::AMFS_IOC_FEND => section::end(file),
        uapi::AMFS_IOC_DEFRAG => defrag::step(file, argument),
        uapi::AMFS_IOC_COMMIT => multi_commit::commit(file, argument),
        uapi::AMFS_IOC_SNAPSHOT => snapshot::open(file, argument),
        uapi::AMFS_IOC_START_BATCH => batch::start(file),
        uapi::AMFS_IOC_COMMIT_BATCH => batch::commit(file),
        uapi::AMFS_IOC_ABORT_BATCH => batch::abort(file),
        _ => common(file, command, argument),
    }
}

/// Serves an ioctl on a directory, which refuses those for sections.
pub(crate) fn directory(file: &File, command: u32, argument: UserPtr) -> Result {
    match command {
        uapi::AMFS_IOC_FBEGIN
        | uapi::AMFS_IOC_FBEGIN_REPEAT
        | uapi::AMFS_IOC_FBEGIN_ENCLOSING
        | uapi::AMFS_IOC_FABORT
        | uapi::AMFS_IOC_FEND
        | uapi::AMFS_IOC_COMMIT
        | uapi::AMFS_IOC_PREFAULT
        | uapi::AMFS_IOC_DEFRAG => Err(EINVAL),
        // F2FS first asks for a description that is open for writing.
        uapi::AMFS_IOC_START_BATCH | uapi::AMFS_IOC_COMMIT_BATCH | uapi::AMFS_IOC_ABORT_BATCH => {
            Err(EBADF)
        }
        _ => common(file, command, argument),
    }
}

/// Serves an ioctl that any open file or directory answers.
#[inline(never)]
fn common(file: &File, command: u32, address: UserPtr) -> Result {
    let inode = file.inode();
    let argument = UserSlice::new(address, kernel::ioctl::_IOC_SIZE(command));
    match command {
        uapi::AMFS_IOC_GET_COUNTERS => volume::get_counters(inode.volume(), argument),
        uapi::AMFS_IOC_GET_SECTIONS => sections::get_sections(inode.super_block(), address),
        uapi::AMFS_IOC_GET_FREE_SPACE => volume::get_free_space(inode.volume(), argument),
        uapi::AMFS_IOC_GET_ATTRIBUTES => volume::get_attributes(file, argument),
        uapi::AMFS_IOC_SET_ATTRIBUTES => volume::set_attributes(file, &request(address)?),
        uapi::AMFS_IOC_GET_TIERS => tier::get_tiers(inode.volume(), argument),
        uapi::AMFS_IOC_GET_HEAT => tier::get_heat(inode.volume(), address),
        uapi::AMFS_IOC_MOVE => tier::move_data(file, address),
        uapi::AMFS_IOC_DEMOTE => tier::demote(file, address),
        uapi::AMFS_IOC_MARK => history::mark(inode.super_block(), argument),
        uapi::AMFS_IOC_GET_HISTORY => history::get_history(inode.super_block(), address),
        uapi::AMFS_IOC_GET_CHANGES => history::get_changes(inode.volume(), address),
        uapi::AMFS_IOC_GROW => devices::grow(file, address),
        uapi::FITRIM => devices::trim(file, address),
        uapi::AMFS_IOC_GET_BATCH_FEATURES => answer(address, &uapi::AMFS_BATCH_FEATURE),
        uapi::FS_IOC_GETVERSION | uapi::FS_IOC32_GETVERSION => {
            argument.writer().write(&inode.generation())
        }
        uapi::FS_IOC_GETFSLABEL => volume::get_label(inode.volume(), argument),
        uapi::FS_IOC_SETFSLABEL => volume::set_label(file, argument),
        uapi::FS_IOC_SHUTDOWN => volume::shut_down(file, argument),
        _ => Err(ENOTTY),
    }
}
