// SPDX-License-Identifier: GPL-2.0

//! `amfs tier analyze`: how concentrated a trace is, and how its spots move.

use anyhow::Result;
use clap::value_parser;
use serde::Serialize;
use std::cmp::Reverse;
use std::collections::{BTreeMap, HashMap};
use std::fmt;

use super::heat_map::{Columns, HeatMap};
use super::{Source, Summary};
use crate::options::Detection;
use crate::percent;
use crate::policy::{groups, Group, Region, Sample, Settings};

const SPACE_PERCENTS: [u64; 4] = [1, 2, 5, 10];

#[derive(clap::Args)]
pub struct Options {
    /// Print JSON.
    #[arg(long)]
    json: bool,
    /// The most columns of the heat map.
    #[arg(long, value_name = "N", default_value_t = 64, value_parser = value_parser!(u16).range(2..=4096))]
    columns: u16,
    /// About how many rows it has.
    #[arg(long, value_name = "N", default_value_t = 32, value_parser = value_parser!(u16).range(1..=4096))]
    rows: u16,
    #[command(flatten)]
    source: Source,
    #[command(flatten)]
    detection: Detection,
}

#[derive(Serialize)]
struct Report {
    trace: Summary,
    concentration: Vec<Concentration>,
    /// The number of intervals with at least the minimum load.
    busy_intervals: u64,
    spots: Option<Spots>,
    heat_map: HeatMap,
}

/// The share of the requests that the busiest part of the space takes.
#[derive(Serialize)]
struct Concentration {
    space_percent: u64,
    regions: u64,
    /// The share if the busiest part is chosen once for the whole trace.
    overall_percent: f64,
    /// The share if the busiest part is chosen anew for each interval.
    by_interval_percent: f64,
}

/// Means over the busy intervals.
#[derive(Serialize)]
struct Spots {
    regions: f64,
    request_percent: f64,
    /// How many intervals in a row a region is part of a spot.
    stay_intervals: f64,
    /// The percentage of the intervals after a busy one whose busiest spot touches a spot of the
    /// interval before.
    continued_percent: f64,
}

#[derive(Default)]
struct Tally {
    /// Entry n is the sum of the requests of each interval's nth busiest region.
    by_rank: Vec<u64>,
    busy_intervals: u64,
    busy_requests: u64,
    spot_regions: u64,
    spot_requests: u64,
    arrivals: u64,
    successions: u64,
    continuations: u64,
    previous: Vec<Group>,
}

pub fn run(options: &Options) -> Result<()> {
    let settings = options.detection.settings();
    let (mut tally, mut columns) = (Tally::default(), Columns::new(options.columns.into()));
    let trace = options
        .source
        .stream(options.detection.interval, |idle, sample| {
            if idle > 0 {
                // No spot lasts through an idle interval.
                tally.previous.clear();
            }
            tally.add(sample, &settings);
            columns.add(idle, sample);
        })?;
    let report = Report {
        concentration: tally.concentration(&trace, columns.totals()),
        busy_intervals: tally.busy_intervals,
        spots: tally.spots(),
        heat_map: columns.draw(&trace, options.rows.into()),
        trace,
    };
    crate::print(&report, options.json)
}

impl Tally {
    fn add(&mut self, sample: &Sample, settings: &Settings) {
        self.by_rank
            .resize(self.by_rank.len().max(sample.regions.len()), 0);
        for (sum, (_, counts)) in self.by_rank.iter_mut().zip(&sample.regions) {
            *sum += counts.sum();
        }
        let groups = groups(sample, settings);
        if let Some(busiest) = groups.first() {
            self.busy_intervals += 1;
            self.busy_requests += sample.total.sum();
            self.successions += u64::from(!self.previous.is_empty());
            self.continuations += u64::from(self.previous.iter().any(|past| past.touches(busiest)));
        }
        let before: BTreeMap<_, _> = self
            .previous
            .drain(..)
            .flat_map(|past| past.members)
            .collect();
        for (region, requests) in groups.iter().flat_map(|group| &group.members) {
            self.spot_regions += 1;
            self.spot_requests += requests;
            self.arrivals += u64::from(!before.contains_key(region));
        }
        self.previous = groups;
    }

    fn concentration(&self, trace: &Summary, totals: HashMap<Region, u64>) -> Vec<Concentration> {
        let mut totals: Vec<_> = totals.into_values().collect();
        totals.sort_unstable_by_key(|&requests| Reverse(requests));
        let row = |space_percent| {
            let regions = trace.regions().saturating_mul(space_percent).div_ceil(100);
            let share = |ranked: &[u64]| {
                percent(
                    ranked.iter().take(regions as usize).sum(),
                    trace.reads + trace.writes,
                )
            };
            Concentration {
                space_percent,
                regions,
                overall_percent: share(&totals),
                by_interval_percent: share(&self.by_rank),
            }
        };
        SPACE_PERCENTS.map(row).into()
    }

    fn spots(&self) -> Option<Spots> {
        (self.busy_intervals > 0).then(|| Spots {
            regions: self.spot_regions as f64 / self.busy_intervals as f64,
            request_percent: percent(self.spot_requests, self.busy_requests),
            stay_intervals: self.spot_regions as f64 / self.arrivals as f64,
            continued_percent: percent(self.continuations, self.successions),
        })
    }
}

impl fmt::Display for Report {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(out, "{}", self.trace)?;
        let heading = "busiest space\tregions\trequests overall\tinterval by interval\t";
        let mut table = vec![heading.to_owned()];
        for row in &self.concentration {
            let (space, regions) = (row.space_percent, row.regions);
            let (overall, by_interval) = (row.overall_percent, row.by_interval_percent);
            table.push(format!(
                "{space}%\t{regions}\t{overall:.1}%\t{by_interval:.1}%\t"
            ));
        }
        out.write_str(&amfs_table::format(0, table))?;
        match &self.spots {
            Some(Spots { regions, request_percent, stay_intervals, continued_percent }) => writeln!(
                out,
                "\nbusy intervals: {}\n\
                 Their spots cover {regions:.1} regions and take {request_percent:.1}% of the requests.\n\
                 A region stays in a spot for {stay_intervals:.1} intervals.\n\
                 The busiest spot is at or next to one of the interval before {continued_percent:.0}% of the time.",
                self.busy_intervals
            )?,
            None => writeln!(out, "\nNo interval reaches --min-load, so the policy would see no spot.")?,
        }
        write!(out, "\n{}", self.heat_map)
    }
}
