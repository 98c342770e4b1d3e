//! Tests and times `amfs replicate`. It shares no code with that, and runs it from the `PATH`.

mod cases;
mod compare;
mod daemon;
mod race;
mod rig;
mod trees;

use std::env;
use std::path::{Path, PathBuf};

use anyhow::Result;
use clap::Parser;

/// Tests and times `amfs replicate`.
#[derive(Parser)]
enum Command {
    /// Fail unless two trees are equal in all that a copy keeps
    Compare { source: PathBuf, copy: PathBuf },
    /// Run test cases, and report in TAP
    Check(cases::Args),
    /// Time copies of generated trees over slow links, and print JSON
    Race(race::Args),
}

fn main() -> Result<()> {
    let program = env::args_os().next().unwrap_or_default();
    if Path::new(&program).ends_with(race::DISPATCHER) {
        return race::dispatch();
    }
    match Command::parse() {
        Command::Compare { source, copy } => compare::equal(&source, &copy),
        Command::Check(args) => cases::run(&args),
        Command::Race(args) => race::run(&args),
    }
}
