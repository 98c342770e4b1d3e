//! A load of write sections that can be killed at any moment, and the check of what it left.
//!
//! Each file has a thread, so that commits overlap and some section is open at almost any time.
//! `cargo xtask kills` reads the two lines that this program prints: `verified …` and `running`.

mod acks;
mod history;
mod verify;
mod writer;

use std::fs::{self, File};
use std::path::PathBuf;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Instant;
use std::{process, thread};

use amfs_abi::Mapping;
use amfs_workloads::Noise;
use anyhow::{ensure, Context, Result};
use clap::Parser;

use acks::{Ack, Acks};
use history::History;
use writer::{Begin, Writer};

/// The size limit of each file, and how its sections begin. One node of a file's tree spans 2 MiB,
/// so the larger files gain and lose a level; the smaller ones keep hitting the same pages.
const FILES: [(usize, Begin); 4] = [
    (24 << 10, Begin::EachTime),
    (256 << 10, Begin::Repeating),
    (3 << 20, Begin::EachTime),
    (5 << 20, Begin::Repeating),
];

/// The load says `running` after this many commits, so that a slow machine is not killed each time
/// before it has done anything.
const UNDER_WAY: usize = 40;

/// Verify the files that an earlier run left, then go on changing them in write sections.
#[derive(Parser)]
struct Options {
    /// The directory for the files
    directory: PathBuf,
    /// The file that records acknowledged commits; it must be out of the crash's reach
    #[arg(long, value_name = "FILE")]
    acks: PathBuf,
    /// Decides every section; the same in all runs on one directory
    #[arg(long)]
    seed: u64,
    /// Create the files and the record first
    #[arg(long)]
    create: bool,
    /// Stop after this many sections of each file; 0 only verifies [default: run until killed]
    #[arg(long, value_name = "N")]
    sections: Option<usize>,
    /// Never call fbegin. This runs on any file system, where a kill is likely to tear a file
    #[arg(long)]
    no_fbegin: bool,
}

/// One file of the load.
struct Lane<'a> {
    index: usize,
    path: PathBuf,
    begin: Begin,
    history: History<'a>,
    acks: &'a Acks,
    ack: Ack,
}

impl Lane<'_> {
    fn create(&self) -> Result<()> {
        amfs_workloads::create(&self.path)?.sync_all()?;
        self.acks.record(self.index, &self.ack)
    }

    /// Checks the file and takes up its record. Returns whether it holds the commit in flight.
    fn verify(&mut self) -> Result<bool> {
        self.ack = self.acks.last(self.index, self.ack.seed)?;
        let contents = fs::read(&self.path)?;
        let found = verify::identify(&contents, &self.history, self.ack.section)?;
        if !contents.is_empty() {
            let mapping = Mapping::read_only(File::open(&self.path)?, contents.len())?;
            let mapped = mapping.bytes(0, contents.len());
            ensure!(
                mapped == contents,
                "a mapping differs from read: {}",
                verify::difference(&mapped, &contents)
            );
        }
        let in_flight = found != self.ack.section;
        if in_flight {
            // The commit has been seen, so no later crash may take it back.
            self.acknowledge(found)?;
        }
        Ok(in_flight)
    }

    fn acknowledge(&mut self, section: u64) -> Result<()> {
        self.ack.section = section;
        self.ack.commits += 1;
        self.acks.record(self.index, &self.ack)
    }

    /// `commits` counts for all the files.
    fn run(&mut self, sections: usize, commits: &AtomicUsize) -> Result<()> {
        let (path, history) = (self.path.clone(), self.history);
        let mut writer = Writer::open(&path, &history, self.begin)?;
        let mut last_end = Instant::now();
        for section in history.after(self.ack.section).take(sections) {
            let start = Instant::now();
            writer
                .run(&section)
                .with_context(|| format!("section {}", section.number))?;
            let end = Instant::now();
            self.ack.micros_in_sections += (end - start).as_micros() as u64;
            self.ack.micros += (end - last_end).as_micros() as u64;
            last_end = end;
            if section.end.commits() {
                self.acknowledge(section.number)?;
                if commits.fetch_add(1, Ordering::Relaxed) + 1 == UNDER_WAY {
                    println!("running");
                }
            }
        }
        Ok(())
    }
}

fn main() -> Result<()> {
    let options = Options::parse();
    if options.create {
        amfs_workloads::create(&options.acks)?;
    }
    let acks = &Acks::open(&options.acks)?;
    let noise = &Noise::new(options.seed);
    let mut seeds = fastrand::Rng::with_seed(options.seed);

    let mut lanes = Vec::new();
    let mut in_flight = 0;
    for (index, (limit, begin)) in FILES.into_iter().enumerate() {
        let mut lane = Lane {
            index,
            path: options.directory.join(format!("load-{index}")),
            begin: if options.no_fbegin {
                Begin::Never
            } else {
                begin
            },
            history: History {
                seed: seeds.u64(..),
                limit,
                noise,
            },
            acks,
            ack: Ack {
                seed: options.seed,
                ..Ack::default()
            },
        };
        if options.create {
            lane.create()?;
        }
        in_flight += u64::from(
            lane.verify()
                .with_context(|| format!("{} fails", lane.path.display()))?,
        );
        lanes.push(lane);
    }
    let total = |field: fn(&Ack) -> u64| lanes.iter().map(|lane| field(&lane.ack)).sum::<u64>();
    let summary = serde_json::json!({
        "in_flight": in_flight,
        "commits": total(|ack| ack.commits),
        "micros_in_sections": total(|ack| ack.micros_in_sections),
        "micros": total(|ack| ack.micros),
    });
    println!("verified {summary}");

    let sections = options.sections.unwrap_or(usize::MAX);
    if sections > 0 {
        run(lanes, sections);
    }
    Ok(())
}

fn run(lanes: Vec<Lane>, sections: usize) {
    let commits = &AtomicUsize::new(0);
    thread::scope(|scope| {
        for mut lane in lanes {
            scope.spawn(move || {
                // The other threads never end, and must not hide the failure by running on.
                if let Err(error) = lane.run(sections, commits) {
                    eprintln!("Error: {}: {error:#}", lane.path.display());
                    process::exit(1);
                }
            });
        }
    });
}
