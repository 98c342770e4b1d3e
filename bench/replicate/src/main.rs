//! Times each tool on trees whose large files lie in one directory.

mod links;
mod tools;

use std::env;
use std::fs;
use std::path::{Path, PathBuf};
use std::thread::{self, sleep};
use std::time::{Duration, Instant};

use amfs_replicas::daemon::Daemon;
use amfs_replicas::{compare, trees};
use anyhow::{anyhow, Context, Result};
use clap::Parser;
use serde_json::{json, Value};
use tempfile::TempDir;

use tools::{Job, Tool, Tool::*};

const MIXES: [[u32; 5]; 3] = [[90, 5, 3, 2, 0], [75, 10, 10, 5, 0], [55, 20, 10, 10, 5]];

/// A tool, and the numbers of nodes that it is given one after the other.
type Series = (Tool, &'static [usize]);

/// The runs of one group go side by side, on separate links, since they mostly wait for the
/// network. With eight nodes, fpsync's polling and the starting of processes need the CPUs, so each
/// of those runs has a group to itself.
const GROUPS: [&[Series]; 3] = [
    &[
        (Fpsync, &[1]),
        (Amfs, &[1]),
        (Rsync, &[1]),
        (Split, &[2]),
        (Split, &[4]),
        (Split, &[8]),
        (Fpsync, &[2, 4]),
        (Amfs, &[2, 4]),
    ],
    &[(Fpsync, &[8])],
    &[(Amfs, &[8])],
];
/// Keeps the series of a group from starting their processes all at once.
const STAGGER: Duration = Duration::from_millis(500);

/// Times copies of generated trees over slow links, and prints JSON.
#[derive(Parser)]
struct Args {
    /// Where to generate the trees
    sources: PathBuf,
    /// How many of the three trees to copy
    #[arg(long, default_value_t = MIXES.len())]
    trees: usize,
    /// The bytes that stand for a gigabyte
    #[arg(long)]
    gigabyte: usize,
    /// How long one link takes to carry the bytes of a tree
    #[arg(long)]
    seconds: usize,
}

struct Runner<'a> {
    args: &'a Args,
    source: &'a Path,
    bytes: usize,
    copies: &'a Path,
}

fn main() -> Result<()> {
    let program = env::args_os().next().unwrap_or_default();
    if Path::new(&program).ends_with(tools::DISPATCHER) {
        return tools::dispatch();
    }
    run(&Args::parse())
}

fn run(args: &Args) -> Result<()> {
    let copies = TempDir::new()?;
    let needed = GROUPS
        .iter()
        .map(|group| group.iter().map(width).sum())
        .max();
    let nodes = links::create(needed.unwrap_or(0), copies.path())?;
    let mut results = Vec::new();
    for mix in MIXES.into_iter().take(args.trees) {
        eprintln!("copying the tree {mix:?}");
        let source = TempDir::new_in(&args.sources)?;
        let bytes = trees::skewed(source.path(), mix, args.gigabyte)?;
        let rate = bytes / args.seconds;
        links::shape(nodes.len(), rate)?;
        let runner = Runner {
            args,
            source: source.path(),
            bytes,
            copies: copies.path(),
        };
        let mut times = Vec::new();
        for group in GROUPS {
            times.extend(runner.run_group(group, &nodes)?);
        }
        results.push(json!({
            "mix": mix,
            "bytes": bytes,
            "link_bytes_per_second": rate,
            "link_delay_ms": links::DELAY_MS,
            "times": times,
        }));
    }
    println!("{}", Value::from(results));
    Ok(())
}

fn width((_, counts): &Series) -> usize {
    counts.iter().copied().max().unwrap_or(0)
}

impl Runner<'_> {
    fn run_group(&self, all_series: &[Series], mut nodes: &[Daemon]) -> Result<Vec<Value>> {
        let times = thread::scope(|scope| {
            let mut threads = Vec::new();
            for series @ &(tool, counts) in all_series {
                let own = nodes.split_off(..width(series)).context("too few nodes")?;
                threads.push(scope.spawn(move || {
                    let times = counts.iter().map(|&count| self.time(tool, &own[..count]));
                    times.collect::<Result<Vec<_>>>()
                }));
                sleep(STAGGER);
            }
            let ended = threads
                .into_iter()
                .map(|thread| thread.join().map_err(|_| anyhow!("a series panicked"))?);
            ended.collect::<Result<Vec<_>>>()
        })?;
        for copy in fs::read_dir(self.copies)? {
            let copy = copy?.path();
            compare::same_content(self.source, &copy).with_context(|| format!("{copy:?}"))?;
            fs::remove_dir_all(copy)?;
        }
        Ok(times.concat())
    }

    fn time(&self, tool: Tool, nodes: &[Daemon]) -> Result<Value> {
        let name = format!("{tool:?}").to_lowercase();
        let copy = format!("{name}{}", nodes.len());
        fs::create_dir(self.copies.join(&copy))?;
        let urls: Vec<_> = nodes
            .iter()
            .map(|node| format!("{}/{copy}/", node.url()))
            .collect();
        let spare = TempDir::new()?;
        let commands = tool.commands(&Job {
            source: self.source,
            bytes: self.bytes,
            gigabyte: self.args.gigabyte,
            urls: &urls,
            spare: spare.path(),
        })?;
        let start = Instant::now();
        tools::run_all(commands)?;
        let seconds = start.elapsed().as_secs_f64();
        eprintln!("{copy}: {seconds:.1} s");
        Ok(json!({"tool": name, "nodes": nodes.len(), "seconds": seconds}))
    }
}
