//! The results, as text and as JSON.

use std::fmt::{self, Display};
use std::num::NonZeroUsize;
use std::thread;

use serde::Serialize;

use crate::measure::{self, Row};
use crate::plan::{Pick, Plan};
use crate::Benchmark;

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
            "All figures are per operation. Median and spread are over {} rounds; \
             times include {:.2} µs for the clock.",
            self.rounds, self.clock_micros
        )
    }
}

#[derive(Serialize)]
pub struct Table {
    name: Benchmark,
    rows: Vec<Row>,
    ratios: Vec<Ratio>,
    skipped: Vec<String>,
}

#[derive(Serialize)]
struct Ratio {
    numerator: String,
    denominator: String,
    value: f64,
}

impl Table {
    pub fn new(name: Benchmark, rows: Vec<Row>, plan: &Plan) -> Self {
        let find = |pick: &Pick| {
            let candidates = rows.iter().filter(|row| match pick {
                Pick::Amfs(label) => row.label == *label && row.amfs.is_some(),
                Pick::Peer(label) => row.label == *label && row.amfs.is_none(),
                Pick::On(label, target) => row.label == *label && row.target == *target,
            });
            candidates.min_by(|a, b| a.median.total_cmp(&b.median))
        };
        let title = |row: &Row| format!("{}: {}", row.target, row.label);
        let ratios = plan
            .ratios
            .iter()
            .filter_map(|(above, below)| find(above).zip(find(below)));
        let ratios = ratios
            .map(|(above, below)| Ratio {
                numerator: title(above),
                denominator: title(below),
                value: above.median / below.median,
            })
            .collect();
        Self {
            name,
            rows,
            ratios,
            skipped: plan.skipped.clone(),
        }
    }
}

/// Columns of text, before those of numbers.
const TEXT_COLUMNS: usize = 2;

fn cells(row: &Row) -> [String; 9] {
    let number = |value: Option<f64>, decimals| match value {
        Some(value) => format!("{value:.decimals$}"),
        None => "-".into(),
    };
    let amfs = row.amfs.as_ref();
    [
        row.label.clone(),
        row.target.clone(),
        number(Some(row.median), 1),
        format!("{:.0}%", row.spread * 100.0),
        number(row.p99, 1),
        number(Some(row.page_faults), 2),
        number(amfs.map(|costs| costs.faults), 2),
        number(amfs.map(|costs| costs.fences), 2),
        number(amfs.map(|costs| costs.bytes_flushed), 0),
    ]
}

impl Display for Table {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let name = format!("{:?}", self.name);
        let heading = [
            &name,
            "on",
            "median µs",
            "spread",
            "p99 µs",
            "faults",
            "in AMFS",
            "fences",
            "bytes flushed",
        ];
        let mut lines = vec![heading.map(String::from)];
        lines.extend(self.rows.iter().map(cells));
        for line in &lines {
            for (column, cell) in line.iter().enumerate() {
                let widths = lines.iter().map(|line| line[column].chars().count());
                let width = widths.max().unwrap_or(0) + 2;
                match column {
                    ..TEXT_COLUMNS => write!(f, "{cell:<width$}")?,
                    _ => write!(f, "{cell:>width$}")?,
                }
            }
            writeln!(f)?;
        }
        for Ratio {
            numerator,
            denominator,
            value,
        } in &self.ratios
        {
            write!(f, "\n{value:7.2} = [{numerator}] / [{denominator}]")?;
        }
        self.skipped
            .iter()
            .try_for_each(|reason| write!(f, "\nskipped: {reason}"))
    }
}
