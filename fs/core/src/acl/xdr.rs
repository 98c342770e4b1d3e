// SPDX-License-Identifier: GPL-2.0

//! The value of `system.nfs4_acl`: an array of NFSv4.0's `nfsace4`, with numbers for names.

use super::{Acl, Builder, Effect, Entry, Inheritance, Rights, Who};
use crate::error::{Error, Result};
use crate::format::XATTR_VALUE_MAX;
use crate::kind::Kind;
use crate::platform::{Array, Platform};

/// The flag that makes a number that of a group.
const IDENTIFIER_GROUP: u32 = 0x40;
/// Four words and a name of one.
const SMALLEST_ENTRY: usize = 20;
const LONGEST_NAME: usize = 10;

const SPECIAL: [(Who, &[u8]); 3] = [
    (Who::Owner, b"OWNER@"),
    (Who::OwningGroup, b"GROUP@"),
    (Who::Everyone, b"EVERYONE@"),
];

struct Reader<'a>(&'a [u8]);

impl<'a> Reader<'a> {
    fn word(&mut self) -> Option<u32> {
        let (word, rest) = self.0.split_first_chunk()?;
        self.0 = rest;
        Some(u32::from_be_bytes(*word))
    }

    fn string(&mut self) -> Option<&'a [u8]> {
        let len = self.word()? as usize;
        let (padded, rest) = self.0.split_at_checked(len.next_multiple_of(4))?;
        self.0 = rest;
        padded.get(..len)
    }

    fn entry(&mut self) -> Option<Entry> {
        let (effect, flags, mask) = (self.word()?, self.word()?, self.word()?);
        Some(Entry {
            effect: Effect::of(effect)?,
            who: named(self.string()?, flags & IDENTIFIER_GROUP != 0)?,
            rights: Rights::from_wire(mask)?,
            inheritance: Inheritance((flags & !IDENTIFIER_GROUP).try_into().ok()?),
        })
    }
}

fn named(name: &[u8], is_group: bool) -> Option<Who> {
    if let Some((who, _)) = SPECIAL.into_iter().find(|&(_, known)| known == name) {
        return Some(who);
    }
    // RFC 8881 section 5.9 allows no leading zero.
    if matches!(name, [] | [b'0', _, ..]) {
        return None;
    }
    let id = name.iter().try_fold(0u32, |id, digit| {
        let digit = digit.is_ascii_digit().then(|| digit - b'0')?;
        id.checked_mul(10)?.checked_add(digit.into())
    })?;
    Some(if is_group {
        Who::Group(id)
    } else {
        Who::User(id)
    })
}

fn name_of(who: Who, buffer: &mut [u8; LONGEST_NAME]) -> &[u8] {
    let (Who::User(mut id) | Who::Group(mut id)) = who else {
        let special = SPECIAL.into_iter().find(|&(known, _)| known == who);
        return special.map_or(&[], |(_, name)| name);
    };
    let len = id.checked_ilog10().unwrap_or(0) as usize + 1;
    let digits = &mut buffer[..len.min(LONGEST_NAME)];
    for digit in digits.iter_mut().rev() {
        *digit = b'0' + (id % 10) as u8;
        id /= 10;
    }
    digits
}

impl<P: Platform> Acl<P> {
    /// Reads a list for an inode of `kind`. Only zeros may follow it.
    pub fn from_xdr(value: &[u8], kind: Kind) -> Result<Self> {
        if value.len() > XATTR_VALUE_MAX {
            return Err(Error::AclTooBig);
        }
        let mut reader = Reader(value);
        let count = reader.word().ok_or(Error::Invalid)? as usize;
        let mut list = Builder::<P>::with_capacity(count.min(value.len() / SMALLEST_ENTRY))?;
        for _ in 0..count {
            let entry = reader.entry().filter(|entry| entry.suits(kind));
            list.0.push(entry.ok_or(Error::Invalid)?)?;
        }
        let is_over = reader.0.iter().all(|&byte| byte == 0);
        is_over.then(|| list.finish()).ok_or(Error::Invalid)
    }

    /// Copies the list to `buffer`, unless that is empty, and returns its size.
    pub fn to_xdr(&self, buffer: &mut [u8]) -> Result<usize> {
        let mut len = 0;
        let mut put = |bytes: &[u8]| {
            if let Some(room) = buffer.get_mut(len..len + bytes.len()) {
                room.copy_from_slice(bytes);
            }
            len += bytes.len();
        };
        put(&(self.entries.len() as u32).to_be_bytes());
        for entry in self.entries() {
            let mut digits = [0; LONGEST_NAME];
            let name = name_of(entry.who, &mut digits);
            let group = u32::from(matches!(entry.who, Who::Group(_))) * IDENTIFIER_GROUP;
            let flags = u32::from(entry.inheritance.0) | group;
            let words = [
                entry.effect as u32,
                flags,
                entry.rights.to_wire(),
                name.len() as u32,
            ];
            words.iter().for_each(|word| put(&word.to_be_bytes()));
            put(name);
            put(&[0; 3][..name.len().wrapping_neg() % 4]);
        }
        match len {
            _ if len > XATTR_VALUE_MAX => Err(Error::AclTooBig),
            _ if len > buffer.len() && !buffer.is_empty() => Err(Error::Range),
            _ => Ok(len),
        }
    }
}
