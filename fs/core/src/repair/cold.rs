// SPDX-License-Identifier: GPL-2.0

//! Gives up the data of a cold device that is lost, or names the data of one that is outdated.

use super::trees::Branch;
use super::{Loss, Lost, Round};
use crate::check::Witness;
use crate::format::Pointer;
use crate::inode::Inode;
use crate::platform::{Media, Platform};
use crate::units::Ino;
use alloc::vec::Vec;

/// What a repair does with the data on the cold device.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum ColdData {
    /// It stays.
    Keep,
    /// It stays, but the device is of another generation, so any of it may be wrong.
    Distrust,
    /// It becomes holes, and the volume has no cold device afterwards.
    Drop,
}

impl<P: Platform<Media: Witness>> Round<'_, P> {
    /// Every tree must have been mended.
    pub(super) fn settle_cold_data(&mut self, choice: ColdData) {
        let loss = match choice {
            ColdData::Keep => return,
            ColdData::Distrust => Lost::ColdGeneration,
            ColdData::Drop => Lost::ColdDevice,
        };
        self.losses.push(Loss::of_volume(loss));

        let tiered = self
            .inodes
            .iter()
            .filter(|(_, saved)| saved.record.cold != 0);
        let inos: Vec<Ino> = tiered.map(|(&ino, _)| ino).collect();
        for (done, &ino) in inos.iter().enumerate() {
            (self.volume.media()).progress("finding cold data", done, inos.len());
            let inode = self.inode(ino);
            let mut roots = Branch::of_content(&inode).into_iter();
            if choice == ColdData::Drop {
                roots.for_each(|root| self.cut_cold_blocks(&inode, root));
            } else if roots.any(|root| self.has_cold_bytes(root)) {
                self.lose(ino, Lost::ColdCertainty);
            }
        }
        self.volume.media().fence();
    }

    fn has_cold_bytes(&self, branch: Branch) -> bool {
        if branch.pointer.is_cold() {
            return branch.pointer.is_written();
        }
        let mut children = self.children(branch).into_iter();
        children.any(|(child, _)| self.has_cold_bytes(child))
    }

    fn cut_cold_blocks(&mut self, inode: &Inode, branch: Branch) {
        if !branch.pointer.is_cold() {
            for (child, _) in self.children(branch) {
                self.cut_cold_blocks(inode, child);
            }
            return;
        }
        self.relink(branch, Pointer::NULL);
        self.owned.remove(branch.pointer.block());
        if let Some(saved) = self.inodes.get_mut(&branch.ino) {
            saved.record.blocks = saved.record.blocks.get().saturating_sub(1).into();
            saved.record.cold = 0.into();
        }
        // An unwritten block reads as zeros, just as the hole does.
        let bytes = branch.file_bytes(inode, 0);
        if let Some(bytes) = bytes.filter(|_| branch.pointer.is_written()) {
            self.lose_bytes(branch.ino, bytes);
        }
    }
}
