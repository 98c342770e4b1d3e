// SPDX-License-Identifier: GPL-2.0

//! The next committed state of one inode.

use super::Inode;
use crate::error::{Error, Result};
use crate::format::{struct_checksum, InodeRecord, OpHeader, Pointer, LINK_MAX};
use crate::journal::Transaction;
use crate::kind::Kind;
use crate::platform::{MediaExt, Platform};
use crate::shadow::Shadow;
use crate::tree::BlockCounts;
use crate::units::Time;
use core::mem::{offset_of, size_of};
use zerocopy::IntoBytes;

/// How much of an inode's visible state an update publishes.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
enum Scope {
    Nothing,
    /// The shadow, which has the same bytes as the live tree.
    Tree,
    /// The shadow, the size and the times.
    Content,
}

/// An inode's part in a transaction. The [`Inode`] does not change until the update is applied to it
/// after the commit, so a failure has nothing to undo.
pub(crate) struct InodeUpdate {
    pub(crate) record: InodeRecord,
    pub(crate) orphan_lane: Option<usize>,
    scope: Scope,
    /// Whether the inode's slot holds something other than its record.
    pub(crate) is_first: bool,
}

impl InodeUpdate {
    /// The most bytes that logging [`with_content`](Self::with_content) adds to a record.
    pub(crate) const MAX_LOGGED: usize =
        Shadow::MAX_LOGGED + size_of::<OpHeader>() + offset_of!(InodeRecord, reserved);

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
            blocks: inode.shadow.counts().blocks.into(),
            cold: inode.shadow.counts().cold.into(),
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
        let mut update = Self::without_content(inode);
        update.record.data = inode.shadow.root().0.into();
        update.scope = Scope::Tree;
        update
    }

    /// Sets the change time, and asks for a change number.
    pub(crate) fn set_ctime(&mut self, now: Time) {
        self.record.ctime = now.into();
        self.renumber();
    }

    /// Asks for a change number. [`log`](Self::log) gives one to any update whose number differs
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
            inode.shadow.log(txn)?;
        }
        // A number is taken only in a lane, so that a mark can wait for all that are below it.
        if self.record.change != inode.record.change {
            self.record.change = txn.journal.next_change().into();
        }
        self.record.checksum = struct_checksum::<P>(inode.ino.0, &self.record);
        let (new, old) = (self.record.as_bytes(), inode.record.as_bytes());
        let same = if self.is_first {
            0
        } else {
            let words = new.rchunks_exact(8).zip(old.rchunks_exact(8));
            words.take_while(|(new, old)| new == old).count() * 8
        };
        txn.store(inode.ino.addr(), &new[..new.len() - same])
    }

    /// Commits a transaction in which no other inode takes part.
    pub(crate) fn commit<P: Platform>(
        mut self,
        mut txn: Transaction<'_, P>,
        inode: &mut Inode,
    ) -> Result {
        self.log(&mut txn, inode)?;
        txn.commit();
        inode.apply(&self);
        Ok(())
    }
}

impl Inode {
    /// Catches up with an update that has been committed.
    pub(crate) fn apply(&mut self, update: &InodeUpdate) {
        let record = &update.record;
        if update.scope >= Scope::Tree {
            self.shadow
                .reset(Pointer(record.data.get()), BlockCounts::of(record));
        }
        if update.scope == Scope::Content {
            self.size = record.size.get();
            self.mtime = record.mtime.into();
        }
        if update.scope == Scope::Content || record.change != self.record.change {
            self.ctime = record.ctime.into();
            self.change = record.change.get();
        }
        self.record = *record;
        self.orphan_lane = update.orphan_lane;
    }
}
