// SPDX-License-Identifier: GPL-2.0

//! `amfs atomic`: sets and shows the `atomic` attribute, and runs a command as one commit.

mod run;

use amfs_files::{printable, require_plain, Failures};
use anyhow::{anyhow, Result};
use rustix::io::Errno;
use std::ffi::OsString;
use std::fs::File;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

/// Makes a program's changes to a file all-or-nothing.
///
/// A file with the atomic attribute keeps its old content until its writer calls fsync or closes it.
/// What is created in an atomic directory is atomic too.
#[derive(clap::Parser)]
#[command(
    after_help = "Exit status: 0 done, 1 some path was left as it was, 16 wrong usage. With run: \
                  that of COMMAND, or 125 if amfs fails, 126 if COMMAND cannot start, 127 if it is missing."
)]
pub struct Options {
    /// Also take the files and directories below each PATH. This does not apply to run.
    #[arg(short, long)]
    recursive: bool,
    action: Action,
    /// Regular files and directories on a mounted volume. For run, up to 64 files.
    #[arg(
        required_unless_present = "rest",
        required_if_eq("action", "run"),
        value_name = "PATH"
    )]
    paths: Vec<PathBuf>,
    /// For run, the command and its arguments. Otherwise further paths.
    #[arg(last = true, required_if_eq("action", "run"), value_name = "COMMAND")]
    rest: Vec<OsString>,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Action {
    /// Set the attribute.
    On,
    /// Clear it.
    Off,
    /// Print it.
    Show,
    /// Run COMMAND, and commit its changes to the files together only if it exits with 0.
    Run,
}

pub fn run(options: &Options) -> Result<ExitCode> {
    if options.action == Action::Run {
        return Ok(run::run(&options.paths, &options.rest));
    }
    let verb = if options.action == Action::Show {
        "read"
    } else {
        "change"
    };
    let depth = if options.recursive { usize::MAX } else { 0 };
    let mut failures = Failures::default();
    let paths = options.paths.iter().map(PathBuf::as_path);
    for top in paths.chain(options.rest.iter().map(Path::new)) {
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
        Some(Errno::PERM) => anyhow!("it is another user's, immutable or append-only"),
        _ => error.into(),
    })
}
