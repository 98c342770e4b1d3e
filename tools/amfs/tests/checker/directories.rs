// SPDX-License-Identifier: GPL-2.0

//! Buckets, entries, and the tree of names.

use crate::sample::{wrong, Sample, CROWD};
use amfs_core::check::{Count, Finding, Problem};
use amfs_core::format::{
    struct_checksum, BucketHeader, Map, Pointer, CELL_SIZE, TAG_CONTINUED, TAG_FREE,
};
use amfs_core::{Block, Ino, Kind, Media, Page, BLOCK_SIZE};
use amfs_host::Host;
use zerocopy::{FromZeros, IntoBytes};

fn edit_tags(sample: &Sample, dir: Ino, change: impl FnOnce(&mut BucketHeader)) -> Block {
    let bucket = sample.first_block(dir);
    sample.edit_sealed(bucket.addr(), dir.0, change);
    bucket
}

#[test]
fn bucket_checksum() {
    let sample = Sample::new();
    sample.flip(sample.first_block(sample.inner).addr() + 100);
    sample.finds_damage(sample.inner, "checksum of a directory block");
    sample.finds(sample.leaf, Problem::Unreachable);
}

#[test]
fn entry_checksum_costs_only_that_entry() {
    let sample = Sample::new();
    sample.flip(sample.entries(sample.crowd)[0] + 20);
    sample.finds_damage(sample.crowd, "damaged directory entry");
    let findings = sample.check().findings;
    assert!(
        matches!(&findings[1..], [lost] if lost.problem == Problem::Unreachable),
        "{findings:?}"
    );
}

#[test]
fn entry_count() {
    let sample = Sample::new();
    sample.edit_inode(sample.crowd, |record| record.entries = 0.into());
    sample.finds_only(sample.crowd, wrong(Count::Entries, 0, CROWD));
}

#[test]
fn link_count_of_a_directory() {
    let sample = Sample::new();
    sample.edit_inode(sample.outer, |record| record.links = 2.into());
    sample.finds_only(sample.outer, wrong(Count::Links, 2, 3));
}

#[test]
fn tags_that_hide_an_entry_or_take_a_cell() {
    for (cell, tag) in [(0, 0x1234), (5, TAG_CONTINUED)] {
        let sample = Sample::new();
        let bucket = edit_tags(&sample, sample.inner, |header| {
            header.tags[cell] = tag.into()
        });
        sample.finds_only(sample.inner, Problem::WrongTags(bucket));
    }
}

#[test]
fn entry_twice() {
    let sample = Sample::new();
    let entry = sample.entries(sample.inner)[0];
    sample
        .image
        .copy(entry, entry + CELL_SIZE as u64, CELL_SIZE)
        .unwrap();
    edit_tags(&sample, sample.inner, |header| {
        header.tags[1] = header.tags[0]
    });
    sample.finds(sample.inner, Problem::DuplicateEntry(b"leaf".into()));
}

#[test]
fn entries_in_another_bucket() {
    let sample = Sample::new();
    let (page, first) = sample.written_from(sample.crowd, Page(0));
    let (_, second) = sample.written_from(sample.crowd, page + 1);
    sample
        .image
        .copy(first.addr(), second.addr(), BLOCK_SIZE)
        .unwrap();
    let findings = sample.check().findings;
    let misplaced = findings
        .iter()
        .filter(|finding| matches!(finding.problem, Problem::MisplacedEntry(_)));
    assert_eq!(misplaced.count(), sample.entries(sample.crowd).len());
}

#[test]
fn missing_bucket() {
    let sample = Sample::new();
    let (page, _) = sample.written_from(sample.crowd, Page(0));
    sample.image.zero(sample.root_slot(sample.crowd, page.0), 8);
    sample.edit_inode(sample.crowd, |record| record.blocks -= 1);
    sample.finds_damage(sample.crowd, "missing bucket");
}

/// Gives `crowd` an empty bucket for all hashes, above those that it has.
fn add_top_bucket(sample: &Sample) -> Block {
    let block = Block(6000);
    let checksum = struct_checksum::<Host>(sample.crowd.0, &BucketHeader::new_zeroed());
    sample.image.store(block.addr(), checksum.as_bytes());
    sample.toggle(Map::Used, block);
    sample.image.store(
        sample.root_slot(sample.crowd, 0),
        Pointer::new(block, 0, false).0.as_bytes(),
    );
    sample.edit_inode(sample.crowd, |record| record.blocks += 1);
    block
}

#[test]
fn bucket_that_no_lookup_reaches() {
    let sample = Sample::new();
    let buckets = sample.record(sample.crowd).blocks.get();
    add_top_bucket(&sample);
    sample.finds_only(sample.crowd, wrong(Count::Buckets, buckets + 1, buckets));
}

#[test]
fn bucket_that_others_cover_in_part() {
    let sample = Sample::new();
    let last = Page::holding(sample.record(sample.crowd).size.get() - 1);
    let block = add_top_bucket(&sample);
    // The bucket for the highest hashes is the last page of its depth.
    for depth in 1..=last.0.ilog2() {
        sample
            .image
            .zero(sample.root_slot(sample.crowd, (2 << depth) - 2), 8);
    }
    sample.finds(sample.crowd, Problem::OverlappingBucket(block));
}

#[test]
fn entry_of_an_unused_inode() {
    let sample = Sample::new();
    sample.edit_entry::<4>(sample.inner, |entry| entry.ino = u64::MAX.into());
    sample.finds(
        sample.inner,
        Problem::DanglingEntry(b"leaf".into(), Ino(u64::MAX)),
    );
}

#[test]
fn entry_of_the_wrong_type() {
    let sample = Sample::new();
    sample.edit_entry::<4>(sample.inner, |entry| entry.kind = Kind::Socket as u8);
    sample.finds_only(
        sample.inner,
        Problem::WrongEntryKind(b"leaf".into(), Kind::Fifo),
    );
}

#[test]
fn entry_that_leads_back_up() {
    let sample = Sample::new();
    for above in [sample.root, sample.outer] {
        sample.edit_entry::<4>(sample.inner, |entry| {
            (entry.ino, entry.kind) = (above.0.into(), Kind::Directory as u8);
        });
        sample.finds(
            sample.inner,
            Problem::LinkedDirectory(b"leaf".into(), above),
        );
    }
}

#[test]
fn wrong_parents() {
    let sample = Sample::new();
    for (dir, parent) in [(sample.inner, sample.outer), (sample.root, sample.root)] {
        sample.edit_inode(dir, |record| record.parent = sample.crowd.0.into());
        sample.finds(dir, Problem::WrongParent(parent));
    }
}

#[test]
fn subtree_without_a_name() {
    let sample = Sample::new();
    edit_tags(&sample, sample.outer, |header| {
        header.tags[0] = TAG_FREE.into()
    });
    sample.finds(sample.inner, Problem::Unreachable);
    sample.finds(sample.leaf, Problem::Unreachable);
}

#[test]
fn names_are_shown_as_text() {
    let problem = Problem::MisplacedEntry(b"\x1b[2J\"\n\xff".into());
    assert_eq!(
        Finding {
            ino: Some(Ino(7)),
            problem
        }
        .to_string(),
        r#"inode 7: entry "\x1b[2J\"\n\xff" is in the wrong bucket"#
    );
}
