// SPDX-License-Identifier: GPL-2.0

//! A list and the nine permission bits: what they are, when they say it all, and `chmod`.

use super::{Acl, Builder, Caller, Class, Effect, Entry, Rights, Who};
use crate::error::Result;
use crate::kind::Kind;
use crate::platform::Platform;

/// An owner who is in the inode's group.
struct OwnerInGroup;

impl Caller for OwnerInGroup {
    fn is(&self, who: Who) -> bool {
        !who.is_named()
    }
}

/// The rights that each class's bits of `mode` stand for.
fn patterns(mode: u32, kind: Kind) -> [Rights; 3] {
    Class::ALL.map(|class| Rights::of_permissions(mode >> class.shift(), kind))
}

/// What the owner loses when a mode limits them to `pattern`.
fn withheld(pattern: Rights, kind: Kind) -> Rights {
    (Rights::of_permissions(7, kind) - pattern).with_named_attrs()
}

/// What the others lose. Who may not write also loses the rights with which they could win that
/// back.
fn lost_with(pattern: Rights, kind: Kind) -> Rights {
    if pattern.meets(Rights::WRITE_DATA) {
        return withheld(pattern, kind);
    }
    let control =
        Rights::WRITE_ACL | Rights::WRITE_OWNER | Rights::WRITE_ATTRIBUTES | Rights::DELETE;
    withheld(pattern, kind) | control
}

impl<P: Platform> Acl<P> {
    /// The nine permission bits by RFC 8881 section 6.3.2, which leaves out whoever is named.
    pub fn class_permissions(&self) -> u32 {
        let of = |class: Class| self.evaluate(&class, Rights::ALL).allowed.permissions();
        let bits = Class::ALL.map(|class| of(class) << class.shift());
        bits.into_iter().sum()
    }

    /// The nine permission bits of an inode that has this list.
    ///
    /// The group's bits are a mask, as with a POSIX list: they also cover what named users and groups
    /// are granted. So a program that copies the mode by `chmod` takes nothing from those.
    pub fn permissions(&self, kind: Kind) -> u32 {
        let mut mode = 0;
        for class in Class::ALL {
            let verdict = self.evaluate(&class, Rights::ALL);
            let mut rights = verdict.allowed;
            if kind != Kind::Directory && verdict.lets_append() {
                rights |= Rights::APPEND_DATA;
            }
            mode |= rights.permissions() << class.shift();
        }
        let grants = self
            .effective()
            .filter(|e| e.effect == Effect::Allow && e.who.is_named());
        let named =
            grants.fold(Rights::NONE, |all, entry| all | entry.rights) - Rights::NAMED_ATTRS;
        for bit in [4, 2, 1] {
            if named.meets(lost_with(Rights::of_permissions(7 - bit, kind), kind)) {
                mode |= bit << Class::Group.shift();
            }
        }
        mode
    }

    /// What an entry of this list must grant for the three permission `bits`.
    pub(super) fn pattern(&self, bits: u32, kind: Kind) -> Rights {
        let rights = Rights::of_permissions(bits, kind);
        if self.presumed.meets(Rights::NAMED_ATTRS) {
            return rights;
        }
        rights.with_named_attrs()
    }

    /// Whether everybody has just the rights that its permission bits alone would give them.
    pub fn is_mode(&self, kind: Kind) -> bool {
        let is_plain = |entry: &Entry| !entry.who.is_named() && entry.inheritance.is_empty();
        let [owner, group, other] = patterns(self.class_permissions(), kind);
        self.entries.iter().all(is_plain)
            && self.gives_just(&OwnerInGroup, owner, kind)
            && self.gives_just(&Class::Owner, owner, kind)
            && self.gives_just(&Class::Group, group, kind)
            && self.gives_just(&Class::Other, other, kind)
    }

    fn gives_just(&self, caller: &impl Caller, pattern: Rights, kind: Kind) -> bool {
        let when = |condition, rights| if condition { rights } else { Rights::NONE };
        let is_owner = caller.is(Who::Owner);
        let moot = Rights::SYNCHRONIZE
            | when(is_owner, Rights::WRITE_OWNER)
            | when(kind != Kind::Directory, Rights::DELETE_CHILD)
            | when(!pattern.meets(Rights::READ_DATA), Rights::READ_NAMED_ATTRS)
            | when(
                !pattern.meets(Rights::WRITE_DATA),
                Rights::WRITE_NAMED_ATTRS,
            );
        let expected = pattern
            | Rights::OF_EVERYONE
            | Rights::READ_NAMED_ATTRS
            | Rights::WRITE_NAMED_ATTRS
            | when(is_owner, Rights::OF_OWNER);
        let verdict = self.evaluate(caller, Rights::ALL - moot);
        verdict.allowed == expected - moot && !verdict.denied.meets(Rights::DELETE)
    }

    /// The list without what `mode` does not allow, by RFC 8881 section 6.4.1.1. Nobody gains a
    /// right, and nobody who is named keeps more than the group's bits.
    pub fn limited_to(&self, mode: u32, kind: Kind) -> Result<Self> {
        let [owner, group, other] = patterns(mode, kind);
        let mut list = Builder::<P>::with_capacity(self.entries.len() + 4)?;
        list.deny(Who::Owner, (group | other) - owner)?;
        for &entry in self.entries() {
            let lost = match entry.who {
                Who::Owner => withheld(owner, kind),
                Who::Everyone => lost_with(other & group, kind),
                _ => lost_with(group, kind),
            };
            if entry.effect == Effect::Deny || !entry.is_effective() || !entry.rights.meets(lost) {
                list.add(entry)?;
                continue;
            }
            // The narrower entries take its place in the order, so nobody gains.
            let own = list.split(entry)?;
            if own.who == Who::Everyone {
                let lost = own.rights & lost;
                list.allow(Who::Owner, lost - withheld(owner, kind))?;
                list.allow(Who::OwningGroup, lost - lost_with(group, kind))?;
            }
            list.add(own.with(own.rights - lost))?;
        }
        let limited = list.finish();
        if limited.presumed == self.presumed {
            return Ok(limited);
        }
        // A list that no longer spoke of named attributes would leave them to everybody.
        let mut list = Builder(limited.entries);
        list.deny(Who::Everyone, Rights::NAMED_ATTRS)?;
        Ok(list.finish())
    }

    /// The list after `chmod` to `mode`: it is [limited](Self::limited_to), and then each class gets
    /// the rights of those of its bits that are still clear. The group so gains only what nobody
    /// who is named has.
    pub fn with_mode(&self, mode: u32, kind: Kind) -> Result<Self> {
        let limited = self.limited_to(mode, kind)?;
        let missing = mode & 0o777 & !limited.permissions(kind);
        if missing == 0 {
            return Ok(limited);
        }
        let [owner, group, other] =
            Class::ALL.map(|class| self.pattern(missing >> class.shift(), kind));
        // The group's members get what everybody gains, unless their own bits withhold it.
        let withheld_from_group = other & withheld(patterns(mode, kind)[1], kind);
        // Whoever may read a file without a list may read its permissions too.
        let to_read = |rights: Rights| {
            if rights.meets(Rights::READ_DATA) {
                rights | Rights::READ_ACL
            } else {
                rights
            }
        };

        let mut list = Builder::with_capacity(limited.entries.len() + 5)?;
        list.allow(Who::Owner, owner)?;
        for &entry in limited.entries() {
            let lifted = match (entry.effect, entry.who) {
                (Effect::Deny, Who::OwningGroup) => group,
                (Effect::Deny, Who::Everyone) => group | other,
                _ => Rights::NONE,
            };
            if !entry.is_effective() || !entry.rights.meets(lifted) {
                list.add(entry)?;
            } else {
                let own = list.split(entry)?;
                list.add(own.with(own.rights - lifted))?;
            }
        }
        for entry in self.effective().filter(|entry| entry.who.is_named()) {
            list.deny_once(entry.who, withheld_from_group)?;
        }
        list.allow(Who::OwningGroup, to_read(group))?;
        list.deny(Who::OwningGroup, withheld_from_group)?;
        list.allow(Who::Everyone, to_read(other))?;
        Ok(list.finish())
    }
}

impl<P: Platform> Builder<P> {
    /// Denies `who` those of `rights` that no entry denies them yet, since they may have several
    /// entries.
    fn deny_once(&mut self, who: Who, rights: Rights) -> Result {
        if rights.is_empty() {
            return Ok(());
        }
        let theirs = self.0.iter().filter(|entry| entry.who == who);
        let denials = theirs.filter(|entry| entry.effect == Effect::Deny && entry.is_effective());
        let rest = denials.fold(rights, |rest, entry| rest - entry.rights);
        self.deny(who, rest)
    }
}
