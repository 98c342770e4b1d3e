// SPDX-License-Identifier: GPL-2.0

//! grow, probe, stats and install.

use crate::bench::{Bench, MIB};
use amfs_core::format::SUPERBLOCK;
use std::ffi::OsStr;
use std::fs;
use std::os::unix::{ffi::OsStrExt, fs::FileExt};
use std::process::Command;
use walkdir::WalkDir;

const UUID: &str = "0c9a3f52-7be1-4d08-9a46-5e21d7b3c8f4";

#[test]
fn grow_takes_the_whole_device_or_the_size_given() {
    let bench = Bench::formatted();
    bench.expect_unchanged("amfs grow image", 0, "stays at 16.00 MiB");
    bench.file().set_len(64 * MIB).unwrap();
    bench.expect(
        "amfs grow image 20M",
        0,
        "grown from 16.00 MiB to 20.00 MiB",
    );
    bench.expect("amfs grow image", 0, "to 64.00 MiB");
    bench.expect_unchanged("amfs grow image 32M", 1, "cannot shrink");
    bench.expect_unchanged("amfs grow image 5000T", 1, "cannot grow");
    bench.expect_unchanged("amfs grow image big", 16, "such as 512M");
    bench.expect_unchanged("amfs grow --cold image image", 1, "has no cold device");
    bench.expect("amfs grow image 1G", 0, "to 1.00 GiB");
    bench.expect("fsck.amfs -n image", 0, "of 262144 in use");
}

#[test]
fn upgrade_gives_a_volume_the_features_that_mkfs_left_out() {
    let bench = Bench::new();
    bench.expect(
        "mkfs.amfs -O ^inline_pointers,^extent_leaves image 16M",
        0,
        "AMFS volume",
    );
    bench.expect(
        "amfs inspect image superblock",
        0,
        "incompatible_features: 0",
    );
    bench.expect("amfs upgrade image", 0, "has inline_pointers");
    bench.expect(
        "amfs inspect image superblock",
        0,
        "incompatible_features: 6",
    );
    bench.expect_unchanged("amfs upgrade image", 0, "freed 0 B");
    bench.expect_unchanged("mkfs.amfs -f -O other image", 16, "inline_pointers");
    bench.expect("fsck.amfs -n image", 0, "clean");
}

#[test]
fn grow_leaves_another_file_alone() {
    let bench = Bench::new();
    bench.file().set_len(16 * MIB).unwrap();
    bench.expect_unchanged("amfs grow image 32M", 1, "not formatted");
}

#[test]
fn probe_keeps_any_label_on_one_line_and_in_one_name() {
    let bench = Bench::new();
    let mut mkfs = bench.command(&format!("mkfs.amfs -q -U {UUID} image 16M -L"));
    let label = OsStr::from_bytes(b"../a b\n\xff\xc3\xa9\\");
    assert!(mkfs.arg(label).status().unwrap().success());
    let expected = format!(
        "ID_FS_TYPE=amfs\nID_FS_USAGE=filesystem\nID_FS_UUID={UUID}\nID_FS_UUID_ENC={UUID}\n\
         ID_FS_LABEL=.._a_b__é_\nID_FS_LABEL_ENC=..\\x2fa\\x20b\\x0a\\xffé\\x5c\n"
    );
    assert_eq!(bench.expect("amfs probe --udev image", 0, ""), expected);

    // fsck must be able to find a damaged volume.
    bench
        .file()
        .write_all_at(b"junk", SUPERBLOCK.addr().0)
        .unwrap();
    bench.expect(
        "amfs probe image",
        0,
        &format!("TYPE=\"amfs\" UUID=\"{UUID}\""),
    );
    bench.file().set_len(10).unwrap();
    assert_eq!(bench.expect("amfs probe --udev image", 2, ""), "");
    bench.expect("amfs probe absent", 1, "No such file");
}

#[test]
fn stats_needs_a_mounted_volume() {
    Bench::formatted().expect("amfs stats image", 1, "is not on AMFS");
}

#[test]
fn install_places_working_programs_and_takes_all_of_it_back() {
    let bench = Bench::new();
    let top = bench.0.path().join("root/opt/x");
    for _ in 0..2 {
        bench.expect(
            "amfs install --destdir root --prefix /opt/x/",
            0,
            "Installed",
        );
    }
    let mut mkfs = Command::new(top.join("sbin/mkfs.amfs"));
    assert!(mkfs
        .arg(bench.image())
        .args(["-q", "16M"])
        .status()
        .unwrap()
        .success());
    for (file, words) in [
        ("lib/udev/rules.d/61-amfs.rules", "\"/opt/x/bin/amfs probe"),
        (
            "lib/systemd/system/amfs-tier@.service",
            "=/opt/x/bin/amfs tier",
        ),
        ("share/man/man8/amfs-tier-run.8", r"\-\-interval"),
        ("share/man/man8/mkfs.amfs.8", r"\-\-label"),
        ("share/bash-completion/completions/fsck.amfs", "--cold"),
    ] {
        let text = fs::read_to_string(top.join(file)).unwrap();
        assert!(text.contains(words), "{file}: {text}");
    }

    bench.expect(
        "amfs install --destdir root --prefix /opt/x --uninstall",
        0,
        "Removed",
    );
    let mut left = WalkDir::new(top).into_iter().map(Result::unwrap);
    assert!(left.all(|entry| entry.file_type().is_dir()));
    bench.expect(
        "amfs install --destdir root --prefix opt",
        1,
        "start with a slash",
    );
    bench.expect(
        "amfs install --destdir root --prefix /a%b",
        1,
        "only letters",
    );
}
