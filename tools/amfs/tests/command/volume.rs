// SPDX-License-Identifier: GPL-2.0

//! mkfs, fsck and inspect.

use crate::bench::{create, Bench, MIB, QUESTION};
use amfs_core::error_record;
use amfs_core::format::{LaneState, BACKUP_SUPERBLOCK, JOURNAL_START, STATE_BLOCK, SUPERBLOCK};
use amfs_core::Time;
use amfs_host::Image;
use std::fs;
use std::mem::offset_of;
use std::os::unix::fs::FileExt;

#[test]
fn a_new_volume_is_clean_under_either_name() {
    let bench = Bench::new();
    assert_eq!(bench.expect("amfs mkfs -q -L books image 1G", 0, ""), "");
    assert_eq!(fs::metadata(bench.image()).unwrap().len(), 1024 * MIB);
    assert!(bench.volume().label().starts_with(b"books\0"));
    bench.expect("amfs fsck image", 0, "clean; inodes: 1");
    bench.expect("/sbin/fsck.amfs -f -a image", 0, "of 262144 in use");
}

#[test]
fn the_size_is_the_whole_device_unless_given() {
    let bench = Bench::new();
    bench.file().set_len(40 * MIB + 100).unwrap();
    bench.expect("mkfs.amfs image", 0, "10240 blocks");
    bench.expect("mkfs.amfs -f -f image 20971520", 0, "5120 blocks");
    bench.expect("fsck.amfs image", 0, "of 5120 in use");
    assert_eq!(fs::metadata(bench.image()).unwrap().len(), 40 * MIB + 100);
}

#[test]
fn a_bare_size_is_never_silently_taken_for_bytes_where_it_could_mean_blocks() {
    let bench = Bench::new();
    bench.expect("mkfs.amfs image 1048576", 1, "could mean bytes or blocks");
    assert!(!bench.image().exists());
    bench.expect("mkfs.amfs -q image 16777216", 0, "as 16777216B");
    bench.file().set_len(16 << 30).unwrap();
    bench.expect(
        "mkfs.amfs -f image 16777216",
        1,
        "as in 16777216B, 16777216K",
    );
    bench.expect("mkfs.amfs -f image 16777216B", 0, "4096 blocks");
}

#[test]
fn the_flags_that_the_front_ends_pass_on_are_taken() {
    let bench = Bench::new();
    bench.expect("mkfs.amfs -v image 16M", 0, "4096 blocks");
    for flags in ["-v", "-afv", "-r", "-C0 -p", "-C 3 -y"] {
        bench.expect(&format!("fsck.amfs {flags} image"), 0, "clean");
    }
}

#[test]
fn mkfs_overwrites_only_when_forced() {
    let bench = Bench::formatted();
    let uuid = bench.volume().uuid();
    bench.expect_unchanged("mkfs.amfs image 32M", 1, "an AMFS volume: use -f");
    bench.expect("mkfs.amfs -f image", 0, "UUID");
    assert_ne!(bench.volume().uuid(), uuid);
}

#[test]
fn mkfs_spares_other_occupants_or_leaves_no_trace_of_them() {
    for (at, magic, name) in [
        (1080, &b"\x53\xef"[..], "ext4"),
        (0x10040, b"_BHRfS_M", "another file system"),
    ] {
        let bench = Bench::new();
        bench.file().write_all_at(magic, at).unwrap();
        bench.expect_unchanged("mkfs.amfs image 16M", 1, name);
        bench.expect("mkfs.amfs -f image 16M", 0, "UUID");
        assert!(!fs::read(bench.image()).unwrap()[at as usize..].starts_with(magic));
    }
}

#[test]
fn wrong_requests_are_named_and_make_no_file() {
    let bench = Bench::new();
    bench.expect("mkfs.amfs image 15M", 1, "too small");
    bench.expect("mkfs.amfs image 5000T", 1, "too large");
    bench.expect("mkfs.amfs image lots", 16, "lots");
    bench.expect(
        &format!("mkfs.amfs -L {} image 16M", "x".repeat(65)),
        1,
        "at most 64",
    );
    bench.expect("mkfs.amfs image", 1, "No such file");
    bench.expect("mkfs.amfs .", 1, "neither a block device");
    bench.expect("fsck.amfs image", 8, "No such file");
    bench.expect("fsck.amfs", 16, "Usage: fsck.amfs");
    assert!(!bench.image().exists());
}

#[test]
fn fsck_tells_no_volume_from_a_damaged_one() {
    let bench = Bench::new();
    bench.file().set_len(16 * MIB).unwrap();
    bench.expect("fsck.amfs image", 8, "not formatted");
    bench.expect("mkfs.amfs image 32M", 0, "UUID");
    bench
        .file()
        .write_all_at(b"damage", STATE_BLOCK.addr().0)
        .unwrap();
    bench.expect_unchanged(
        "fsck.amfs -n image",
        4,
        "bad checksum of the volume state at block 1",
    );
    bench.file().set_len(20 * MIB).unwrap();
    bench.expect("fsck.amfs image", 4, "the device is too small");
}

#[test]
fn a_volume_that_has_lost_its_superblock_is_sent_to_fsck() {
    let bench = Bench::formatted();
    bench.disk("cold", 16 * MIB);
    bench.file().write_all_at(&[0; 4096], 0).unwrap();
    for (line, status) in [
        ("amfs grow image", 1),
        ("amfs inspect image superblock", 1),
        ("amfs tier add image cold", 1),
        ("amfs probe image", 2),
    ] {
        let text = bench.expect(line, status, "run fsck.amfs");
        assert!(!text.contains("mkfs"), "{text}");
    }
    bench.expect("fsck.amfs -p image", 1, "repaired");
}

#[test]
fn fsck_does_not_silently_restore_a_volume_over_its_successor() {
    let bench = Bench::formatted();
    bench.file().write_all_at(&[0; 4096], 0).unwrap();
    bench.file().write_all_at(b"\x53\xef", 1080).unwrap();
    bench.expect_unchanged(
        "fsck.amfs -p image",
        4,
        "ext4 file system, which is destroyed",
    );
    bench.expect("fsck.amfs -y image", 1, "repaired");
    assert_eq!(fs::read(bench.image()).unwrap()[1080..1082], [0, 0]);
}

#[test]
fn preening_checks_only_a_volume_with_a_recorded_error() {
    let bench = Bench::formatted();
    let record_error = || {
        let image = Image::shared(bench.file()).unwrap();
        error_record::add(&image, 86400, format_args!("bad\x1b thing")).unwrap();
    };
    bench.expect_unchanged("fsck.amfs -p image", 0, "no error is recorded");
    bench.expect_unchanged("fsck.amfs -f -p image", 0, "inodes: 1");
    record_error();
    bench.expect_unchanged(
        "fsck.amfs -n image",
        0,
        "last: 1970-01-02T00:00:00Z: bad\\x1b thing",
    );
    bench.expect("fsck.amfs -p image", 0, "inodes: 1");
    bench.expect_unchanged("fsck.amfs -a image", 0, "no error is recorded");

    // Only a full check finds a wrong count of inodes.
    let count = JOURNAL_START.addr().0 + offset_of!(LaneState, inodes) as u64;
    bench.file().write_all_at(&[7], count).unwrap();
    bench.expect_unchanged("fsck.amfs -p image", 0, "no error is recorded");
    record_error();
    bench.expect("fsck.amfs -p image", 1, "repaired");
    bench.expect_unchanged("fsck.amfs -p image", 0, "no error is recorded");
}

#[test]
fn fsck_recovers_without_writing() {
    let bench = Bench::formatted();
    let record = JOURNAL_START.addr().0 + size_of::<LaneState>() as u64;
    let torn_header = [1, 2, 3, 4, 64, 0, 0, 0];
    bench.file().write_all_at(&torn_header, record).unwrap();
    bench.expect_unchanged("fsck.amfs image", 0, "journal is not empty");
}

#[test]
fn fsck_repairs_only_as_far_as_it_is_told() {
    let bench = Bench::formatted();
    bench.file().write_all_at(b"damage", 100).unwrap();
    bench.expect_unchanged("fsck.amfs image", 4, "A repair loses nothing");
    bench.expect("fsck.amfs -p image", 1, "repaired");
    bench.expect_unchanged("fsck.amfs -y image", 0, "clean");

    bench
        .file()
        .write_all_at(b"damage", STATE_BLOCK.addr().0)
        .unwrap();
    bench.expect_unchanged("fsck.amfs -p image", 4, "the label is lost");
    bench.expect_unchanged("fsck.amfs -n -y image", 16, "cannot be used with");
    bench.expect("fsck.amfs -y image", 1, "the label is lost");
    bench.expect("fsck.amfs -n image", 0, "clean");
}

#[test]
fn fsck_asks_on_a_terminal_once_it_has_said_what_is_lost() {
    const END_OF_INPUT: &str = "\x04";
    let bench = Bench::formatted();
    bench
        .file()
        .write_all_at(b"damage", STATE_BLOCK.addr().0)
        .unwrap();
    let damaged = fs::read(bench.image()).unwrap();
    let is_unchanged = || fs::read(bench.image()).unwrap() == damaged;
    let answer = |keys| {
        let mut terminal = bench.on_terminal("fsck.amfs image");
        let text = terminal.read_until(QUESTION);
        assert!(
            text.ends_with(&format!("the label is lost\r\n{QUESTION}")),
            "{text}"
        );
        assert!(is_unchanged());
        terminal.finish(keys)
    };
    for keys in ["n\n", "\n", "yesterday\n", END_OF_INPUT] {
        let (status, text) = answer(keys);
        assert!(
            status == 4 && text.contains("not repaired") && is_unchanged(),
            "{keys:?}: {text}"
        );
    }
    for line in ["fsck.amfs -n image", "fsck.amfs -p image"] {
        assert_eq!(bench.on_terminal(line).finish("").0, 4);
    }
    assert_eq!(answer("y\n").0, 1);
    assert_eq!(bench.on_terminal("fsck.amfs image").finish("").0, 0);
}

#[test]
fn fsck_shows_progress_only_on_a_terminal_and_erases_it() {
    const ERASE_LINE: &str = "\r\x1b[2K";
    let bench = Bench::formatted();
    let (status, text) = bench.on_terminal("fsck.amfs -c image").finish("");
    assert_eq!(status, 0);
    let (bars, last) = text.rsplit_once(ERASE_LINE).expect("a bar");
    let shows = |task, steps| {
        let mut frames = bars.split(ERASE_LINE);
        frames.any(|frame| {
            frame.starts_with(task) && frame.contains('░') && frame.trim_end().ends_with(steps)
        })
    };
    assert!(
        shows("reading blocks", " 0/4096") && shows("checking inodes", " 0/1"),
        "{text:?}"
    );

    let piped = bench.expect("fsck.amfs -c image", 0, "clean");
    assert_eq!(last.replace("\r\n", "\n"), piped);
}

#[test]
fn fsck_leaves_a_volume_that_is_beyond_repair() {
    let bench = Bench::formatted();
    for block in [SUPERBLOCK, BACKUP_SUPERBLOCK] {
        bench
            .file()
            .write_all_at(b"damage", block.addr().0 + 100)
            .unwrap();
    }
    bench.expect_unchanged("fsck.amfs -y image", 4, "beyond repair");
}

#[test]
fn inspect_prints_structures() {
    let bench = Bench::new();
    bench.expect("mkfs.amfs -L tag image 16M", 0, "");
    let volume = bench.writable_volume();
    let (now, bytes) = (Time::default(), [7; 9000]);
    let mut file = create(&volume, b"a\n\xff", b"");
    volume
        .write(
            &volume.reservation(),
            &mut file,
            7 * 4096,
            bytes.len(),
            &mut &bytes[..],
            now,
        )
        .unwrap();

    let json = |subject: &str| -> serde_json::Value {
        serde_json::from_str(&bench.expect(&format!("amfs inspect image {subject} --json"), 0, ""))
            .unwrap()
    };
    assert_eq!(json("superblock")["label"], "tag");
    assert_eq!(json("inode /")["entries"][0]["name"], "a\\n\\xff");
    let tree = json(&format!("tree {}", file.ino().0));
    assert_eq!(tree["nodes"][0]["level"], 1);
    assert_eq!(
        [&tree["runs"][0]["page"], &tree["runs"][0]["pages"]],
        [7, 3]
    );
    bench.expect(
        &format!("amfs inspect image inode {}", file.ino().0),
        0,
        "mode: 0640\n",
    );
    bench.expect_unchanged("amfs inspect image inode /missing", 1, "no such name");
    bench.expect("amfs inspect image tree 5", 1, "no such inode");
}
