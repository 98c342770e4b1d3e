// SPDX-License-Identifier: GPL-2.0

//! `amfs atomic`: sets and shows the `atomic` attribute.

use amfs_files::{self as files, printable};
use anyhow::{anyhow, Context, Result};
use rustix::fs::OFlags;
use rustix::io::Errno;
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
    let mut has_failed = false;
    let mut check = |outcome: Result<()>| {
        let error = outcome.err().inspect(|error| eprintln!("amfs: {error:#}"));
        has_failed |= error.is_some();
        error.is_none()
    };
    for top in &options.paths {
        if !check(files::require_amfs(top)) {
            continue;
        }
        let depth = if options.recursive { usize::MAX } else { 0 };
        for entry in files::walk(top, depth) {
            check(match entry {
                Ok(entry) if files::is_special(&entry) && entry.depth() > 0 => Ok(()),
                Ok(entry) if files::is_special(&entry) => Err(anyhow!(
                    "{} is neither a regular file nor a directory",
                    printable(entry.path())
                )),
                Ok(entry) => apply(options.action, entry.path()),
                Err((path, error)) => {
                    Err(error).context(format!("cannot list {}", printable(&path)))
                }
            });
        }
    }
    Ok(ExitCode::from(u8::from(has_failed)))
}

fn apply(action: Action, path: &Path) -> Result<()> {
    let name = printable(path);
    let file =
        files::open_any(path, OFlags::RDONLY).with_context(|| format!("cannot open {name}"))?;
    if action == Action::Show {
        let is_on = amfs_abi::is_atomic(&file).with_context(|| format!("cannot read {name}"))?;
        return Ok(writeln!(
            io::stdout(),
            "{} {name}",
            if is_on { "on " } else { "off" }
        )?);
    }
    let outcome = amfs_abi::set_atomic(&file, action == Action::On);
    let explained = outcome.map_err(|error| match Errno::from_io_error(&error) {
        Some(Errno::BUSY) => anyhow!("a program has a write section on it"),
        Some(Errno::PERM) => anyhow!("it is another user's, immutable or append-only"),
        _ => error.into(),
    });
    explained.with_context(|| format!("cannot change {name}"))
}
