// SPDX-License-Identifier: GPL-2.0

//! `amfs atomic`: sets and shows the `atomic` attribute.

use amfs_files::{printable, require_plain, Failures};
use anyhow::{anyhow, Result};
use rustix::io::Errno;
use std::fs::File;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

/// Makes any program's changes to a file all-or-nothing, from open to fsync or the last close. What
/// is created in an atomic directory is atomic too.
#[derive(clap::Parser)]
#[command(after_help = "Exit status: 0 done, 1 some path was left as it was, 16 wrong usage.")]
pub struct Options {
    /// Also take the files and directories below each PATH.
    #[arg(short, long)]
    recursive: bool,
    action: Action,
    /// Regular files and directories on a mounted volume.
    #[arg(required = true, value_name = "PATH")]
    paths: Vec<PathBuf>,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Action {
    On,
    Off,
    Show,
}

pub fn run(options: &Options) -> Result<ExitCode> {
    let verb = if options.action == Action::Show {
        "read"
    } else {
        "change"
    };
    let depth = if options.recursive { usize::MAX } else { 0 };
    let mut failures = Failures::default();
    for top in &options.paths {
        match require_plain(top) {
            Ok(()) => failures.walk(verb, top, depth, |path, file| {
                apply(options.action, path, file)
            }),
            Err(error) => failures.report(&error),
        }
    }
    Ok(failures.exit_code())
}

fn apply(action: Action, path: &Path, file: &File) -> Result<()> {
    if action == Action::Show {
        let state = if amfs_abi::is_atomic(file)? {
            "on "
        } else {
            "off"
        };
        return Ok(writeln!(io::stdout(), "{state} {}", printable(path))?);
    }
    let outcome = amfs_abi::set_atomic(file, action == Action::On);
    outcome.map_err(|error| match Errno::from_io_error(&error) {
        Some(Errno::BUSY) => {
            anyhow!("a program has a write section on it: try again when that ends")
        }
        Some(Errno::PERM) => anyhow!("it is another user's, immutable or append-only"),
        _ => error.into(),
    })
}
