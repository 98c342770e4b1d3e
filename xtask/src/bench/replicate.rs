//! `cargo xtask bench replicate`: skewed trees over slow links, and a few changes among many files.

use amfs_bench_common::median;
use anyhow::Result;
use serde::Deserialize;
use serde_json::{json, Value};

use super::{measure, populated, Args};
use crate::guest::Machine;
use crate::size::{GIB, MIB};

const NODES: [usize; 4] = [1, 2, 4, 8];

/// What `amfs-replicabench` prints.
#[derive(Deserialize)]
struct Tree {
    mix: [u32; 5],
    bytes: f64,
    link_bytes_per_second: f64,
    times: Vec<Time>,
}

#[derive(Deserialize)]
struct Time {
    tool: String,
    nodes: usize,
    seconds: f64,
}

pub fn run(machine: &Machine, args: &Args) -> Result<Value> {
    let is_chosen =
        |label: &str| args.only.is_empty() || args.only.iter().any(|text| label.contains(text));
    let mut report = json!({});
    if is_chosen("trees") {
        report["trees"] = trees(machine, args)?;
    }
    if is_chosen("changes") {
        report["changes"] = changes(machine, args)?;
    }
    Ok(report)
}

fn trees(machine: &Machine, args: &Args) -> Result<Value> {
    let size = if args.quick {
        "--trees 1 --gigabyte 250000 --seconds 16"
    } else {
        "--gigabyte 500000 --seconds 64"
    };
    let script =
        format!("volume format; volume mount; amfs-replicabench /mnt/amfs {size} > /host/report");
    let spec = machine.guest().memory(GIB).size(128 * MIB).spare(16 * MIB);
    let report = measure(spec, &script)?;
    for tree in serde_json::from_value::<Vec<Tree>>(report.clone())? {
        let (megabytes, rate) = (tree.bytes / 1e6, tree.link_bytes_per_second / 1e3);
        println!(
            "\nThe mix {:?}: {megabytes:.1} MB over links of {rate:.0} kB/s",
            tree.mix
        );
        let mut table = vec!["seconds\t1 node\t2 nodes\t4 nodes\t8 nodes\t8 to 1\t".to_owned()];
        let seconds = |tool: &str, nodes| {
            // A split into one part is one rsync.
            let tool = if (tool, nodes) == ("split", 1) {
                "rsync"
            } else {
                tool
            };
            let mut times = tree.times.iter();
            times
                .find(|time| time.tool == tool && time.nodes == nodes)
                .map(|time| time.seconds)
        };
        for tool in ["rsync", "split", "fpsync", "amfs"] {
            let cells = NODES.iter().filter_map(|&nodes| seconds(tool, nodes));
            let cells: String = cells.map(|seconds| format!("{seconds:.1}\t")).collect();
            let gain = seconds(tool, 1).zip(seconds(tool, 8));
            let gain = gain.map(|(one, eight)| format!("{:.2}×\t", one / eight));
            table.push(format!("{tool}\t{cells}{}", gain.unwrap_or_default()));
        }
        print!("{}", amfs_table::format(1, table));
    }
    Ok(report)
}

/// The host fills two equal volumes, and the second is declared a copy of the first. In each round,
/// each tool in turn finds and sends ten files that have changed.
fn changes(machine: &Machine, args: &Args) -> Result<Value> {
    let (files, size) = if args.quick {
        (20_000, 64 * MIB)
    } else {
        (500_000, 512 * MIB)
    };
    let (source, copy) = (
        populated(machine, size, files)?,
        populated(machine, size, files)?,
    );
    let rounds = args.rounds.map_or(1, usize::from);
    let script = format!(
        r#"volume mount; volume mount /dev/pmem1 /mnt/spare
        ours=(amfs replicate --state /tmp/state /mnt/amfs /mnt/spare)
        "${{ours[@]}}" --assume-copied >&2
        # usage: time_changes OFFSET COMMAND...
        time_changes() {{
            local names=() name start tenth
            for tenth in {{0..9}}; do
                names+=("$((tenth * {files} / 10))/$((tenth * {files} / 10 + $1))")
                printf '%4095s\n' "$SRANDOM" >> "/mnt/amfs/${{names[-1]}}"
            done
            start=${{EPOCHREALTIME/./}}
            "${{@:2}}" >&2
            times+=($((${{EPOCHREALTIME/./}} - start)))
            for name in "${{names[@]}}"; do cmp "/mnt/amfs/$name" "/mnt/spare/$name"; done
        }}
        for ((round = 0; round < {rounds}; round++)); do
            time_changes 1 "${{ours[@]}}"
            time_changes 1 rsync -a /mnt/amfs/ /mnt/spare
        done
        IFS=,; echo "[${{times[*]}}]" > /host/report"#
    );
    let spec = machine
        .guest()
        .memory(3 * GIB)
        .image(&source)
        .spare_image(&copy);
    let microseconds: Vec<f64> = serde_json::from_value(measure(spec, &script)?)?;
    let seconds = |first| median(microseconds.iter().copied().skip(first).step_by(2)) / 1e6;
    let (ours, rsync) = (seconds(0), seconds(1));
    println!("\n10 changed files among {files}");
    println!(
        "amfs replicate {ours:.2} s, rsync -a {rsync:.2} s: {:.1}×",
        rsync / ours
    );
    Ok(json!({"files": files, "rounds": rounds, "amfs_seconds": ours, "rsync_seconds": rsync}))
}
