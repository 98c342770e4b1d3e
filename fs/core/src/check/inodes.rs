// SPDX-License-Identifier: GPL-2.0

//! Finds every inode, and checks what can be checked of each by itself.

use super::{is_known_bad, Checker, Count, Problem, Witness};
use crate::bitmap;
use crate::error::Result;
use crate::format::{Map, OrphanLinks, Pointer, INODE_SLOTS, SYMLINK_MAX, XATTR_VALUE_MAX};
use crate::inode::Inode;
use crate::inode_table::used_slots;
use crate::kind::Kind;
use crate::platform::{Media, MediaExt, Platform};
use crate::units::{Block, Ino, Page};
use alloc::collections::BTreeSet;
use alloc::vec;
use alloc::vec::Vec;

/// What the later passes need to know of an inode, and what they learn of it.
pub(super) struct Facts {
    pub(super) kind: Kind,
    pub(super) links: u32,
    pub(super) parent: Ino,
    pub(super) orphan_links: OrphanLinks,
    /// Whether an orphan list leads to it.
    pub(super) is_listed: bool,
    /// How many entries name it.
    pub(super) names: u64,
    /// The inodes that a directory names.
    pub(super) children: Vec<Ino>,
    /// How many of them are directories, if all of its entries could be read.
    pub(super) subdirectories: Option<u64>,
}

impl Inode {
    /// Data past the end would come to light when the file grows.
    pub(crate) fn may_have(&self, page: Page, pointer: Pointer) -> bool {
        let is_plain = !pointer.is_unwritten() && !pointer.is_cold();
        (is_plain || self.kind == Kind::Regular)
            && (pointer.is_unwritten() || page < Page::after(self.size))
    }

    /// Whether poison has taken the bytes of a page. Parsers find it in other kinds of inode.
    pub(crate) fn has_lost(&self, media: &impl Media, pointer: Pointer) -> bool {
        self.kind == Kind::Regular && pointer.is_written() && is_known_bad(media, pointer.block())
    }
}

impl<P: Platform<Media: Witness>> Checker<'_, P> {
    /// Returns the directories whose trees are valid.
    pub(super) fn check_inodes(&mut self) -> Vec<Inode> {
        let mut directories = Vec::new();
        let found = self.find_inodes();
        for (done, &ino) in found.iter().enumerate() {
            self.volume
                .media()
                .progress("checking inodes", done, found.len());
            let Some(inode) = self.load(ino) else {
                self.unreadable.insert(ino);
                continue;
            };
            self.check_xattrs(&inode);
            if self.check_content(&inode) && inode.kind == Kind::Directory {
                directories.push(inode);
            }
        }
        self.report.inodes = self.inodes.len() as u64;
        if self.unreadable.is_empty() {
            // The lanes do not count the root, which mkfs made.
            let states = self.volume.journal.states();
            let recorded = states.fold(1, |sum: u64, lane| {
                sum.wrapping_add_signed(lane.inodes.get())
            });
            self.report
                .compare(None, Count::Inodes, recorded, self.report.inodes);
        }
        directories
    }

    fn marked_blocks(&mut self, map: Map) -> BTreeSet<Block> {
        let mut blocks = BTreeSet::new();
        self.scan_map(map, |_, base, word| {
            blocks.extend(bitmap::blocks_of(base, word))
        });
        blocks
    }

    /// Checks the inode blocks against their two bitmaps, and returns the slots in use.
    fn find_inodes(&mut self) -> Vec<Ino> {
        let mut vacant = self.marked_blocks(Map::Vacant);
        let mut found = Vec::new();
        for block in self.marked_blocks(Map::Inodes) {
            let is_marked_vacant = vacant.remove(&block);
            if !self.volume.geometry().is_allocatable(block) {
                self.report.add(None, Problem::FalseInodeBlock(block));
                continue;
            }
            self.referenced.insert(block);
            let slots = (1..INODE_SLOTS).map(|slot| Ino(block.0 * INODE_SLOTS + slot));
            let Some(used) = self.attempt(None, used_slots(self.volume.disk(), block)) else {
                self.unreadable.extend(slots);
                continue;
            };
            let (occupied, free): (Vec<_>, Vec<_>) = slots.partition(|ino| used & ino.bit() != 0);
            if occupied.is_empty() {
                self.report.add(None, Problem::FalseInodeBlock(block));
            } else if is_marked_vacant == free.is_empty() {
                self.report.add(None, Problem::WrongVacancy(block));
            }
            found.extend(occupied);
        }
        for block in vacant {
            self.report.add(None, Problem::WrongVacancy(block));
        }
        found
    }

    fn load(&mut self, ino: Ino) -> Option<Inode> {
        let inode = self.attempt(ino, self.volume.load(ino))?;
        let facts = Facts {
            kind: inode.kind,
            links: inode.record.links.get(),
            parent: Ino(inode.record.parent.get()),
            orphan_links: self.attempt(ino, self.volume.media().get(ino.links_addr()))?,
            is_listed: false,
            names: 0,
            children: Vec::new(),
            subdirectories: None,
        };
        self.inodes.insert(ino, facts);
        Some(inode)
    }

    /// Returns whether the tree is valid.
    fn check_content(&mut self, inode: &Inode) -> bool {
        let ino = inode.ino;
        let media = self.volume.media();
        let (mut blocks, mut cold, mut stray, mut poisoned) = (0, 0, None, Vec::new());
        let mut visit = |page, pointer: Pointer| {
            blocks += 1;
            cold += u64::from(pointer.is_cold());
            stray = stray.or((!inode.may_have(page, pointer)).then_some(page));
            if inode.has_lost(media, pointer) {
                poisoned.push(Problem::PoisonedPage(page, pointer.block()));
            }
        };
        let mut is_valid = true;
        for (first, root) in inode.record.roots() {
            is_valid &= self.walk_tree(ino, root, first, &mut visit);
        }
        for problem in poisoned {
            self.report.add(ino, problem);
        }
        if let Some(page) = stray {
            self.report.add(ino, Problem::StrayPage(page));
        }
        if is_valid {
            self.report
                .compare(ino, Count::Blocks, inode.record.blocks.get(), blocks);
            self.report
                .compare(ino, Count::ColdBlocks, inode.record.cold.get(), cold);
            if inode.kind == Kind::Symlink {
                self.check_link_target(inode);
            }
        }
        is_valid
    }

    fn check_link_target(&mut self, inode: &Inode) {
        let mut target = [0; SYMLINK_MAX];
        let len = self.volume.read(inode, 0, &mut target);
        let len = self.attempt(inode.ino, len).unwrap_or(0);
        if target.iter().take(len).any(|&byte| byte == 0) {
            self.report.add(inode.ino, Problem::BadLinkTarget);
        }
    }

    fn check_xattrs(&mut self, inode: &Inode) {
        let mut blocks = 0;
        let root = Pointer(inode.record.xattrs.get());
        if self.walk_tree(inode.ino, root, Page(0), &mut |_, _| blocks += 1) {
            let needed = self.check_xattr_index(inode);
            if let Some(needed) = self.attempt(inode.ino, needed) {
                self.report
                    .compare(inode.ino, Count::XattrBlocks, needed, blocks);
                // A value that cannot be read has been reported already.
                if self.volume.is_acl_consistent(inode) == Ok(false) {
                    self.report.add(inode.ino, Problem::InconsistentAcl);
                }
            }
        }
    }

    /// Returns how many blocks the index and its values need.
    fn check_xattr_index(&mut self, inode: &Inode) -> Result<u64> {
        let index = self.volume.xattr_index(inode)?;
        let mut blocks = Page::after(index.size() as u64).0;
        let mut names = BTreeSet::new();
        for item in index.items() {
            if !names.insert((item.name.namespace, item.name.suffix)) {
                self.report
                    .add(inode.ino, Problem::DuplicateXattr(item.name.suffix.into()));
            }
            if item.header.slot != 0 {
                blocks += Page::after(item.header.value_len.get().into()).0;
                let read = self
                    .volume
                    .get_xattr(inode, item.name, &mut vec![0; XATTR_VALUE_MAX]);
                self.attempt(inode.ino, read);
            }
        }
        Ok(blocks)
    }
}
