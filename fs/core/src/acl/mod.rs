// SPDX-License-Identifier: GPL-2.0

//! Rich access control lists, after RFC 8881 section 6, and the summary that stands in front of
//! them. `Documentation/acls.md` has the model.

mod entry;
mod evaluate;
mod inherit;
mod mode;
mod posix;
mod posix_view;
mod rights;
mod shown;
mod storage;
mod summary;
mod unmasked;
mod xdr;

pub use entry::{Effect, Entry, Inheritance, Who};
pub use evaluate::{Caller, Class, Verdict};
pub use posix_view::have_same_entries;
pub use rights::Rights;
pub use storage::Origin;
pub use summary::{Bounds, Model, Summary};
pub use unmasked::Unmasked;

use crate::error::Result;
use crate::platform::{Array, Platform};

/// The entries of one inode, in order.
pub struct Acl<P: Platform> {
    entries: P::Array<Entry>,
    /// The rights that everybody has unless an entry denies them.
    presumed: Rights,
}

impl<P: Platform> Acl<P> {
    /// A list of exactly these entries.
    pub fn new(entries: &[Entry]) -> Result<Self> {
        let mut list = Builder::<P>::with_capacity(entries.len())?;
        list.0.extend(entries)?;
        Ok(list.finish())
    }

    /// Its entries.
    pub fn entries(&self) -> &[Entry] {
        &self.entries
    }

    /// Those that bear on the inode itself.
    fn effective(&self) -> impl Iterator<Item = &Entry> + Clone {
        self.entries.iter().filter(|entry| entry.is_effective())
    }
}

/// A list that is being put together.
struct Builder<P: Platform>(P::Array<Entry>);

impl<P: Platform> Builder<P> {
    fn with_capacity(entries: usize) -> Result<Self> {
        Array::with_capacity(entries).map(Self)
    }

    /// Appends an entry unless it has no rights. One for a class joins an earlier one like it, if
    /// no entry between them could tell the difference.
    fn add(&mut self, entry: Entry) -> Result {
        if entry.rights.is_empty() {
            return Ok(());
        }
        if !entry.who.is_named() && entry.inheritance.is_empty() {
            for earlier in self.0.iter_mut().rev() {
                if *earlier == entry.with(earlier.rights) {
                    earlier.rights |= entry.rights;
                    return Ok(());
                }
                if earlier.effect != entry.effect && earlier.rights.meets(entry.rights) {
                    break;
                }
            }
        }
        self.0.push(entry)
    }

    fn allow(&mut self, who: Who, rights: Rights) -> Result {
        self.add(Entry::new(Effect::Allow, who, rights))
    }

    fn deny(&mut self, who: Who, rights: Rights) -> Result {
        self.add(Entry::new(Effect::Deny, who, rights))
    }

    /// Appends the part of `entry` that only new inodes get, and returns the part that bears on
    /// this one, which the caller is about to change.
    fn split(&mut self, entry: Entry) -> Result<Entry> {
        if entry.is_inheritable() {
            self.add(entry.inherited_as(entry.inheritance | Inheritance::ONLY))?;
        }
        let rights = if entry.is_effective() {
            entry.rights
        } else {
            Rights::NONE
        };
        Ok(Entry::new(entry.effect, entry.who, rights))
    }

    fn finish(self) -> Acl<P> {
        let mut acl = Acl {
            entries: self.0,
            presumed: Rights::READ_ATTRIBUTES | Rights::SYNCHRONIZE,
        };
        // Lists from NFS servers and from modes are silent on these, and leave them to the rights
        // to the data, which the VFS demands as well.
        if !acl
            .effective()
            .any(|entry| entry.rights.meets(Rights::NAMED_ATTRS))
        {
            acl.presumed |= Rights::NAMED_ATTRS;
        }
        acl
    }
}
