// SPDX-License-Identifier: GPL-2.0

//! The fourteen access bits, and the pattern of them that each permission bit stands for.

use crate::kind::Kind;
use core::ops::{BitAnd, BitOr, BitOrAssign, Sub};

/// A set of rights. The first nine have their bits of an `acemask4`, and the other five follow.
#[derive(Clone, Copy, Debug, Default, Eq, Hash, PartialEq)]
pub struct Rights(u16);

const LOW_BITS: u32 = 9;
const LOW: u32 = (1 << LOW_BITS) - 1;
/// Where the other five are in an `acemask4`.
const HIGH_SHIFT: u32 = 16;

impl Rights {
    /// No right.
    pub const NONE: Self = Self(0);
    /// To read a file, or list a directory.
    pub const READ_DATA: Self = Self(1 << 0);
    /// To write anywhere in a file.
    pub const WRITE_DATA: Self = Self(1 << 1);
    /// To write at the end of a file.
    pub const APPEND_DATA: Self = Self(1 << 2);
    /// To read attributes of the `user` namespace.
    pub const READ_NAMED_ATTRS: Self = Self(1 << 3);
    /// To change them.
    pub const WRITE_NAMED_ATTRS: Self = Self(1 << 4);
    /// To run a file, or look names up in a directory.
    pub const EXECUTE: Self = Self(1 << 5);
    /// To remove any name from a directory.
    pub const DELETE_CHILD: Self = Self(1 << 6);
    /// To `stat`.
    pub const READ_ATTRIBUTES: Self = Self(1 << 7);
    /// To set the times to any value.
    pub const WRITE_ATTRIBUTES: Self = Self(1 << 8);
    /// To remove a name of this inode.
    pub const DELETE: Self = Self(1 << 9);
    /// To read the list.
    pub const READ_ACL: Self = Self(1 << 10);
    /// To change the list or the mode.
    pub const WRITE_ACL: Self = Self(1 << 11);
    /// To make oneself the owner, or one of one's groups the group.
    pub const WRITE_OWNER: Self = Self(1 << 12);
    /// Means something only to SMB clients.
    pub const SYNCHRONIZE: Self = Self(1 << 13);
    /// Every right.
    pub const ALL: Self = Self((1 << 14) - 1);

    /// To give a directory a name for anything but a directory.
    pub const ADD_FILE: Self = Self::WRITE_DATA;
    /// To give it one for a directory.
    pub const ADD_SUBDIRECTORY: Self = Self::APPEND_DATA;

    /// Both rights to attributes of the `user` namespace.
    pub(super) const NAMED_ATTRS: Self = Self(Self::READ_NAMED_ATTRS.0 | Self::WRITE_NAMED_ATTRS.0);

    /// What POSIX lets everybody do.
    pub(super) const OF_EVERYONE: Self =
        Self(Self::READ_ATTRIBUTES.0 | Self::READ_ACL.0 | Self::SYNCHRONIZE.0);
    /// What it lets the owner do. No entry takes these away.
    pub(super) const OF_OWNER: Self =
        Self(Self::OF_EVERYONE.0 | Self::WRITE_ATTRIBUTES.0 | Self::WRITE_ACL.0);

    /// The set with these bits, unless one of them is unknown.
    pub const fn from_bits(bits: u16) -> Option<Self> {
        match bits & !Self::ALL.0 {
            0 => Some(Self(bits)),
            _ => None,
        }
    }

    /// Its bits.
    pub const fn bits(self) -> u16 {
        self.0
    }

    pub(super) fn from_wire(mask: u32) -> Option<Self> {
        let rights = Self(((mask & LOW) | (mask >> HIGH_SHIFT << LOW_BITS)) as u16) & Self::ALL;
        (rights.to_wire() == mask).then_some(rights)
    }

    pub(super) fn to_wire(self) -> u32 {
        let bits = u32::from(self.0);
        (bits & LOW) | (bits >> LOW_BITS << HIGH_SHIFT)
    }

    /// What the three permission bits at the bottom of `bits` stand for.
    pub fn of_permissions(bits: u32, kind: Kind) -> Self {
        let write = match kind {
            Kind::Directory => Self::ADD_FILE | Self::ADD_SUBDIRECTORY | Self::DELETE_CHILD,
            _ => Self::WRITE_DATA | Self::APPEND_DATA,
        };
        let patterns = [(4, Self::READ_DATA), (2, write), (1, Self::EXECUTE)];
        let given = patterns.into_iter().filter(|(bit, _)| bits & bit != 0);
        given.fold(Self::NONE, |all, (_, rights)| all | rights)
    }

    /// With the rights to named attributes that go with its rights to the data.
    pub(super) fn with_named_attrs(self) -> Self {
        let pairs = [
            (Self::READ_DATA, Self::READ_NAMED_ATTRS),
            (Self::WRITE_DATA, Self::WRITE_NAMED_ATTRS),
        ];
        let given = pairs.into_iter().filter(|&(data, _)| self.meets(data));
        given.fold(self, |all, (_, named)| all | named)
    }

    /// The three permission bits that it earns.
    pub(super) fn permissions(self) -> u32 {
        let earns = |bit| self.contains(Self::of_permissions(bit, Kind::Regular));
        [4, 2, 1].into_iter().filter(|&bit| earns(bit)).sum()
    }

    /// Whether it has none.
    pub const fn is_empty(self) -> bool {
        self.0 == 0
    }

    /// Whether it has all of `other`.
    pub const fn contains(self, other: Self) -> bool {
        other.0 & !self.0 == 0
    }

    /// Whether it has any of `other`.
    pub const fn meets(self, other: Self) -> bool {
        self.0 & other.0 != 0
    }
}

impl BitOr for Rights {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

impl BitOrAssign for Rights {
    fn bitor_assign(&mut self, other: Self) {
        self.0 |= other.0;
    }
}

impl BitAnd for Rights {
    type Output = Self;

    fn bitand(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }
}

impl Sub for Rights {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        Self(self.0 & !other.0)
    }
}
