// SPDX-License-Identifier: GPL-2.0

//! `fsck.amfs`: checks a volume, and repairs it if told to.

mod cold;
mod errors;
mod leftovers;

use crate::{device, mounts, poison};
use amfs_core::check::{check, seems_clean, Problem, Report};
use amfs_core::repair::{repair_with, ColdData, Outcome};
use amfs_core::{Block, MountError, Time, Volume};
use amfs_host::{Host, Image};
use anyhow::{Context, Result};
use indicatif::{ProgressBar, ProgressStyle};
use std::fs::File;
use std::io::{self, IsTerminal, Write};
use std::path::PathBuf;
use std::process::ExitCode;

// The exit statuses of fsck(8).
const CLEAN: u8 = 0;
const REPAIRED: u8 = 1;
const DAMAGED: u8 = 4;
pub const NOT_CHECKED: u8 = 8;

/// Checks an AMFS volume that is not mounted, or is mounted read-only. A repair is first tried in private memory, so what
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
    /// Check only if the volume has recorded an error, and repair if that loses nothing.
    #[arg(short = 'p', short_alias = 'a', group = "mode")]
    preen: bool,
    /// Repair, and drop what is beyond repair.
    #[arg(short = 'y', group = "mode")]
    yes: bool,
    /// Read the whole device first, to find bad blocks that its driver does not list.
    #[arg(short = 'c')]
    scan: bool,
    /// With -p, check a volume that has recorded no error too.
    #[arg(short = 'f')]
    force: bool,
    /// Accepted for fsck(8). The report is always complete.
    #[arg(short = 'v')]
    _verbose: bool,
    /// Accepted for fsck(8). Asking before a repair is the default.
    #[arg(short = 'r')]
    _interactive: bool,
    /// Accepted for fsck(8). Progress is shown whenever the standard error is a terminal.
    #[arg(short = 'C', value_name = "FD")]
    _progress: Option<i32>,
    /// The volume's cold device, whose headers are checked too. Only if it is named are old
    /// signatures wiped from it [default: where it was added]
    #[arg(long, value_name = "DEVICE")]
    cold: Option<PathBuf>,
    /// Give up a cold device that is lost. Its data becomes holes, which are listed first.
    #[arg(long, group = "cold_data")]
    drop_cold: bool,
    /// Use a cold device although it or the persistent memory is an older copy. The files whose
    /// data may then be wrong are listed first.
    #[arg(long, group = "cold_data")]
    accept_cold: bool,
    /// A block device or an image file.
    device: PathBuf,
}

impl Options {
    fn asks(&self) -> bool {
        !(self.no || self.preen || self.yes) && io::stdin().is_terminal()
    }

    /// Whether to check only a volume that is known to need it.
    fn is_quick(&self) -> bool {
        self.preen && !(self.force || self.scan || self.drop_cold || self.accept_cold)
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
    let status = check_all(options, &mut io::stdout().lock());
    Ok(status
        .with_context(|| format!("cannot check {path:?}"))?
        .into())
}

fn check_all(options: &Options, out: &mut impl Write) -> Result<u8> {
    if mounts::is_read_only(&options.device) {
        return check_mounted(options, out);
    }
    let file = device::open(&options.device, options.may_write())?;
    let found = load(options, &file)?;
    let is_skipped = skips(options, &found, out)?;
    let mut status = CLEAN;
    if !is_skipped {
        status = check_volume(options, &file, &found, out)?;
    }
    // The check has already reported why the volume does not open.
    let Ok(volume) = Volume::<Host>::open(found.snapshot(), true) else {
        return Ok(status);
    };
    let (cold_status, cold) = cold::check(options, &found, volume.pairing(), out)?;
    status |= cold_status;
    // The bitmap of free blocks can be trusted only if the volume is known to be undamaged.
    if status & DAMAGED == 0 && !is_skipped {
        status |= leftovers::check(options, &found, (&options.device, &file), Block(0), out)?;
        if let Some(cold) = &cold {
            status |=
                leftovers::check(options, &found, (&cold.path, &cold.file), Block::COLD, out)?;
        }
    }
    Ok(status)
}

/// Checks a volume that is mounted read-only, as the root file system is during boot. The mount has
/// already checked the cold device. Nothing is repaired, since the module would go on using the
/// metadata that it has cached.
fn check_mounted(options: &Options, out: &mut impl Write) -> Result<u8> {
    anyhow::ensure!(
        !options.drop_cold && !options.accept_cold,
        "the device is mounted: unmount it first"
    );
    let found = load(options, &device::peek(&options.device)?)?;
    if skips(options, &found, out)? || list_findings(options, &found, out)?.is_clean() {
        return Ok(CLEAN);
    }
    writeln!(
        out,
        "{:?}: not repaired, because it is mounted; unmount it, or for the root boot another system, \
         and run fsck.amfs -y",
        options.device
    )?;
    Ok(DAMAGED)
}

/// The volume in `file` with its bad blocks. Changes stay private until a repair is allowed.
fn load(options: &Options, file: &File) -> Result<Image> {
    let mut poisoned = poison::listed(file).context("cannot read the list of bad blocks")?;
    if options.scan {
        poisoned.extend(with_progress(|progress| poison::scan(file, progress))?);
    }
    let found = Image::private(file.try_clone()?)?;
    poisoned.into_iter().for_each(|block| found.poison(block));
    Ok(found)
}

/// Says so if the volume is to get no full check.
fn skips(options: &Options, found: &Image, out: &mut impl Write) -> io::Result<bool> {
    let skips = options.is_quick() && seems_clean::<Host>(found.snapshot());
    if skips {
        let path = &options.device;
        writeln!(
            out,
            "{path:?}: clean; no error is recorded, and -f forces a check"
        )?;
    }
    Ok(skips)
}

fn list_findings(options: &Options, found: &Image, out: &mut impl Write) -> Result<Report> {
    let path = &options.device;
    let report = work_on(found.snapshot(), |image| check::<Host>(image.clone()))??;
    errors::list(found, out)?;
    if report.replayed_journal {
        writeln!(
            out,
            "The journal is not empty. This is the volume as the next mount recovers it."
        )?;
    }
    if report.is_clean() {
        writeln!(out, "{path:?}: clean; {}", summary(&report))?;
        return Ok(report);
    }
    for finding in &report.findings {
        writeln!(out, "{finding}")?;
    }
    let (listed, omitted) = (report.findings.len(), report.omitted);
    writeln!(
        out,
        "{path:?}: DAMAGED; problems: {listed} listed, {omitted} more"
    )?;
    Ok(report)
}

fn check_volume(options: &Options, file: &File, found: &Image, out: &mut impl Write) -> Result<u8> {
    let report = list_findings(options, found, out)?;
    if report.is_clean() {
        if options.may_write() {
            errors::clear(found)?;
        }
        return Ok(CLEAN);
    }
    // The device may have been reformatted on purpose, leaving only the backup superblock.
    let has_lost_superblock = report
        .findings
        .iter()
        .any(|finding| matches!(finding.problem, Problem::BadSuperblock(_)));
    let occupant = device::other_occupant(file).filter(|_| has_lost_superblock);
    offer_repair(options, found, ColdData::Keep, occupant, out)
}

/// Reports what a repair would lose, and repairs if the options allow it. `occupant` names another
/// format found at the start of the device, which the repair would overwrite.
fn offer_repair(
    options: &Options,
    found: &Image,
    cold: ColdData,
    occupant: Option<&str>,
    out: &mut impl Write,
) -> Result<u8> {
    let (path, now) = (&options.device, crate::now()?);
    let plan = match try_repair(found, now, cold)? {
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
    let consequences = plan.losses.len() + usize::from(occupant.is_some());
    match consequences {
        0 => writeln!(out, "A repair loses nothing.")?,
        count => writeln!(out, "A repair has these consequences ({count}):")?,
    }
    if let Some(name) = occupant {
        writeln!(
            out,
            "  the device now starts with {name}, which is destroyed"
        )?;
    }
    for loss in &plan.losses {
        writeln!(out, "  {loss}")?;
    }
    if !options.allows(consequences == 0)? {
        let flag = match cold {
            ColdData::Keep => "",
            ColdData::Distrust => " --accept-cold",
            ColdData::Drop => " --drop-cold",
        };
        writeln!(out, "{path:?}: not repaired; fsck.amfs -y{flag} repairs it")?;
        return Ok(DAMAGED);
    }

    found.write_through(true);
    let outcome = work_on(found.clone(), |image| repair_with::<Host>(image, now, cold));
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

/// Tries the repair on a private copy. If it discovers a bad block, it starts again so that it can
/// avoid that block.
fn try_repair(found: &Image, now: Time, cold: ColdData) -> io::Result<Result<Outcome, MountError>> {
    loop {
        let copy = found.snapshot();
        let outcome = work_on(copy.clone(), |image| repair_with::<Host>(image, now, cold))?;
        let discovered = copy.take_discovered_poison();
        if discovered.is_empty() {
            return Ok(outcome);
        }
        discovered.into_iter().for_each(|block| found.poison(block));
    }
}

/// Runs `work` on the image. Fails if the device had an I/O error, even if `work` ignored it.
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
