//! Tests `amfs replicate`. It shares no code with that, and runs it from the `PATH`.

mod cases;

use std::path::PathBuf;

use amfs_replicas::{compare, rig, trees};
use anyhow::Result;
use clap::Parser;

/// Tests `amfs replicate`.
#[derive(Parser)]
enum Command {
    /// Fail unless two trees are equal in all that a copy keeps
    Compare { source: PathBuf, copy: PathBuf },
    /// Run test cases
    Check(cases::Args),
}

fn main() -> Result<()> {
    match Command::parse() {
        Command::Compare { source, copy } => compare::equal(&source, &copy),
        Command::Check(args) => cases::run(&args),
    }
}
