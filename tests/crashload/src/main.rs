//! A mixed load that can be killed at any moment, and the check of what it left.
//!
//! Each lane has a directory and a thread, so that commits overlap and some section is open at almost
//! any time. `cargo xtask kills` reads the two lines that this program prints: `verified …` and
//! `running`.

mod ballast;
mod script;

use std::fs::{self, File};
use std::path::PathBuf;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::{process, thread};

use amfs_crashload::{self as acks, Record};
use amfs_model::op::Section;
use amfs_model::syscalls::observe;
use amfs_model::{Model, Mounted};
use anyhow::{ensure, Context, Result};
use clap::Parser;
use serde::Serialize;

use script::{Script, Shape};

/// The size limit of each file, and the kind of its sections. One node of a file's tree spans 2 MiB,
/// so the larger files gain and lose a level; the smaller ones keep hitting the same pages.
const FILES: [(u64, Section); 4] = [
    (24 << 10, Section::Once),
    (256 << 10, Section::Repeating),
    (3 << 20, Section::Once),
    (5 << 20, Section::Repeating),
];
const TREES: usize = 3;

/// An extended attribute of this size takes blocks of its own.
const LARGEST_XATTR: usize = 9000;

/// The load says `running` once every lane has had this many changes acknowledged, so that a slow
/// machine is not killed each time before it has done anything.
const UNDER_WAY: usize = 3;

/// Verify the files that an earlier run left, then go on changing them.
#[derive(Parser)]
struct Options {
    /// The directory for the files. On AMFS, the volume must hold nothing else
    directory: PathBuf,
    /// The file or device that records acknowledged changes; it must be out of the crash's reach
    #[arg(long, value_name = "FILE")]
    acks: PathBuf,
    /// Decides every change; the same in all runs on one directory
    #[arg(long)]
    seed: u64,
    /// Create the files and the record first
    #[arg(long)]
    create: bool,
    /// Stop after this many changes in each lane; 0 only verifies [default: run until killed]
    #[arg(long, value_name = "N")]
    changes: Option<usize>,
    /// The volume has a cold device, and so many bytes of persistent memory. Keep five times as much
    /// on it, and keep all data moving
    #[arg(long, value_name = "BYTES")]
    tiered: Option<usize>,
    /// Use no sections and only small xattrs, to run on another file system. A kill may tear files
    #[arg(long)]
    not_amfs: bool,
}

/// What the verification found, in all lanes of one kind.
#[derive(Default, Serialize)]
struct Tally {
    /// Changes since the lanes were created.
    changes: u64,
    /// Lanes that show a change which had not been acknowledged.
    in_flight: u64,
    inodes: u64,
}

struct Lane<'a> {
    script: Script,
    path: PathBuf,
    record: Record<'a>,
    /// The state after the last change that the directory shows.
    model: Model,
}

impl<'a> Lane<'a> {
    /// Finds out which change the directory shows, and counts it in `tally`.
    fn verify(
        script: Script,
        path: PathBuf,
        mut record: Record<'a>,
        tally: &mut Tally,
    ) -> Result<Self> {
        let found = observe(&path)?;
        let (number, model) = script.identify(&found, record.last.number)?;
        if number != record.last.number {
            // The change has been seen, so no later crash may take it back.
            record.acknowledge(number)?;
            tally.in_flight += 1;
        }
        tally.changes += number;
        tally.inodes += found.len() as u64;
        Ok(Self {
            script,
            path,
            record,
            model,
        })
    }

    /// `starting` counts the lanes that are not yet under way.
    fn run(mut self, changes: usize, starting: &AtomicUsize) -> Result<()> {
        let mut mounted = Mounted::open(&self.path, self.model, self.script.max_size())?;
        for made in 1..=changes {
            let number = self.record.last.number + 1;
            let outcome = self.script.change(number, &mut mounted);
            outcome.with_context(|| format!("change {number}"))?;
            self.record.acknowledge(number)?;
            if made == UNDER_WAY && starting.fetch_sub(1, Ordering::Relaxed) == 1 {
                println!("running");
            }
        }
        Ok(())
    }
}

/// Verifies everything that the load has left, or creates it.
fn verify<'a>(options: &Options, acks: &'a File) -> Result<Vec<Lane<'a>>> {
    let is_amfs = !options.not_amfs;
    let files = FILES.map(|(size, section)| Shape::File(size, is_amfs.then_some(section)));
    let tree = Shape::Tree(if is_amfs { LARGEST_XATTR } else { 300 });
    let (mut sections, mut trees) = (Tally::default(), Tally::default());
    let (mut seeds, mut lanes) = (fastrand::Rng::with_seed(options.seed), Vec::new());
    for (index, shape) in (0..).zip(files.into_iter().chain([tree; TREES])) {
        let (seed, path) = (
            seeds.u64(..),
            options.directory.join(format!("load-{index}")),
        );
        let tally = match shape {
            Shape::File(..) => &mut sections,
            Shape::Tree(_) => &mut trees,
        };
        let record = if options.create {
            fs::create_dir(&path).with_context(|| format!("cannot create {}", path.display()))?;
            Record::create(acks, index, options.seed)
        } else {
            Record::read(acks, index, options.seed)
        };
        let lane =
            record.and_then(|it| Lane::verify(Script { seed, shape }, path.clone(), it, tally));
        lanes.push(lane.with_context(|| format!("{} fails", path.display()))?);
    }
    let verify = |fast| ballast::verify(&options.directory, fast, options.seed, options.create);
    let ballast = options.tiered.map_or(Ok(0), verify)?;
    if is_amfs {
        // fsck accepts an unlinked file, but the mount must have deleted it.
        let usage = rustix::fs::statfs(&options.directory)?;
        let found = usage.f_files - usage.f_ffree;
        let named = 1 + ballast + sections.inodes + trees.inodes;
        ensure!(
            found == named,
            "the volume has {found} inodes, and {named} have names"
        );
    }
    let tallies = serde_json::json!({ "sections": sections, "trees": trees });
    println!("verified {tallies}");
    Ok(lanes)
}

fn main() -> Result<()> {
    let options = &Options::parse();
    let acks = &acks::open(&options.acks, options.create)?;
    let lanes = verify(options, acks)?;
    let changes = options.changes.unwrap_or(usize::MAX);
    if changes == 0 {
        return Ok(());
    }
    if options.tiered.is_some() {
        ballast::start_moving(&options.directory)?;
    }
    let starting = &AtomicUsize::new(lanes.len());
    thread::scope(|scope| {
        for lane in lanes {
            scope.spawn(move || {
                // The other threads never end, and must not hide the failure by running on.
                let path = lane.path.clone();
                if let Err(error) = lane.run(changes, starting) {
                    eprintln!("Error: {}: {error:#}", path.display());
                    process::exit(1);
                }
            });
        }
    });
    Ok(())
}
