// SPDX-License-Identifier: GPL-2.0

//! Converts modes and POSIX lists, as Linux enforces them, to rich lists.

use super::{Acl, Builder, Entry, Inheritance, Model, Rights, Who};
use crate::error::{Error, Result};
use crate::kind::Kind;
use crate::platform::Platform;

pub(super) const VERSION: [u8; 4] = 2u32.to_le_bytes();
const ENTRY_SIZE: usize = 8;

pub(super) const USER_OBJ: u16 = 0x01;
pub(super) const USER: u16 = 0x02;
pub(super) const GROUP_OBJ: u16 = 0x04;
pub(super) const GROUP: u16 = 0x08;
pub(super) const MASK: u16 = 0x10;
pub(super) const OTHER: u16 = 0x20;

/// A POSIX list, with its mask applied.
#[derive(Clone, Copy)]
pub(super) struct Posix<'a> {
    /// The entries as the extended attribute has them.
    entries: &'a [u8],
    owner: u32,
    group: u32,
    other: u32,
    mask: u32,
}

/// The tag, the permissions and the number of each entry.
pub(super) fn fields(entries: &[u8]) -> impl Iterator<Item = (u16, u32, u32)> + Clone + '_ {
    let (count, word) = (entries.len() / ENTRY_SIZE, |at: usize| {
        let bytes = entries.get(at..).and_then(<[u8]>::first_chunk);
        bytes.map_or(0, |&bytes| u32::from_le_bytes(bytes))
    });
    (0..count).map(move |index| {
        let head = word(index * ENTRY_SIZE);
        (head as u16, head >> 16, word(index * ENTRY_SIZE + 4))
    })
}

impl<'a> Posix<'a> {
    fn of_mode(mode: u32) -> Self {
        Self {
            entries: &[],
            owner: (mode >> 6) & 7,
            group: (mode >> 3) & 7,
            other: mode & 7,
            mask: 7,
        }
    }

    /// Reads the value of `system.posix_acl_access` or `system.posix_acl_default`.
    pub(super) fn parse(value: &'a [u8]) -> Result<Self> {
        let entries = value.strip_prefix(&VERSION).ok_or(Error::Invalid)?;
        let is_known = |(tag, permissions, id)| match tag {
            USER | GROUP => permissions <= 7 && id != u32::MAX,
            USER_OBJ | GROUP_OBJ | MASK | OTHER => permissions <= 7,
            _ => false,
        };
        if entries.len() % ENTRY_SIZE != 0 || !fields(entries).all(is_known) {
            return Err(Error::Invalid);
        }
        let find =
            |wanted| fields(entries).find_map(|(tag, bits, _)| (tag == wanted).then_some(bits));
        let mask = find(MASK).unwrap_or(7);
        Ok(Self {
            // Linux does not look at a list whose mask is empty.
            entries: if mask == 0 { &[] } else { entries },
            owner: find(USER_OBJ).ok_or(Error::Invalid)?,
            group: find(GROUP_OBJ).ok_or(Error::Invalid)? & mask,
            other: find(OTHER).ok_or(Error::Invalid)?,
            mask,
        })
    }

    pub(super) fn len(self) -> usize {
        self.entries.len() / ENTRY_SIZE
    }

    fn named(
        self,
        wanted: u16,
        who: fn(u32) -> Who,
    ) -> impl Iterator<Item = (Who, u32)> + Clone + 'a {
        let matching = fields(self.entries).filter(move |&(tag, ..)| tag == wanted);
        matching.map(move |(_, bits, id)| (who(id), bits & self.mask))
    }

    fn groups(self) -> impl Iterator<Item = (Who, u32)> + Clone + 'a {
        let owning = [(Who::OwningGroup, self.group)];
        owning.into_iter().chain(self.named(GROUP, Who::Group))
    }

    /// POSIX wants one group to grant all of a request, and a rich list adds up what several grant.
    /// They agree if, of any two groups, one has all that the other has.
    pub(super) fn model(self) -> Model {
        let present = self.groups().fold(0u8, |set, (_, bits)| set | (1 << bits));
        let all = (0..8u8).filter(|bits| present & (1 << bits) != 0);
        let is_nested = |a: u8| all.clone().all(|b| a & b == a || a & b == b);
        if all.clone().all(is_nested) {
            Model::Posix
        } else {
            Model::PosixOnly
        }
    }

    /// In POSIX the first class that matches decides, so each is denied what later ones would add.
    pub(super) fn convert<P: Platform>(self, kind: Kind) -> Result<Acl<P>> {
        let rights = |bits| Rights::of_permissions(bits, kind);
        let union = |all, (_, bits)| all | bits;
        let after_users = self.groups().fold(self.other, union);
        let after_owner = self.named(USER, Who::User).fold(after_users, union);

        let mut list = Builder::with_capacity(2 * self.len() + 5)?;
        list.allow(Who::Owner, rights(self.owner) | Rights::OF_OWNER)?;
        list.deny(Who::Owner, rights(after_owner & !self.owner))?;
        for (who, bits) in self.named(USER, Who::User) {
            list.allow(who, rights(bits) | Rights::OF_EVERYONE)?;
            // Linux lets a user have two entries, and heeds the first.
            list.deny(who, rights(after_owner & !bits))?;
        }
        for (who, bits) in self.groups() {
            list.allow(who, rights(bits) | Rights::OF_EVERYONE)?;
        }
        for (who, bits) in self.groups() {
            list.deny(who, rights(self.other & !bits))?;
        }
        list.allow(Who::Everyone, rights(self.other) | Rights::OF_EVERYONE)?;
        Ok(list.finish())
    }
}

impl<P: Platform> Acl<P> {
    /// The list that equals the permission bits of `mode`.
    pub fn from_mode(mode: u32, kind: Kind) -> Result<Self> {
        Posix::of_mode(mode).convert(kind)
    }

    /// The nearest to the POSIX list in an extended attribute, and whether it is equal to that.
    pub fn from_posix(value: &[u8], kind: Kind) -> Result<(Self, Model)> {
        let posix = Posix::parse(value)?;
        Ok((posix.convert(kind)?, posix.model()))
    }

    /// Adds a directory's default POSIX list, as entries that only new inodes get.
    pub(crate) fn with_default(self, value: &[u8]) -> Result<Self> {
        let flags = Inheritance::FILE | Inheritance::DIRECTORY | Inheritance::ONLY;
        let (default, _) = Self::from_posix(value, Kind::Directory)?;
        let mut list = Builder(self.entries);
        let add = |entry: &Entry| list.add(entry.inherited_as(flags));
        default.entries.iter().try_for_each(add)?;
        Ok(list.finish())
    }
}
