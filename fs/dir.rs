// SPDX-License-Identifier: GPL-2.0

//! Open directories.

use crate::{attr, device::errno, ioctl, state::InodeExt, Amfs, File};
use amfs_vfs::directory::{self, Listing};
use kernel::{prelude::*, uaccess::UserPtr};

kernel::static_assert!(amfs_core::FIRST_COOKIE == Listing::AFTER_DOTS);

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
            attr::sync_atime(file.inode())?;
        }
        file.inode().volume().check_durable()
    }

    fn ioctl(file: &File, command: u32, argument: UserPtr) -> Result<isize> {
        ioctl::directory(file, command, argument).map(|()| 0)
    }
}
