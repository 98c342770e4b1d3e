// SPDX-License-Identifier: GPL-2.0

//! Gives an existing volume the features of a new one.

use crate::error::Result;
use crate::format::{InodeRecord, Pointer, DEFAULT_FEATURES, FANOUT, INLINE_POINTERS};
use crate::inode::{Inode, InodeUpdate};
use crate::journal::Transaction;
use crate::mount_error::MountError;
use crate::platform::{MediaExt, Platform};
use crate::tree::child;
use crate::units::{Ino, Page};
use crate::volume::Volume;
use alloc::vec::Vec;

/// Each record makes a tool wait for its device three times.
const INODES_PER_RECORD: usize = 200;

/// Sets the [`DEFAULT_FEATURES`], and moves the pointers of each small file and directory from their
/// node to their inode. Returns how many nodes that has freed. It may be interrupted and run again.
pub fn upgrade<P: Platform>(media: P::Media) -> Result<u64, MountError> {
    let (volume, mut superblock) = super::open::<P>(media)?;
    superblock.incompatible |= DEFAULT_FEATURES;
    volume.reshape(&volume.journal.begin_growth(), superblock, None)?;

    let (mut cursor, mut freed) = (Ino(0), 0);
    loop {
        let mut small = Vec::new();
        let has_more = volume.inodes.scan(volume.disk(), &mut cursor, |ino| {
            let record: InodeRecord = volume.media().get(ino.addr())?;
            if Pointer(record.data.get()).level() == 1 && record.blocks <= INLINE_POINTERS as u64 {
                small.push(ino);
            }
            Ok(true)
        })?;
        for batch in small.chunks(INODES_PER_RECORD) {
            let inodes: Vec<Inode> = batch
                .iter()
                .map(|&ino| volume.load(ino))
                .collect::<Result<_>>()?;
            let mut txn = volume.begin()?;
            for inode in &inodes {
                freed += u64::from(volume.inline_leaf(&mut txn, inode)?);
            }
            txn.commit();
        }
        if !has_more {
            return Ok(freed);
        }
    }
}

impl<P: Platform> Volume<P> {
    /// Replaces the root of an inode, which is a leaf, by inline pointers if they suffice.
    fn inline_leaf(&self, txn: &mut Transaction<'_, P>, inode: &Inode) -> Result<bool> {
        let (leaf, end) = (inode.live().first, INLINE_POINTERS as u64);
        let rest = self.tree(leaf).run(Page(end), FANOUT - end)?;
        if !rest.first.is_null() || rest.len < FANOUT - end {
            return Ok(false);
        }
        let mut update = InodeUpdate::without_content(inode);
        for index in 0..end {
            update
                .record
                .set_root(Page(index), child(self.disk(), leaf, index)?);
        }
        // As a pointer to data, it stands for the node alone.
        txn.switch(Pointer::new(leaf.block(), 0, false), Pointer::NULL)?;
        update.log(txn, inode).map(|()| true)
    }
}
