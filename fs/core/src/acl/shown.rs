// SPDX-License-Identifier: GPL-2.0

//! The list that programs see. Samba evaluates it by itself, so it spells out every right that is
//! enforced without an entry.

use super::{Acl, Builder, Class, Effect, Entry, Inheritance, Rights, Who};
use crate::error::Result;
use crate::kind::Kind;
use crate::platform::{Array, Platform};

impl<P: Platform> Acl<P> {
    /// A list in which the first entry that has a right and is about the caller decides as this list
    /// does, with nothing presumed. Setting it changes nobody's rights.
    pub fn shown(&self, kind: Kind) -> Result<Self> {
        let mut list = Builder::<P>::with_capacity(self.entries.len() + 4)?;
        list.0.extend(self.entries())?;
        let mut deferred = P::Array::filled(self.entries.len(), Rights::NONE)?;
        let mut imply = |right, by, may_pass_on| {
            self.imply(right, by, may_pass_on, &mut list.0, &mut deferred);
        };
        match kind {
            Kind::Directory => imply(Rights::DELETE_CHILD, Rights::ADD_FILE, true),
            _ => imply(Rights::APPEND_DATA, Rights::WRITE_DATA, true),
        }
        if self.presumed.meets(Rights::NAMED_ATTRS) {
            // New inodes presume these too, unless an entry that is only for them speaks of them.
            let is_silent = !self
                .entries
                .iter()
                .any(|entry| entry.rights.meets(Rights::NAMED_ATTRS));
            imply(Rights::READ_NAMED_ATTRS, Rights::READ_DATA, is_silent);
            imply(Rights::WRITE_NAMED_ATTRS, Rights::WRITE_DATA, is_silent);
        }
        for (entry, &rights) in self.entries.iter().zip(deferred.iter()) {
            list.add(Entry::new(entry.effect, entry.who, rights))?;
        }
        list.grant_first(Who::Owner, Rights::OF_OWNER | Rights::WRITE_OWNER)?;
        let mut presumed = Rights::READ_ATTRIBUTES | Rights::SYNCHRONIZE;
        for entry in self.effective().filter(|entry| entry.who == Who::Everyone) {
            presumed = presumed - entry.rights;
        }
        list.allow(Who::Everyone, presumed)?;
        list.finish().with_creators_rights(kind)
    }

    /// The list to store for a directory when a program sets this one, and was shown `stored`.
    ///
    /// Two things that are only shown would mean more if they were stored. `DELETE_CHILD` would
    /// overrule a child's denial of `DELETE`, and the entries for the creator would outlive the
    /// inheritable entries that they belong to. So both are taken out again.
    pub fn without_shown(self, stored: &Self) -> Result<Self> {
        let shown = stored.shown(Kind::Directory)?;
        let added = shown.entries().iter().rev().take(2);
        let added = added.filter(|entry| entry.is_inheritable() && !stored.has_like(entry));
        let is_denial = |entry: &Entry| entry.effect == Effect::Deny && entry.is_inheritable();
        let last_denial = self.entries.iter().rposition(is_denial);

        let mut kept = Builder::<P>::with_capacity(self.entries.len())?;
        let mut implicit = Builder::<P>::with_capacity(self.entries.len())?;
        for (index, &entry) in self.entries.iter().enumerate() {
            // Before a denial, an entry for the creator overrules it, and the program has seen that.
            if Some(index) > last_denial && added.clone().any(|&added| added == entry) {
                continue;
            }
            let was_implied = stored.entries.iter().any(|old| {
                *old == entry.with(old.rights)
                    && (old.rights & entry.rights).meets(Rights::ADD_FILE)
                    && !old.rights.meets(Rights::DELETE_CHILD)
            });
            kept.0.push(entry)?;
            implicit.0.push(if was_implied {
                entry.with(entry.rights - Rights::DELETE_CHILD)
            } else {
                entry
            })?;
        }
        let (kept, implicit) = (kept.finish(), implicit.finish());
        let looks_the_same =
            implicit.shown(Kind::Directory)?.entries() == kept.shown(Kind::Directory)?.entries();
        Ok(if looks_the_same { implicit } else { kept })
    }

    /// Whether an entry differs from `entry` in its rights at most.
    fn has_like(&self, entry: &Entry) -> bool {
        (self.entries.iter()).any(|own| *own == entry.with(own.rights))
    }

    /// Adds `right` where it follows from the right `by` because no entry decides on it.
    ///
    /// That is done in the entry that has `by`, in `shown`, unless a later entry could then be
    /// overruled, or the entry is inheritable and not `may_pass_on`. Otherwise it is `deferred`
    /// to a new entry at the end of the list.
    fn imply(
        &self,
        right: Rights,
        by: Rights,
        may_pass_on: bool,
        shown: &mut [Entry],
        deferred: &mut [Rights],
    ) {
        // For each effect, where the last entry is that has it for `right`.
        let mut ends = [0; 2];
        for (index, entry) in self.entries.iter().enumerate() {
            if entry.rights.meets(right) {
                ends[entry.effect as usize] = index + 1;
            }
        }
        for (index, (entry, deferred)) in shown.iter_mut().zip(deferred).enumerate() {
            let is_only_for_files =
                !entry.is_effective() && !entry.inheritance.meets(Inheritance::DIRECTORY);
            let is_moot = right == Rights::DELETE_CHILD && is_only_for_files;
            if !entry.rights.meets(by) || entry.rights.meets(right) || is_moot {
                continue;
            }
            let is_overruled = ends[1 - entry.effect as usize] > index;
            if !is_overruled && (may_pass_on || !entry.is_inheritable()) {
                entry.rights |= right;
                continue;
            }
            ends[entry.effect as usize] = usize::MAX;
            let is_decided = || {
                self.effective()
                    .any(|other| other.who == entry.who && other.rights.meets(right))
            };
            if entry.is_effective() && !is_decided() {
                *deferred |= right;
            }
        }
    }

    /// Adds entries for what the owner of a new file or directory gets beside the inherited ones.
    /// Samba works out the list of a new inode from that of its directory, and then sets it.
    fn with_creators_rights(self, kind: Kind) -> Result<Self> {
        if kind != Kind::Directory {
            return Ok(self);
        }
        let mut added = [Entry::new(Effect::Allow, Who::Owner, Rights::NONE); 2];
        let heirs = [
            (Kind::Regular, Inheritance::FILE, 6),
            (Kind::Directory, Inheritance::DIRECTORY, 7),
        ];
        for (entry, (heir, flag, bits)) in added.iter_mut().zip(heirs) {
            if let Some(inherited) = self.passed_on(heir)? {
                entry.rights = inherited.undecided(&Class::Owner, inherited.pattern(bits, heir));
                entry.inheritance = flag | Inheritance::NO_PROPAGATE | Inheritance::ONLY;
            }
        }
        let mut list = Builder(self.entries);
        added.into_iter().try_for_each(|entry| list.add(entry))?;
        Ok(list.finish())
    }
}

impl<P: Platform> Builder<P> {
    /// Gives `who` the `rights` whatever any entry denies: in their first entry if that comes
    /// before each denial, and otherwise in a new one at the top.
    fn grant_first(&mut self, who: Who, mut rights: Rights) -> Result {
        let mut own = None;
        for (index, entry) in self
            .0
            .iter()
            .enumerate()
            .filter(|(_, entry)| entry.is_effective())
        {
            if entry.effect == Effect::Deny && entry.rights.meets(rights) {
                break;
            }
            if entry.effect == Effect::Allow && entry.who == who {
                rights = rights - entry.rights;
                own = own.or((!entry.is_inheritable()).then_some(index));
            }
        }
        match own.and_then(|index| self.0.get_mut(index)) {
            Some(entry) => entry.rights |= rights,
            None if rights.is_empty() => {}
            None => self.0.insert(0, Entry::new(Effect::Allow, who, rights))?,
        }
        Ok(())
    }
}
