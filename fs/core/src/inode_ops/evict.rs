// SPDX-License-Identifier: GPL-2.0

//! Drops an inode from DRAM, and deletes it if it has no name.

use crate::error::Result;
use crate::format::Pointer;
use crate::inode::{Inode, InodeUpdate};
use crate::platform::{MediaExt, Platform};
use crate::units::Ino;
use crate::volume::Volume;

/// From this many blocks on, a file's content is freed apart from its inode, so that the inode
/// group is not locked for long.
const LARGE_FILE_BLOCKS: u64 = 1024;

impl<P: Platform> Volume<P> {
    /// Lets go of an inode, which must not be used afterwards, and changes nothing on media. Its
    /// section, its reservations and its window end.
    pub fn forget(&self, inode: &mut Inode) {
        inode.section = None;
        inode.revert(self.allocator());
        self.trim_reservation(inode, 0);
        self.release_window(inode);
    }

    /// As [`forget`](Self::forget), and deletes the inode if it has lost its last name.
    ///
    /// After an error the inode stays on the orphan list, and the next mount deletes it.
    pub fn evict(&self, inode: &mut Inode) -> Result {
        self.forget(inode);
        let Some(lane) = inode.orphan_lane else {
            return Ok(());
        };
        if inode.record.blocks > LARGE_FILE_BLOCKS {
            let mut txn = self.begin()?;
            let mut update = InodeUpdate::new(inode);
            update.drop_content(&mut txn)?;
            update.commit(txn, inode)?;
        }

        let mut slot = self.inodes.lock_slot(inode.ino);
        let mut txn = self.journal.begin_in(lane)?;
        txn.remove_orphan(inode.ino)?;
        txn.free_tree(inode.live())?;
        txn.switch(Pointer(inode.record.xattrs.get()), Pointer::NULL)?;
        slot.log_free(&mut txn)?;
        let committed = txn.commit();
        slot.apply();
        drop(committed);
        inode.orphan_lane = None;
        Ok(())
    }

    /// Deletes every orphan. None may be in DRAM.
    ///
    /// A damaged list has been reported and costs only space, so it does not stop the mount.
    pub(crate) fn delete_orphans(&self) {
        for lane in 0..self.geometry().lanes {
            while let Ok(true) = self.delete_first_orphan(lane) {
                P::relax();
            }
        }
    }

    fn delete_first_orphan(&self, lane: usize) -> Result<bool> {
        let ino = Ino(self.journal.begin_in(lane)?.lane_state().orphans.get());
        if ino.0 == 0 {
            return Ok(false);
        }
        let mut inode = self.load(ino)?;
        if inode.record.links != 0 {
            return Err(self.media().corrupt("orphan with links", ino.addr()));
        }
        inode.orphan_lane = Some(lane);
        self.evict(&mut inode)?;
        Ok(true)
    }
}
