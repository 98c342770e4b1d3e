// SPDX-License-Identifier: GPL-2.0

//! A damaged tree whose slots all lead to the same few nodes looks as large as any can be. No walk
//! of it may take for ever.

mod support;

use amfs_core::format::{
    struct_checksum, InodeRecord, Pointer, FANOUT, MAX_DEPTH, MAX_FILE_SIZE, MAX_LEVEL, MIN_BLOCKS,
};
use amfs_core::{Error, Ino, Inode, Media, Volume, BLOCK_BYTES, FIRST_COOKIE};
use amfs_host::{Host, Image};
use support::{regular_file, smallest_volume, NOW};
use zerocopy::{FromZeros, IntoBytes};

/// A volume with an empty root directory that has one bucket, and a file with the highest tree.
fn sample() -> (Volume<Host>, Inode) {
    let (volume, new) = (smallest_volume(), regular_file());
    let mut root = volume.load(volume.root()).unwrap();
    let mut file = volume
        .create(&volume.reservation(), &mut root, b"file", &new, NOW)
        .unwrap();
    volume.unlink(&mut root, b"file", &mut file, NOW).unwrap();
    volume
        .write(
            &volume.reservation(),
            &mut file,
            MAX_FILE_SIZE - 1,
            1,
            &mut &b"x"[..],
            NOW,
        )
        .unwrap();
    (volume, file)
}

fn record(image: &Image, ino: Ino) -> InodeRecord {
    let mut record = InodeRecord::new_zeroed();
    image.read(ino.addr(), record.as_mut_bytes()).unwrap();
    record
}

/// Makes every page of the file's tree lead to `data`, and returns the tree.
fn share_nodes(image: &Image, file: Ino, data: Pointer) -> Pointer {
    let root = Pointer(record(image, file).data.get());
    let mut node = root;
    for level in (1..=MAX_LEVEL).rev() {
        let at = node.block().addr();
        node = match level {
            1 => data,
            _ => Pointer(image.load(at + (FANOUT - 1) * 8).unwrap()),
        };
        image.store(at, &node.0.to_le_bytes().repeat(FANOUT as usize));
    }
    root
}

#[test]
fn changes_to_a_file_end() {
    let (volume, mut file) = sample();
    share_nodes(volume.media(), file.ino(), Pointer::NULL);
    let outcomes = [
        volume.truncate(&volume.reservation(), &mut file, 0, NOW),
        volume.punch_hole(&volume.reservation(), &mut file, 0..MAX_FILE_SIZE, NOW),
        volume.allocate(
            &volume.reservation(),
            &mut file,
            0..MAX_FILE_SIZE,
            true,
            NOW,
        ),
    ];
    assert_eq!(outcomes, [Err(Error::Corrupt); 3]);
}

#[test]
fn a_walk_gives_up_on_more_bad_pointers_than_the_volume_has_blocks() {
    let (volume, mut file) = sample();
    share_nodes(volume.media(), file.ino(), Pointer(u64::MAX));
    volume.evict(&mut file).unwrap();
    // A commit walks what it frees twice.
    let reports = volume.media().take_damage().len() as u64;
    assert!((1..3 * MIN_BLOCKS).contains(&reports), "{reports}");
}

#[test]
fn a_listing_ends() {
    let (volume, file) = sample();
    let (image, root) = (volume.media(), volume.root());
    let mut damaged = record(image, root);
    let bucket = Pointer(damaged.data.get());
    damaged.data = share_nodes(image, file.ino(), bucket).0.into();
    damaged.size = (((2 << MAX_DEPTH) - 1) * BLOCK_BYTES).into();
    damaged.checksum = struct_checksum::<Host>(root.0, &damaged);
    image.store(root.addr(), damaged.as_bytes());

    let directory = volume.load(root).unwrap().directory().unwrap();
    let listed = volume.read_dir(&directory, FIRST_COOKIE, |_, _, _| true);
    assert_eq!(listed, Err(Error::Corrupt));
}
