// SPDX-License-Identifier: GPL-2.0

//! The two models as their documents state them, with no thought for speed.

use amfs_core::acl::{Caller, Effect, Entry, Rights, Who};
use fastrand::Rng;

/// Users and groups have numbers below this, so that entries often match.
pub const IDS: u32 = 4;

/// A caller, before an inode with some owner and group.
#[derive(Debug)]
pub struct Person {
    pub user: u32,
    groups: Vec<u32>,
    owner: u32,
    owning_group: u32,
}

impl Person {
    pub fn any(rng: &mut Rng) -> Self {
        Self {
            user: rng.u32(..=IDS),
            groups: (0..IDS).filter(|_| rng.u8(..3) == 0).collect(),
            owner: rng.u32(..IDS),
            owning_group: rng.u32(..IDS),
        }
    }
}

impl Caller for Person {
    fn is(&self, who: Who) -> bool {
        match who {
            Who::Owner => self.user == self.owner,
            Who::OwningGroup => self.groups.contains(&self.owning_group),
            Who::Everyone => true,
            Who::User(id) => self.user == id,
            Who::Group(id) => self.groups.contains(&id),
        }
    }
}

fn each_right() -> impl Iterator<Item = Rights> {
    (0..14).map(|bit| Rights::from_bits(1 << bit).unwrap())
}

/// The effect of the first entry that has `right` and is about the person.
fn decision(entries: &[Entry], person: &Person, right: Rights) -> Option<Effect> {
    let mut effective = entries.iter().filter(|entry| entry.inheritance.0 & 8 == 0);
    let first = effective.find(|entry| entry.rights.contains(right) && person.is(entry.who));
    first.map(|entry| entry.effect)
}

/// What a program finds that knows only the entries, as Samba does.
pub fn granted_by_entries(entries: &[Entry], person: &Person) -> Rights {
    let granted =
        each_right().filter(|&right| decision(entries, person, right) == Some(Effect::Allow));
    granted.fold(Rights::NONE, |all, right| all | right)
}

pub fn mentions_named(entries: &[Entry]) -> bool {
    let named = Rights::READ_NAMED_ATTRS | Rights::WRITE_NAMED_ATTRS;
    entries
        .iter()
        .any(|entry| entry.inheritance.0 & 8 == 0 && entry.rights.meets(named))
}

/// All that a rich list gives a person.
pub fn allowed(entries: &[Entry], person: &Person) -> Rights {
    use Rights as R;
    let of_owner = [
        R::READ_ATTRIBUTES,
        R::WRITE_ATTRIBUTES,
        R::READ_ACL,
        R::WRITE_ACL,
        R::SYNCHRONIZE,
    ];
    let named = [R::READ_NAMED_ATTRS, R::WRITE_NAMED_ATTRS];
    let has = |right: &Rights| {
        if person.user == person.owner && of_owner.contains(right) {
            return true;
        }
        match decision(entries, person, *right) {
            Some(effect) => effect == Effect::Allow,
            None if named.contains(right) => !mentions_named(entries),
            None => [R::READ_ATTRIBUTES, R::SYNCHRONIZE].contains(right),
        }
    };
    each_right()
        .filter(has)
        .fold(Rights::NONE, |all, right| all | right)
}

#[derive(Debug)]
pub struct PosixList {
    owner: u32,
    users: Vec<(u32, u32)>,
    group: u32,
    groups: Vec<(u32, u32)>,
    mask: u32,
    other: u32,
}

impl PosixList {
    pub fn any(rng: &mut Rng) -> Self {
        let named = |rng: &mut Rng| {
            let count = rng.usize(..4);
            (0..count).map(|_| (rng.u32(..IDS), rng.u32(..8))).collect()
        };
        Self {
            owner: rng.u32(..8),
            users: named(rng),
            group: rng.u32(..8),
            groups: named(rng),
            mask: rng.u32(..16).min(7),
            other: rng.u32(..8),
        }
    }

    pub fn of_mode(mode: u32) -> Self {
        Self {
            owner: mode >> 6,
            users: vec![],
            group: mode >> 3 & 7,
            groups: vec![],
            mask: 7,
            other: mode & 7,
        }
    }

    /// Fails unless the entries are in the order that Linux demands.
    pub fn parse(value: &[u8]) -> Self {
        let word = |bytes: &[u8]| u32::from_le_bytes(bytes.try_into().unwrap());
        let entries = Vec::from_iter(value[4..].chunks(8).map(|entry| {
            (
                word(&entry[..4]) & 0xffff,
                word(&entry[4..]),
                word(&entry[..4]) >> 16,
            )
        }));
        assert!(entries.is_sorted_by(|a, b| (a.0, a.1) < (b.0, b.1)));
        let many = |tag| {
            Vec::from_iter(
                entries
                    .iter()
                    .filter(|entry| entry.0 == tag)
                    .map(|entry| (entry.1, entry.2)),
            )
        };
        let one = |tag| many(tag)[0].1;
        Self {
            owner: one(0x01),
            users: many(0x02),
            group: one(0x04),
            groups: many(0x08),
            mask: one(0x10),
            other: one(0x20),
        }
    }

    pub fn to_xattr(&self) -> Vec<u8> {
        let one = |tag, bits| vec![(tag, u32::MAX, bits)];
        let many =
            |tag, list: &[(u32, u32)]| list.iter().map(|&(id, bits)| (tag, id, bits)).collect();
        let entries: [Vec<(u32, u32, u32)>; 6] = [
            one(0x01, self.owner),
            many(0x02, &self.users),
            one(0x04, self.group),
            many(0x08, &self.groups),
            one(0x10, self.mask),
            one(0x20, self.other),
        ];
        let words = entries
            .concat()
            .into_iter()
            .flat_map(|(tag, id, bits)| [tag | bits << 16, id]);
        [2].into_iter()
            .chain(words)
            .flat_map(u32::to_le_bytes)
            .collect()
    }

    /// As acl(5), and as Linux, which looks only at the mode if the mask is empty.
    pub fn allows(&self, person: &Person, asked: u32) -> bool {
        let grants = |bits: u32| asked & !bits == 0;
        let is_member = person.groups.contains(&person.owning_group);
        if person.user == person.owner {
            return grants(self.owner);
        }
        if self.mask == 0 {
            return !is_member && grants(self.other);
        }
        if let Some((_, bits)) = self.users.iter().find(|(id, _)| *id == person.user) {
            return grants(bits & self.mask);
        }
        let theirs = self
            .groups
            .iter()
            .filter(|(id, _)| person.groups.contains(id));
        let matching: Vec<u32> = theirs
            .map(|&(_, bits)| bits)
            .chain(is_member.then_some(self.group))
            .collect();
        if matching.is_empty() {
            grants(self.other)
        } else {
            matching.iter().any(|bits| grants(bits & self.mask))
        }
    }
}
