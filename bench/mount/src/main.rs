//! Times the mount that follows a crash, on a volume with few files and on one with many.

mod volume;

use std::fs::{self, File};
use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};
use std::time::Instant;

use amfs_bench_common::{median, write_json};
use anyhow::{ensure, Context, Result};
use clap::Parser;
use rustix::mount::{mount, unmount, MountFlags, UnmountFlags};
use serde::Serialize;

use volume::{IN_FLIGHT, ORPHANS};

/// Time the mount that follows a crash.
#[derive(Parser)]
enum Command {
    /// Format a device or an image, and fill it with files
    Populate { device: PathBuf, files: u64 },
    /// Crash and mount two populated devices in turns. Needs root
    Time(Timing),
}

#[derive(clap::Args)]
struct Timing {
    smaller: PathBuf,
    larger: PathBuf,
    mount_point: PathBuf,
    /// Timed mounts of each device, after one for warming up
    #[arg(long, value_name = "N", default_value = "21")]
    rounds: NonZeroUsize,
    /// Also write the report to FILE as JSON
    #[arg(long, value_name = "FILE")]
    json: Option<PathBuf>,
}

/// One mount.
#[derive(Clone, Copy, Serialize)]
struct Sample {
    inodes: u64,
    micros: u64,
    fences: u64,
    bytes_flushed: u64,
}

#[derive(Serialize)]
struct Row {
    median: Sample,
    least_micros: u64,
    most_micros: u64,
}

impl Row {
    fn new(mut samples: Vec<Sample>) -> Self {
        samples.sort_by_key(|sample| sample.micros);
        let of =
            |field: fn(&Sample) -> u64| median(samples.iter().map(|one| field(one) as f64)) as u64;
        Self {
            median: Sample {
                inodes: of(|sample| sample.inodes),
                micros: of(|sample| sample.micros),
                fences: of(|sample| sample.fences),
                bytes_flushed: of(|sample| sample.bytes_flushed),
            },
            least_micros: samples[0].micros,
            most_micros: samples[samples.len() - 1].micros,
        }
    }
}

/// Only `mount` is timed. It must have replayed the record and deleted the orphans.
fn crash_and_mount(device: &Path, at: &Path) -> Result<Sample> {
    let inodes = volume::crash(device)?;
    let start = Instant::now();
    mount(device, at, "amfs", MountFlags::empty(), None).context("cannot mount")?;
    let micros = start.elapsed().as_micros() as u64;

    let counters = amfs_abi::counters(File::open(at)?)?;
    fs::remove_file(at.join(IN_FLIGHT)).context("the record was not replayed")?;
    let usage = rustix::fs::statfs(at)?;
    let found = usage.f_files - usage.f_ffree;
    ensure!(
        found == inodes,
        "it has {found} inodes, and had {inodes} before the crash"
    );
    unmount(at, UnmountFlags::empty())?;
    Ok(Sample {
        inodes,
        micros,
        fences: counters.fences,
        bytes_flushed: counters.bytes_flushed,
    })
}

fn time(timing: &Timing) -> Result<()> {
    let mut samples = [Vec::new(), Vec::new()];
    for round in 0..=timing.rounds.get() {
        for (device, samples) in [&timing.smaller, &timing.larger]
            .into_iter()
            .zip(&mut samples)
        {
            let sample = crash_and_mount(device, &timing.mount_point);
            let sample = sample.with_context(|| device.display().to_string())?;
            if round > 0 {
                samples.push(sample);
            }
        }
    }
    let rows = samples.map(Row::new);
    let ratio = rows[1].median.micros as f64 / rows[0].median.micros as f64;

    println!(
        "mount: after a crash that left a journal record and {ORPHANS} unlinked files; {} rounds",
        timing.rounds
    );
    let mut table = vec!["inodes\tmedian µs\tleast\tmost\tfences\tbytes flushed\t".to_owned()];
    for row in &rows {
        let Sample {
            inodes,
            micros,
            fences,
            bytes_flushed,
        } = row.median;
        let (least, most) = (row.least_micros, row.most_micros);
        table.push(format!(
            "{inodes}\t{micros}\t{least}\t{most}\t{fences}\t{bytes_flushed}\t"
        ));
    }
    print!("{}", amfs_table::format(0, table));
    println!("The fuller volume takes {ratio:.2} times as long.");
    let report = serde_json::json!({ "rounds": timing.rounds, "rows": rows, "ratio": ratio });
    write_json(timing.json.as_deref(), &report)
}

fn main() -> Result<()> {
    match Command::parse() {
        Command::Populate { device, files } => volume::populate(&device, files),
        Command::Time(timing) => time(&timing),
    }
}
