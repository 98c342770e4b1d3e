// SPDX-License-Identifier: GPL-2.0

//! The next committed state of one inode.

use super::{Inode, Kind};
use crate::error::{Error, Result};
use crate::format::{seal, InodeRecord, OpHeader, Pointer, LINK_MAX};
use crate::journal::Transaction;
use crate::platform::{MediaExt, Platform};
use crate::tree::{Shadow, Tally};
use crate::units::Time;
use core::mem::{offset_of, size_of};
use zerocopy::IntoBytes;

/// How much of an inode's visible state an edit publishes.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
enum Scope {
    Nothing,
    /// The shadow, which has the same bytes as the live tree.
    Tree,
    /// The shadow, the size and the times.
    Content,
}

/// An inode's part in a transaction. The [`Inode`] does not change until it adopts the edit after
/// the commit, so a failure has nothing to undo.
pub(crate) struct Edit {
    pub(crate) record: InodeRecord,
    pub(crate) orphan_lane: Option<usize>,
    scope: Scope,
    /// Whether the inode's slot holds something other than its record.
    pub(crate) is_first: bool,
}

impl Edit {
    /// The most bytes that staging [`with_content`](Self::with_content) adds to a record.
    pub(crate) const MOST_STAGED: usize =
        Shadow::MOST_STAGED + size_of::<OpHeader>() + offset_of!(InodeRecord, reserved);

    /// Publishes the visible state too, unless that belongs to a write section.
    pub(crate) fn new(inode: &Inode) -> Self {
        match inode.section {
            Some(_) => Self::without_content(inode),
            None => Self::with_content(inode),
        }
    }

    /// Publishes nothing of the visible state.
    pub(crate) fn without_content(inode: &Inode) -> Self {
        let (record, orphan_lane) = (inode.record, inode.orphan_lane);
        Self {
            record,
            orphan_lane,
            scope: Scope::Nothing,
            is_first: false,
        }
    }

    /// Publishes the visible state.
    pub(crate) fn with_content(inode: &Inode) -> Self {
        let record = InodeRecord {
            change: inode.change.into(),
            mtime: inode.mtime.into(),
            ctime: inode.ctime.into(),
            size: inode.size.into(),
            blocks: inode.shadow.tally().blocks.into(),
            cold: inode.shadow.tally().cold.into(),
            data: inode.shadow.root().0.into(),
            ..inode.record
        };
        Self {
            record,
            scope: Scope::Content,
            ..Self::without_content(inode)
        }
    }

    /// Publishes a shadow in which blocks have only moved. No user can see a change.
    pub(crate) fn with_tree(inode: &Inode) -> Self {
        let mut edit = Self::without_content(inode);
        edit.record.data = inode.shadow.root().0.into();
        edit.scope = Scope::Tree;
        edit
    }

    /// Sets the change time, and asks for a change number.
    pub(crate) fn stamp(&mut self, now: Time) {
        self.record.ctime = now.into();
        self.renumber();
    }

    /// Asks for a change number. [`stage`](Self::stage) gives one to any edit whose number differs
    /// from the committed one.
    pub(crate) fn renumber(&mut self) {
        self.record.change = self.record.change.get().wrapping_add(1).into();
    }

    /// Frees all the content of an inode whose shadow equals its live tree.
    pub(crate) fn drop_content<P: Platform>(&mut self, txn: &mut Transaction<'_, P>) -> Result {
        txn.switch(Pointer(self.record.data.get()), Pointer::NULL)?;
        (self.record.data, self.record.blocks, self.record.size) = Default::default();
        self.record.cold = 0.into();
        Ok(())
    }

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
                .volume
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

    /// Adds the finished edit to `txn`.
    pub(crate) fn stage<P: Platform>(
        &mut self,
        txn: &mut Transaction<'_, P>,
        inode: &Inode,
    ) -> Result {
        if self.scope >= Scope::Tree {
            inode.shadow.stage(txn)?;
        }
        // A number is taken only in a lane, so that a mark can wait for all that are below it.
        if self.record.change != inode.record.change {
            self.record.change = txn.volume.next_change().into();
        }
        self.record.checksum = seal::<P>(inode.ino.0, &self.record);
        let (new, old) = (self.record.as_bytes(), inode.record.as_bytes());
        let same = match self.is_first {
            true => 0,
            false => {
                new.rchunks(8)
                    .zip(old.rchunks(8))
                    .take_while(|(a, b)| a == b)
                    .count()
                    * 8
            }
        };
        txn.store(inode.ino.addr(), &new[..new.len() - same])
    }

    /// Commits a transaction in which no other inode takes part.
    pub(crate) fn commit<P: Platform>(
        mut self,
        mut txn: Transaction<'_, P>,
        inode: &mut Inode,
    ) -> Result {
        self.stage(&mut txn, inode)?;
        txn.commit();
        inode.adopt(&self);
        Ok(())
    }
}

impl Inode {
    /// Catches up with an edit that has been committed.
    pub(crate) fn adopt(&mut self, edit: &Edit) {
        let record = &edit.record;
        if edit.scope >= Scope::Tree {
            self.shadow
                .reset(Pointer(record.data.get()), Tally::of(record));
        }
        if edit.scope == Scope::Content {
            self.size = record.size.get();
            self.mtime = record.mtime.into();
        }
        if edit.scope == Scope::Content || record.change != self.record.change {
            self.ctime = record.ctime.into();
            self.change = record.change.get();
        }
        self.record = *record;
        self.orphan_lane = edit.orphan_lane;
    }
}
