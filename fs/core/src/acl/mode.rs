// SPDX-License-Identifier: GPL-2.0

//! A list and the nine permission bits: what they are, when they say it all, and `chmod`.

use super::{Acl, Builder, Caller, Class, Effect, Entry, Rights, Who};
use crate::error::Result;
use crate::inode::Kind;
use crate::platform::Platform;

/// An owner who is in the inode's group.
struct OwnerInGroup;

impl Caller for OwnerInGroup {
    fn is(&self, who: Who) -> bool {
        !who.is_named()
    }
}

/// The rights that each class's bits of `mode` stand for.
pub(super) fn patterns(mode: u32, kind: Kind) -> [Rights; 3] {
    Class::ALL.map(|class| Rights::of_permissions(mode >> class.shift(), kind))
}

/// What others than the owner lose when a mode limits them to `pattern`. Who may not write also
/// loses the rights with which they could win that back.
pub(super) fn lost_with(pattern: Rights, kind: Kind) -> Rights {
    let control = match pattern.meets(Rights::WRITE_DATA) {
        true => Rights::NONE,
        false => {
            Rights::WRITE_ACL | Rights::WRITE_OWNER | Rights::WRITE_ATTRIBUTES | Rights::DELETE
        }
    };
    (Rights::of_permissions(7, kind) - pattern) | control
}

impl<P: Platform> Acl<P> {
    /// The nine permission bits, by RFC 8881 section 6.3.2.
    pub fn permissions(&self) -> u32 {
        let of = |class: Class| self.evaluate(&class, Rights::ALL).allowed.permissions();
        let bits = Class::ALL.map(|class| of(class) << class.shift());
        bits.into_iter().sum()
    }

    /// Whether everybody has just the rights that its permission bits alone would give them.
    pub fn is_mode(&self, kind: Kind) -> bool {
        let is_plain = |entry: &Entry| !entry.who.is_named() && entry.inheritance.is_empty();
        let [owner, group, other] = patterns(self.permissions(), kind);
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

    /// The list after `chmod` to `mode`, by RFC 8881 section 6.4.1.1.
    ///
    /// Each class gets its pattern, and nobody who is named keeps more than the group's.
    pub fn with_mode(&self, mode: u32, kind: Kind) -> Result<Self> {
        let [owner, group, other] = patterns(mode, kind);
        let governed = Rights::of_permissions(7, kind);
        let lost_with = |pattern| lost_with(pattern, kind);

        let mut list = Builder::with_capacity(self.entries.len() + 5)?;
        list.allow(Who::Owner, owner)?;
        list.deny(Who::Owner, (group | other) - owner)?;
        for &entry in self.entries() {
            let lost = match (entry.effect, entry.who) {
                (Effect::Allow, Who::User(_) | Who::Group(_)) => lost_with(group),
                (Effect::Allow, Who::OwningGroup) => governed | lost_with(group),
                (Effect::Allow, Who::Everyone) => governed | lost_with(other),
                (Effect::Deny, Who::User(_) | Who::Group(_)) => Rights::NONE,
                _ => governed,
            };
            if !entry.is_effective() || !entry.rights.meets(lost) {
                list.add(entry)?;
            } else {
                let own = list.split(entry)?;
                list.add(own.with(own.rights - lost))?;
            }
        }
        for entry in self.effective().filter(|entry| entry.who.is_named()) {
            list.deny_once(entry.who, other - group)?;
        }
        list.allow(Who::OwningGroup, group)?;
        list.deny(Who::OwningGroup, other - group)?;
        list.allow(Who::Everyone, other)?;
        Ok(list.finish())
    }
}

impl<P: Platform> Builder<P> {
    /// Denies `who` those of `rights` that no entry denies them yet, so that a list does not grow
    /// with each `chmod`.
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
