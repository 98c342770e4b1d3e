// SPDX-License-Identifier: GPL-2.0

//! The part of `amfs tier` that decides and orders moves, and that studies traces.

#![forbid(unsafe_code)]
// `println!` panics on a closed pipe.
#![deny(clippy::print_stdout)]

mod options;
mod policy;
mod trace;
mod volume;

use anyhow::Result;
use std::io::{self, Write};
use std::process::ExitCode;

use amfs_abi::Direction;
use trace::{analyze, simulate};
use volume::{daemon, drain, list, manual, status};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Keeps the hot spots of a volume in persistent memory, until it is stopped or the volume is
    /// unmounted.
    Run(daemon::Options),
    /// Shows how full and how busy the tiers are, and where the data of files lies.
    Status(status::Options),
    /// Lists the files that have data on the cold device. On a degraded volume, those are the ones
    /// that cannot be read in full.
    List(list::Options),
    /// Brings files to persistent memory, and keeps them there. What is created in a pinned
    /// directory is pinned too.
    Pin(manual::Paths),
    /// Lets pinned files be demoted again. It moves nothing.
    Unpin(manual::Paths),
    /// Moves files to persistent memory, from where they may be demoted later.
    Promote(manual::Part),
    /// Moves files that are not pinned to the cold device.
    Demote(manual::Part),
    /// Moves everything to persistent memory, so that the cold device can be removed.
    Drain(drain::Options),
    /// Reports how concentrated the requests of a block trace are, and draws a heat map.
    Analyze(analyze::Options),
    /// Compares the policies on a block trace.
    Simulate(simulate::Options),
}

pub fn run(command: &Command) -> Result<ExitCode> {
    let succeed = |()| ExitCode::SUCCESS;
    match command {
        Command::Run(options) => daemon::run(options).map(succeed),
        Command::Status(options) => status::run(options),
        Command::List(options) => list::run(options),
        Command::Pin(paths) => manual::pin(paths),
        Command::Unpin(paths) => manual::unpin(paths),
        Command::Promote(part) => manual::shift(part, Direction::ToFast),
        Command::Demote(part) => manual::shift(part, Direction::ToCold),
        Command::Drain(options) => drain::run(options).map(succeed),
        Command::Analyze(options) => analyze::run(options).map(succeed),
        Command::Simulate(options) => simulate::run(options).map(succeed),
    }
}

/// Prints a report as JSON or as text. A closed pipe is not an error.
fn print(report: &(impl serde::Serialize + std::fmt::Display), as_json: bool) -> Result<()> {
    let text = if as_json {
        serde_json::to_string_pretty(report)? + "\n"
    } else {
        report.to_string()
    };
    match io::stdout().write_all(text.as_bytes()) {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => Err(error.into()),
        _ => Ok(()),
    }
}

/// `part` as a percentage of `whole`, or 0 if `whole` is 0.
fn percent(part: u64, whole: u64) -> f64 {
    100.0 * part as f64 / whole.max(1) as f64
}
