// SPDX-License-Identifier: GPL-2.0

//! `amfs tier run`: feeds the policy with a volume's counts, interval by interval.

use amfs_abi::Tiers;
use amfs_files::printable;
use amfs_units::positive_size;
use anyhow::{ensure, Result};
use indicatif::HumanBytes;
use signal_hook::consts::{SIGINT, SIGTERM};
use signal_hook::iterator::Signals;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use super::meter::{busy_time, Reading};
use super::mover::{Moves, Work};
use super::Volume;
use crate::options::Parameters;
use crate::policy::{Disk, Placement, Policy};

#[derive(clap::Args)]
pub struct Options {
    /// Where the volume is mounted.
    path: PathBuf,
    /// Report each interval.
    #[arg(short, long)]
    verbose: bool,
    /// What decides the moves.
    #[arg(long, value_enum, default_value_t = Kind::Spots, help_heading = "Policy")]
    policy: Kind,
    /// The most persistent memory to fill with promoted regions [default: two thirds of what is
    /// under the watermark]
    #[arg(long, value_name = "SIZE", value_parser = positive_size, help_heading = "Policy")]
    budget: Option<u64>,
    /// Do not promote ahead of a spot.
    #[arg(long, conflicts_with = "lead", help_heading = "Policy")]
    no_proactive: bool,
    /// Keep c, m and o at their defaults. Those that are given are never tuned.
    #[arg(long, help_heading = "Policy")]
    no_tuning: bool,
    #[command(flatten)]
    parameters: Parameters,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Kind {
    /// Follow the hot spots
    Spots,
    /// Hold the cold device's busy rate within a band
    BusyRate,
}

/// Whether a signal has asked the daemon to end.
pub struct Stop(Arc<AtomicBool>);

impl Stop {
    /// A signal wakes the calling thread from [`Self::sleep`].
    fn on_signals() -> Result<Self> {
        let mut signals = Signals::new([SIGTERM, SIGINT])?;
        let stop = Self(Arc::default());
        let (flag, sleeper) = (stop.0.clone(), thread::current());
        thread::spawn(move || {
            signals.forever().next();
            flag.store(true, Ordering::Release);
            sleeper.unpark();
        });
        Ok(stop)
    }

    pub fn has_come(&self) -> bool {
        self.0.load(Ordering::Acquire)
    }

    pub fn sleep(&self, time: Duration) {
        let start = Instant::now();
        while !self.has_come() && start.elapsed() < time {
            thread::park_timeout(time.saturating_sub(start.elapsed()));
        }
    }
}

struct Daemon<'a> {
    options: &'a Options,
    stop: Stop,
    policy: Policy,
    device: u64,
    first: Tiers,
    last: Reading,
    last_busy: Duration,
    /// The work of the last interval, and the total since the start.
    work: Work,
    total: Work,
}

pub fn run(options: &Options) -> Result<()> {
    let stop = Stop::on_signals()?;
    let volume = Volume::open_complete(&options.path)?;
    let _claim = volume.claim()?;
    let mut daemon = Daemon::new(options, stop, volume)?;
    let (path, budget) = (printable(&options.path), daemon.policy.placement.budget);
    eprintln!("watching {path}, with a budget of {}", HumanBytes(budget));
    loop {
        let interval = options.parameters.detection.interval;
        daemon
            .stop
            .sleep(interval.saturating_sub(daemon.last.at.elapsed()));
        if daemon.stop.has_come() {
            break;
        }
        // The volume is open only while there is work, so that it can be unmounted.
        match Volume::open(&options.path) {
            Ok(volume) if volume.device == daemon.device => daemon.step(&volume)?,
            Err(error) if amfs_files::require_amfs(&options.path).is_ok() => return Err(error),
            _ => {
                eprintln!("{path} has been unmounted");
                break;
            }
        }
    }
    eprintln!("in all: {}", describe(&daemon.total));
    Ok(())
}

impl Options {
    /// The bytes that the policy may hold. The rest of the space below the watermark is left for
    /// new writes, and for the ten percentage points by which the module demotes below it.
    fn budget(&self, volume: &Volume) -> u64 {
        let room = volume.watermark_bytes();
        self.budget.map_or(room / 3 * 2, |budget| budget.min(room))
    }

    fn policy(&self, volume: &Volume) -> Result<Policy> {
        volume.require_room(self.budget.unwrap_or(0), "give a smaller --budget")?;
        let (region, budget) = (volume.tiers.region_bytes, self.budget(volume));
        ensure!(
            budget >= region,
            "a budget of {} holds no region of {}: raise it, or mount with a smaller `region`",
            HumanBytes(budget),
            HumanBytes(region)
        );
        let (parameters, placement) = (&self.parameters, Placement::new(region, budget));
        let mut settings = parameters.settings();
        settings.lead.take_if(|_| self.no_proactive);
        Ok(match self.policy {
            Kind::BusyRate => Policy::busy_rate(settings, placement, parameters.busy),
            Kind::Spots if self.no_tuning => Policy::spots(settings, placement),
            Kind::Spots => Policy::spots(settings, placement).tuning(parameters.free()),
        })
    }

    fn busy_time(&self, volume: &Volume) -> Result<Duration> {
        match self.policy {
            Kind::BusyRate => busy_time(&volume.tiers),
            Kind::Spots => Ok(Duration::ZERO),
        }
    }
}

impl<'a> Daemon<'a> {
    fn new(options: &'a Options, stop: Stop, volume: Volume) -> Result<Self> {
        Ok(Self {
            options,
            stop,
            policy: options.policy(&volume)?,
            device: volume.device,
            first: volume.tiers,
            last: Reading::take(&volume)?,
            last_busy: options.busy_time(&volume)?,
            work: Work::default(),
            total: Work::default(),
        })
    }

    fn step(&mut self, volume: &Volume) -> Result<()> {
        let (now, now_busy) = (Reading::take(volume)?, self.options.busy_time(volume)?);
        if now.tiers.region_bytes != self.last.tiers.region_bytes {
            eprintln!("a remount has changed the size of regions: starting afresh");
            self.policy = self.options.policy(volume)?;
            (self.work, self.last, self.last_busy) = (Work::default(), now, now_busy);
            return Ok(());
        }
        let sample = now.since(&self.last);
        // Leave out the time of the policy's own moves, or each promotion would cause another.
        let busy = now_busy.saturating_sub(self.last_busy + self.work.time);
        let free = (sample.seconds - self.work.time.as_secs_f64()).max(1e-3);
        let busy = (busy.as_secs_f64() / free).min(1.0);

        let interval = self.options.parameters.detection.interval;
        let mut moves = Moves {
            volume,
            stop: &self.stop,
            deadline: now.at + interval,
            watch: (interval / 10).min(Duration::from_secs(1)),
            disk: self.disk(&now.tiers),
            work: Work::default(),
            was_quick: true,
        };
        if now.tiers.demoted_bytes != self.last.tiers.demoted_bytes + self.work.demoted {
            self.policy
                .placement
                .reconcile(|region| moves.locate(region));
        }
        self.policy.placement.budget = self.options.budget(volume);
        let before = self.policy.settings;
        self.policy.step(&sample, busy, &mut moves);

        (self.work, self.last, self.last_busy) = (moves.work, now, now_busy);
        self.total += self.work;
        if self.options.verbose {
            let load = sample.total.sum() as f64 / sample.seconds;
            let held = HumanBytes(self.policy.placement.bytes());
            eprintln!(
                "{load:.0} requests/s; {}; holding {held}",
                describe(&self.work)
            );
        }
        if self.policy.settings != before {
            eprintln!("tuned: {}", self.policy.settings.as_flags());
        }
        Ok(())
    }

    /// A model of the cold device from its measured times. The figures of a typical disk are used
    /// for whatever has not been measured yet.
    fn disk(&self, now: &Tiers) -> Disk {
        let waited = now.cold_wait_ns.saturating_sub(self.first.cold_wait_ns) as f64 / 1e9;
        let access_seconds = match now.cold_waits.saturating_sub(self.first.cold_waits) {
            0 => 0.005,
            waits => waited / waits as f64,
        };
        let per_byte = match self.total.promoted + self.total.demoted {
            0 => 1e-8,
            bytes => self.total.time.as_secs_f64() / bytes as f64,
        };
        Disk {
            access_seconds,
            move_seconds: per_byte * now.region_bytes as f64,
            limit_seconds: self.options.parameters.latency_limit.as_secs_f64(),
        }
    }
}

fn describe(work: &Work) -> String {
    let (promoted, demoted) = (HumanBytes(work.promoted), HumanBytes(work.demoted));
    let postponed = work.postponed;
    format!("promoted {promoted}, demoted {demoted}, demotions put off {postponed}")
}
