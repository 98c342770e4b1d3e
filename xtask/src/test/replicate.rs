//! `amfs replicate`: on the host, where a source is walked, and in a guest, where it is on AMFS.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::time::Duration;

use anyhow::Result;

use super::in_guest::{self, Suites};
use super::{on_host, Report, Tally};
use crate::guest::{quote, Machine};
use crate::host::Scratch;
use crate::size::{GIB, MIB};

pub fn run(suites: &Suites) -> Result<Report> {
    let host_cases = [
        "tree::",
        "command::",
        "guards::",
        "equality::",
        "remote::",
        "failures::",
        "lacking::",
    ];
    both(suites, &host_cases, "3 volume:: changes_follow")
}

pub fn run_long(suites: &Suites) -> Result<Report> {
    both(
        suites,
        &["scale::"],
        "100 volume:: tree:: command:: guards:: equality:: killed",
    )
}

/// The two halves mostly wait, so they run side by side.
fn both(suites: &Suites, host_cases: &[&str], guest_words: &str) -> Result<Report> {
    let guest = suites.guest().memory(GIB).size(256 * MIB).spare(16 * MIB);
    let guest = guest.deadline(Duration::from_secs(30 * 60));
    let machine = suites.machine;
    let (guest, host) = std::thread::scope(|scope| {
        let host = scope.spawn(|| natively(machine, host_cases));
        let guest = in_guest::run(guest, &format!(". /opt/suites/replicate.sh {guest_words}"));
        (guest, host.join().expect("the host's half panicked"))
    });
    let (mut report, host) = (guest?, host?);
    report.tally += Tally::of(&host.log);
    report.log += &host.log;
    report.failure = report.failure.or(host.failure);
    Ok(report)
}

/// The host may have no rsync, but the toolchain has.
fn natively(machine: &Machine, cases: &[&str]) -> Result<Report> {
    let scratch = Scratch::new()?;
    let tools = [
        ("rsync", machine.toolchain.host_command("rsync")),
        ("amfs", machine.program("amfs")),
    ];
    for (name, command) in tools {
        let words = [command.get_program()]
            .into_iter()
            .chain(command.get_args());
        let words: Vec<_> = words.map(quote).collect();
        let path = scratch.path().join(name);
        fs::write(
            &path,
            format!("#!/bin/bash\nexec {} \"$@\"\n", words.join(" ")),
        )?;
        fs::set_permissions(path, Permissions::from_mode(0o755))?;
    }
    let mut check = machine.program("amfs-replicas");
    check.env("PATH", scratch.path()).arg("check");
    on_host::check(check.args([scratch.path(); 2]).args(cases))
}
