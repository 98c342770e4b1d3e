// SPDX-License-Identifier: GPL-2.0

//! Gives each block to one tree, and cuts off the parts of trees that are damaged.
//!
//! A tree that agrees with its inode is never cut, so a file that the damage did not touch stays
//! whole. Such trees take their blocks first. If two of them share some, the second gets a copy.

use super::{Lost, Round};
use crate::check::blocks::children;
use crate::check::{is_readable, Witness};
use crate::error::Result;
use crate::format::Pointer;
use crate::inode::Inode;
use crate::kind::Kind;
use crate::platform::{Media, Platform};
use crate::shadow::store_run;
use crate::tree::{leaf_extent, slot_addr, span};
use crate::units::{Block, Ino, Page, BLOCK_SIZE};
use alloc::collections::BTreeSet;
use alloc::vec::Vec;
use core::ops::Range;

/// A pointer, and its place.
#[derive(Clone, Copy)]
pub(super) struct Branch {
    pub(super) ino: Ino,
    /// Whether its tree is that of the extended attributes.
    is_xattr: bool,
    /// The node that holds it and the index of its slot, unless the inode holds it.
    slot: Option<(Pointer, u64)>,
    pub(super) pointer: Pointer,
    first: Page,
}

impl Branch {
    /// The roots of the content that are not holes.
    pub(super) fn of_content(inode: &Inode) -> Vec<Self> {
        Self::roots(inode, false, &inode.record.roots())
    }

    fn of_xattrs(inode: &Inode) -> Vec<Self> {
        Self::roots(
            inode,
            true,
            &[(Page(0), Pointer(inode.record.xattrs.get()))],
        )
    }

    fn roots(inode: &Inode, is_xattr: bool, roots: &[(Page, Pointer)]) -> Vec<Self> {
        let used = roots.iter().filter(|(_, pointer)| !pointer.is_null());
        Vec::from_iter(used.map(|&(first, pointer)| Self {
            ino: inode.ino,
            is_xattr,
            slot: None,
            pointer,
            first,
        }))
    }

    /// The bytes of a regular file that lie below it. Other losses are told by what they cause.
    pub(super) fn file_bytes(self, inode: &Inode, level: u32) -> Option<Range<u64>> {
        let bytes = self.first.start()..(self.first + span(level)).start().min(inode.size);
        (!self.is_xattr && inode.kind == Kind::Regular && !bytes.is_empty()).then_some(bytes)
    }

    /// Whether the block that it points to can stay. Whatever lies below is another matter.
    fn is_allowed(self, inode: &Inode, media: &impl Media) -> bool {
        match self.pointer.level() {
            0 if self.is_xattr => !self.pointer.is_cold(),
            0 => inode.may_have(self.first, self.pointer) && !inode.has_lost(media, self.pointer),
            _ => is_readable(media, self.pointer.block()),
        }
    }
}

impl<P: Platform<Media: Witness>> Round<'_, P> {
    pub(super) fn mend_trees(&mut self) {
        let (mut shared, mut damaged) = (Vec::new(), Vec::new());
        let inos: Vec<Ino> = self.inodes.keys().copied().collect();
        for (done, &ino) in inos.iter().enumerate() {
            self.volume
                .media()
                .progress("mending trees", done, inos.len());
            let inode = self.inode(ino);
            for (is_xattr, roots) in [
                (false, Branch::of_content(&inode)),
                (true, Branch::of_xattrs(&inode)),
            ] {
                let mut seen = BTreeSet::new();
                let blocks: Option<u64> = (roots.iter())
                    .map(|&root| self.count_if_sound(&inode, root, &mut seen))
                    .sum();
                if blocks.is_some_and(|blocks| is_xattr || inode.record.blocks == blocks) {
                    (roots.into_iter()).for_each(|root| self.own_intact(root, &mut shared));
                } else {
                    damaged.push((ino, is_xattr, roots));
                }
            }
        }
        for (ino, is_xattr, roots) in damaged {
            self.own_unsound_tree(ino, is_xattr, &roots);
        }
        // A node that one relinking changes may be a block that another tree has yet to copy.
        let mut next_free = Block(0);
        let copies: Vec<_> = shared
            .iter()
            .map(|&branch| self.copy(branch, &mut next_free))
            .collect();
        for (branch, copy) in shared.into_iter().zip(copies) {
            if copy.is_none() && !branch.is_xattr {
                let inode = self.inode(branch.ino);
                let cut = self.count_if_sound(&inode, branch, &mut BTreeSet::new());
                let left = inode.record.blocks.get().saturating_sub(cut.unwrap_or(0));
                (self.inodes.entry(branch.ino))
                    .and_modify(|saved| saved.record.blocks = left.into());
            }
            self.relink(branch, copy.unwrap_or_default());
            if let Some(bytes) = branch.file_bytes(&self.inode(branch.ino), branch.pointer.level())
            {
                self.lose(
                    branch.ino,
                    if copy.is_some() {
                        Lost::Shared(bytes)
                    } else {
                        Lost::Bytes(bytes)
                    },
                );
            }
        }
        self.volume.media().fence();
        inos.into_iter().for_each(|ino| self.count_cold(ino));
    }

    fn count_cold(&mut self, ino: Ino) {
        let (volume, mut cold) = (self.volume, 0);
        let Some(saved) = self.inodes.get_mut(&ino) else {
            return;
        };
        if volume.geometry().cold_blocks > 0 {
            let mut count =
                |pointer: Pointer, blocks| cold += u64::from(pointer.is_cold()) * blocks;
            // The tree has been mended, and the check that follows would show any damage.
            for (_, root) in saved.record.roots() {
                let _ = volume.tree(root).pointers_not_in(Pointer::NULL, &mut count);
            }
        }
        saved.record.cold = cold.into();
    }

    pub(super) fn inode(&self, ino: Ino) -> Inode {
        let saved = &self.inodes[&ino];
        Inode::new(ino, saved.kind, &saved.record)
    }

    /// Each branch below a node that is not a hole, and whether it is safe to follow.
    pub(super) fn children(&self, node: Branch) -> Vec<(Branch, bool)> {
        let child = |(index, pointer): (u64, Result<Pointer>)| {
            let branch = Branch {
                slot: Some((node.pointer, index)),
                pointer: pointer.unwrap_or_default(),
                first: node.first + index * span(node.pointer.level() - 1),
                ..node
            };
            (branch, pointer.is_ok())
        };
        let slots = children(self.volume, node.pointer).unwrap_or_default();
        slots.into_iter().map(child).collect()
    }

    /// The data blocks below `branch`, if nothing there is wrong in itself.
    fn count_if_sound(
        &self,
        inode: &Inode,
        branch: Branch,
        seen: &mut BTreeSet<Block>,
    ) -> Option<u64> {
        if branch.pointer.is_null() {
            return Some(0);
        }
        if !seen.insert(branch.pointer.block()) || !branch.is_allowed(inode, self.volume.media()) {
            return None;
        }
        let below = self
            .children(branch)
            .into_iter()
            .map(|(child, is_safe)| is_safe.then(|| self.count_if_sound(inode, child, seen))?);
        Some(below.sum::<Option<u64>>()? + u64::from(branch.pointer.level() == 0))
    }

    /// Takes the blocks of a valid branch, and lists the branches that have an owner already.
    fn own_intact(&mut self, branch: Branch, shared: &mut Vec<Branch>) {
        if branch.pointer.is_null() {
            return;
        }
        if !self.owned.insert(branch.pointer.block()) {
            shared.push(branch);
            return self.keep_originals(branch);
        }
        for (child, _) in self.children(branch) {
            self.own_intact(child, shared);
        }
    }

    /// The owner of a shared node may take it for data, and then owns nothing below it.
    fn keep_originals(&mut self, branch: Branch) {
        for (child, _) in self.children(branch) {
            self.originals.insert(child.pointer.block());
            self.keep_originals(child);
        }
    }

    fn own_unsound_tree(&mut self, ino: Ino, is_xattr: bool, roots: &[Branch]) {
        let (inode, losses) = (self.inode(ino), self.losses.len());
        let blocks = (roots.iter())
            .map(|&root| self.own_or_cut(&inode, root, root.pointer.level()))
            .sum();
        if is_xattr {
            return;
        }
        let missing = inode.record.blocks.get().saturating_sub(blocks);
        if missing > 0 && inode.kind == Kind::Regular && losses == self.losses.len() {
            self.lose(ino, Lost::Blocks(missing));
        }
        self.inodes
            .entry(ino)
            .and_modify(|saved| saved.record.blocks = blocks.into());
    }

    /// Returns how many data blocks remain below `branch`, whose pointer is null if it was unsafe.
    fn own_or_cut(&mut self, inode: &Inode, branch: Branch, level: u32) -> u64 {
        let (media, pointer) = (self.volume.media(), branch.pointer);
        let is_kept = !pointer.is_null()
            && branch.is_allowed(inode, media)
            && !self.originals.contains(&pointer.block())
            && self.owned.insert(pointer.block());
        if !is_kept {
            self.relink(branch, Pointer::NULL);
            if let Some(bytes) = branch.file_bytes(inode, level) {
                self.lose_bytes(branch.ino, bytes);
            }
            return 0;
        }
        let below = self
            .children(branch)
            .into_iter()
            .map(|(child, _)| self.own_or_cut(inode, child, level - 1));
        below.sum::<u64>() + u64::from(level == 0)
    }

    pub(super) fn lose_bytes(&mut self, ino: Ino, bytes: Range<u64>) {
        match self
            .losses
            .last_mut()
            .filter(|last| last.ino == Some(ino))
            .map(|last| &mut last.what)
        {
            Some(Lost::Bytes(before)) if before.end == bytes.start => before.end = bytes.end,
            _ => self.lose(ino, Lost::Bytes(bytes)),
        }
    }

    /// Copies a valid branch to free blocks, if there are enough and none of it is cold.
    fn copy(&mut self, branch: Branch, next_free: &mut Block) -> Option<Pointer> {
        let (media, old) = (self.volume.media(), branch.pointer);
        if old.is_cold() {
            return None;
        }
        *next_free = self.take_free_block(*next_free)?;
        let new = Pointer::new(*next_free, old.level(), old.is_unwritten());
        media
            .copy(old.block().addr(), new.block().addr(), BLOCK_SIZE)
            .ok()?;
        for (child, _) in self.children(Branch {
            pointer: new,
            ..branch
        }) {
            let copy = self.copy(child, next_free)?;
            self.relink(child, copy);
        }
        media.fence();
        Some(new)
    }

    pub(super) fn relink(&mut self, branch: Branch, pointer: Pointer) {
        match (branch.slot, self.inodes.get_mut(&branch.ino)) {
            (Some((node, index)), _) => {
                let disk = self.volume.disk();
                // The other pages need their own pointers before the leaf stops being an extent.
                if let Ok(Some(extent)) = leaf_extent(disk, node) {
                    store_run(disk, node, Page(1), extent.skip(1));
                    disk.media.fence();
                    store_run(disk, node, Page(0), extent.truncated(1));
                    disk.media.fence();
                }
                disk.media
                    .put(slot_addr(node, index), &pointer.0.to_le_bytes());
            }
            (None, Some(saved)) if branch.is_xattr => saved.record.xattrs = pointer.0.into(),
            (None, Some(saved)) => saved.record.set_root(branch.first, pointer),
            (None, None) => {}
        }
    }
}
