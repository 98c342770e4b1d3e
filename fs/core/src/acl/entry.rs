// SPDX-License-Identifier: GPL-2.0

//! One entry of a list.

use super::Rights;
use crate::kind::Kind;
use core::ops::BitOr;

/// Whom an entry is about.
#[derive(Clone, Copy, Debug, Eq, Hash, PartialEq)]
pub enum Who {
    /// `OWNER@`.
    Owner,
    /// `GROUP@`: the members of the inode's group.
    OwningGroup,
    /// `EVERYONE@`, the owner and the group included.
    Everyone,
    /// The user with this number on the volume.
    User(u32),
    /// The members of the group with this number.
    Group(u32),
}

impl Who {
    pub(super) fn is_named(self) -> bool {
        matches!(self, Self::User(_) | Self::Group(_))
    }
}

/// What an entry does, with its value of an `acetype4`.
#[derive(Clone, Copy, Debug, Eq, Hash, PartialEq)]
pub enum Effect {
    /// It grants those of its rights that no earlier entry has denied.
    Allow = 0,
    /// It denies those that no earlier entry has granted.
    Deny = 1,
}

impl Effect {
    pub(super) fn of(value: u32) -> Option<Self> {
        [Self::Allow, Self::Deny]
            .into_iter()
            .find(|&effect| effect as u32 == value)
    }
}

/// How an entry passes to new inodes, in the bits of an `aceflag4`.
#[derive(Clone, Copy, Debug, Default, Eq, Hash, PartialEq)]
pub struct Inheritance(pub u8);

impl Inheritance {
    /// Inodes other than directories get it.
    pub const FILE: Self = Self(0x01);
    /// Directories get it.
    pub const DIRECTORY: Self = Self(0x02);
    /// They do not pass it on.
    pub const NO_PROPAGATE: Self = Self(0x04);
    /// It does not bear on the directory that has it.
    pub const ONLY: Self = Self(0x08);
    /// A note of SMB clients, which is kept and has no effect.
    pub const INHERITED: Self = Self(0x80);

    pub(super) fn is_empty(self) -> bool {
        self.0 == 0
    }

    pub(super) fn meets(self, other: Self) -> bool {
        self.0 & other.0 != 0
    }

    pub(super) fn without(self, other: Self) -> Self {
        Self(self.0 & !other.0)
    }
}

impl BitOr for Inheritance {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

/// Grants or denies rights to somebody.
#[derive(Clone, Copy, Debug, Eq, Hash, PartialEq)]
pub struct Entry {
    /// Which of the two.
    pub effect: Effect,
    /// To whom.
    pub who: Who,
    /// What.
    pub rights: Rights,
    /// Which new inodes get it.
    pub inheritance: Inheritance,
}

impl Entry {
    /// An entry that no new inode gets.
    pub const fn new(effect: Effect, who: Who, rights: Rights) -> Self {
        Self {
            effect,
            who,
            rights,
            inheritance: Inheritance(0),
        }
    }

    pub(super) fn with(self, rights: Rights) -> Self {
        Self { rights, ..self }
    }

    pub(super) fn inherited_as(self, inheritance: Inheritance) -> Self {
        Self {
            inheritance,
            ..self
        }
    }

    pub(super) fn is_effective(&self) -> bool {
        !self.inheritance.meets(Inheritance::ONLY)
    }

    pub(super) fn is_inheritable(&self) -> bool {
        self.inheritance
            .meets(Inheritance::FILE | Inheritance::DIRECTORY)
    }

    /// Whether an inode of `kind` can have it.
    pub(super) fn suits(&self, kind: Kind) -> bool {
        use Inheritance as I;
        let possible = match (kind, self.is_inheritable()) {
            (Kind::Directory, true) => I::FILE | I::DIRECTORY | I::NO_PROPAGATE | I::ONLY,
            (Kind::Directory, false) => I::NO_PROPAGATE,
            _ => I::default(),
        };
        let is_nobody = matches!(self.who, Who::User(u32::MAX) | Who::Group(u32::MAX));
        !is_nobody && self.inheritance.without(possible | I::INHERITED).is_empty()
    }
}
