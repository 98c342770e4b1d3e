// SPDX-License-Identifier: GPL-2.0

//! `amfs replicate`: keeps a copy of a tree up to date through several nodes at once, with rsync.
//!
//! A [`round`] brings the [`catalog`] of the source up to date, which makes some of its entries
//! due. It then [`plan`]s batches of those, copies each to a [`stage`], and has rsync send that. An
//! entry stops being due only once it has arrived, so a round can be cut off at any point.

#![deny(unsafe_code)]

mod address;
mod capability;
mod catalog;
mod complaint;
mod directories;
mod extraneous;
mod guard;
mod links;
mod options;
mod plan;
mod probe;
mod report;
mod round;
mod rsync;
mod scan;
mod sender;
mod source;
mod stage;
mod state_dir;
mod survey;
mod transcript;
mod transfer;
mod transfer_status;
mod verify;
mod watchdog;
mod work;

use anyhow::Result;
use std::fmt;
use std::process::ExitCode;
use std::thread::sleep;
use std::time::Instant;

pub use options::Options;
use report::Outcome;
use state_dir::StateDir;

const PARTIAL: u8 = 2;
/// systemd does not restart `amfs-replicate@.service` after `STOPPED` or `WRONG_USAGE`.
const STOPPED: u8 = 3;
const WRONG_USAGE: u8 = 16;

/// An error that lasts until a person acts. It ends a service, so that its supervisor notices.
#[derive(Debug)]
struct Fatal(String);

impl fmt::Display for Fatal {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(out)
    }
}

impl std::error::Error for Fatal {}

pub fn run(options: &Options) -> Result<ExitCode> {
    if let Err(error) = options.check() {
        eprintln!("amfs: {error}");
        return Ok(WRONG_USAGE.into());
    }
    let state_dir = StateDir::lock(options)?;
    let once = || -> Result<ExitCode> {
        let report = round::run(options, &state_dir)?;
        report.print(options.json)?;
        Ok(match report.outcome {
            Outcome::Partial => PARTIAL.into(),
            Outcome::Complete | Outcome::Planned => ExitCode::SUCCESS,
        })
    };
    let Some(interval) = options.every else {
        return once();
    };
    loop {
        let start = Instant::now();
        if let Err(error) = once() {
            eprintln!("amfs: {error:#}");
            // Any other error, such as an unmounted volume or a network outage, may clear by
            // itself.
            if error.is::<Fatal>() {
                return Ok(STOPPED.into());
            }
        }
        sleep(interval.saturating_sub(start.elapsed()));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_unit_is_not_restarted_when_a_person_is_needed() {
        let setting = format!("RestartPreventExitStatus={STOPPED} {WRONG_USAGE}");
        let unit = include_str!("../amfs-replicate@.service");
        assert!(unit.lines().any(|line| line == setting));
    }
}
