//! The suites that run while data moves between the tiers.

use std::time::Duration;

use anyhow::Result;

use super::in_guest::{self, Suites};
use super::Report;
use crate::build::suites;
use crate::guest::Disk;
use crate::kills;
use crate::size::MIB;

pub struct Length {
    /// Of fsx with and without `msync`, and of the exerciser.
    operations: u32,
    race_seconds: u64,
    power_cuts: usize,
}

pub const SHORT: Length = Length {
    operations: 1500,
    race_seconds: 8,
    power_cuts: 2,
};

pub const LONG: Length = Length {
    operations: 10_000,
    race_seconds: 120,
    power_cuts: 100,
};

pub fn run(guests: &Suites, length: &Length) -> Result<Report> {
    let guest = guests.guest().size(64 * MIB).spare(16 * MIB);
    let exercised = guest.clone().cold(Disk::of(256 * MIB));
    let mut report = in_guest::run(
        (exercised.attach(&suites::fsx()?, "/opt/fsx")).deadline(Duration::from_secs(3600)),
        &format!(". /opt/suites/tier.sh {}", length.operations),
    )?;

    let raced = guest.cpus(4).cold(Disk::of(16 * MIB));
    report.add(in_guest::run(
        raced.deadline(Duration::from_secs(length.race_seconds + 300)),
        &format!(
            "cd /; amfs-guest-tests --tiered --races {}",
            length.race_seconds
        ),
    )?);
    report.add(Report::of_check(kills::run_tiered(
        guests.machine,
        length.power_cuts,
    )));
    Ok(report)
}
