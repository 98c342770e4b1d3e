//! `cargo xtask bench tools`: mkfs and fsck beside those of the peers, and demoting small files.

use anyhow::Result;
use serde_json::Value;

use super::{measure, Args};
use crate::guest::{Disk, Fs, Machine};
use crate::size::{GIB, MIB};

/// Each row is a label and its microseconds. The files are copies of `/usr/include`.
const SCRIPT: &str = r#"
    timed() {
        local label=$1 start=${EPOCHREALTIME/./}
        "${@:2}" >/tmp/output 2>&1 || { cat /tmp/output; exit 1; }
        rows+=("[\"$label\", $((${EPOCHREALTIME/./} - start))]")
    }
    cp -r /usr/include /tmp/tree
    for fs in $file_systems; do
        export FS=$fs
        # The first run loads the programs.
        volume format /dev/pmem1 && volume check /dev/pmem1 >/dev/null 2>&1
        timed "mkfs, $fs" volume format /dev/pmem1
        timed "fsck of an empty volume, $fs" volume check /dev/pmem1
        volume mount /dev/pmem1 /mnt/spare
        for copy in $(seq "$copies"); do cp -r /tmp/tree "/mnt/spare/$copy"; done
        files=$(find /mnt/spare | wc -l)
        umount /mnt/spare
        timed "fsck of $files files, $fs" volume check /dev/pmem1
    done

    export FS=amfs
    volume format && volume mount
    cp -r /tmp/tree /mnt/amfs/named
    files=$(find /tmp/tree -type f | wc -l)
    timed "demote $files files by name" amfs tier demote /mnt/amfs/named
    timed "copy $files files to the free persistent memory" cp -r /tmp/tree /mnt/amfs/first
    cp -r /tmp/tree /mnt/amfs/second
    timed "copy them while as many are demoted" cp -r /tmp/tree /mnt/amfs/third
    IFS=,; echo "[${rows[*]}]" > /host/report
"#;

pub fn run(machine: &Machine, args: &Args) -> Result<Value> {
    let all = [Fs::Amfs, Fs::Ext4, Fs::Xfs].map(|fs| fs.to_string());
    let names = all[..if args.no_peer { 1 } else { 3 }].join(" ");
    let copies = args.times.map_or(1, usize::from);
    let script = format!("file_systems='{names}' copies={copies}\n{SCRIPT}");
    let spec = machine.guest().memory(GIB).spare(2 * GIB);
    let report = measure(spec.size(32 * MIB).cold(Disk::of(256 * MIB)), &script)?;
    let rows: Vec<(String, f64)> = serde_json::from_value(report.clone())?;
    let lines = rows
        .iter()
        .map(|(label, micros)| format!("{label}\t{:.1}\t", micros / 1e3));
    let table = Vec::from_iter(["Tools\tms\t".to_owned()].into_iter().chain(lines));
    print!("\n{}", amfs_table::format(1, table));
    Ok(report)
}
