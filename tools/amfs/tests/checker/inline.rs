// SPDX-License-Identifier: GPL-2.0

//! Files whose pointers are in their inodes, and volumes that are given that feature.

use crate::sample::{Sample, NOW, SIZE};
use amfs_core::check::{check, Problem};
use amfs_core::format::{Pointer, DEFAULT_FEATURES, INLINE_POINTERS};
use amfs_core::offline::upgrade;
use amfs_core::repair::{repair, Lost};
use amfs_core::{mkfs, Block, Ino, Kind, MkfsOptions, NewInode, Page, Volume, BLOCK_SIZE};
use amfs_host::{Host, Image};
use std::sync::{Arc, Mutex};

fn content(pages: usize) -> Vec<u8> {
    Vec::from_iter((0..pages * BLOCK_SIZE).map(|at| (pages + at / 1000) as u8))
}

/// Adds a file of each length from one page to one more than fit in an inode.
fn add_files(image: &Image) -> Vec<Ino> {
    let volume = Volume::<Host>::open(image.clone(), true).unwrap();
    volume.make_writable(2).unwrap();
    let mut root = volume.load(volume.root()).unwrap();
    let new = NewInode {
        mode: Kind::Regular.mode(),
        ..NewInode::default()
    };
    Vec::from_iter((1..=INLINE_POINTERS + 1).map(|pages| {
        let (name, bytes, space) = (pages.to_string(), content(pages), volume.reservation());
        let mut file = volume
            .create(&space, &mut root, name.as_bytes(), &new, NOW)
            .unwrap();
        volume
            .write(&space, &mut file, 0, bytes.len(), &mut &*bytes, NOW)
            .unwrap();
        file.ino()
    }))
}

fn read(image: &Image, ino: Ino) -> Vec<u8> {
    let volume = Volume::<Host>::open(image.snapshot(), true).unwrap();
    let file = volume.load(ino).unwrap();
    let mut bytes = vec![0; file.size() as usize];
    volume.read(&file, 0, &mut bytes).unwrap();
    bytes
}

#[test]
fn an_upgrade_frees_the_nodes_of_small_files_and_may_be_interrupted() {
    let image = Image::in_memory(SIZE);
    let options = MkfsOptions {
        without_features: DEFAULT_FEATURES,
        ..MkfsOptions::default()
    };
    mkfs::<Host>(&image, &options).unwrap();
    let files = add_files(&image);
    let used = |image: &Image| {
        let report = check::<Host>(image.snapshot()).unwrap();
        assert_eq!(report.findings, []);
        report.used_blocks
    };
    let (before, nodes) = (used(&image), INLINE_POINTERS as u64 - 1);

    let states = Arc::new(Mutex::new(Vec::new()));
    let seen = states.clone();
    let keep = move |image: &Image| seen.lock().unwrap().push(image.snapshot());
    assert_eq!(upgrade::<Host>(image.with_observer(keep)), Ok(nodes));
    for image in states.lock().unwrap().iter() {
        assert_eq!(repair::<Host>(image, NOW).unwrap().losses, []);
        upgrade::<Host>(image.clone()).unwrap();
        assert_eq!(used(image), before - nodes);
        for (pages, &ino) in (1..).zip(&files) {
            assert!(read(image, ino) == content(pages), "{pages} pages");
        }
    }
}

#[test]
fn a_repair_cuts_only_the_inline_pointer_that_is_wrong() {
    let sample = Sample::new();
    let (ino, other) = (add_files(&sample.image)[2], sample.first_block(sample.file));
    sample.edit_inode(ino, |record| {
        record.set_root(Page(5), Pointer::new(Block(other.0 + 2000), 0, false))
    });
    sample.finds(ino, Problem::StrayPage(Page(5)));
    let outcome = repair::<Host>(&sample.image, NOW).unwrap();
    assert_eq!((outcome.losses, outcome.report.findings), (vec![], vec![]));
    assert!(read(&sample.image, ino) == content(3));

    sample.image.poison(sample.written_from(ino, Page(1)).1);
    let losses = repair::<Host>(&sample.image, NOW).unwrap().losses;
    let page = BLOCK_SIZE..2 * BLOCK_SIZE;
    assert_eq!(
        Vec::from_iter(losses.into_iter().map(|loss| (loss.ino, loss.what))),
        [(Some(ino), Lost::Bytes(page.start as u64..page.end as u64))]
    );
    let mut expected = content(3);
    expected[page].fill(0);
    assert!(read(&sample.image, ino) == expected);
}

#[test]
fn an_inline_pointer_beside_a_node_is_damage() {
    let sample = Sample::new();
    let ino = add_files(&sample.image)[INLINE_POINTERS];
    let pointer = Pointer::new(sample.first_block(ino), 0, false);
    sample.edit_inode(ino, |record| record.set_root(Page(1), pointer));
    let volume = Volume::<Host>::open(sample.image.clone(), true).unwrap();
    assert_eq!(volume.load(ino).err(), Some(amfs_core::Error::Corrupt));
}
