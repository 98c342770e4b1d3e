// SPDX-License-Identifier: GPL-2.0

//! The next committed state of one inode.

use super::Inode;
use crate::error::{Error, Result};
use crate::format::{struct_checksum, InodeRecord, OpHeader, INODE_SIZE, LINK_MAX};
use crate::journal::Transaction;
use crate::kind::Kind;
use crate::platform::{MediaExt, Platform};
use crate::shadow::Shadow;
use crate::tree::{BlockCounts, Roots};
use crate::units::Time;
use core::mem::{offset_of, size_of};
use zerocopy::{little_endian::U64, transmute_ref, IntoBytes};

/// How much of an inode's visible state an update publishes.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
enum Scope {
    Nothing,
    /// The shadow, which has the same bytes as the live tree.
    Tree,
    /// The shadow, the size and the times.
    Content,
    /// As `Content`, and no other attribute changes.
    OnlyContent,
    /// As `Content`, except that the content is dropped.
    Empty,
}

/// An inode's part in a transaction. The [`Inode`] does not change until the update is applied to it
/// after the commit, so a failure has nothing to undo.
pub(crate) struct InodeUpdate {
    pub(crate) record: InodeRecord,
    pub(crate) orphan_lane: Option<usize>,
    scope: Scope,
    /// Whether the inode's slot holds something other than its record. It is then on no orphan list.
    pub(crate) is_new: bool,
    /// Once it has been logged: the length of the start of the record that holds all changes.
    changed_len: usize,
}

impl InodeUpdate {
    /// The most bytes that logging [`with_content`](Self::with_content) adds to a record.
    pub(crate) const MAX_LOGGED: usize =
        Shadow::MAX_LOGGED + size_of::<OpHeader>() + offset_of!(InodeRecord, inline);

    /// Publishes the visible state too, unless that belongs to a write section.
    #[inline(always)]
    pub(crate) fn new(inode: &Inode) -> Self {
        Self::with_scope(
            inode,
            if inode.section.is_none() {
                Scope::Content
            } else {
                Scope::Nothing
            },
        )
    }

    /// Publishes nothing of the visible state.
    #[inline(always)]
    pub(crate) fn without_content(inode: &Inode) -> Self {
        Self::with_scope(inode, Scope::Nothing)
    }

    /// Publishes the visible state. The caller may change only what precedes `entries` in the record.
    #[inline(always)]
    pub(crate) fn with_content(inode: &Inode) -> Self {
        Self::with_scope(inode, Scope::OnlyContent)
    }

    /// Publishes a shadow in which blocks have only moved. No user can see a change.
    pub(crate) fn with_tree(inode: &Inode) -> Self {
        Self::with_scope(inode, Scope::Tree)
    }

    /// It is one expression, so that the record is copied only once.
    #[inline(always)]
    fn with_scope(inode: &Inode, scope: Scope) -> Self {
        let (old, counts) = (&inode.record, inode.shadow.counts());
        let (change, size, mtime, ctime, blocks, cold) = if scope >= Scope::Content {
            let (mtime, ctime) = (inode.mtime.into(), inode.ctime.into());
            (
                inode.change.into(),
                inode.size.into(),
                mtime,
                ctime,
                counts.blocks.into(),
                counts.cold.into(),
            )
        } else {
            (
                old.change, old.size, old.mtime, old.ctime, old.blocks, old.cold,
            )
        };
        Self {
            record: InodeRecord {
                change,
                mtime,
                ctime,
                size,
                blocks,
                cold,
                ..*old
            },
            orphan_lane: inode.orphan_lane,
            scope,
            is_new: false,
            changed_len: 0,
        }
    }

    /// Sets the change time, and asks for a change number.
    #[inline(always)]
    pub(crate) fn set_ctime(&mut self, now: Time) {
        self.record.ctime = now.into();
        self.renumber();
    }

    /// Asks for a change number. [`log`](Self::log) gives one to any update whose number differs
    /// from the committed one.
    #[inline(always)]
    pub(crate) fn renumber(&mut self) {
        self.record.change = self.record.change.get().wrapping_add(1).into();
    }

    /// Frees all the content of an inode whose shadow equals its live tree.
    pub(crate) fn drop_content<P: Platform>(&mut self, txn: &mut Transaction<'_, P>) -> Result {
        txn.free_tree(Roots::of(&self.record))?;
        let record = &mut self.record;
        (
            record.data,
            record.inline,
            record.blocks,
            record.cold,
            record.size,
        ) = Default::default();
        self.scope = Scope::Empty;
        Ok(())
    }

    #[inline]
    pub(crate) fn add_link(&mut self) -> Result {
        if self.record.links >= LINK_MAX {
            return Err(Error::TooManyLinks);
        }
        self.record.links += 1;
        Ok(())
    }

    /// Takes a name from `inode`. With its last one it becomes an orphan.
    pub(crate) fn drop_name<P: Platform>(
        &mut self,
        txn: &mut Transaction<'_, P>,
        inode: &Inode,
    ) -> Result {
        if self.record.links == 0 {
            return Err(txn
                .disk()
                .media
                .corrupt("named inode without links", inode.ino.addr()));
        }
        match inode.kind {
            Kind::Directory if self.record.entries != 0 => return Err(Error::NotEmpty),
            Kind::Directory => self.record.links = 0.into(),
            _ => self.record.links -= 1,
        }
        if self.record.links == 0 {
            self.orphan_lane = Some(txn.add_orphan(inode.ino)?);
        }
        Ok(())
    }

    /// Adds the finished update to `txn`.
    pub(crate) fn log<P: Platform>(
        &mut self,
        txn: &mut Transaction<'_, P>,
        inode: &Inode,
    ) -> Result {
        if self.scope >= Scope::Tree {
            inode.shadow.store_roots(&mut self.record);
            inode.shadow.log(txn, inode.live())?;
        }
        // A number is taken only in a lane, so that a mark can wait for all that are below it.
        if self.record.change != inode.record.change {
            self.record.change = txn.journal.next_change().into();
        }
        self.record.checksum = struct_checksum::<P>(inode.ino.0, &self.record);
        if self.is_new {
            self.changed_len = size_of::<InodeRecord>();
            let slot = txn.store_in_place(inode.ino.addr(), INODE_SIZE as usize)?;
            let (record, links) = slot.split_at_mut(size_of::<InodeRecord>());
            record.copy_from_slice(self.record.as_bytes());
            links.fill(0);
            return Ok(());
        }
        let may_change_rest = self.scope != Scope::OnlyContent
            || self.record.cold != inode.record.cold
            || inode.shadow.changes_inline_pointers();
        self.changed_len = changed_len(&self.record, &inode.record, may_change_rest);
        txn.store(
            inode.ino.addr(),
            &self.record.as_bytes()[..self.changed_len],
        )
    }

    /// Commits a transaction in which no other inode takes part.
    #[inline(always)]
    pub(crate) fn commit<P: Platform>(
        &mut self,
        mut txn: Transaction<'_, P>,
        inode: &mut Inode,
    ) -> Result {
        self.log(&mut txn, inode)?;
        txn.commit();
        inode.apply(self);
        Ok(())
    }
}

/// How many bytes at the start of two records hold all the words in which they differ.
#[inline(always)]
fn changed_len(new: &InodeRecord, old: &InodeRecord, may_change_rest: bool) -> usize {
    const WORDS: usize = size_of::<InodeRecord>() / 8;
    /// What follows these words seldom changes.
    const BUSY: usize = offset_of!(InodeRecord, parent) / 8;

    let (new, old): (&[U64; WORDS], &[U64; WORDS]) = (transmute_ref!(new), transmute_ref!(old));
    let differ = |index: usize| new[index].get() ^ old[index].get();
    let is_rest_same =
        !may_change_rest || (BUSY..WORDS).fold(0, |all, index| all | differ(index)) == 0;
    debug_assert!(!is_rest_same || new[BUSY..] == old[BUSY..]);
    let last = if is_rest_same {
        (0..BUSY).rfind(|&index| differ(index) != 0)
    } else {
        (BUSY..WORDS).rfind(|&index| differ(index) != 0)
    };
    last.map_or(0, |last| 8 * (last + 1))
}

impl Inode {
    /// Catches up with an update that has been committed.
    #[inline(always)]
    pub(crate) fn apply(&mut self, update: &InodeUpdate) {
        let record = &update.record;
        match update.scope {
            Scope::Nothing => {}
            Scope::Tree | Scope::Content | Scope::OnlyContent => self.shadow.note_published(),
            Scope::Empty => self
                .shadow
                .reset(Roots::of(record), BlockCounts::of(record)),
        }
        if update.scope >= Scope::Content {
            self.size = record.size.get();
            self.mtime = record.mtime.into();
        }
        if update.scope >= Scope::Content || record.change != self.record.change {
            self.ctime = record.ctime.into();
            self.change = record.change.get();
        }
        let changed = &record.as_bytes()[..update.changed_len];
        self.record.as_mut_bytes()[..changed.len()].copy_from_slice(changed);
        self.orphan_lane = update.orphan_lane;
    }
}
