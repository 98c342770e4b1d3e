//! Makes random system calls, and checks each against the model.

mod full;
mod one_file;
mod space;

use std::collections::VecDeque;
use std::path::PathBuf;
use std::process::ExitCode;

use amfs_model::Op;
use clap::Parser;
use fastrand::Rng;

/// How many operations a failure shows.
const HISTORY: usize = 40;

/// Checks random reads, writes, stores, resizes, commits and aborts against a model.
#[derive(Parser)]
struct Options {
    /// The same seed gives the same operations [default: random]
    #[arg(long)]
    seed: Option<u64>,
    /// How many operations to run
    #[arg(long, default_value_t = 20_000)]
    operations: u64,
    /// Leave out write sections, for a file system that has none
    #[arg(long)]
    no_sections: bool,
    /// Keep a small AMFS volume nearly full of files, and fail if a call is refused space that it
    /// is promised
    #[arg(long, conflicts_with = "no_sections")]
    full: bool,
    /// With --full, list every call that is wrongly refused instead of stopping at the first
    #[arg(long, requires = "full")]
    keep_going: bool,
    /// The file to make or overwrite. With --full, the directory to make
    path: PathBuf,
}

/// The latest operations, with their numbers.
#[derive(Default)]
struct History(VecDeque<(u64, Op)>);

impl History {
    fn push(&mut self, op: &Op) {
        let number = self.0.back().map_or(1, |(last, _)| last + 1);
        if self.0.len() == HISTORY {
            self.0.pop_front();
        }
        self.0.push_back((number, op.clone()));
    }
}

fn main() -> ExitCode {
    let options = Options::parse();
    let seed = options.seed.unwrap_or_else(|| fastrand::u64(..));
    println!("exercise: seed {seed}");
    let exercise = if options.full {
        full::run
    } else {
        one_file::run
    };
    let mut history = History::default();
    if let Err(error) = exercise(&options, &mut Rng::with_seed(seed), &mut history) {
        for (number, op) in history.0 {
            println!("{number:>8} {op:?}");
        }
        println!("exercise: FAILED with seed {seed}: {error:#}");
        return ExitCode::FAILURE;
    }
    let count = options.operations;
    println!("exercise: ok. {count} operations, seed {seed}");
    ExitCode::SUCCESS
}
