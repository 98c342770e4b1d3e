// SPDX-License-Identifier: GPL-2.0

//! `amfs replicate`: keeps a copy of a tree up to date through several nodes at once, with rsync.
//!
//! A [`round`] brings the [`catalog`] of the source up to date, which makes some of its entries
//! due. It then [`plan`]s batches of those, copies each to a [`stage`], and has rsync send that. An
//! entry stops being due only once it has arrived, so a round can be cut off at any point.

#![deny(unsafe_code)]

mod address;
mod catalog;
mod courier;
mod directories;
mod fate;
mod home;
mod options;
mod plan;
mod probe;
mod report;
mod round;
mod rsync;
mod scan;
mod source;
mod stage;
mod strays;
mod survey;
mod transcript;
mod transfer;
mod verify;
mod watchdog;
mod work;

use anyhow::Result;
use std::process::ExitCode;
use std::thread::sleep;
use std::time::Instant;

use home::Home;
pub use options::Options;
use report::Outcome;

const PARTIAL: u8 = 2;
const WRONG_USAGE: u8 = 16;

pub fn run(options: &Options) -> Result<ExitCode> {
    if let Err(error) = options.check() {
        eprintln!("amfs: {error}");
        return Ok(WRONG_USAGE.into());
    }
    let home = Home::lock(options)?;
    let once = || -> Result<ExitCode> {
        let report = round::run(options, &home)?;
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
        // A volume or a network that is away now may be back next time.
        if let Err(error) = once() {
            eprintln!("amfs: {error:#}");
        }
        sleep(interval.saturating_sub(start.elapsed()));
    }
}
