// SPDX-License-Identifier: GPL-2.0

//! The tools on a volume with a cold device.

use crate::bench::{Bench, MIB};
use amfs_core::format::{struct_checksum, ColdHeader, STATE_BLOCK};
use amfs_host::Host;
use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::FileExt;
use zerocopy::{FromZeros, IntoBytes};

#[test]
fn a_cold_device_that_does_not_suit_is_refused_before_anything_is_written() {
    let bench = Bench::formatted();
    let before = fs::read(bench.image()).unwrap();
    bench.disk("small", MIB);
    bench.disk("huge", 1 << 40);
    bench.disk("used", 32 * MIB).write_all(b"XFSB").unwrap();
    for (cold, cause) in [
        ("absent", "No such file"),
        ("image", "must be another"),
        ("small", "needs from 16 MiB"),
        ("huge", "bitmap needs"),
    ] {
        bench.expect(&format!("mkfs.amfs -f --cold {cold} image"), 1, cause);
        bench.expect(&format!("amfs tier add -f image {cold}"), 1, cause);
    }
    bench.expect("amfs tier add image used", 1, "holds an XFS file system");
    bench.expect("amfs tier remove image", 1, "has no cold device");
    assert!(fs::read(bench.image()).unwrap() == before);
}

#[test]
fn fsck_checks_the_cold_device_and_restores_either_header() {
    let bench = Bench::new();
    let (cold, _) = (bench.disk("cold", 32 * MIB), bench.disk("other", 32 * MIB));
    bench.expect(
        "mkfs.amfs --cold cold image 16M",
        0,
        "cold device of 32 MiB",
    );
    bench.expect("mkfs.amfs cold", 1, "the cold data of an AMFS volume");
    bench.expect("fsck.amfs -n image", 0, "cold blocks: 0 of 8192");
    bench.expect("fsck.amfs -y --cold other image", 8, "not its cold device");
    for at in [20, 32 * MIB - 4096] {
        cold.write_all_at(b"junk", at).unwrap();
        bench.expect("fsck.amfs -n image", 4, "one of its two headers");
        bench.expect("fsck.amfs -p image", 1, "repaired");
        bench.expect("fsck.amfs -n image", 0, "clean");
    }
    fs::rename(bench.0.path().join("cold"), bench.0.path().join("moved")).unwrap();
    bench.expect("fsck.amfs -n image", 0, "name it with --cold");
    bench.expect("amfs tier remove --cold moved image", 0, "no longer part");
    bench.expect("amfs tier add image moved", 0, "cold device of 32 MiB");
}

#[test]
fn grow_extends_the_cold_device_that_it_finds() {
    let bench = Bench::new();
    let cold = bench.disk("cold", 32 * MIB);
    bench.disk("other", 32 * MIB);
    bench.expect("mkfs.amfs -q --cold cold image 16M", 0, "");
    bench.expect("amfs probe --udev cold", 0, "ID_FS_TYPE=amfs_cold\n");
    cold.set_len(1024 * MIB).unwrap();
    bench.expect_unchanged("amfs grow --cold other image 32M", 1, "not its cold device");
    bench.expect("amfs grow image", 0, "grown from 32.00 MiB to 1.00 GiB");
    bench.expect("fsck.amfs -n image", 0, "cold blocks: 0 of 262144");

    fs::rename(bench.0.path().join("cold"), bench.0.path().join("moved")).unwrap();
    bench.expect("amfs grow image 32M", 0, "name it with --cold");
    bench.expect("fsck.amfs -n --cold moved image", 0, "of 8192 in use");
}

#[test]
fn a_cold_device_is_not_taken_for_a_blank_one_or_for_a_volume() {
    let bench = Bench::formatted();
    let cold = bench.disk("cold", 32 * MIB);
    bench.expect("amfs tier add image cold", 0, "cold device of 32 MiB");
    let refuses = || {
        let before = fs::read(bench.0.path().join("cold")).unwrap();
        for (line, status) in [("fsck.amfs -y cold", 8), ("amfs grow cold", 1)] {
            let text = bench.expect(line, status, "name the volume's persistent memory");
            assert!(!text.contains("mkfs"), "{text}");
        }
        assert!(fs::read(bench.0.path().join("cold")).unwrap() == before);
    };
    cold.write_all_at(&[0; 4096], 0).unwrap();
    refuses();
    bench.expect("amfs probe cold", 2, "run fsck.amfs on its volume");
    bench.expect("fsck.amfs -p image", 1, "repaired");

    // The image of a volume has been demoted, and its backup superblock lies where fsck looks.
    let image = fs::read(bench.image()).unwrap();
    cold.write_all_at(&image[4096..], 4096).unwrap();
    refuses();
}

/// What a later state of the volume has put in a block that the image calls free.
const DATA: [u8; 4096] = [7; 4096];

/// An image, and its cold device with [`DATA`] at 1 MiB and a header of this generation.
fn image_and_used_device(generation: u64) -> (Bench, File) {
    let bench = Bench::new();
    let cold = bench.disk("cold", 32 * MIB);
    bench.expect("mkfs.amfs -q --cold cold image 16M", 0, "");
    cold.write_all_at(&DATA, MIB).unwrap();
    let mut header = ColdHeader::new_zeroed();
    cold.read_exact_at(header.as_mut_bytes(), 0).unwrap();
    header.generation = generation.into();
    header.checksum = struct_checksum::<Host>(0, &header);
    cold.write_all_at(header.as_bytes(), 0).unwrap();
    (bench, cold)
}

fn has_data(cold: &File, at: u64) -> bool {
    let mut block = [0; 4096];
    cold.read_exact_at(&mut block, at).unwrap();
    block == DATA
}

#[test]
fn an_image_from_before_the_first_demotion_does_not_harm_the_cold_device() {
    let (bench, cold) = image_and_used_device(5);
    for line in ["fsck.amfs -f -p image", "fsck.amfs -y --cold cold image"] {
        bench.expect(line, 4, "the persistent memory is an older copy");
    }
    bench.expect("amfs tier remove image", 0, "is left as it is");
    bench.expect("amfs probe --udev cold", 0, "ID_FS_TYPE=amfs_cold\n");
    assert!(has_data(&cold, MIB));
}

/// A module that knows no generations leaves both at 0, so equal ones prove nothing.
#[test]
fn fsck_wipes_only_a_cold_device_that_is_named() {
    let (bench, cold) = image_and_used_device(0);
    bench.expect("fsck.amfs -y image", 0, "clean");
    assert!(has_data(&cold, MIB));
    bench.expect("fsck.amfs -f -p --cold cold image", 0, "clean");
    assert!(!has_data(&cold, MIB));
}

#[test]
fn a_cold_device_that_has_lost_its_generation_is_not_wiped() {
    let (bench, cold) = image_and_used_device(5);
    cold.write_all_at(b"junk", 20).unwrap();
    bench.expect("fsck.amfs -f -p --cold cold image", 1, "repaired");
    bench.expect("fsck.amfs -f -p image", 0, "clean");
    assert!(has_data(&cold, MIB));
}

#[test]
fn a_volume_that_has_lost_its_generation_accepts_the_device_and_wipes_nothing() {
    let (bench, cold) = image_and_used_device(5);
    let state = STATE_BLOCK.addr().0;
    bench.file().write_all_at(b"junk", state).unwrap();
    bench.expect("fsck.amfs -y --cold cold image", 1, "the label is lost");
    bench.expect("fsck.amfs -f -p --cold cold image", 0, "clean");
    cold.write_all_at(&DATA, 63 * MIB).unwrap();
    cold.set_len(64 * MIB).unwrap();
    bench.expect("amfs grow image", 0, "to 64.00 MiB");
    bench.expect("amfs tier remove image", 0, "is left as it is");
    assert!(has_data(&cold, MIB) && has_data(&cold, 63 * MIB));
}
