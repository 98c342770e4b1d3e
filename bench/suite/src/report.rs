//! The results, as text and as JSON.

use std::fmt::{self, Display};
use std::num::NonZeroUsize;
use std::{iter, thread};

use amfs_bench_common::Benchmark;
use serde::Serialize;

use crate::compare::Ratio;
use crate::measure::{self, Row};
use crate::plan::Plan;

/// Displays as its heading alone, since each table is printed as soon as it is ready.
#[derive(Serialize)]
pub struct Report {
    machine: Option<String>,
    kernel: String,
    cpus: usize,
    rounds: NonZeroUsize,
    clock_micros: f64,
    pub benchmarks: Vec<Table>,
}

impl Report {
    pub fn new(machine: Option<String>, rounds: NonZeroUsize) -> Self {
        Self {
            machine,
            kernel: rustix::system::uname()
                .release()
                .to_string_lossy()
                .into_owned(),
            cpus: thread::available_parallelism().map_or(1, NonZeroUsize::get),
            rounds,
            clock_micros: measure::clock_cost(),
            benchmarks: Vec::new(),
        }
    }
}

impl Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        if let Some(machine) = &self.machine {
            write!(f, "{machine}; ")?;
        }
        writeln!(f, "Linux {}; {} CPUs", self.kernel, self.cpus)?;
        write!(
            f,
            "Median and spread are over {} rounds; \
             times include {:.2} µs for the clock.",
            self.rounds, self.clock_micros
        )
    }
}

#[derive(Serialize)]
pub struct Table {
    name: Benchmark,
    /// What the figure of a row is.
    figure: String,
    rows: Vec<Row>,
    ratios: Vec<Ratio>,
    skipped: Vec<String>,
}

impl Table {
    pub fn new(name: Benchmark, rows: Vec<Row>, plan: Plan) -> Self {
        let average = if plan.is_one_pass { "mean" } else { "median" };
        let ratios = plan.comparisons.iter().filter_map(|one| one.ratio(&rows));
        Self {
            name,
            figure: format!("{average} {}", plan.unit.unwrap_or("µs")),
            ratios: ratios.collect(),
            rows,
            skipped: plan.skipped,
        }
    }
}

fn cells(row: &Row) -> String {
    let number = |value: Option<f64>, decimals| match value {
        Some(value) => format!("{value:.decimals$}"),
        None => "-".into(),
    };
    let amfs = row.amfs.as_ref();
    [
        row.label.clone(),
        row.target.clone(),
        number(Some(row.figure), if row.figure < 10.0 { 2 } else { 1 }),
        format!("{:.0}%", row.spread * 100.0),
        number(row.p99, 1),
        number(row.page_faults, 2),
        number(amfs.map(|costs| costs.faults), 2),
        number(amfs.map(|costs| costs.fences), 2),
        number(amfs.map(|costs| costs.bytes_flushed), 0),
    ]
    .map(|cell| cell + "\t")
    .concat()
}

impl Display for Table {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let heading = format!(
            "{:?}\ton\t{}\tspread\tp99 µs\tfaults\tin AMFS\tfences\tbytes flushed\t",
            self.name, self.figure
        );
        let rows = iter::once(heading).chain(self.rows.iter().map(cells));
        f.write_str(&amfs_table::format(2, rows))?;
        for ratio in &self.ratios {
            write!(f, "\n{ratio}")?;
        }
        self.skipped
            .iter()
            .try_for_each(|reason| write!(f, "\nskipped: {reason}"))
    }
}
