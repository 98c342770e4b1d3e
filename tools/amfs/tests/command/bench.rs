// SPDX-License-Identifier: GPL-2.0

//! Runs the tools in a directory of their own.

use amfs_core::{Inode, Kind, NewInode, Time, Volume};
use amfs_host::{Host, Image};
use rustix::pty::{ioctl_tiocgptpeer, openpt, unlockpt, OpenptFlags};
use rustix::termios::{tcsetwinsize, Winsize};
use std::fs::{self, File};
use std::io::{Read, Write};
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Child, Command};
use tempfile::TempDir;

pub const MIB: u64 = 1 << 20;
pub const QUESTION: &str = "Repair? [y/N] ";

/// A directory for one test, in which the image is called `image`.
pub struct Bench(pub TempDir);

impl Bench {
    pub fn new() -> Self {
        Self(TempDir::new().unwrap())
    }

    pub fn formatted() -> Self {
        let bench = Self::new();
        bench.expect("mkfs.amfs image 16M", 0, "16 MiB");
        bench
    }

    pub fn image(&self) -> PathBuf {
        self.0.path().join("image")
    }

    pub fn file(&self) -> File {
        File::options()
            .create(true)
            .truncate(false)
            .read(true)
            .write(true)
            .open(self.image())
            .unwrap()
    }

    pub fn volume(&self) -> Volume<Host> {
        Volume::open(
            Image::private(File::open(self.image()).unwrap()).unwrap(),
            false,
        )
        .unwrap()
    }

    /// Makes a blank file beside the image.
    pub fn disk(&self, name: &str, size: u64) -> File {
        let mut options = File::options();
        options.read(true).write(true).create_new(true);
        let file = options.open(self.0.path().join(name)).unwrap();
        file.set_len(size).unwrap();
        file
    }

    /// The volume, to be changed in the image.
    pub fn writable_volume(&self) -> Volume<Host> {
        let volume = Volume::open(Image::shared(self.file()).unwrap(), true).unwrap();
        volume.make_writable(1).unwrap();
        volume
    }

    pub fn command(&self, line: &str) -> Command {
        let mut arguments = line.split(' ');
        let mut command = Command::new(env!("CARGO_BIN_EXE_amfs"));
        command.arg0(arguments.next().unwrap()).args(arguments);
        command.current_dir(self.0.path()).env("TERM", "xterm");
        command
    }

    /// Starts a command line on a new pseudo-terminal.
    pub fn on_terminal(&self, line: &str) -> Terminal {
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
    pub fn expect(&self, line: &str, status: i32, words: &str) -> String {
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
    pub fn expect_unchanged(&self, line: &str, status: i32, words: &str) {
        let before = fs::read(self.image()).unwrap();
        self.expect(line, status, words);
        assert!(fs::read(self.image()).unwrap() == before, "{line} wrote");
    }
}

/// Makes a file in the root directory.
pub fn create(volume: &Volume<Host>, name: &[u8], content: &[u8]) -> Inode {
    let new = NewInode {
        mode: Kind::Regular.mode() | 0o640,
        ..NewInode::default()
    };
    let (mut root, now) = (volume.load(volume.root()).unwrap(), Time::default());
    let mut file = volume
        .create(&volume.reservation(), &mut root, name, &new, now)
        .unwrap();
    (volume.write(
        &volume.reservation(),
        &mut file,
        0,
        content.len(),
        &mut &*content,
        now,
    ))
    .unwrap();
    file
}

pub struct Terminal {
    user: File,
    child: Child,
}

impl Terminal {
    /// What the program prints up to the end of `words`, or until it exits.
    pub fn read_until(&mut self, words: &str) -> String {
        let (mut text, mut byte) = (Vec::new(), [0]);
        while !text.ends_with(words.as_bytes()) && self.user.read_exact(&mut byte).is_ok() {
            text.extend(byte);
        }
        String::from_utf8(text).unwrap()
    }

    /// Types `keys`, and returns the exit status and the rest of the output.
    pub fn finish(mut self, keys: &str) -> (i32, String) {
        self.user.write_all(keys.as_bytes()).unwrap();
        let text = self.read_until(QUESTION);
        assert!(!text.ends_with(QUESTION), "it asks: {text}");
        (self.child.wait().unwrap().code().unwrap(), text)
    }
}
