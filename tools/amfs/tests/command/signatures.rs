// SPDX-License-Identifier: GPL-2.0

//! What a device held before must not lead other tools to it. The guest's `devices` suite tries the
//! real ones.

use crate::bench::{create, Bench, MIB};
use amfs_core::format::{LaneState, JOURNAL_START};
use amfs_core::{Page, Storage};
use std::fs::File;
use std::os::unix::fs::FileExt;

/// Not a whole number of blocks.
const SIZE: u64 = 600 * MIB + 512;

/// The start of a superblock of ext, for blocks of 4 KiB.
fn ext_superblock() -> [u8; 512] {
    let mut sector = [0; 512];
    sector[24] = 2;
    sector[56..58].copy_from_slice(b"\x53\xef");
    sector
}

fn has_ext_superblock(device: &File, at: u64) -> bool {
    let mut sector = [0; 512];
    device.read_exact_at(&mut sector, at).unwrap();
    sector == ext_superblock()
}

/// Where ext has backups for blocks of 1, 2, 4 and 8 KiB, where LUKS2 has one, and where RAID and
/// GPT have theirs.
const PLACES: [u64; 8] = [
    49 * 8 * MIB + 1024,
    9 * 32 * MIB,
    3 * 128 * MIB,
    65528 * 8192,
    4 * MIB,
    3 * MIB,
    600 * MIB - 8192,
    SIZE - 512,
];

fn plant(device: &File) {
    for at in PLACES {
        device.write_all_at(&ext_superblock(), at).unwrap();
    }
}

fn left(device: &File) -> Vec<u64> {
    let places = PLACES.into_iter();
    places
        .filter(|&at| has_ext_superblock(device, at))
        .collect()
}

#[test]
fn mkfs_and_tier_add_wipe_the_whole_device() {
    let bench = Bench::new();
    let devices = ["image", "cold", "later"].map(|name| bench.disk(name, SIZE));
    devices.iter().for_each(plant);
    bench.expect("mkfs.amfs --cold cold image 16M", 0, "cold device");
    bench.expect("amfs tier remove image", 0, "no longer part");
    bench.expect("amfs tier add image later", 0, "cold device");
    for device in &devices {
        assert_eq!(left(device), [0; 0]);
        assert_eq!(device.metadata().unwrap().len(), SIZE);
    }
}

#[test]
fn fsck_wipes_the_free_blocks_of_both_devices_when_it_may_write() {
    let bench = Bench::new();
    let devices = ["image", "cold"].map(|name| bench.disk(name, SIZE));
    bench.expect("mkfs.amfs --cold cold image", 0, "cold device");
    devices.iter().for_each(plant);
    for line in ["fsck.amfs -n image", "fsck.amfs image"] {
        let text = bench.expect(line, 0, "fsck.amfs -f -p wipes them");
        assert!(
            text.contains("fsck.amfs -f -p --cold DEVICE wipes"),
            "{text}"
        );
        assert_eq!(devices.each_ref().map(left), [PLACES; 2]);
    }

    // The journal may need a free block, so it is emptied first.
    let record = JOURNAL_START.addr().0 + size_of::<LaneState>() as u64;
    let mut header = [1, 2, 3, 4, 64, 0, 0, 0];
    devices[0].write_all_at(&header, record).unwrap();
    bench.expect("fsck.amfs -f -p --cold cold image", 1, "wiped");
    devices[0].read_exact_at(&mut header, record).unwrap();
    assert_eq!(header, [0; 8]);
    // What lies beyond the volume is not fsck's to change.
    assert_eq!(devices.each_ref().map(left), [[SIZE - 512]; 2]);
    assert!(!bench
        .expect("fsck.amfs -f -p image", 0, "clean")
        .contains("wipe"));
}

#[test]
fn fsck_leaves_a_superblock_that_is_the_data_of_a_file() {
    const PLACE: u64 = 8 * MIB + 1024;
    let bench = Bench::formatted();
    let (volume, content) = (bench.writable_volume(), ext_superblock().repeat(24 << 10));
    let file = create(&volume, b"image", &content);
    let pages =
        (0..content.len() as u64 / 4096).map(|page| volume.map_blocks(&file, Page(page), 1));
    let mut storage = pages.map(|mapping| mapping.unwrap().storage);
    assert!(storage.any(|found| found == Storage::Written(amfs_core::Block(PLACE / 4096))));
    bench.expect_unchanged(
        "fsck.amfs -y image",
        0,
        "block 2048 looks like a superblock",
    );
}

#[test]
fn grow_wipes_the_space_that_it_adds() {
    let bench = Bench::new();
    let devices = ["image", "cold"].map(|name| bench.disk(name, 16 * MIB));
    bench.expect("mkfs.amfs --cold cold image", 0, "cold device");
    devices.iter().for_each(plant);
    bench.expect("amfs grow image", 0, "to 600.00 MiB");
    for device in &devices {
        assert_eq!(left(device), [4 * MIB, 3 * MIB, SIZE - 512]);
    }
}
