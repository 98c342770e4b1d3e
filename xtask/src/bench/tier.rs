//! `cargo xtask bench tier`: a hot spot that walks over a slow disk.

use anyhow::{ensure, Result};
use serde::Deserialize;
use serde_json::Value;

use super::{measure, Args};
use crate::guest::{quote, Disk, Machine};
use crate::size::{GIB, MIB};

const FAST: u64 = 64 * MIB;
const DATA: u64 = 10 * FAST;
/// The disk's requests and bytes a second.
const LIMITS: (u64, u64) = (300, 150 * MIB);

/// The percentage of reads, and the requests before and during the timing. The mixed workload comes
/// last, since it leaves a cache full of dirty blocks. Its warm-up writes enough to fill the fast tier.
const WORKLOADS: [(u64, u64, u64); 2] = [(95, 2500, 4000), (56, 9000, 8000)];

/// A label, and the shell function that measures it.
const CASES: [(&str, &str); 7] = [
    ("ext4, cold device alone", "alone"),
    ("ext4, dm-cache", "dm_cache 512"),
    (
        "ext4, dm-writecache",
        "dm_writecache 6 high_watermark 90 low_watermark 85 writeback_jobs 4",
    ),
    ("AMFS, watermark only", "tiered"),
    ("AMFS, policy", "tiered --no-tuning --no-proactive"),
    ("AMFS, policy, proactive", "tiered --no-tuning"),
    ("AMFS, policy, proactive, tuned", "tiered --policy spots"),
];

/// Other settings, which run only if `--only` chooses them.
const VARIANTS: [(&str, &str); 9] = [
    ("variant: dm-cache, 32 KiB", "dm_cache 64"),
    ("variant: dm-cache, 1 MiB", "dm_cache 2048"),
    ("variant: dm-cache, 2 MiB", "dm_cache 4096"),
    ("variant: dm-writecache, defaults", "dm_writecache 0"),
    (
        "variant: dm-writecache, any jobs",
        "dm_writecache 4 high_watermark 90 low_watermark 85",
    ),
    (
        "variant: dm-writecache, 64 jobs",
        "dm_writecache 6 high_watermark 90 low_watermark 85 writeback_jobs 64",
    ),
    (
        "variant: 58% spot, dm-writecache",
        "faint dm_writecache 6 high_watermark 90 low_watermark 85 writeback_jobs 4",
    ),
    ("variant: 58% spot, AMFS", "faint tiered --policy spots"),
    ("variant: AMFS, busy rate", "tiered --policy busy-rate"),
];

/// Each case starts from a newly written file that lies on the disk, and from an empty fast tier.
const FUNCTIONS: &str = r#"
    disk=/sys/class/block/$(basename "$(readlink /dev/cold0)")
    sectors=$(< "$disk/size")
    replay() {
        figures=$(amfs-hotspot run /mnt/amfs/data --spot "${spot-70}" --disk "$disk/stat" "$@")
    }
    faint() {
        spot=58 "$@"
    }
    lay_out_ext4() {
        FS=ext4 volume format /dev/cold0
        mount -t ext4 /dev/cold0 /mnt/amfs
        amfs-hotspot fill /mnt/amfs/data "$bytes"
        umount /mnt/amfs
        dd if=/dev/zero of=/dev/pmem0 bs=1M count=1 oflag=direct status=none
        dd if=/dev/zero of=/dev/pmem1 bs=1M count=1 oflag=direct status=none
    }
    on_ext4() {
        mount -t ext4 -o noatime,lazytime "$1" /mnt/amfs
        replay "${@:2}"
        umount /mnt/amfs
    }
    alone() {
        lay_out_ext4
        on_ext4 /dev/cold0 "${brief[@]}"
    }
    on_dm() {
        lay_out_ext4
        dmsetup create --noudevsync peer --table "0 $sectors $1"
        dmsetup mknodes peer
        on_ext4 /dev/mapper/peer "${phases[@]}"
        dmsetup remove --noudevsync peer
    }
    dm_cache() {
        on_dm "cache /dev/pmem1 /dev/pmem0 /dev/cold0 $1 2 metadata2 writeback smq 2 migration_threshold $(($1 * 8 > 2048 ? $1 * 8 : 2048))"
    }
    dm_writecache() {
        on_dm "writecache p /dev/cold0 /dev/pmem0 4096 $*"
    }
    tiered() {
        volume format
        mount -t amfs -o region=2M,noatime /dev/pmem0 /mnt/amfs
        amfs-hotspot fill /mnt/amfs/data "$bytes"
        amfs tier demote /mnt/amfs/data > /dev/null
        if (($# == 0)); then
            replay "${phases[@]}"
        else
            amfs tier run --interval 0.3 "$@" /mnt/amfs &
            replay "${phases[@]}"
            kill $!
            wait $!
        fi
        umount /mnt/amfs
    }
    row() {
        echo "measuring $1" >&2
        "${@:2}"
        rows+=("{\"name\": \"$1\", \"workloads\": $figures}")
    }
"#;

#[derive(Deserialize)]
struct Row {
    name: String,
    workloads: [Figures; 2],
}

/// What `amfs-hotspot run` prints for a phase.
#[derive(Deserialize)]
struct Figures {
    mean_ms: f64,
    read_mean_ms: f64,
    write_mean_ms: f64,
    median_ms: f64,
    p99_ms: f64,
    requests: f64,
    disk: DiskWork,
}

#[derive(Deserialize)]
struct DiskWork {
    read_bytes: f64,
    written_bytes: f64,
}

pub fn run(machine: &Machine, args: &Args) -> Result<Value> {
    let (bytes, divisor) = if args.quick {
        (DATA / 4, 10)
    } else {
        (DATA, 1)
    };
    let phases = |divisor: u64| {
        let phase =
            |(reads, warm, timed)| format!("{reads}:{}:{}", warm / divisor, timed / divisor);
        WORKLOADS.map(phase).join(" ")
    };
    // Without a fast tier nothing warms up, and each request takes as long as the next.
    let (full, brief) = (phases(divisor), phases(divisor * 8));
    let mut script = format!("bytes={bytes} phases=({full}) brief=({brief})\n{FUNCTIONS}");

    let is_named = |label: &str| args.only.iter().any(|text| label.contains(text));
    let cases = CASES
        .iter()
        .filter(|case| args.only.is_empty() || is_named(case.0));
    let cases = cases.chain(VARIANTS.iter().filter(|case| is_named(case.0)));
    let cases: Vec<_> = cases
        .filter(|case| !args.no_peer || case.0.contains("AMFS"))
        .collect();
    ensure!(!cases.is_empty(), "--only matches no case of `tier`");
    for _ in 0..args.rounds.map_or(1, usize::from) {
        for (label, command) in &cases {
            script += &format!("row {} {command}\n", quote(label));
        }
    }
    script += r#"IFS=,; echo "[${rows[*]}]" > /host/report"#;

    let disk = Disk {
        limits: Some(LIMITS),
        ..Disk::of(GIB)
    };
    let spec = machine.guest().memory(GIB).size(FAST).spare(16 * MIB);
    let report = measure(spec.cold(disk), &script)?;
    print(&Vec::deserialize(&report)?, bytes);
    Ok(report)
}

fn print(rows: &[Row], bytes: u64) {
    for (at, (reads, ..)) in WORKLOADS.iter().enumerate() {
        let (data, fast, iops) = (bytes / MIB, FAST / MIB, LIMITS.0);
        println!(
            "\nGenerated, {reads}:{} reads to writes, on {data} MiB with {fast} MiB fast and {iops} IOPS",
            100 - reads
        );
        let peers = rows.iter().filter(|row| row.name.starts_with("ext4, dm-"));
        let best = peers.map(|row| row.workloads[at].mean_ms).reduce(f64::min);
        let heading = "\tmean ms\treads\twrites\tmedian\tp99\tdisk KiB a request\tbest dm / this\t";
        let mut table = vec![heading.to_owned()];
        for Row { name, workloads } in rows {
            let row = &workloads[at];
            let times = [
                row.mean_ms,
                row.read_mean_ms,
                row.write_mean_ms,
                row.median_ms,
                row.p99_ms,
            ];
            let times = times.map(|time| format!("{time:.2}\t")).concat();
            let moved = (row.disk.read_bytes + row.disk.written_bytes) / 1024.0 / row.requests;
            let best = best.filter(|_| !name.starts_with("variant"));
            let ratio = best.map_or_else(String::new, |best| format!("{:.2}", best / row.mean_ms));
            table.push(format!("{name}\t{times}{moved:.1}\t{ratio}\t"));
        }
        print!("{}", amfs_table::format(1, table));
    }
}
