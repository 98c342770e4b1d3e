// SPDX-License-Identifier: GPL-2.0

//! The list of a new inode, by RFC 8881 section 6.4.3.

use super::{Acl, Builder, Caller, Class, Entry, Inheritance, Who};
use crate::error::Result;
use crate::kind::Kind;
use crate::platform::{Array, Platform};

/// What a new inode of `kind` gets of a directory's entry.
fn passed_on(entry: &Entry, kind: Kind) -> Option<Entry> {
    use Inheritance as I;
    let flags = entry.inheritance.without(I::ONLY | I::INHERITED);
    let propagates = !flags.meets(I::NO_PROPAGATE);
    let flags = match kind {
        Kind::Directory if flags.meets(I::DIRECTORY) && propagates => flags,
        Kind::Directory if flags.meets(I::DIRECTORY) => I::default(),
        Kind::Directory if flags.meets(I::FILE) && propagates => flags | I::ONLY,
        Kind::Directory | Kind::Symlink => return None,
        _ => flags.meets(I::FILE).then(I::default)?,
    };
    Some(entry.inherited_as(flags))
}

impl<P: Platform> Acl<P> {
    /// The entries that a new inode of `kind` gets from a directory with this list, if any.
    pub(super) fn passed_on(&self, kind: Kind) -> Result<Option<Self>> {
        let mut passed = self.entries.iter().filter_map(|e| passed_on(e, kind));
        let count = passed.clone().count();
        if count == 0 {
            return Ok(None);
        }
        let mut list = Builder::with_capacity(count + 1)?;
        passed.try_for_each(|entry| list.add(entry))?;
        Ok(Some(list.finish()))
    }

    /// The list of an inode that is created in a directory that has this one, unless it inherits
    /// nothing. Its `owner` has all that no inherited entry denies them. The caller goes on to
    /// [limit](Self::limited_to) it to the mode that the creator has asked for.
    pub fn inherited(&self, kind: Kind, owner: &impl Caller) -> Result<Option<Self>> {
        let Some(passed) = self.passed_on(kind)? else {
            return Ok(None);
        };
        let all = passed.pattern(7, kind);
        let mut list = Builder::<P>::with_capacity(passed.entries.len() + 2)?;
        // The mask can limit an entry that grants these by name. They must not then fall to a later
        // entry that denies them to everybody.
        let denied_unnamed = passed.evaluate(&Class::Owner, all).denied;
        list.allow(Who::Owner, passed.evaluate(owner, denied_unnamed).allowed)?;
        list.0.extend(passed.entries())?;
        list.allow(Who::Owner, passed.undecided(&Class::Owner, all))?;
        Ok(Some(list.finish()))
    }
}
