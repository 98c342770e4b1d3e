// SPDX-License-Identifier: GPL-2.0

//! `amfs tier pin`, `unpin`, `promote` and `demote`.

use amfs_abi::{Demote, Direction, FileId, Move, DEMOTE_MAX};
use amfs_units::{positive_size, size};
use anyhow::{anyhow, ensure, Result};
use indicatif::HumanBytes;
use rustix::io::Errno;
use std::collections::btree_map::{BTreeMap, Entry};
use std::collections::HashSet;
use std::fs::File;
use std::io::{self, Write};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use super::{explain, is, progress, Failures, Volume};

const WHOLE: Range<u64> = 0..u64::MAX;

/// Files with at most so many bytes of data are demoted together.
const SMALL_FILE: u64 = 1 << 20;

#[derive(clap::Args)]
#[command(after_help = "Exit status: 0 done, 1 some path was left as it was, 16 wrong usage.")]
pub struct Paths {
    /// Files, and directories with all below them, on a mounted volume.
    #[arg(required = true, value_name = "PATH")]
    paths: Vec<PathBuf>,
}

#[derive(clap::Args)]
pub struct Part {
    /// Where to start in each file, such as 512M.
    #[arg(long, value_name = "SIZE", default_value = "0", value_parser = size)]
    offset: u64,
    /// How much of each file to move [default: to its end]
    #[arg(long, value_name = "SIZE", value_parser = positive_size)]
    length: Option<u64>,
    #[command(flatten)]
    paths: Paths,
}

/// The paths that lie on one volume.
struct Batch<'a> {
    volume: Volume,
    tops: Vec<&'a Path>,
}

/// Where the chosen data lies.
#[derive(Default)]
struct Survey {
    fast: u64,
    cold: u64,
    /// The small files that have data in persistent memory.
    small: Vec<FileId>,
}

impl Paths {
    /// A wrong path stops the command before anything has changed.
    fn batches(&self) -> Result<Vec<Batch<'_>>> {
        let mut batches = BTreeMap::new();
        for path in &self.paths {
            let (volume, tops) = (Volume::open(path)?, Vec::new());
            let batch = match batches.entry(volume.device) {
                Entry::Occupied(entry) => entry.into_mut(),
                Entry::Vacant(entry) => entry.insert(Batch { volume, tops }),
            };
            batch.tops.push(path.as_path());
        }
        Ok(batches.into_values().collect())
    }
}

impl Batch<'_> {
    fn each(
        &self,
        verb: &str,
        failures: &mut Failures,
        mut visit: impl FnMut(&Path, &File) -> Result<()>,
    ) {
        for top in &self.tops {
            failures.walk(verb, top, usize::MAX, &mut visit);
        }
    }

    /// Errors are ignored here, because the move meets them again and reports them.
    fn survey(&self, bytes: &Range<u64>) -> Result<Survey> {
        let (mut survey, mut seen) = (Survey::default(), HashSet::new());
        let files = self.tops.iter().flat_map(|top| amfs_files::under(top));
        for path in files.flatten() {
            let file = amfs_files::open_file(&path, rustix::fs::OFlags::RDONLY);
            let order = file.and_then(|file| Move::of(&file, bytes.clone(), Direction::Nowhere));
            match order.and_then(|order| order.finish(&self.volume.handle)) {
                Ok(found) if seen.insert(found.inode) => {
                    survey.fast += found.fast_bytes;
                    survey.cold += found.cold_bytes;
                    if (1..=SMALL_FILE).contains(&found.fast_bytes) {
                        let (inode, generation) = (found.inode, found.generation);
                        survey.small.push(FileId { inode, generation });
                    }
                }
                Err(error) if is(&error, Errno::PERM) => {
                    return Err(explain(error).context("cannot move data"));
                }
                _ => {}
            }
        }
        Ok(survey)
    }

    /// Moves the files, and returns the bytes that have moved. Each move is wrapped in `around`.
    fn shift(
        &self,
        verb: &str,
        (bytes, direction): (&Range<u64>, Direction),
        failures: &mut Failures,
        around: impl Fn(&File, &dyn Fn() -> Result<()>) -> Result<()>,
    ) -> Result<u64> {
        let Survey { fast, cold, small } = self.survey(bytes)?;
        let is_promotion = direction == Direction::ToFast;
        if is_promotion {
            self.volume.require_room(fast + cold, "name less data")?;
        }
        let bar = progress(if is_promotion { cold } else { fast })?;
        if !is_promotion && *bytes == WHOLE {
            for files in small.chunks(DEMOTE_MAX) {
                let mut demote = Demote::default();
                let outcome = demote.issue(&self.volume.handle, files);
                bar.inc(demote.moved);
                // The walk below meets the error again, and names the file.
                if outcome.is_err() {
                    break;
                }
            }
        }
        self.each(verb, failures, |_, file| {
            around(file, &|| {
                if file.metadata()?.is_dir() {
                    return Ok(());
                }
                let order = Move::of(file, bytes.clone(), direction)?;
                let (fast, cold) = self.volume.carry_out(order, &bar).map_err(explain)?;
                let left = if is_promotion { cold } else {
// A move counts only what is committed, and a section may have added to that.
 fast.max(fast_bytes(file, bytes)?) };
                ensure!(
                    left == 0,
                    "{} cannot move while a snapshot, a section or a writer has it: try again later",
                    HumanBytes(left)
                );
                Ok(())
            })
        });
        let moved = bar.position();
        bar.finish_and_clear();
        Ok(moved)
    }
}

/// How many of `bytes` a reader of the file finds in persistent memory.
fn fast_bytes(file: &File, bytes: &Range<u64>) -> io::Result<u64> {
    let extents = amfs_abi::extents(file)?.into_iter();
    let fast = extents.filter(|extent| !extent.is_cold());
    let overlaps = fast.map(|extent| {
        let (start, end) = (extent.logical as u64, (extent.logical + extent.len) as u64);
        end.min(bytes.end).saturating_sub(start.max(bytes.start))
    });
    Ok(overlaps.sum())
}

pub fn shift(part: &Part, direction: Direction) -> Result<ExitCode> {
    let bytes = part.offset..part.offset.saturating_add(part.length.unwrap_or(u64::MAX));
    let verb = match direction {
        Direction::ToFast => "promote",
        _ => "demote",
    };
    let (mut failures, mut moved) = (Failures::default(), 0);
    for batch in part.paths.batches()? {
        moved += batch.shift(verb, (&bytes, direction), &mut failures, |_, work| work())?;
    }
    writeln!(io::stdout(), "{verb}d: {}", HumanBytes(moved))?;
    Ok(failures.exit_code())
}

pub fn pin(paths: &Paths) -> Result<ExitCode> {
    // Set the attribute before promoting, or the module could demote the start of a file while its
    // end is being promoted. If the promotion fails, restore the attribute, so that the file does
    // not hold on to a part of the fast tier.
    let pinning = |file: &File, promote: &dyn Fn() -> Result<()>| {
        let was_pinned = amfs_abi::is_pinned(file)?;
        set_pinned(file, true)?;
        promote().or_else(|error| set_pinned(file, was_pinned).and(Err(error)))
    };
    let (mut failures, mut moved) = (Failures::default(), 0);
    for batch in paths.batches()? {
        moved += batch.shift("pin", (&WHOLE, Direction::ToFast), &mut failures, pinning)?;
    }
    writeln!(io::stdout(), "promoted: {}", HumanBytes(moved))?;
    Ok(failures.exit_code())
}

pub fn unpin(paths: &Paths) -> Result<ExitCode> {
    let mut failures = Failures::default();
    for batch in paths.batches()? {
        batch.each("unpin", &mut failures, |_, file| set_pinned(file, false));
    }
    Ok(failures.exit_code())
}

fn set_pinned(file: &File, is_on: bool) -> Result<()> {
    amfs_abi::set_pinned(file, is_on).map_err(|error| {
        if is(&error, Errno::PERM) {
            anyhow!("it is immutable or append-only, or changing it takes root")
        } else {
            error.into()
        }
    })
}
