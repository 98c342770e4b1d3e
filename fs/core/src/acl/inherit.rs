// SPDX-License-Identifier: GPL-2.0

//! The list of a new inode, by RFC 8881 section 6.4.3.

use super::mode::{lost_with, patterns};
use super::{Acl, Builder, Effect, Entry, Inheritance, Rights, Who};
use crate::error::Result;
use crate::inode::Kind;
use crate::platform::Platform;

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
    /// The list of an inode that is created with `mode` in a directory that has this one, unless it
    /// inherits nothing. The mode, which is that before the umask, can only take rights away.
    pub fn inherited(&self, mode: u32, kind: Kind) -> Result<Option<Self>> {
        let passed = self.entries.iter().filter_map(|e| passed_on(e, kind));
        let count = passed.clone().count();
        if count == 0 {
            return Ok(None);
        }
        let [owner, group, other] = patterns(mode, kind);
        let governed = Rights::of_permissions(7, kind);

        let mut list = Builder::with_capacity(count + 4)?;
        list.deny(Who::Owner, (group | other) - owner)?;
        for entry in passed {
            let lost = match entry.who {
                Who::Owner => governed - owner,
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
                list.allow(Who::Owner, (own.rights & lost) - (governed - owner))?;
                list.allow(
                    Who::OwningGroup,
                    (own.rights & lost) - lost_with(group, kind),
                )?;
            }
            list.add(own.with(own.rights - lost))?;
        }
        Ok(Some(list.finish()))
    }
}
