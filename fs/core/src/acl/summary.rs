// SPDX-License-Identifier: GPL-2.0

//! What the inode alone knows of its list.
//!
//! A class's permission bits stand for the rights of a member whom no entry names. The summary says
//! how far the other members can differ from that: which rights they all have, and which any of
//! them has. Where the two agree, the bits are exact. It holds whoever owns the inode.

use super::{Acl, Caller, Class, Effect, Rights, Who};
use crate::format::AclSummary;
use crate::platform::Platform;
use zerocopy::FromZeros;

/// What decides on access to an inode.
#[derive(Clone, Copy, Debug, Default, Eq, PartialEq)]
pub enum Model {
    /// The permission bits.
    #[default]
    Mode = 0,
    /// A POSIX list, or equally its conversion.
    Posix = 1,
    /// A POSIX list to which no rich one is equal.
    PosixOnly = 2,
    /// A rich list.
    Rich = 3,
}

impl Model {
    /// The one with the two lowest bits of `value`.
    #[inline]
    pub const fn of(value: u8) -> Self {
        [Self::Mode, Self::Posix, Self::PosixOnly, Self::Rich][value as usize % 4]
    }
}

/// What is true of every member of a class.
#[derive(Clone, Copy, Debug, Default, Eq, PartialEq)]
pub struct Bounds {
    /// They have at least these rights.
    pub floor: Rights,
    /// And at most these.
    pub ceiling: Rights,
}

impl Bounds {
    /// Whether a member has all of `asked`, if that is the same for every one.
    #[inline]
    pub fn decide(self, asked: Rights) -> Option<bool> {
        let is_certain = self.floor.contains(asked);
        (is_certain || !self.ceiling.contains(asked)).then_some(is_certain)
    }
}

/// The part of a list that lies in the inode.
#[derive(Clone, Copy, Debug, Default, Eq, PartialEq)]
pub struct Summary {
    /// With [`Model::Mode`], the rest is empty.
    pub model: Model,
    /// For each [`Class`].
    pub classes: [Bounds; 3],
}

impl Summary {
    /// What is true of every caller, whatever the class.
    pub fn of_everybody(&self) -> Bounds {
        let [a, b, c] = self.classes;
        Bounds {
            floor: a.floor & b.floor & c.floor,
            ceiling: a.ceiling | b.ceiling | c.ceiling,
        }
    }

    #[inline(always)]
    pub(crate) fn decode(stored: &AclSummary) -> Option<Self> {
        // Most inodes have only a mode.
        if *stored == AclSummary::new_zeroed() {
            return Some(Self::default());
        }
        let rights = |index: usize| Rights::from_bits(stored.bounds[index].get());
        let bounds = |class: usize| {
            let (floor, ceiling) = (rights(2 * class)?, rights(2 * class + 1)?);
            Some(Bounds { floor, ceiling })
        };
        let model = Model::of(stored.model);
        let classes = [bounds(0)?, bounds(1)?, bounds(2)?];
        (model as u8 == stored.model).then_some(Self { model, classes })
    }

    pub(crate) fn encode(&self) -> AclSummary {
        let [a, b, c] = self.classes;
        let bounds = [a.floor, a.ceiling, b.floor, b.ceiling, c.floor, c.ceiling];
        AclSummary {
            model: self.model as u8,
            reserved: [0; 3],
            bounds: bounds.map(|rights| rights.bits().into()),
        }
    }
}

impl<P: Platform> Acl<P> {
    /// Its summary, as the list of an inode with `model`.
    pub fn summary(&self, model: Model) -> Summary {
        let classes = Class::ALL.map(|class| self.bounds(class));
        Summary { model, classes }
    }

    fn bounds(&self, class: Class) -> Bounds {
        let own = match class {
            Class::Owner => Rights::OF_OWNER,
            _ => Rights::NONE,
        };
        let (mut floor, mut ceiling) = (own, own);
        // What the entries so far deny to some member, and to every member.
        let (mut to_some, mut to_all) = (Rights::NONE, Rights::NONE);
        for entry in self.effective() {
            let is_for_all = class.is(entry.who);
            let is_for_some = is_for_all
                || entry.who.is_named()
                || (class, entry.who) == (Class::Owner, Who::OwningGroup);
            let rights = |applies| if applies { entry.rights } else { Rights::NONE };
            match entry.effect {
                Effect::Allow => {
                    floor |= rights(is_for_all) - to_some;
                    ceiling |= rights(is_for_some) - to_all;
                }
                Effect::Deny => {
                    to_some |= rights(is_for_some);
                    to_all |= rights(is_for_all);
                }
            }
        }
        Bounds {
            floor: floor | (self.presumed - to_some),
            ceiling: ceiling | (self.presumed - to_all),
        }
    }
}
