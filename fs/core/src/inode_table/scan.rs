// SPDX-License-Identifier: GPL-2.0

//! Goes through the inodes of a volume in the order of their numbers, without loading them.

use super::{is_in_inode_block, used_slots, InodeTable};
use crate::disk::Disk;
use crate::error::Result;
use crate::format::{Map, INODE_SLOTS};
use crate::platform::{Media, Platform};
use crate::units::{Block, Ino};

/// One call looks at so many inode blocks and words of their bitmap at most.
const STEPS: usize = 4096;

impl<P: Platform> InodeTable<P> {
    /// Shows `visit` the inodes from `cursor` on, until it returns false or a bounded time is up.
    /// Returns false if there are no more. The cursor passes whatever was tried.
    ///
    /// An inode is neither created nor deleted during its visit, but a commit may change it. So
    /// only single words of its record can be trusted.
    pub(crate) fn scan(
        &self,
        disk: &Disk<P>,
        cursor: &mut Ino,
        mut visit: impl FnMut(Ino) -> Result<bool>,
    ) -> Result<bool> {
        let start_of = |block: Block| Ino(block.0 * INODE_SLOTS);
        for _ in 0..STEPS {
            let (first, block) = (*cursor, cursor.block());
            if block.0 >= disk.geometry().blocks {
                return Ok(false);
            }
            *cursor = start_of(block + 1);
            let word = disk
                .media
                .load(disk.geometry().map_word(Map::Inodes, block))?;
            let distance = u64::from((word >> (block.0 % 64)).trailing_zeros());
            if distance > 0 {
                *cursor = start_of(block + distance.min(64 - block.0 % 64));
                continue;
            }

            let _slots = self.lock_slot(first);
            if !is_in_inode_block(disk, start_of(block) + 1)? {
                continue;
            }
            let used = used_slots(disk, block)? & !start_of(block).bit();
            for ino in (first.0..cursor.0)
                .map(Ino)
                .filter(|ino| used & ino.bit() != 0)
            {
                if !visit(ino)? {
                    *cursor = ino + 1;
                    return Ok(true);
                }
            }
            P::relax();
        }
        Ok(true)
    }
}
