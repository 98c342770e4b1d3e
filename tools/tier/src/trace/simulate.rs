// SPDX-License-Identifier: GPL-2.0

//! `amfs tier simulate`: runs every policy on one pass over a trace.

use amfs_units::positive_size;
use anyhow::{ensure, Result};
use clap::value_parser;
use indicatif::HumanBytes;
use serde::Serialize;
use std::fmt;

use super::{Source, Summary};
use crate::options::Parameters;
use crate::percent;
use crate::policy::{Disk, Outcome, Placement, Policy, Settings, Simulation};

#[derive(clap::Args)]
pub struct Options {
    /// Print JSON.
    #[arg(long)]
    json: bool,
    /// The most persistent memory to fill with promoted regions [default: 32 regions]
    #[arg(long, value_name = "SIZE", value_parser = positive_size)]
    budget: Option<u64>,
    /// The scattered reads that the cold device serves in a second.
    #[arg(long, value_name = "N", default_value_t = 600, value_parser = value_parser!(u32).range(1..))]
    cold_iops: u32,
    /// The bytes that it reads or writes in sequence in a second.
    #[arg(long, value_name = "SIZE", default_value = "300M", value_parser = positive_size)]
    cold_bandwidth: u64,
    #[command(flatten)]
    source: Source,
    #[command(flatten)]
    parameters: Parameters,
}

#[derive(Serialize)]
struct Report {
    trace: Summary,
    budget_bytes: u64,
    policies: Vec<Row>,
}

#[derive(Serialize)]
struct Row {
    name: &'static str,
    #[serde(flatten)]
    outcome: Outcome,
    /// Those that tuning has ended on.
    #[serde(skip_serializing_if = "Option::is_none")]
    settings: Option<Settings>,
}

const TUNED: &str = "tuned";

pub fn run(options: &Options) -> Result<()> {
    let (parameters, region) = (&options.parameters, options.source.region);
    let budget = options.budget.unwrap_or(region.saturating_mul(32));
    ensure!(
        budget >= region,
        "a budget of {} holds no region of {}: raise it, or give a smaller --region",
        HumanBytes(budget),
        HumanBytes(region)
    );
    ensure!(region <= 1 << 40, "a region is at most 1 TiB");
    let disk = Disk {
        access_seconds: 1.0 / f64::from(options.cold_iops),
        move_seconds: region as f64 / options.cold_bandwidth as f64,
        limit_seconds: parameters.latency_limit.as_secs_f64(),
    };

    let (settings, empty) = (parameters.settings(), || Placement::new(region, budget));
    let plain = Settings {
        lead: None,
        ..settings
    };
    let eager = Settings {
        promote_after: 1,
        demote_after: 1,
        ..plain
    };
    let mut simulations = [
        (
            "no-promotion",
            Policy::spots(plain, Placement::new(region, 0)),
        ),
        ("every-interval", Policy::spots(eager, empty())),
        (
            "busy-rate",
            Policy::busy_rate(plain, empty(), parameters.busy),
        ),
        ("spots", Policy::spots(plain, empty())),
        ("proactive", Policy::spots(settings, empty())),
        (
            TUNED,
            Policy::spots(settings, empty()).tuning(parameters.free()),
        ),
    ]
    .map(|(name, policy)| (name, Simulation::new(policy, disk)));
    let trace = options
        .source
        .stream(parameters.detection.interval, |idle, sample| {
            for (_, simulation) in &mut simulations {
                simulation.idle(idle, sample.seconds);
                simulation.step(sample);
            }
        })?;

    let row = |(name, simulation): (_, Simulation)| Row {
        name,
        outcome: simulation.outcome(),
        settings: (name == TUNED).then_some(simulation.policy.settings),
    };
    let report = Report {
        trace,
        budget_bytes: budget,
        policies: simulations.map(row).into(),
    };
    crate::print(&report, options.json)
}

impl fmt::Display for Report {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(
            out,
            "{}budget: {}\n",
            self.trace,
            HumanBytes(self.budget_bytes)
        )?;
        let heading =
            "policy\tcold reads\tpromotions\tdemotions\tmost held\tcold device, s\toverloads\t";
        let mut table = vec![heading.to_owned()];
        for Row { name, outcome, .. } in &self.policies {
            table.push(format!(
                "{name}\t{:.1}%\t{}\t{}\t{}\t{:.1}\t{}\t",
                percent(outcome.cold_reads, self.trace.reads),
                outcome.promotions,
                outcome.demotions,
                HumanBytes(outcome.peak_bytes),
                outcome.cold_seconds,
                outcome.overloaded_intervals,
            ));
        }
        out.write_str(&amfs_table::format(1, table))?;
        for settings in self.policies.iter().filter_map(|row| row.settings) {
            writeln!(out, "\nTuning ended on {}", settings.as_flags())?;
        }
        Ok(())
    }
}
