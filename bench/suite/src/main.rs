//! Benchmarks that run side by side on any mounted file systems.

mod benchmarks;
mod call;
mod compare;
mod measure;
mod plan;
mod report;
mod stores;
mod target;

use std::mem;
use std::num::NonZeroUsize;
use std::path::PathBuf;

use amfs_bench_common::{write_json, Benchmark, Noise};
use anyhow::{ensure, Context, Result};
use clap::Parser;

use plan::Setup;
use report::{Report, Table};
use target::Target;

/// Time the same work on several file systems, in turns, and check its results.
#[derive(Parser)]
struct Options {
    /// The benchmarks to run [default: all]
    #[arg(value_parser = Benchmark::parser(Benchmark::is_in_suite))]
    benchmarks: Vec<Benchmark>,
    /// A file system to measure: its name in the report and a directory on it. May be repeated
    #[arg(long = "on", value_name = "NAME=DIR", required = true, value_parser = Target::parse)]
    targets: Vec<Target>,
    /// Timed rounds of each case, after one for warming up
    #[arg(long, value_name = "N", default_value = "7")]
    rounds: NonZeroUsize,
    /// Run only the cases whose label contains TEXT. May be repeated
    #[arg(long, value_name = "TEXT")]
    only: Vec<String>,
    /// Use small files and directories, to try the benchmarks out
    #[arg(long)]
    quick: bool,
    /// Give the files and directories of the system calls' cases N times their usual size
    #[arg(long, value_name = "N", default_value = "1")]
    times: NonZeroUsize,
    /// Also run the cases that drop the kernel's caches and remount each DIR. Needs root
    #[arg(long)]
    cold: bool,
    /// Leave the files behind, which is quicker on a volume that is thrown away
    #[arg(long)]
    keep: bool,
    /// Describes the machine in the report
    #[arg(long, value_name = "TEXT")]
    machine: Option<String>,
    /// Also write the report to FILE as JSON
    #[arg(long, value_name = "FILE")]
    json: Option<PathBuf>,
}

fn run(benchmark: Benchmark, options: &Options, noise: &Noise) -> Result<Table> {
    let scratch = format!("amfs-bench-{benchmark}");
    let targets = options
        .targets
        .iter()
        .map(|target| target.with_scratch(&scratch));
    let targets = &targets.collect::<Result<Vec<_>>>()?;
    let setup = Setup {
        targets,
        noise,
        rounds: options.rounds,
        quick: options.quick,
        times: options.times.get(),
        cold: options.cold,
    };
    let table = benchmarks::plan(benchmark, &setup).and_then(|mut plan| {
        let mut cases = mem::take(&mut plan.cases);
        let only = &options.only;
        cases.retain(|case| only.is_empty() || only.iter().any(|text| case.label.contains(text)));
        let rows = measure::run(cases, options.rounds, plan.is_one_pass)?;
        Ok(Table::new(benchmark, rows, plan))
    });
    if !options.keep {
        let removed = targets.iter().try_for_each(Target::remove_scratch);
        return table.and_then(|table| removed.map(|()| table));
    }
    table
}

fn main() -> Result<()> {
    let options = Options::parse();
    for (index, target) in options.targets.iter().enumerate() {
        let unique = options.targets[..index]
            .iter()
            .all(|other| other.name != target.name);
        ensure!(unique, "two file systems are named {:?}", target.name);
    }
    let benchmarks = match &options.benchmarks[..] {
        [] => Benchmark::all(Benchmark::is_in_suite).collect(),
        named => named.to_vec(),
    };

    let noise = Noise::new(0);
    let mut report = Report::new(options.machine.clone(), options.rounds);
    println!("{report}");
    for benchmark in benchmarks {
        let table =
            run(benchmark, &options, &noise).with_context(|| format!("benchmark {benchmark:?}"))?;
        println!("\n{table}");
        report.benchmarks.push(table);
    }
    write_json(options.json.as_deref(), &report)
}
