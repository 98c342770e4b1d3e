// SPDX-License-Identifier: GPL-2.0

//! What a list gives one caller.

use super::{Acl, Effect, Entry, Rights, Who};
use crate::platform::Platform;

/// Somebody who asks for access to one inode.
pub trait Caller {
    /// Whether an entry for `who` is about them.
    fn is(&self, who: Who) -> bool;

    /// Whose permission bits are theirs.
    #[inline(always)]
    fn class(&self) -> Class {
        if self.is(Who::Owner) {
            Class::Owner
        } else if self.is(Who::OwningGroup) {
            Class::Group
        } else {
            Class::Other
        }
    }
}

/// The three that the permission bits tell apart.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Class {
    /// The owner.
    Owner,
    /// The other members of the inode's group.
    Group,
    /// The rest.
    Other,
}

impl Class {
    /// In the order of their bits, from the top.
    pub const ALL: [Self; 3] = [Self::Owner, Self::Group, Self::Other];

    /// Where its three bits are in a mode.
    pub(super) fn shift(self) -> u32 {
        6 - 3 * self as u32
    }
}

/// A member of the class whom no entry names. The owner is not in the group.
impl Caller for Class {
    fn is(&self, who: Who) -> bool {
        matches!(
            (self, who),
            (_, Who::Everyone) | (Self::Owner, Who::Owner) | (Self::Group, Who::OwningGroup)
        )
    }
}

/// What became of the rights that were asked for. One that is in neither set is not granted, but
/// no entry has denied it.
#[derive(Clone, Copy, Debug, Default, Eq, PartialEq)]
pub struct Verdict {
    /// Those that the caller has.
    pub allowed: Rights,
    /// Those that an entry denies them.
    pub denied: Rights,
}

impl Verdict {
    /// Whether a file may be opened for appending. That takes `APPEND_DATA` and `WRITE_DATA`.
    pub fn lets_append(self) -> bool {
        let either = Rights::APPEND_DATA | Rights::WRITE_DATA;
        self.allowed.meets(either) && !self.denied.meets(Rights::APPEND_DATA)
    }

    /// Whether a name may go. That takes `DELETE_CHILD` and `ADD_FILE` of the directory, and
    /// `DELETE` of the inode.
    pub fn lets_delete(directory: Self, inode: Self) -> bool {
        directory.allowed.meets(Rights::DELETE_CHILD)
            || inode.allowed.meets(Rights::DELETE)
            || (directory.allowed.meets(Rights::ADD_FILE)
                && !directory.denied.meets(Rights::DELETE_CHILD)
                && !inode.denied.meets(Rights::DELETE))
    }
}

/// The rights that the first entry for `user` grants, without those that an earlier entry may deny. The
/// user has them whatever their groups are, and whoever owns the inode.
#[inline]
pub(super) fn granted_by_name(entries: impl Iterator<Item = Entry>, user: u32) -> Rights {
    let mut denied = Rights::NONE;
    for entry in entries.filter(Entry::is_effective) {
        match (entry.effect, entry.who) {
            (_, Who::User(other)) if other != user => {}
            (Effect::Deny, _) => denied |= entry.rights,
            (Effect::Allow, Who::User(_)) => return entry.rights - denied,
            (Effect::Allow, _) => {}
        }
    }
    Rights::NONE
}

impl<P: Platform> Acl<P> {
    /// Some rights that `user` certainly has, because an entry names them.
    pub fn granted_by_name(&self, user: u32) -> Rights {
        granted_by_name(self.entries.iter().copied(), user)
    }

    /// Each right is decided by the first entry that has it and is about the caller.
    pub fn evaluate(&self, caller: &impl Caller, asked: Rights) -> Verdict {
        let mut verdict = Verdict::default();
        if asked.meets(Rights::OF_OWNER) && caller.is(Who::Owner) {
            verdict.allowed = asked & Rights::OF_OWNER;
        }
        let mut open = asked - verdict.allowed;
        for entry in self.effective() {
            if open.is_empty() {
                break;
            }
            if entry.rights.meets(open) && caller.is(entry.who) {
                match entry.effect {
                    Effect::Allow => verdict.allowed |= entry.rights & open,
                    Effect::Deny => verdict.denied |= entry.rights & open,
                }
                open = open - entry.rights;
            }
        }
        verdict.allowed |= open & self.presumed;
        verdict
    }

    /// Those of `rights` that the caller neither has nor is denied.
    pub(super) fn undecided(&self, caller: &impl Caller, rights: Rights) -> Rights {
        let verdict = self.evaluate(caller, rights);
        rights - verdict.allowed - verdict.denied
    }
}
