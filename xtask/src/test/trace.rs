//! The part `trace`: records the module's stores in a guest, and explores their crash states.

use std::env;
use std::fs;

use anyhow::{Context, Result};

use super::in_guest::Suites;
use super::{on_host, Report, Tally};
use crate::build::module::Module;
use crate::build::step;
use crate::guest::{Image, Rebuild, Volume};
use crate::host;
use crate::size::MIB;

/// At an effort of one: the random calls after the fixed ones, and the states to try at a fence.
const RANDOM_CALLS: u64 = 200;
const OUTCOMES: u64 = 16;

pub fn run(&Suites { machine, verbose }: &Suites) -> Result<Report> {
    let (effort, seed) = (setting("AMFS_CRASH_EFFORT")?, setting("AMFS_CRASH_SEED")?);
    let module = Module {
        toolchain: &machine.toolchain,
        kernel: &machine.kernel,
    };
    Rebuild::apply(|| module.build_tracing())?;

    // What a failure needs stays here until the next run.
    let dir = host::cache("trace")?;
    let _lock = step::lock(&dir.join("lock"), "trace")?;
    let (image, record) = (dir.join("image"), dir.join("record"));
    fs::copy(module.last_good_tracing()?, dir.join("amfs.ko"))
        .context("the test module has never been built")?;
    host::output(machine.program("amfs-trace").arg("format").arg(&image))?;

    let script = format!(
        "rmmod amfs
         insmod /host/amfs.ko
         modinfo -F pmem_site /host/amfs.ko > /host/sites
         volume mount
         (cd /mnt/amfs && amfs-trace run --seed {seed} --random {})
         umount /mnt/amfs
         cat /sys/kernel/debug/amfs/trace > /host/record",
        RANDOM_CALLS * effort
    );
    let device = Image::open(&image)?;
    let guest = machine.guest().image(&device).volume(Volume::Untouched);
    let guest = guest.spare(16 * MIB).share_cached(&dir).echo(verbose);
    guest.run(&script)?.success()?;

    let mut replay = machine.program("amfs-trace");
    replay.args(["replay", &format!("--outcomes={}", OUTCOMES * effort)]);
    let mut report = on_host::check(replay.args([record, image, dir.join("sites")]))?;
    report.tally = Tally::of(&report.log);
    if verbose {
        print!("{}", report.log);
    }
    Ok(report)
}

/// The number in an environment variable, or one.
pub fn setting(variable: &str) -> Result<u64> {
    let number = env::var(variable).map_or(Ok(1), |text| text.parse());
    number.with_context(|| format!("{variable} is not a number"))
}
