//! Crash exploration of the module itself.
//!
//! `format` makes an image, `run` changes it in a guest whose module records each store, flush and
//! fence, and `replay` feeds that record to the explorer. `cargo xtask test trace` does all three.

#[allow(dead_code, reason = "only the module makes events")]
#[path = "../../../fs/vfs/trace/event.rs"]
mod event;
mod guest;
mod record;
mod replay;
mod sites;
mod verdict;
mod workload;

use std::fs;
use std::path::PathBuf;
use std::process::ExitCode;

use amfs_core::format::MIN_BLOCKS;
use amfs_explorer::Image;
use anyhow::{Context, Result};
use clap::Parser;

use workload::Workload;

/// Explores the states that a crash could leave in a recorded run of the module
#[derive(Parser)]
enum Command {
    /// Write the image that a run starts from
    Format { image: PathBuf },
    /// Run a workload in the current directory: the root of that image, under the test module
    Run(Workload),
    /// Check a record, and print the results in TAP
    Replay(verdict::Args),
}

fn initial_image() -> Image {
    amfs_explorer::format(MIN_BLOCKS as usize).visible()
}

fn main() -> Result<ExitCode> {
    match Command::parse() {
        Command::Format { image } => fs::write(&image, initial_image().to_vec())
            .with_context(|| format!("cannot write {}", image.display()))?,
        Command::Run(workload) => guest::run(workload)?,
        Command::Replay(args) => return verdict::main(&args),
    }
    Ok(ExitCode::SUCCESS)
}
