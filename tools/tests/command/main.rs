// SPDX-License-Identifier: GPL-2.0

//! Runs the tools on image files, as a user does.

use amfs_core::format::{LaneState, BACKUP_SUPERBLOCK, JOURNAL_START, STATE_BLOCK, SUPERBLOCK};
use amfs_core::{Kind, NewInode, Time, Volume};
use amfs_host::{Host, Image};
use rustix::pty::{ioctl_tiocgptpeer, openpt, unlockpt, OpenptFlags};
use rustix::termios::{tcsetwinsize, Winsize};
use std::fs::{self, File};
use std::io::{Read, Write};
use std::os::unix::{fs::FileExt, process::CommandExt};
use std::path::PathBuf;
use std::process::{Child, Command};
use tempfile::TempDir;

const MIB: u64 = 1 << 20;
const QUESTION: &str = "Repair? [y/N] ";

/// A directory for one test, in which the image is called `image`.
struct Bench(TempDir);

impl Bench {
    fn new() -> Self {
        Self(TempDir::new().unwrap())
    }

    fn formatted() -> Self {
        let bench = Self::new();
        bench.expect("mkfs.amfs image 16M", 0, "16 MiB");
        bench
    }

    fn image(&self) -> PathBuf {
        self.0.path().join("image")
    }

    fn file(&self) -> File {
        File::options()
            .create(true)
            .truncate(false)
            .read(true)
            .write(true)
            .open(self.image())
            .unwrap()
    }

    fn volume(&self) -> Volume<Host> {
        Volume::open(
            Image::private(File::open(self.image()).unwrap()).unwrap(),
            false,
        )
        .unwrap()
    }

    fn command(&self, line: &str) -> Command {
        let mut arguments = line.split(' ');
        let mut command = Command::new(env!("CARGO_BIN_EXE_amfs"));
        command.arg0(arguments.next().unwrap()).args(arguments);
        command.current_dir(self.0.path()).env("TERM", "xterm");
        command
    }

    /// Starts a command line on a new pseudo-terminal.
    fn on_terminal(&self, line: &str) -> Terminal {
        let flags = OpenptFlags::RDWR | OpenptFlags::NOCTTY | OpenptFlags::CLOEXEC;
        let user = File::from(openpt(flags).unwrap());
        unlockpt(&user).unwrap();
        let size = Winsize {
            ws_row: 24,
            ws_col: 80,
            ws_xpixel: 0,
            ws_ypixel: 0,
        };
        tcsetwinsize(&user, size).unwrap();
        let end = || ioctl_tiocgptpeer(&user, flags).unwrap();
        let child = self
            .command(line)
            .stdin(end())
            .stdout(end())
            .stderr(end())
            .spawn()
            .unwrap();
        Terminal { user, child }
    }

    /// Runs a command line, and returns what it printed, which must contain `words`.
    #[track_caller]
    fn expect(&self, line: &str, status: i32, words: &str) -> String {
        let output = self.command(line).output().unwrap();
        let text = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
        assert!(
            output.status.code() == Some(status) && text.contains(words),
            "{}: {text}",
            output.status
        );
        text
    }

    /// As [`Self::expect`], and the image must stay as it is.
    #[track_caller]
    fn expect_unchanged(&self, line: &str, status: i32, words: &str) {
        let before = fs::read(self.image()).unwrap();
        self.expect(line, status, words);
        assert!(fs::read(self.image()).unwrap() == before, "{line} wrote");
    }
}

struct Terminal {
    user: File,
    child: Child,
}

impl Terminal {
    /// What the program prints up to the end of `words`, or until it exits.
    fn read_until(&mut self, words: &str) -> String {
        let (mut text, mut byte) = (Vec::new(), [0]);
        while !text.ends_with(words.as_bytes()) && self.user.read_exact(&mut byte).is_ok() {
            text.extend(byte);
        }
        String::from_utf8(text).unwrap()
    }

    /// Types `keys`, and returns the exit status and the rest of the output.
    fn finish(mut self, keys: &str) -> (i32, String) {
        self.user.write_all(keys.as_bytes()).unwrap();
        let text = self.read_until(QUESTION);
        assert!(!text.ends_with(QUESTION), "it asks: {text}");
        (self.child.wait().unwrap().code().unwrap(), text)
    }
}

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
    let volume = Volume::<Host>::open(Image::shared(bench.file()).unwrap(), true).unwrap();
    volume.make_writable(1).unwrap();
    let (now, bytes) = (Time::default(), [7; 9000]);
    let new = NewInode {
        mode: Kind::Regular.mode() | 0o640,
        ..NewInode::default()
    };
    let mut root = volume.load(volume.root()).unwrap();
    let mut file = volume.create(&mut root, b"a\n\xff", &new, now).unwrap();
    volume
        .write(&mut file, 4096, bytes.len(), &mut &bytes[..], now)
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
        [1, 3]
    );
    bench.expect(
        &format!("amfs inspect image inode {}", file.ino().0),
        0,
        "mode: 0640\n",
    );
    bench.expect_unchanged("amfs inspect image inode /missing", 1, "no such name");
    bench.expect("amfs inspect image tree 5", 1, "no such inode");
}

/// Makes a blank file beside the image.
fn disk(bench: &Bench, name: &str, size: u64) -> File {
    let file = File::create_new(bench.0.path().join(name)).unwrap();
    file.set_len(size).unwrap();
    file
}

#[test]
fn a_cold_device_that_does_not_suit_is_refused_before_anything_is_written() {
    let bench = Bench::formatted();
    let before = fs::read(bench.image()).unwrap();
    disk(&bench, "small", MIB);
    disk(&bench, "huge", 1 << 40);
    disk(&bench, "used", 32 * MIB).write_all(b"XFSB").unwrap();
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
    let (cold, _) = (
        disk(&bench, "cold", 32 * MIB),
        disk(&bench, "other", 32 * MIB),
    );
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
