//! A mixed load that can be killed at any moment, and the check of what it left.
//!
//! Each lane has a thread, so that commits overlap and some section is open at almost any time.
//! `cargo xtask kills` reads the two lines that this program prints: `verified …` and `running`.

mod ballast;
mod content;
mod lane;
mod sections;
mod tree;

use std::fs::File;
use std::path::PathBuf;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::{process, thread};

use amfs_workloads::Noise;
use anyhow::{ensure, Context, Result};
use clap::Parser;
use serde::Serialize;

use amfs_workloads::acks::{self, Record};
use lane::Lane;
use sections::{Begin, History, Sections};
use tree::{Script, LARGEST_XATTR};

/// The size limit of each file, and how its sections begin. One node of a file's tree spans 2 MiB,
/// so the larger files gain and lose a level; the smaller ones keep hitting the same pages.
const FILES: [(usize, Begin); 4] = [
    (24 << 10, Begin::EachTime),
    (256 << 10, Begin::Repeating),
    (3 << 20, Begin::EachTime),
    (5 << 20, Begin::Repeating),
];
const TREES: usize = 3;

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

/// A lane at work.
struct Worker<'a> {
    lane: Box<dyn Lane + 'a>,
    path: PathBuf,
    record: Record<'a>,
}

/// Verifies lanes, one after the other.
struct Crew<'a> {
    options: &'a Options,
    acks: &'a File,
    workers: Vec<Worker<'a>>,
}

impl<'a> Crew<'a> {
    fn add(&mut self, lane: impl Lane + 'a, tally: &mut Tally) -> Result<()> {
        let (options, index) = (self.options, self.workers.len() as u64);
        let path = options.directory.join(format!("load-{index}"));
        let mut verify = || -> Result<Record<'a>> {
            let mut record = match options.create {
                true => {
                    lane.create(&path)?;
                    Record::create(self.acks, index, options.seed)?
                }
                false => Record::read(self.acks, index, options.seed)?,
            };
            let found = lane.identify(&path, record.last.number)?;
            if found.number != record.last.number {
                // The change has been seen, so no later crash may take it back.
                record.acknowledge(found.number)?;
                tally.in_flight += 1;
            }
            tally.changes += record.last.count;
            tally.inodes += found.inodes;
            Ok(record)
        };
        let record = verify().with_context(|| format!("{} fails", path.display()))?;
        let lane = Box::new(lane);
        self.workers.push(Worker { lane, path, record });
        Ok(())
    }

    fn run(self, changes: usize) {
        let starting = &AtomicUsize::new(self.workers.len());
        thread::scope(|scope| {
            for mut worker in self.workers {
                scope.spawn(move || {
                    // The other threads never end, and must not hide the failure by running on.
                    if let Err(error) = worker.run(changes, starting) {
                        eprintln!("Error: {}: {error:#}", worker.path.display());
                        process::exit(1);
                    }
                });
            }
        });
    }
}

impl Worker<'_> {
    /// `starting` counts the lanes that are not yet under way.
    fn run(&mut self, changes: usize, starting: &AtomicUsize) -> Result<()> {
        let mut made = 0;
        let last = self.record.last.number;
        self.lane.run(&self.path, last, changes, &mut |number| {
            self.record.acknowledge(number)?;
            made += 1;
            if made == UNDER_WAY && starting.fetch_sub(1, Ordering::Relaxed) == 1 {
                println!("running");
            }
            Ok(())
        })
    }
}

fn main() -> Result<()> {
    let options = &Options::parse();
    let acks = &acks::open(&options.acks, options.create)?;
    let noise = &Noise::new(options.seed);
    let mut seeds = fastrand::Rng::with_seed(options.seed);

    let mut crew = Crew {
        options,
        acks,
        workers: Vec::new(),
    };
    let (mut sections, mut trees) = (Tally::default(), Tally::default());
    for (limit, begin) in FILES {
        let history = History {
            seed: seeds.u64(..),
            limit,
            noise,
        };
        let begin = if options.not_amfs {
            Begin::Never
        } else {
            begin
        };
        crew.add(Sections { history, begin }, &mut sections)?;
    }
    for _ in 0..TREES {
        let largest_xattr = if options.not_amfs { 300 } else { LARGEST_XATTR };
        crew.add(
            Script {
                seed: seeds.u64(..),
                largest_xattr,
                noise,
            },
            &mut trees,
        )?;
    }
    let verify = |fast| ballast::verify(&options.directory, fast, noise, options.create);
    let ballast = options.tiered.map_or(Ok(0), verify)?;
    if !options.not_amfs {
        // To fsck an unlinked file is in order. The mount must have deleted it.
        let usage = rustix::fs::statfs(&options.directory)?;
        let (found, named) = (
            usage.f_files - usage.f_ffree,
            1 + ballast + sections.inodes + trees.inodes,
        );
        ensure!(
            found == named,
            "the volume has {found} inodes, and {named} have names"
        );
    }
    println!(
        "verified {}",
        serde_json::json!({ "sections": sections, "trees": trees })
    );

    match options.changes {
        Some(0) => {}
        changes => {
            if options.tiered.is_some() {
                ballast::start_moving(&options.directory)?;
            }
            crew.run(changes.unwrap_or(usize::MAX));
        }
    }
    Ok(())
}
