// SPDX-License-Identifier: GPL-2.0

//! The types of inode.

const TYPE_SHIFT: u32 = 12;
const PERMISSION_BITS: u32 = (1 << TYPE_SHIFT) - 1;

/// The type of an inode, with its value in `d_type`.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Kind {
    /// A named pipe.
    Fifo = 1,
    /// A character device.
    CharDevice = 2,
    /// A directory.
    Directory = 4,
    /// A block device.
    BlockDevice = 6,
    /// A regular file.
    Regular = 8,
    /// A symbolic link.
    Symlink = 10,
    /// A socket.
    Socket = 12,
}

impl Kind {
    #[inline]
    pub(crate) fn of_type(value: u32) -> Option<Self> {
        use Kind::*;
        [
            Regular,
            Directory,
            Symlink,
            Fifo,
            CharDevice,
            BlockDevice,
            Socket,
        ]
        .into_iter()
        .find(|&kind| kind as u32 == value)
    }

    /// The type in an `st_mode`.
    #[inline]
    pub fn of_mode(mode: u32) -> Option<Self> {
        Self::of_type(mode >> TYPE_SHIFT)
    }

    /// Its bits in an `st_mode`.
    #[inline]
    pub const fn mode(self) -> u32 {
        (self as u32) << TYPE_SHIFT
    }

    /// The `st_mode` of this type with the permission bits of `mode`.
    #[inline]
    pub(crate) fn with_permissions(self, mode: u32) -> u32 {
        self.mode() | (mode & PERMISSION_BITS)
    }
}
