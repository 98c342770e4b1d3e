// SPDX-License-Identifier: GPL-2.0

//! Inodes, their trees and attributes, and the orphan lists.

use crate::sample::{slot, wrong, Sample};
use amfs_core::check::{Count, Problem};
use amfs_core::format::{
    checksum, InodeBlockHeader, LaneState, Map, Pointer, FANOUT, INODE_SLOTS, JOURNAL_START,
    MAX_LEVEL, STATE_BLOCK,
};
use amfs_core::{Block, Ino, Media, Page};
use amfs_host::Host;
use zerocopy::IntoBytes;

fn block_of(ino: Ino) -> Block {
    Block(ino.0 / INODE_SLOTS)
}

#[test]
fn inode_checksum() {
    let sample = Sample::new();
    sample.flip(slot(sample.leaf) + 20);
    sample.finds_damage(sample.leaf, "checksum of an inode");
    assert_eq!(sample.check().findings.len(), 1);
}

#[test]
fn inode_without_a_type() {
    let sample = Sample::new();
    sample.edit_inode(sample.leaf, |record| record.mode = 0o644.into());
    sample.finds_damage(sample.leaf, "impossible value");
}

#[test]
fn inode_block_header() {
    let sample = Sample::new();
    sample.flip(block_of(sample.root).addr() + 4);
    sample.finds_damage(None, "header of an inode block");
}

#[test]
fn inode_block_that_is_empty_or_fixed() {
    let sample = Sample::new();
    let block = block_of(sample.orphans[0]);
    sample.edit_sealed(block.addr(), block.0, |header: &mut InodeBlockHeader| {
        header.used = 1.into()
    });
    sample.toggle(Map::Inodes, STATE_BLOCK);
    sample.finds(None, Problem::FalseInodeBlock(block));
    sample.finds(None, Problem::FalseInodeBlock(STATE_BLOCK));
}

#[test]
fn vacancy_of_a_full_block_a_vacant_one_and_data() {
    let sample = Sample::new();
    for block in [
        block_of(sample.root),
        block_of(sample.orphans[0]),
        sample.first_block(sample.file),
    ] {
        sample.toggle(Map::Vacant, block);
        sample.finds_only(None, Problem::WrongVacancy(block));
        sample.toggle(Map::Vacant, block);
    }
}

#[test]
fn block_count() {
    let sample = Sample::new();
    sample.edit_inode(sample.file, |record| record.blocks += 1);
    sample.finds_only(sample.file, wrong(Count::Blocks, 6, 5));
}

#[test]
fn link_count() {
    let sample = Sample::new();
    sample.edit_inode(sample.file, |record| record.links = 1.into());
    sample.finds_only(sample.file, wrong(Count::Links, 1, 2));
}

#[test]
fn data_past_the_end() {
    let sample = Sample::new();
    sample.edit_inode(sample.file, |record| record.size = Page(600).start().into());
    sample.finds_only(sample.file, Problem::StrayPage(Page(600)));
}

#[test]
fn pointer_with_a_flipped_bit() {
    let sample = Sample::new();
    sample.flip(sample.root_slot(sample.file, 1));
    sample.finds_damage(sample.file, "bad pointer");
}

#[test]
fn block_in_two_files() {
    let sample = Sample::new();
    let (own, other) = (
        sample.first_block(sample.link),
        sample.first_block(sample.file),
    );
    sample.edit_inode(sample.link, |record| {
        record.data = Pointer::new(other, 0, false).0.into()
    });
    sample.finds(sample.link, Problem::SharedBlock(other));
    sample.finds(None, Problem::Leaked(own..own + 1));
}

/// Followed blindly, this tree has 512 to the fifth pages.
#[test]
fn node_that_leads_to_one_node_by_every_slot() {
    let sample = Sample::new();
    let at_level = |level| Pointer::new(Block(6000 + u64::from(level)), level, false);
    for level in 1..=MAX_LEVEL {
        let slots = [at_level(level - 1).0; FANOUT as usize];
        sample
            .image
            .store(at_level(level).block().addr(), slots.as_bytes());
    }
    sample.edit_inode(sample.file, |record| {
        record.data = at_level(MAX_LEVEL).0.into()
    });
    sample.finds(sample.file, Problem::SharedBlock(Block(6000)));
}

#[test]
fn link_target_with_a_zero() {
    let sample = Sample::new();
    sample
        .image
        .zero(sample.first_block(sample.link).addr() + 1, 1);
    sample.finds_only(sample.link, Problem::BadLinkTarget);
}

/// The block at a page of the attribute tree, whose root is a node of level 1.
fn xattr_block(sample: &Sample, page: u64) -> Block {
    let root = Pointer(sample.record(sample.tagged).xattrs.get());
    Pointer(sample.get(root.block().addr() + page * 8)).block()
}

#[test]
fn xattr_index() {
    let sample = Sample::new();
    sample.flip(xattr_block(&sample, 0).addr() + 13);
    sample.finds_damage(sample.tagged, "index of extended attributes");
}

#[test]
fn large_xattr_value() {
    let sample = Sample::new();
    sample.flip(xattr_block(&sample, 65).addr());
    sample.finds_damage(sample.tagged, "damaged extended attribute");
}

#[test]
fn xattr_named_twice() {
    let sample = Sample::new();
    let at = xattr_block(&sample, 0).addr();
    let mut index = vec![0; sample.record(sample.tagged).xattr_len.get() as usize];
    sample.image.read(at, &mut index).unwrap();
    let second = index.windows(3).position(|name| name == b"two").unwrap();
    index[second..][..3].copy_from_slice(b"one");
    sample.image.store(at, &index);
    sample.edit_inode(sample.tagged, |record| {
        record.xattr_checksum = checksum::<Host>(0, &index).into()
    });
    sample.finds_only(sample.tagged, Problem::DuplicateXattr(b"one".into()));
}

#[test]
fn xattr_blocks_without_attributes() {
    let sample = Sample::new();
    sample.edit_inode(sample.tagged, |record| record.xattr_len = 0.into());
    sample.finds_only(sample.tagged, wrong(Count::XattrBlocks, 0, 3));
}

#[test]
fn orphans_on_no_list() {
    let sample = Sample::new();
    sample.edit(JOURNAL_START.addr(), |lane: &mut LaneState| {
        lane.orphans = 0.into()
    });
    for orphan in sample.orphans {
        sample.finds(orphan, Problem::LostOrphan);
    }
}

#[test]
fn orphan_list_in_a_circle() {
    let sample = Sample::new();
    let [first, last] = sample.orphans;
    sample.edit_orphan_links(last, |links| links.next = first.0.into());
    sample.finds_only(first, Problem::BrokenOrphanList(0));
}

#[test]
fn orphan_list_with_a_wrong_way_back() {
    let sample = Sample::new();
    sample.edit_orphan_links(sample.orphans[1], |links| links.previous = 0.into());
    sample.finds(sample.orphans[1], Problem::BrokenOrphanList(0));
}

#[test]
fn orphan_with_a_link() {
    let sample = Sample::new();
    sample.edit_inode(sample.orphans[0], |record| record.links = 1.into());
    sample.finds(sample.orphans[0], Problem::FalseOrphan);
}
