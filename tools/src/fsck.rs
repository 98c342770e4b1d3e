// SPDX-License-Identifier: GPL-2.0

//! `fsck.amfs`: checks a volume, and repairs it if told to.

use crate::cold::{remembered, ColdDevice};
use crate::{device, poison};
use amfs_core::check::{check, Report};
use amfs_core::repair::{repair, Outcome};
use amfs_core::tier::{Mismatch, Pairing};
use amfs_core::{MountError, Time};
use amfs_host::{Host, Image};
use anyhow::{bail, Context, Result};
use indicatif::{ProgressBar, ProgressStyle};
use std::io::{self, IsTerminal, Write};
use std::path::PathBuf;
use std::process::ExitCode;

// The exit statuses of fsck(8).
const CLEAN: u8 = 0;
const REPAIRED: u8 = 1;
const DAMAGED: u8 = 4;
pub const NOT_CHECKED: u8 = 8;

/// Checks an AMFS volume that is not mounted. A repair is first tried in private memory, so what
/// it would lose is known before anything is written. With no option, it asks on a terminal and
/// else acts as with -n.
#[derive(clap::Parser)]
#[command(version, args_override_self = true)]
#[command(
    after_help = "Exit status: 0 clean, 1 repaired, 4 damaged, 8 not checked, 16 wrong usage."
)]
pub struct Options {
    /// Change nothing.
    #[arg(short = 'n', group = "mode")]
    no: bool,
    /// Repair if that loses nothing.
    #[arg(short = 'p', short_alias = 'a', group = "mode")]
    preen: bool,
    /// Repair, and drop what is beyond repair.
    #[arg(short = 'y', group = "mode")]
    yes: bool,
    /// Read the whole device first, to find bad blocks that its driver does not list.
    #[arg(short = 'c')]
    scan: bool,
    /// Accepted for fsck(8). Every check is a full one.
    #[arg(short = 'f')]
    _force: bool,
    /// The volume's cold device, whose headers are checked too [default: where it was added]
    #[arg(long, value_name = "DEVICE")]
    cold: Option<PathBuf>,
    /// A block device or an image file.
    device: PathBuf,
}

impl Options {
    fn asks(&self) -> bool {
        !(self.no || self.preen || self.yes) && io::stdin().is_terminal()
    }

    fn may_write(&self) -> bool {
        self.yes || self.preen || self.asks()
    }

    fn allows(&self, is_lossless: bool) -> io::Result<bool> {
        if !self.asks() {
            return Ok(self.yes || (self.preen && is_lossless));
        }
        eprint!("Repair? [y/N] ");
        let mut answer = String::new();
        io::stdin().read_line(&mut answer)?;
        Ok(matches!(answer.trim(), "y" | "Y" | "yes"))
    }
}

pub fn run(options: &Options) -> Result<ExitCode> {
    let path = &options.device;
    let out = &mut io::stdout().lock();
    let status =
        check_and_repair(options, out).and_then(|status| Ok(status | check_cold(options, out)?));
    Ok(status
        .with_context(|| format!("cannot check {path:?}"))?
        .into())
}

fn check_and_repair(options: &Options, out: &mut impl Write) -> Result<u8> {
    let path = &options.device;
    let file = device::open(path, options.may_write())?;
    let mut poisoned = poison::listed(&file).context("cannot read the list of bad blocks")?;
    if options.scan {
        poisoned.extend(with_progress(|progress| poison::scan(&file, progress))?);
    }
    let found = Image::private(file)?;
    poisoned.into_iter().for_each(|block| found.poison(block));

    let report = work_on(found.snapshot(), |image| check::<Host>(image.clone()))??;
    if report.replayed_journal {
        writeln!(
            out,
            "The journal is not empty. This is the volume as the next mount recovers it."
        )?;
    }
    if report.is_clean() {
        writeln!(out, "{path:?}: clean; {}", summary(&report))?;
        return Ok(CLEAN);
    }
    for finding in &report.findings {
        writeln!(out, "{finding}")?;
    }
    let (listed, omitted) = (report.findings.len(), report.omitted);
    writeln!(
        out,
        "{path:?}: DAMAGED; problems: {listed} listed, {omitted} more"
    )?;

    let now = crate::now()?;
    let plan = match rehearse(&found, now)? {
        Ok(plan) if plan.report.is_clean() => plan,
        failed => {
            let cause = failed.map_or_else(
                |error| error.to_string(),
                |plan| plan.report.findings[0].to_string(),
            );
            writeln!(out, "{path:?}: beyond repair, and left as it is: {cause}")?;
            return Ok(DAMAGED);
        }
    };
    match plan.losses.len() {
        0 => writeln!(out, "A repair loses nothing.")?,
        count => writeln!(out, "A repair has these consequences ({count}):")?,
    }
    for loss in &plan.losses {
        writeln!(out, "  {loss}")?;
    }
    if !options.allows(plan.losses.is_empty())? {
        writeln!(out, "{path:?}: not repaired; fsck.amfs -y repairs it")?;
        return Ok(DAMAGED);
    }

    found.write_through(true);
    let outcome = work_on(found, |image| repair::<Host>(image, now));
    let outcome = outcome.context("the repair stopped, and can be run again")?;
    let report = outcome?.report;
    anyhow::ensure!(
        report.is_clean(),
        "the device did not keep the repair: {}",
        report.findings[0]
    );
    writeln!(out, "{path:?}: repaired; {}", summary(&report))?;
    Ok(REPAIRED)
}

/// All that is known of cold data is in persistent memory, so the device has only its headers to check.
fn check_cold(options: &Options, out: &mut impl Write) -> Result<u8> {
    let volume = Image::private(device::open(&options.device, false)?)?;
    let pairing = match Pairing::read::<Host>(&volume) {
        Ok(Some(pairing)) => pairing,
        Ok(None) if options.cold.is_some() => {
            bail!("the volume has no cold device: leave --cold out")
        }
        // A bad superblock has been reported.
        _ => return Ok(CLEAN),
    };
    let path = options.cold.as_deref().unwrap_or(remembered(&pairing));
    let opened =
        ColdDevice::open(path, options.may_write()).and_then(|cold| match cold.check(&pairing) {
            [Ok(()), second] => Ok((cold, second)),
            [Err(Mismatch::NotCold | Mismatch::BadHeader), Ok(())] => {
                Ok((cold, Err(Mismatch::BadHeader)))
            }
            [Err(mismatch), _] => bail!("{path:?} is not its cold device: {mismatch}"),
        });
    let cold = match opened {
        Ok((_, Ok(()))) => return Ok(CLEAN),
        Ok((cold, Err(_))) => cold,
        Err(error) if options.cold.is_some() => return Err(error),
        // Devices change their names, and the mount may be given the new one.
        Err(error) => {
            writeln!(
                out,
                "The cold device is not checked; name it with --cold: {error:#}"
            )?;
            return Ok(CLEAN);
        }
    };
    writeln!(
        out,
        "{path:?}: DAMAGED; one of its two headers is lost. A repair loses nothing."
    )?;
    if !options.allows(true)? {
        writeln!(out, "{path:?}: not repaired; fsck.amfs -y repairs it")?;
        return Ok(DAMAGED);
    }
    cold.label(&pairing)?;
    writeln!(out, "{path:?}: repaired")?;
    Ok(REPAIRED)
}

/// Repairs a private copy. One that meets a bad block starts over, so that it can keep clear of it.
fn rehearse(found: &Image, now: Time) -> io::Result<Result<Outcome, MountError>> {
    loop {
        let copy = found.snapshot();
        let outcome = work_on(copy.clone(), |image| repair::<Host>(image, now))?;
        let discovered = copy.take_discovered_poison();
        if discovered.is_empty() {
            return Ok(outcome);
        }
        discovered.into_iter().for_each(|block| found.poison(block));
    }
}

/// Fails if the device did, whatever `work` made of that.
fn work_on<T>(image: Image, work: impl FnOnce(&Image) -> T) -> io::Result<T> {
    let outcome = with_progress(|progress| work(&image.clone().with_progress(progress)));
    image.take_failure().map(|()| outcome)
}

type Progress = Box<dyn Fn(&'static str, usize, usize) + Send + Sync>;

/// Shows a progress bar during `work`, if the standard error is a terminal.
fn with_progress<T>(work: impl FnOnce(Progress) -> T) -> T {
    let style = ProgressStyle::with_template("{msg:24} {wide_bar} {pos}/{len}");
    let bar = ProgressBar::no_length().with_style(style.expect("the template is valid"));
    let shown = bar.clone();
    let outcome = work(Box::new(move |task, done, total| {
        if shown.message() != task {
            shown.set_message(task);
        }
        if shown.length() != Some(total as u64) {
            shown.set_length(total as u64);
        }
        shown.set_position(done as u64);
    }));
    bar.finish_and_clear();
    outcome
}

fn summary(report: &Report) -> String {
    let cold = match report.cold_blocks {
        0 => String::new(),
        blocks => format!("; cold blocks: {} of {blocks}", report.used_cold_blocks),
    };
    format!(
        "inodes: {} ({} unlinked); blocks: {} of {} in use{cold}",
        report.inodes, report.orphans, report.used_blocks, report.blocks
    )
}
