//! Does random things to one file, in and out of write sections, and checks it against a model.

mod model;
mod operation;
mod subject;

use std::collections::VecDeque;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{ensure, Context, Result};
use clap::Parser;
use fastrand::Rng;

use model::Model;
use operation::{Operation, Repertoire};
use subject::Subject;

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
    /// The file to make or overwrite
    file: PathBuf,
}

fn main() -> ExitCode {
    let options = Options::parse();
    let seed = options.seed.unwrap_or_else(|| fastrand::u64(..));
    println!("exercise: seed {seed}");
    let mut history = VecDeque::new();
    match exercise(&options, seed, &mut history) {
        Ok(()) => {
            let count = options.operations;
            println!("exercise: ok. {count} operations, seed {seed}");
            ExitCode::SUCCESS
        }
        Err(error) => {
            for (number, operation) in history {
                println!("{number:>8} {operation:?}");
            }
            println!("exercise: FAILED with seed {seed}: {error:#}");
            ExitCode::FAILURE
        }
    }
}

fn exercise(options: &Options, seed: u64, history: &mut VecDeque<(u64, Operation)>) -> Result<()> {
    let path = &options.file;
    let mut subject = Subject::create(path).with_context(|| format!("cannot make {path:?}"))?;
    let mut model = Model::default();
    let mut repertoire = Repertoire::new(Rng::with_seed(seed), !options.no_sections);
    for number in 1..=options.operations {
        let operation = repertoire.pick(&model);
        if history.len() == HISTORY {
            history.pop_front();
        }
        history.push_back((number, operation));
        let (found, expected) = (subject.apply(operation), model.apply(operation));
        ensure!(
            found.as_ref().err() == expected.as_ref().err(),
            "the call gave {:?}, expected {:?}",
            found.map(drop),
            expected.map(drop),
        );
        compare(
            operation.offset(),
            &found.unwrap_or_default(),
            &expected.unwrap_or_default(),
        )?;
        let (found, expected) = (subject.size()?, model.content().len());
        ensure!(
            found == expected,
            "the size is {found}, expected {expected}"
        );
        if operation.ends_a_section() || number == options.operations {
            compare(0, &subject.content()?, model.content())?;
        }
    }
    Ok(())
}

fn compare(offset: usize, found: &[u8], expected: &[u8]) -> Result<()> {
    match amfs_guest::difference(offset, found, expected) {
        Some(difference) => anyhow::bail!(difference),
        None => Ok(()),
    }
}
