// SPDX-License-Identifier: GPL-2.0

//! The `amfs` command. Under the names `mkfs.amfs` and `fsck.amfs` it is that subcommand.

#![forbid(unsafe_code)]

mod atomic;
mod cold;
mod defrag;
mod device;
mod frag;
mod fsck;
mod inspect;
mod mkfs;
mod poison;
mod tier;

use amfs_core::Time;
use clap::Parser;
use std::env;
use std::path::Path;
use std::process::ExitCode;
use std::time::UNIX_EPOCH;

/// The exit status of `fsck` for a wrong command line. The other tools may as well agree.
const USAGE_ERROR: u8 = 16;

/// Makes, checks, repairs, inspects, tunes and replicates AMFS volumes.
#[derive(Parser)]
#[command(name = "amfs", version)]
enum Command {
    Mkfs(mkfs::Options),
    Fsck(fsck::Options),
    Inspect(inspect::Options),
    Frag(frag::Options),
    Defrag(defrag::Options),
    Atomic(atomic::Options),
    #[command(subcommand)]
    Tier(tier::Command),
    Replicate(amfs_replicate::Options),
}

fn now() -> anyhow::Result<Time> {
    let elapsed = UNIX_EPOCH.elapsed()?;
    Ok(Time {
        seconds: elapsed.as_secs().try_into()?,
        nanoseconds: elapsed.subsec_nanos(),
    })
}

fn random_uuid() -> anyhow::Result<uuid::Uuid> {
    let mut random = [0; 16];
    getrandom::fill(&mut random)?;
    Ok(uuid::Builder::from_random_bytes(random).into_uuid())
}

fn main() -> ExitCode {
    let program = env::args_os().next().unwrap_or_default();
    let command = match Path::new(&program)
        .file_name()
        .and_then(|name| name.to_str())
    {
        Some("mkfs.amfs") => mkfs::Options::try_parse().map(Command::Mkfs),
        Some("fsck.amfs") => fsck::Options::try_parse().map(Command::Fsck),
        _ => Command::try_parse(),
    };
    let (name, outcome, failure) = match command {
        Ok(Command::Mkfs(options)) => ("mkfs.amfs", mkfs::run(&options), ExitCode::FAILURE),
        Ok(Command::Fsck(options)) => ("fsck.amfs", fsck::run(&options), fsck::NOT_CHECKED.into()),
        Ok(Command::Inspect(options)) => ("amfs", inspect::run(&options), ExitCode::FAILURE),
        Ok(Command::Frag(options)) => ("amfs", frag::run(&options), ExitCode::FAILURE),
        Ok(Command::Defrag(options)) => ("amfs", defrag::run(&options), ExitCode::FAILURE),
        Ok(Command::Atomic(options)) => ("amfs", atomic::run(&options), ExitCode::FAILURE),
        Ok(Command::Tier(command)) => ("amfs", tier::run(&command), ExitCode::FAILURE),
        Ok(Command::Replicate(options)) => {
            ("amfs", amfs_replicate::run(&options), ExitCode::FAILURE)
        }
        Err(error) if error.use_stderr() => {
            eprint!("{error}");
            return USAGE_ERROR.into();
        }
        Err(help) => help.exit(),
    };
    outcome.unwrap_or_else(|error| {
        eprintln!("{name}: {error:#}");
        failure
    })
}
