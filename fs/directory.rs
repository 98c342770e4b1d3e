// SPDX-License-Identifier: GPL-2.0

//! Open directories.

use crate::{attributes, error::errno, inode::InodeExt, ioctl, Amfs, File};
use amfs_vfs::{
    directory::{self, Listing},
    table::FileTable,
    uapi,
};
use kernel::{prelude::*, uaccess::UserPtr};

kernel::static_assert!(amfs_core::FIRST_COOKIE == Listing::AFTER_DOTS);

pub(crate) const FILE_TABLE: FileTable<Amfs> = FileTable::directory();

impl directory::Operations for Amfs {
    fn list(file: &File, listing: &mut Listing) -> Result {
        let directory = file.inode();
        directory.volume().check_alive()?;
        // `i_rwsem` keeps the entries as they are. The core's lock must not be held while they are
        // copied to user memory.
        let entries = directory.read().directory().map_err(errno)?;
        let next = directory
            .core()
            .read_dir(&entries, listing.position(), |cookie, name, entry| {
                listing.seek(cookie);
                listing.add(name, entry.ino.0, entry.kind as u8)
            })
            .map_err(errno)?;
        listing.seek(next);
        Ok(())
    }

    /// Every change to a directory was durable when it returned.
    fn fsync(file: &File, only_data: bool) -> Result {
        if !only_data {
            attributes::sync_atime(file.inode())?;
        }
        file.inode().volume().check_durable()
    }

    fn ioctl(file: &File, command: u32, argument: UserPtr) -> Result<isize> {
        match command {
            uapi::AMFS_IOC_FBEGIN
            | uapi::AMFS_IOC_FBEGIN_REPEAT
            | uapi::AMFS_IOC_FBEGIN_ENCLOSING
            | uapi::AMFS_IOC_FABORT
            | uapi::AMFS_IOC_FEND
            | uapi::AMFS_IOC_COMMIT
            | uapi::AMFS_IOC_DEFRAG => Err(EINVAL),
            // F2FS first asks for a description that is open for writing.
            uapi::AMFS_IOC_START_BATCH
            | uapi::AMFS_IOC_COMMIT_BATCH
            | uapi::AMFS_IOC_ABORT_BATCH => Err(EBADF),
            _ => ioctl::volume(file, command, argument),
        }
    }
}
