// SPDX-License-Identifier: GPL-2.0

//! `amfs atomic run`: commits a command's changes to some files only if the command succeeds.

use amfs_abi::COMMIT_MAX;
use amfs_files::{printable, require_amfs};
use anyhow::{anyhow, ensure, Context, Result};
use rustix::fs::{open, Mode, OFlags};
use rustix::io::Errno;
use signal_hook::consts::{SIGINT, SIGQUIT};
use std::ffi::OsString;
use std::fs::{self, File};
use std::io::ErrorKind;
use std::os::fd::AsFd;
use std::os::unix::fs::MetadataExt;
use std::os::unix::process::ExitStatusExt;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitCode};

/// The exit statuses that `env` and `timeout` have for their own failures.
const OWN_FAILURE: u8 = 125;
const CANNOT_START: u8 = 126;
const NOT_FOUND: u8 = 127;

/// Files with open sections. Dropping this takes back whatever has not been committed.
#[derive(Default)]
struct Transaction<'a> {
    files: Vec<File>,
    /// The device and the inode of each.
    identities: Vec<(u64, u64)>,
    /// The files that did not exist before.
    created: Vec<&'a Path>,
}

pub fn run(paths: &[PathBuf], command: &[OsString]) -> ExitCode {
    let status = transact(paths, command).unwrap_or_else(|error| {
        eprintln!("amfs: {error:#}");
        OWN_FAILURE
    });
    status.into()
}

fn transact(paths: &[PathBuf], command: &[OsString]) -> Result<u8> {
    let mut transaction = Transaction::default();
    for path in paths {
        transaction.add(path)?;
    }
    let status = execute(command)?;
    if status == 0 {
        transaction.commit()?;
    }
    Ok(status)
}

/// Returns the command's status as a shell would.
fn execute(command: &[OsString]) -> Result<u8> {
    let (program, arguments) = command.split_first().context("there is no command")?;
    let mut child = match Command::new(program).args(arguments).spawn() {
        Ok(child) => child,
        Err(error) => {
            eprintln!("amfs: cannot run {}: {error}", printable(program.as_ref()));
            let is_missing = error.kind() == ErrorKind::NotFound;
            return Ok(if is_missing { NOT_FOUND } else { CANNOT_START });
        }
    };
    // The terminal sends these to the command too, which decides what they mean.
    for signal in [SIGINT, SIGQUIT] {
        signal_hook::flag::register(signal, Default::default())?;
    }
    let status = child.wait()?;
    let code = status.code().or(status.signal().map(|signal| 128 + signal));
    Ok(code.context("the command has no status")?.try_into()?)
}

impl<'a> Transaction<'a> {
    fn add(&mut self, path: &'a Path) -> Result<()> {
        let name = printable(path);
        let file = self
            .open(path)
            .with_context(|| format!("cannot open {name} for writing"))?;
        require_amfs(path)?;
        let status = file.metadata()?;
        ensure!(status.is_file(), "{name} is not a regular file");
        if self.identities.contains(&(status.dev(), status.ino())) {
            return Ok(());
        }
        ensure!(
            self.identities.iter().all(|other| other.0 == status.dev()),
            "{name} is on another volume than the files before it"
        );
        ensure!(
            self.files.len() < COMMIT_MAX,
            "one commit takes at most {COMMIT_MAX} files"
        );
        amfs_abi::fbegin_enclosing(&file).map_err(|error| match Errno::from_io_error(&error) {
            Some(Errno::BUSY) => anyhow!("another program has a write section on {name}"),
            _ => anyhow!(error).context(format!("cannot open a write section on {name}")),
        })?;
        self.identities.push((status.dev(), status.ino()));
        self.files.push(file);
        Ok(())
    }

    /// The command inherits the descriptor. So if this process is killed, the section stays open
    /// until the command has ended too, and none of its changes is published.
    fn open(&mut self, path: &'a Path) -> rustix::io::Result<File> {
        let flags = OFlags::WRONLY | OFlags::NONBLOCK | OFlags::NOCTTY;
        let opened = match open(path, flags, Mode::empty()) {
            Err(Errno::NOENT) => open(path, flags | OFlags::CREATE | OFlags::EXCL, 0o666.into())
                .inspect(|_| self.created.push(path)),
            opened => opened,
        };
        opened.map(File::from)
    }

    fn commit(&mut self) -> Result<()> {
        let descriptors = Vec::from_iter(self.files.iter().map(File::as_fd));
        amfs_abi::commit(&descriptors).context("cannot commit the command's changes")?;
        self.files.clear();
        self.created.clear();
        Ok(())
    }
}

impl Drop for Transaction<'_> {
    fn drop(&mut self) {
        // Abort explicitly. Closing the file would not abort while a process that the command has
        // left behind still has it open.
        for file in &self.files {
            // The changes are discarded even if the call reports an error.
            _ = amfs_abi::fabort(file);
        }
        for path in &self.created {
            if let Err(error) = fs::remove_file(path) {
                eprintln!("amfs: cannot remove the empty {}: {error}", printable(path));
            }
        }
    }
}
