//! `cargo xtask bench`: times AMFS in a guest, for the most part beside its peers.
//!
//! The benchmarks are in `bench/`. This module boots a guest with the devices that each needs.

mod prealloc;
mod replicate;
mod tier;
mod tools;

use std::fs::File;
use std::num::{NonZeroU64, NonZeroUsize};
use std::path::PathBuf;
use std::time::Duration;

use amfs_bench_common::{write_json, Benchmark};
use anyhow::{bail, ensure, Context, Result};
use procfs::{CpuInfo, Current};
use serde_json::Value;

use crate::guest::{quote, Fs, Image, Machine, Spec, Volume};
use crate::host::{self, Scratch};
use crate::kills;
use crate::size::{GIB, MIB};

#[derive(clap::Args)]
pub struct Args {
    /// What to time [default: all]
    #[arg(value_parser = Benchmark::parser(is_offered), value_name = "NAME")]
    names: Vec<Benchmark>,
    /// Also write the report to FILE as JSON
    #[arg(long, value_name = "FILE")]
    json: Option<PathBuf>,
    /// Draw the manual's plots into DIR
    #[arg(long, value_name = "DIR")]
    plots: Option<PathBuf>,
    /// Count instructions on one CPU: each microsecond of the report is a thousand of them
    #[arg(long)]
    icount: bool,
    /// Measure AMFS alone
    #[arg(long)]
    no_peer: bool,
    /// Run only the cases whose label contains TEXT. May be repeated
    #[arg(long, value_name = "TEXT")]
    only: Vec<String>,
    /// Timed rounds of each case
    #[arg(long, value_name = "N")]
    rounds: Option<NonZeroUsize>,
    /// Use small files and directories, to try the benchmarks out
    #[arg(long)]
    quick: bool,
    /// Give the files and directories of the system calls' cases N times their usual size
    #[arg(long, value_name = "N")]
    times: Option<NonZeroUsize>,
    /// Divide the large files of `prealloc` by N. At full size it needs 18 GiB of memory
    #[arg(long, value_name = "N")]
    scale: Option<NonZeroU64>,
}

/// `allocate` is the timed part of `ageing`, and is not run alone.
fn is_offered(benchmark: Benchmark) -> bool {
    benchmark != Benchmark::Allocate
}

/// Whether it shares one guest with the peers.
fn is_beside_peers(benchmark: Benchmark) -> bool {
    is_offered(benchmark) && benchmark.is_in_suite() && benchmark != Benchmark::Dirs
}

const MOUNT_PEERS: &str = r#"
    until [ -b /dev/pmem2 ]; do sleep 0.01; done
    mkdir /mnt/ext4 /mnt/xfs
    FS=ext4 volume format /dev/pmem1; FS=ext4 volume mount /dev/pmem1 /mnt/ext4
    FS=xfs volume format /dev/pmem2; FS=xfs volume mount /dev/pmem2 /mnt/xfs
    mount --mkdir -t tmpfs -o size=90% tmpfs /mnt/tmpfs
    set -- "$@" --on ext4-dax=/mnt/ext4 --on xfs-dax=/mnt/xfs --on tmpfs=/mnt/tmpfs
"#;

impl Args {
    fn runs(&self, name: Benchmark) -> bool {
        self.names.is_empty() || self.names.contains(&name)
    }

    fn rounds_option(&self) -> String {
        self.rounds
            .map_or_else(String::new, |rounds| format!(" --rounds {rounds}"))
    }

    /// Runs `amfs-bench` with `words`, after `setup`.
    fn script(&self, setup: &str, words: &str) -> Result<String> {
        let cpu = quote(host_cpu()?);
        let mut options = self.rounds_option();
        if self.quick {
            options += " --quick";
        }
        if let Some(times) = self.times {
            options += &format!(" --times {times}");
        }
        for text in &self.only {
            options += &format!(" --only={}", quote(text));
        }
        let clock = if self.icount {
            " at 1 ns for each instruction"
        } else {
            ""
        };
        // Ask the guest which accelerator runs it, since xtask falls back to TCG if KVM hangs.
        Ok(format!(
            r#"if grep -q 'QEMU TCG' /proc/cpuinfo; then accelerator=TCG; else accelerator=KVM; fi
            set -- --machine "QEMU with $accelerator{clock} on "{cpu} --on amfs=/mnt/amfs
            volume format; volume mount
            {setup}
            amfs-bench "$@" --cold --json /host/report{options} {words}"#
        ))
    }
}

pub fn main(args: &Args) -> Result<()> {
    if let Some(path) = &args.json {
        // Fail now rather than after the measurements, but keep an older report until then.
        let opened = File::options().create(true).append(true).open(path);
        opened.with_context(|| format!("cannot write {}", path.display()))?;
    }
    if let Some(dir) = &args.plots {
        ensure!(dir.is_dir(), "{} is not a directory", dir.display());
    }
    let waits = args.runs(Benchmark::Tier) || args.runs(Benchmark::Replicate);
    ensure!(
        !(args.icount && waits),
        "--icount cannot time the disks and links of tier and replicate: name other benchmarks"
    );
    let mut machine = Machine::prepare(Fs::Amfs)?;
    machine.counts_instructions = args.icount;
    let chosen = |is_wanted| Benchmark::all(is_wanted).filter(|&name| args.runs(name));
    let names = Vec::from_iter(chosen(is_beside_peers));
    let mut report = if names.is_empty() {
        Value::Null
    } else {
        beside_peers(&machine, args, &names)?
    };
    for name in chosen(is_offered) {
        report[name.to_string()] = match name {
            Benchmark::Dirs => dirs(&machine, args)?,
            Benchmark::Mount => mounts(&machine, args)?,
            Benchmark::Tools => tools::run(&machine, args)?,
            Benchmark::Prealloc => prealloc::growth(&machine, args)?,
            Benchmark::Ageing => prealloc::ageing(&machine, args)?,
            Benchmark::Acl => acls(&machine, args)?,
            Benchmark::Tier => tier::run(&machine, args)?,
            Benchmark::Replicate => replicate::run(&machine, args)?,
            _ => continue,
        };
    }
    write_json(args.json.as_deref(), &report)?;
    match &args.plots {
        Some(dir) => amfs_bench_plots::draw(&report, dir),
        None => Ok(()),
    }
}

fn beside_peers(machine: &Machine, args: &Args, names: &[Benchmark]) -> Result<Value> {
    let size = if args.quick { GIB } else { 2 * GIB };
    let spec = machine.guest().memory(size).size(size);
    let (spec, setup) = if args.no_peer {
        (spec.spare(16 * MIB), "")
    } else {
        (spec.spare(size).third(size), MOUNT_PEERS)
    };
    let words = Vec::from_iter(names.iter().map(Benchmark::to_string));
    measure(spec, &args.script(setup, &words.join(" "))?)
}

fn dirs(machine: &Machine, args: &Args) -> Result<Value> {
    let spec = machine.guest().spare(16 * MIB);
    measure(spec, &args.script("", "--keep dirs")?)
}

/// Makes a volume with `files` files. The host fills it, which is far quicker than a guest.
fn populated(machine: &Machine, size: u64, files: u64) -> Result<Image> {
    let image = Image::temporary(size)?;
    let mut program = machine.program("amfs-mountbench");
    host::output(
        program
            .arg("populate")
            .arg(image.path())
            .arg(files.to_string()),
    )?;
    Ok(image)
}

fn mounts(machine: &Machine, args: &Args) -> Result<Value> {
    let (size, most) = if args.quick {
        (128 * MIB, 50_000)
    } else {
        (GIB, 1_000_000)
    };
    let (smaller, larger) = (
        populated(machine, size, 1000)?,
        populated(machine, size, most)?,
    );
    println!(
        "\nTwo volumes of {} MiB, with 1000 files and with {most}",
        size / MIB
    );
    let spec = machine
        .guest()
        .memory(512 * MIB)
        .image(&smaller)
        .spare_image(&larger);
    let script = "amfs-mountbench time /dev/pmem0 /dev/pmem1 /mnt/amfs --json /host/report";
    let report = measure(spec, &format!("{script}{}", args.rounds_option()))?;
    for image in [&smaller, &larger] {
        kills::fsck(machine, image)?;
    }
    Ok(report)
}

fn acls(machine: &Machine, args: &Args) -> Result<Value> {
    let script = format!(
        "volume format; volume mount
        FS=ext4 volume format /dev/pmem1; FS=ext4 volume mount /dev/pmem1 /mnt/spare
        amfs-aclbench /mnt/amfs /mnt/spare --json /host/report{}",
        args.rounds_option()
    );
    let spec = machine.guest().memory(GIB).cpus(1);
    measure(spec.size(256 * MIB).spare(256 * MIB), &script)
}

/// Runs a script that mounts its volumes itself, and returns what it wrote to `/host/report`.
fn measure(spec: Spec, script: &str) -> Result<Value> {
    let share = Scratch::new()?;
    let spec = spec.share(share.path()).volume(Volume::Untouched);
    let spec = spec.timing().echo(true).deadline(Duration::from_secs(3600));
    let outcome = spec.run(script)?;
    if let Some(failure) = outcome.failure() {
        eprint!("{}", outcome.console);
        bail!(failure);
    }
    Ok(serde_json::from_str(&host::read(
        &share.path().join("report"),
    )?)?)
}

fn host_cpu() -> Result<String> {
    let cpus = CpuInfo::current()?;
    Ok(cpus.model_name(0).unwrap_or("an unnamed CPU").into())
}
