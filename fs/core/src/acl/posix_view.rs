// SPDX-License-Identifier: GPL-2.0

//! A rich list for programs that know only POSIX lists, such as `sed -i` and the NFS server.

use super::posix::{fields, GROUP, GROUP_OBJ, MASK, OTHER, USER, USER_OBJ, VERSION};
use super::{Acl, Builder, Class, Effect, Entry, Rights, Verdict, Who};
use crate::error::Result;
use crate::kind::Kind;
use crate::platform::{Array, Platform};

const NO_ID: u32 = u32::MAX;

/// The tag and the number of an entry, in the order that a POSIX list must have.
type Key = (u16, u32);

fn key_of(who: Who) -> Option<Key> {
    match who {
        Who::User(id) => Some((USER, id)),
        Who::OwningGroup => Some((GROUP_OBJ, NO_ID)),
        Who::Group(id) => Some((GROUP, id)),
        Who::Owner | Who::Everyone => None,
    }
}

impl Verdict {
    /// Lets `entry` decide those of its rights that neither this nor `earlier` has decided.
    fn follow(&mut self, entry: &Entry, earlier: Self) {
        let open = entry.rights - self.allowed - self.denied - earlier.allowed - earlier.denied;
        match entry.effect {
            Effect::Allow => self.allowed |= open,
            Effect::Deny => self.denied |= open,
        }
    }
}

/// Whether two POSIX lists differ at most in the three entries that the mode shows.
pub fn have_same_entries(first: &[u8], second: &[u8]) -> bool {
    fn others(value: &[u8]) -> impl Iterator<Item = (u16, u32, u32)> + '_ {
        let all = fields(value.get(VERSION.len()..).unwrap_or_default());
        all.filter(|(tag, ..)| ![USER_OBJ, MASK, OTHER].contains(tag))
    }
    others(first).eq(others(second))
}

impl<P: Platform> Acl<P> {
    /// The value of `system.posix_acl_access` that grants nobody but the owner more than this list
    /// does, unless the mode alone is that.
    ///
    /// A POSIX list cannot let a denial to one group overrule a grant to another. So a user or group
    /// gets only what is theirs whichever other groups they are in.
    pub fn to_posix(&self, kind: Kind) -> Result<Option<P::Array<u8>>> {
        let shown = self.shown(kind)?;
        let mut own = P::Array::filled(1, ((GROUP_OBJ, NO_ID), Verdict::default()))?;
        // What is decided for a caller who may be in any group.
        let mut common = Verdict::default();
        for entry in shown.effective() {
            if let Some(key) = key_of(entry.who) {
                let index = own.partition_point(|(other, _)| *other < key);
                if own.get(index).is_none_or(|(other, _)| *other != key) {
                    own.insert(index, (key, Verdict::default()))?;
                }
                if let Some((_, verdict)) = own.get_mut(index) {
                    verdict.follow(entry, common);
                }
            }
            if let (_, Who::Everyone) | (Effect::Deny, Who::OwningGroup | Who::Group(_)) =
                (entry.effect, entry.who)
            {
                common.follow(entry, Verdict::default());
            }
        }

        let bits = |rights: Rights| -> u32 {
            let earns = |bit: &u32| rights.contains(Rights::of_permissions(*bit, kind));
            [4, 2, 1].into_iter().filter(earns).sum()
        };
        let granted = |verdict: &Verdict| bits(verdict.allowed | (common.allowed - verdict.denied));
        let (mode, other) = (
            self.permissions(kind),
            bits(shown.evaluate(&Class::Other, Rights::ALL).allowed),
        );
        let mask = (mode >> Class::Group.shift()) & 7;
        if matches!(&*own, [(_, group)] if granted(group) == mask && other == mode & 7) {
            return Ok(None);
        }

        let mut value = P::Array::with_capacity(VERSION.len() + 8 * (own.len() + 3))?;
        value.extend(&VERSION)?;
        let mut put = |(tag, id): Key, bits: u32| {
            value.extend(&(u32::from(tag) | (bits << 16)).to_le_bytes())?;
            value.extend(&id.to_le_bytes())
        };
        put((USER_OBJ, NO_ID), mode >> Class::Owner.shift())?;
        for (key, verdict) in own.iter() {
            put(*key, granted(verdict))?;
        }
        // Linux does not look at a list whose mask is empty, and would treat the named as others.
        put((MASK, NO_ID), if mask == 0 { other } else { mask })?;
        put((OTHER, NO_ID), other)?;
        Ok(Some(value))
    }

    /// The list with the rights to the data that `converted`, a POSIX list or a mode, gives. The
    /// other rights stay, and so does what new inodes inherit. A denial by name stays too, but for
    /// the rights that `converted` grants by the same name.
    pub fn with_data_rights(&self, converted: &Self, kind: Kind) -> Result<Self> {
        let converted = converted.shown(kind)?;
        let mut list = Builder::with_capacity(self.entries.len() + converted.entries.len())?;
        for &entry in self.entries() {
            let mut own = list.split(entry)?;
            let mut data = own.rights & Rights::of_permissions(7, kind);
            if own.effect == Effect::Deny && own.who.is_named() {
                let grants = (converted.effective())
                    .filter(|other| other.effect == Effect::Allow && other.who == own.who);
                data = data & grants.fold(Rights::NONE, |all, other| all | other.rights);
            }
            own.rights = own.rights - data.with_named_attrs();
            list.add(own)?;
        }
        converted
            .entries
            .iter()
            .try_for_each(|&entry| list.add(entry))?;
        Ok(list.finish())
    }
}
