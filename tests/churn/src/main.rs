//! Keeps the data of a volume moving between its tiers while a command runs.

use std::ffi::OsString;
use std::fs::File;
use std::path::PathBuf;
use std::process::Command;

use anyhow::{ensure, Result};
use clap::Parser;

/// Runs a command, and moves data at random until that ends. Fails if either does, or if too little
/// was moved.
#[derive(Parser)]
struct Options {
    /// The fewest moves that must have happened
    #[arg(long, value_name = "N", default_value_t = 100)]
    least: u64,
    /// Any directory of the volume
    directory: PathBuf,
    #[arg(last = true, required = true)]
    command: Vec<OsString>,
}

fn main() -> Result<()> {
    let options = Options::parse();
    let (root, mut rng) = (File::open(&options.directory)?, fastrand::Rng::new());
    let mut child = Command::new(&options.command[0])
        .args(&options.command[1..])
        .spawn()?;
    let mut moves = 0;
    let status = loop {
        moves += amfs_churn::round(&root, &mut rng)?;
        if let Some(status) = child.try_wait()? {
            break status;
        }
    };
    eprintln!("{moves} moves");
    ensure!(status.success(), "the command failed: {status}");
    ensure!(moves >= options.least, "too little was moved");
    Ok(())
}
