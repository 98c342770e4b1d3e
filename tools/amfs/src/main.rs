// SPDX-License-Identifier: GPL-2.0

//! The `amfs` command. Under the names `mkfs.amfs` and `fsck.amfs` it is that subcommand, and
//! under the name `amfs-generator` it is a generator of systemd.

#![forbid(unsafe_code)]
// `println!` panics on a closed pipe.
#![deny(clippy::print_stdout)]

mod atomic;
mod cold;
mod defrag;
mod device;
mod frag;
mod fsck;
mod generator;
mod grow;
mod inspect;
mod install;
mod mkfs;
mod mounts;
mod poison;
mod probe;
mod signatures;
mod stats;
mod sysfs;
mod tier;
mod upgrade;

use amfs_core::Time;
use clap::Parser;
use rustix::process::geteuid;
use std::env;
use std::io::{self, ErrorKind};
use std::path::Path;
use std::process::ExitCode;
use std::time::{Duration, UNIX_EPOCH};

/// The exit status that fsck(8) defines for a wrong command line. The other tools use it too.
const USAGE_ERROR: u8 = 16;

/// Makes, checks, repairs, grows, inspects, tunes and replicates AMFS volumes.
#[derive(Parser)]
#[command(name = "amfs", version)]
enum Command {
    Mkfs(mkfs::Options),
    Fsck(fsck::Options),
    Grow(grow::Options),
    Upgrade(upgrade::Options),
    Probe(probe::Options),
    Inspect(inspect::Options),
    Stats(stats::Options),
    Frag(frag::Options),
    Defrag(defrag::Options),
    Atomic(atomic::Options),
    #[command(subcommand)]
    Tier(tier::Command),
    Replicate(amfs_replicate::Options),
    Install(install::Options),
}

impl Command {
    fn run(&self) -> anyhow::Result<ExitCode> {
        match self {
            Self::Mkfs(options) => mkfs::run(options),
            Self::Fsck(options) => fsck::run(options),
            Self::Grow(options) => grow::run(options),
            Self::Upgrade(options) => upgrade::run(options),
            Self::Probe(options) => probe::run(options),
            Self::Inspect(options) => inspect::run(options),
            Self::Stats(options) => stats::run(options),
            Self::Frag(options) => frag::run(options),
            Self::Defrag(options) => defrag::run(options),
            Self::Atomic(options) => atomic::run(options),
            Self::Tier(command) => tier::run(command),
            Self::Replicate(options) => amfs_replicate::run(options),
            Self::Install(options) => install::run(options),
        }
    }

    /// Reports an error, and returns the exit status for it.
    fn fail(&self, error: &anyhow::Error) -> ExitCode {
        let (name, status) = match self {
            Self::Mkfs(_) => ("mkfs.amfs", ExitCode::FAILURE),
            Self::Fsck(_) => ("fsck.amfs", fsck::NOT_CHECKED.into()),
            _ => ("amfs", ExitCode::FAILURE),
        };
        match error.downcast_ref().map(io::Error::kind) {
            // The reader has closed the pipe, as `head` does, which needs no message.
            Some(ErrorKind::BrokenPipe) => {}
            Some(ErrorKind::PermissionDenied) if !geteuid().is_root() => {
                eprintln!("{name}: {error:#}: run it as root");
            }
            _ => eprintln!("{name}: {error:#}"),
        }
        status
    }
}

fn now() -> anyhow::Result<Time> {
    let elapsed = UNIX_EPOCH.elapsed()?;
    Ok(Time {
        seconds: elapsed.as_secs().try_into()?,
        nanoseconds: elapsed.subsec_nanos(),
    })
}

/// A time from a volume, in UTC.
fn date(seconds: i64) -> String {
    // A torn record can hold any number, and the format ends with the year 9999.
    let time = UNIX_EPOCH + Duration::from_secs(seconds.clamp(0, 253_402_300_799) as u64);
    humantime::format_rfc3339_seconds(time).to_string()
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
        Some("amfs-generator") => return generator::main(),
        _ => Command::try_parse(),
    };
    match command {
        Ok(command) => command.run().unwrap_or_else(|error| command.fail(&error)),
        Err(error) if error.use_stderr() => {
            eprint!("{error}");
            USAGE_ERROR.into()
        }
        Err(help) => help.exit(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use clap::CommandFactory;
    use std::collections::BTreeSet;

    /// A line for the command, and for each of its flags, values and operands.
    fn list(parent: &str, command: &clap::Command, lines: &mut BTreeSet<String>) {
        let name = format!("{parent}{}", command.get_name());
        lines.insert(name.clone());
        for argument in command.get_arguments() {
            let letters = argument.get_all_short_aliases().into_iter().flatten();
            let letters = letters
                .chain(argument.get_short())
                .map(|letter| format!("-{letter}"));
            let long = argument.get_long().map(|long| format!("--{long}"));
            let operand = argument.get_index().map(|index| format!("${index}"));
            let values = if argument.get_action().takes_values() {
                argument.get_possible_values()
            } else {
                Vec::new()
            };
            for word in letters.chain(long).chain(operand) {
                if !matches!(&*word, "-h" | "--help") {
                    lines.insert(format!("{name} {word}"));
                    lines.extend(
                        values
                            .iter()
                            .map(|value| format!("{name} {word} {}", value.get_name())),
                    );
                }
            }
        }
        for command in command.get_subcommands() {
            list(&format!("{name} "), command, lines);
        }
    }

    #[test]
    fn the_commands_and_flags_that_were_released_stay() {
        let mut command = Command::command().disable_help_subcommand(true);
        command.build();
        let mut found = BTreeSet::new();
        list("", &command, &mut found);
        let released = include_str!("../../../tests/released/commands.txt").lines();
        let released = BTreeSet::from_iter(released.map(String::from));

        let gone = Vec::from_iter(released.difference(&found));
        assert!(gone.is_empty(), "scripts may use these: {gone:#?}");
        let new = Vec::from_iter(found.difference(&released).cloned()).join("\n");
        assert!(new.is_empty(), "add to tests/released/commands.txt:\n{new}");
    }
}
