// SPDX-License-Identifier: GPL-2.0

//! Leaves that are extents, and damage to them.

use crate::sample::{NOW, SIZE};
use amfs_core::check::check;
use amfs_core::format::{Pointer, FANOUT, FEATURE_EXTENT_LEAVES};
use amfs_core::repair::{repair, Lost};
use amfs_core::{
    mkfs, Addr, Block, Error, Ino, Kind, Media, MkfsOptions, NewInode, Page, Volume, BLOCK_SIZE,
};
use amfs_host::{Host, Image};
use std::ops::Range;

const LEAF: usize = FANOUT as usize * BLOCK_SIZE;

fn content() -> Vec<u8> {
    Vec::from_iter((0..2 * LEAF).map(|at| (1 + at / 1000 % 200) as u8))
}

/// A volume with a file of two leaves.
struct Subject {
    image: Image,
    ino: Ino,
    /// Where the second leaf lies.
    leaf: Addr,
}

impl Subject {
    /// Writes the first leaf at once, and the second in pieces of `step` bytes.
    fn new(without_features: u64, step: usize) -> Self {
        let image = Image::in_memory(SIZE);
        let options = MkfsOptions {
            without_features,
            ..MkfsOptions::default()
        };
        mkfs::<Host>(&image, &options).unwrap();
        let volume = Volume::<Host>::open(image.clone(), true).unwrap();
        volume.make_writable(2).unwrap();
        let (mut root, space) = (volume.load(volume.root()).unwrap(), volume.reservation());
        let new = NewInode {
            mode: Kind::Regular.mode(),
            ..NewInode::default()
        };
        let mut file = volume
            .create(&space, &mut root, b"file", &new, NOW)
            .unwrap();
        let content = content();
        for mut bytes in [&content[..LEAF]]
            .into_iter()
            .chain(content[LEAF..].chunks(step))
        {
            let (end, len) = (file.size(), bytes.len());
            assert_eq!(
                volume.write(&space, &mut file, end, len, &mut bytes, NOW),
                Ok(len)
            );
        }
        let mut leaf = Addr(0);
        let find = |page, pointer: Pointer| {
            if (page, pointer.level()) == (Page(FANOUT), 1) {
                leaf = pointer.block().addr();
            }
        };
        volume.walk_content(&file, find).unwrap();
        let ino = file.ino();
        Self { image, ino, leaf }
    }

    /// The second leaf is an extent whose other slots are empty, as those of preallocated space are.
    fn with_bare_extent() -> Self {
        let subject = Self::new(0, LEAF);
        subject.image.store(subject.leaf + 8, &[0; BLOCK_SIZE - 8]);
        assert!(subject.read(0..2 * LEAF) == Ok(content()));
        subject
    }

    fn head(&self) -> Pointer {
        Pointer(self.image.load(self.leaf).unwrap())
    }

    fn read(&self, bytes: Range<usize>) -> Result<Vec<u8>, Error> {
        let volume = Volume::<Host>::open(self.image.snapshot(), true).unwrap();
        let mut found = vec![0; bytes.len()];
        volume.read(&volume.load(self.ino)?, bytes.start as u64, &mut found)?;
        Ok(found)
    }

    /// A check must notice damage, and a repair must lose just the `lost` bytes.
    fn assert_loses(&self, lost: Range<usize>) {
        assert_ne!(check::<Host>(self.image.snapshot()).unwrap().findings, []);
        let repaired = repair::<Host>(&self.image, NOW).unwrap();
        let losses = Vec::from_iter(repaired.losses.into_iter().map(|loss| loss.what));
        assert_eq!(losses, [Lost::Bytes(lost.start as u64..lost.end as u64)]);
        assert_eq!(check::<Host>(self.image.snapshot()).unwrap().findings, []);
        let mut expected = content();
        expected[lost].fill(0);
        assert!(self.read(0..2 * LEAF) == Ok(expected));
    }
}

#[test]
fn consecutive_blocks_become_an_extent_only_with_the_feature() {
    for step in [LEAF, LEAF / 2, BLOCK_SIZE] {
        for without in [0, FEATURE_EXTENT_LEAVES] {
            let subject = Subject::new(without, step);
            assert_eq!(subject.head().first_of_extent().is_some(), without == 0);
            assert!(subject.read(0..2 * LEAF) == Ok(content()));
        }
    }
}

#[test]
fn a_flipped_bit_in_an_extent_never_reads_as_a_hole() {
    let subject = Subject::with_bare_extent();
    let head = subject.head();
    for bit in 0..u64::BITS {
        subject
            .image
            .store(subject.leaf, &(head.0 ^ (1 << bit)).to_le_bytes());
        for start in [LEAF, LEAF + BLOCK_SIZE, 2 * LEAF - 1] {
            assert_eq!(subject.read(start..start + 1), Err(Error::Corrupt));
        }
    }
    subject.assert_loses(LEAF..2 * LEAF);
}

#[test]
fn damage_to_an_extent_that_was_written_at_once_costs_one_page() {
    let subject = Subject::new(0, LEAF);
    (subject.image).store(subject.leaf, &(subject.head().0 ^ 1).to_le_bytes());
    subject.assert_loses(LEAF..LEAF + BLOCK_SIZE);
}

#[test]
fn an_extent_that_leaves_the_volume_is_lost() {
    let subject = Subject::with_bare_extent();
    let first = Pointer::new(Block(SIZE / BLOCK_SIZE as u64 - FANOUT + 1), 0, false);
    subject
        .image
        .store(subject.leaf, &first.to_extent().0.to_le_bytes());
    assert_eq!(subject.read(LEAF..LEAF + 1), Err(Error::Corrupt));
    subject.assert_loses(LEAF..2 * LEAF);
}

#[test]
fn a_slot_that_contradicts_its_extent_costs_one_page() {
    let subject = Subject::new(0, LEAF);
    let stray = subject.head().first_of_extent().unwrap();
    subject
        .image
        .store(subject.leaf + 8 * 5, &stray.0.to_le_bytes());
    subject.assert_loses(LEAF + 5 * BLOCK_SIZE..LEAF + 6 * BLOCK_SIZE);
}

#[test]
fn an_extent_is_damage_on_a_volume_without_the_feature() {
    let subject = Subject::new(FEATURE_EXTENT_LEAVES, LEAF);
    (subject.image).store(subject.leaf, &subject.head().to_extent().0.to_le_bytes());
    subject.assert_loses(LEAF..LEAF + BLOCK_SIZE);
}
