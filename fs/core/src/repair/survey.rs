// SPDX-License-Identifier: GPL-2.0

//! Finds the inodes and the directory entries that are valid. This pass writes nothing.

use super::{Lost, Name, Round, Saved};
use crate::bitmap;
use crate::check::blocks::children;
use crate::check::Witness;
use crate::directory::bucket::Cells;
use crate::directory::{Bucket, Region};
use crate::error::Result;
use crate::format::{Map, CELLS, INODE_SLOTS, SYMLINK_MAX};
use crate::inode::Inode;
use crate::inode_table::used_slots;
use crate::kind::Kind;
use crate::platform::{MediaExt, Platform};
use crate::units::{Block, Ino};
use alloc::collections::BTreeSet;
use alloc::vec;
use alloc::vec::Vec;

impl<P: Platform<Media: Witness>> Round<'_, P> {
    /// The bitmap of inode blocks has no checksum, so entries lead to such blocks too.
    pub(super) fn survey(&mut self) -> Result {
        let volume = self.volume;
        let root_block = volume.root().block();
        if volume.geometry().is_allocatable(root_block) {
            // Even if it has no valid inode left, no tree may keep it: a new root must go there.
            self.owned.insert(root_block);
        }
        let mut pending = vec![root_block];
        for group in 0..volume.geometry().groups() {
            bitmap::scan(
                volume.media(),
                volume.geometry(),
                Map::Inodes,
                group,
                |base, word| {
                    pending.extend(bitmap::blocks_of(base, word));
                    None::<()>
                },
            )?;
        }
        let mut seen = BTreeSet::new();
        pending.retain(|&block| seen.insert(block));
        while let Some(block) = pending.pop() {
            volume
                .media()
                .progress("finding inodes", seen.len() - pending.len(), seen.len());
            for inode in self.sound_inodes(block) {
                let mut saved = Saved::new(&inode);
                if inode.kind == Kind::Directory {
                    saved.names = self.read_names(&inode);
                }
                let named = saved.names.iter().map(|name| name.entry.ino.block());
                pending.extend(named.filter(|&block| seen.insert(block)));
                self.inodes.insert(inode.ino, saved);
                self.inode_blocks.insert(block);
                self.owned.insert(block);
            }
            // Parsers report each refusal, and most of these were only probes.
            volume.media().take_damage();
        }
        Ok(())
    }

    /// Those with links. Every deleted inode was an orphan first, so no stale slot has any.
    fn sound_inodes(&mut self, block: Block) -> Vec<Inode> {
        let volume = self.volume;
        if !volume.geometry().is_allocatable(block) {
            return Vec::new();
        }
        let used = used_slots(volume.disk(), block).ok();
        let slots = (1..INODE_SLOTS).map(|slot| Ino(block.0 * INODE_SLOTS + slot));
        let mut found = Vec::new();
        for ino in slots.filter(|ino| used.is_none_or(|used| used & ino.bit() != 0)) {
            match volume
                .media()
                .get(ino.addr())
                .and_then(|record| volume.parse_inode(ino, &record))
            {
                Ok(inode) if inode.record.links == 0 => {}
                Ok(inode) if self.has_usable_target(&inode) => found.push(inode),
                _ => self.unreadable.extend(used.map(|_| ino)),
            }
        }
        found
    }

    fn has_usable_target(&self, inode: &Inode) -> bool {
        let mut target = [0; SYMLINK_MAX];
        inode.kind != Kind::Symlink
            || self
                .volume
                .read(inode, 0, &mut target)
                .is_ok_and(|len| !target[..len].contains(&0))
    }

    /// Reads every bucket that the tree leads to, wherever in it that lies.
    fn read_names(&mut self, dir: &Inode) -> Vec<Name> {
        let volume = self.volume;
        let (mut names, mut seen) = (Vec::new(), BTreeSet::new());
        let mut pending = Vec::from(dir.record.roots().map(|(_, root)| root));
        while let Some(pointer) = pending.pop() {
            if pointer.is_null() || !seen.insert((pointer.block(), pointer.level())) {
                continue;
            }
            if pointer.level() > 0 {
                let slots = children(volume, pointer).unwrap_or_default();
                pending.extend(slots.into_iter().filter_map(|(_, child)| child.ok()));
                continue;
            }
            let block = pointer.block();
            let Ok(cells) = Cells::read(volume, dir.ino, block, CELLS) else {
                continue;
            };
            let mut bucket = Bucket::empty(dir.ino);
            let is_doubtful = bucket.load(volume, Region::ALL, block).is_err();
            let starts: Vec<usize> = if is_doubtful {
                (0..CELLS).collect()
            } else {
                bucket.entries_among(CELLS).collect()
            };
            let entries = (starts.into_iter()).filter_map(|cell| cells.entry(volume, cell).ok());
            names.extend(entries.map(|raw| Name {
                bytes: raw.name().into(),
                entry: raw.entry,
                is_doubtful,
            }));
        }
        if (names.len() as u64) < dir.record.entries.get() {
            self.lose(dir.ino, Lost::Entries);
        }
        names
    }
}
