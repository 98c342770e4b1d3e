// SPDX-License-Identifier: GPL-2.0

//! `amfs defrag`: repacks scattered files on a mounted volume.

use amfs_abi::{fragments, Defrag};
use amfs_files::{self as files, printable};
use anyhow::Result;
use indicatif::{HumanBytes, ProgressBar, ProgressStyle};
use rustix::fs::OFlags;
use rustix::io::Errno;
use std::collections::HashSet;
use std::fs::File;
use std::io::{self, Write};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::thread::sleep;
use std::time::{Duration, Instant};

/// Moves the blocks of scattered files together, while they stay in use. Their content and times do
/// not change, and stopping it at any moment is safe.
#[derive(clap::Parser)]
#[command(after_help = "Exit status: 0 done, 1 some file was left as it was, 16 wrong usage.")]
pub struct Options {
    /// Name each file that had blocks moved.
    #[arg(short, long)]
    verbose: bool,
    /// How long to wait for a write section to commit before giving up its file.
    #[arg(long, value_name = "SECONDS", default_value_t = 5)]
    wait: u64,
    /// A file, or a directory with all below it, on a mounted volume.
    path: PathBuf,
}

/// A file that has more than one extent.
struct Candidate {
    path: PathBuf,
    size: u64,
    extents: usize,
}

struct Run<'a> {
    options: &'a Options,
    bar: ProgressBar,
    failures: usize,
}

pub fn run(options: &Options) -> Result<ExitCode> {
    files::require_amfs(&options.path)?;
    let style = ProgressStyle::with_template("{msg:10} {wide_bar} {bytes}/{total_bytes}")?;
    let bar = ProgressBar::new(0).with_style(style);
    let mut run = Run {
        options,
        bar,
        failures: 0,
    };

    let candidates = run.survey();
    run.bar.set_message("repacking");
    let (mut before, mut after, mut moved, mut done) = (0, 0, 0, 0);
    for candidate in &candidates {
        let (extents, bytes) = run.repack(candidate).unwrap_or_else(|error| {
            run.complain(&candidate.path, &error);
            (candidate.extents, 0)
        });
        (before, after, moved) = (before + candidate.extents, after + extents, moved + bytes);
        done += candidate.size;
        run.bar.set_position(done);
    }
    run.bar.finish_and_clear();
    writeln!(
        io::stdout(),
        "scattered files: {}; extents: {before} before, {after} after; moved: {}",
        candidates.len(),
        HumanBytes(moved)
    )?;
    Ok(ExitCode::from(u8::from(run.failures > 0)))
}

impl Run<'_> {
    fn survey(&mut self) -> Vec<Candidate> {
        self.bar.set_message("surveying");
        let (mut candidates, mut seen) = (Vec::new(), HashSet::new());
        let mut examine = |path: &Path| {
            let file = files::open_file(path, OFlags::RDONLY)?;
            let (status, extents) = (file.metadata()?, fragments(&file)?);
            let is_wanted = extents > 1 && seen.insert(status.ino());
            Ok(is_wanted.then(|| Candidate {
                path: path.into(),
                size: status.len(),
                extents,
            }))
        };
        for found in files::under(&self.options.path) {
            match found.and_then(|path| examine(&path).map_err(|error| (path, error))) {
                Ok(candidate) => {
                    self.bar
                        .inc_length(candidate.as_ref().map_or(0, |c| c.size));
                    candidates.extend(candidate);
                }
                Err((path, error)) => self.complain(&path, &error),
            }
        }
        candidates
    }

    /// Returns how many extents the file then has, and how many bytes were moved.
    fn repack(&self, candidate: &Candidate) -> io::Result<(usize, u64)> {
        // `O_APPEND` is needed to open a file that has the append-only flag.
        let file = files::open_file(&candidate.path, OFlags::WRONLY | OFlags::APPEND)?;
        let (mut progress, mut moved) = (Defrag::up_to(candidate.size), 0);
        while progress.length > 0 {
            let start = progress.offset;
            self.step(&file, &mut progress)?;
            moved += progress.moved;
            self.bar.inc(progress.offset - start);
        }
        let extents = fragments(&file)?;
        if self.options.verbose && moved > 0 {
            let (path, before) = (printable(&candidate.path), candidate.extents);
            self.bar
                .suspend(|| writeln!(io::stdout(), "{path}: {before} extents, now {extents}"))?;
        }
        Ok((extents, moved))
    }

    fn step(&self, file: &File, progress: &mut Defrag) -> io::Result<()> {
        let start = Instant::now();
        loop {
            match progress.step(file) {
                Err(error) if Errno::from_io_error(&error) == Some(Errno::BUSY) => {
                    if start.elapsed().as_secs() >= self.options.wait {
                        return Err(io::Error::other("its write section has changes: try again after it commits, or give a longer --wait"));
                    }
                    sleep(Duration::from_millis(1));
                }
                outcome => return outcome,
            }
        }
    }

    fn complain(&mut self, path: &Path, error: &io::Error) {
        if !files::has_vanished(error) {
            self.failures += 1;
            self.bar
                .suspend(|| eprintln!("amfs: cannot repack {}: {error}", printable(path)));
        }
    }
}
