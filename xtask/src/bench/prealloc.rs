//! `cargo xtask bench prealloc` and `ageing`: the windows of growing files, and an old volume.

use anyhow::{Context, Result};
use serde::Deserialize;
use serde_json::Value;

use super::{measure, Args};
use crate::guest::{Fs, Machine};
use crate::size::{GIB, MIB};

const FUNCTIONS: [&str; 9] = [
    "fixed:64K",
    "fixed:16M",
    "linear:1/8:0:128M",
    "linear:1/8:64K:32M",
    "linear:1/4:64K:32M",
    "linear:2:64K:32M",
    "log:0",
    "log:64K",
    "step:64K:16M",
];

/// What `amfs-growth` prints.
#[derive(Deserialize)]
struct Figures {
    bytes: f64,
    extents_per_file: f64,
    peak_unused_bytes: f64,
    write_seconds: f64,
    read_seconds: f64,
    delete_seconds: f64,
}

/// Runs `amfs-growth` on a new volume for each function, and for each peer.
pub fn growth(machine: &Machine, args: &Args) -> Result<Value> {
    let scale = args
        .scale
        .map_or(if args.quick { 64 } else { 1 }, u64::from);
    let mut script = format!(
        r#"row() {{
            echo "measuring $1" >&2
            FS=$2 volume format
            FS=$2 volume mount
            [ "$2" != amfs ] || mount -o "remount,prealloc=$1" /mnt/amfs
            figures=$(amfs-growth /mnt/amfs --scale {scale})
            rows+=("[\"$1\", $figures]")
            umount /mnt/amfs
        }}
        "#
    );
    for function in FUNCTIONS {
        script += &format!("row {function} amfs\n");
    }
    for peer in [Fs::Ext4, Fs::Xfs].iter().filter(|_| !args.no_peer) {
        script += &format!("row {peer}-dax {peer}\n");
    }
    script += r#"IFS=,; echo "[${rows[*]}]" > /host/report"#;

    // The volume holds the files, ext4's own overhead, and enough free space for the windows.
    let size = (16 * GIB / scale).next_multiple_of(2 * MIB) + 512 * MIB;
    let spec = machine.guest().memory(GIB).size(size).spare(16 * MIB);
    let report = measure(spec, &script)?;
    let rows: Vec<(String, Figures)> = serde_json::from_value(report.clone())?;
    let total = rows.first().context("no figures")?.1.bytes / MIB as f64;
    println!("\n530 files, {total:.0} MiB in all, grow at once by synchronous appends of 64 KiB");
    let heading = "prealloc\textents a file\tpeak unused\twrite MiB/s\tread MiB/s\tdelete ms\t";
    let mut table = vec![heading.to_owned()];
    for (name, row) in rows {
        let unused = 100.0 * row.peak_unused_bytes / row.bytes;
        let (write, read) = (total / row.write_seconds, total / row.read_seconds);
        let (extents, delete) = (row.extents_per_file, row.delete_seconds * 1e3);
        table.push(format!(
            "{name}\t{extents:.2}\t{unused:.1}%\t{write:.0}\t{read:.0}\t{delete:.0}\t"
        ));
    }
    print!("{}", amfs_table::format(1, table));
    Ok(report)
}

/// Ages one of two equal volumes, and times allocation on both in turns.
pub fn ageing(machine: &Machine, args: &Args) -> Result<Value> {
    let turns = if args.quick { 1 } else { 10 };
    let script = format!(
        "volume format; volume mount
        volume format /dev/pmem1; volume mount /dev/pmem1 /mnt/spare
        amfs-age /mnt/spare/old --turns {turns}
        amfs frag --summary /mnt/spare
        amfs-bench allocate --on fresh=/mnt/amfs --on aged=/mnt/spare --json /host/report{}",
        args.rounds_option()
    );
    let spec = machine.guest().memory(GIB);
    measure(spec.size(512 * MIB).spare(512 * MIB), &script)
}
