//! Programs that keep no log: two heaps and SQLite, under kills and power cuts.

use std::thread;
use std::time::Duration;

use anyhow::{Context, Result};

use crate::build::library;
use crate::guest::{Image, Machine, Volume};
use crate::kills;
use crate::size::{GIB, MIB};

/// The longest time from when each program has committed once to the cut.
const MOST_DELAY: Duration = Duration::from_millis(500);

/// Kills SQLite `count` times, and then cuts the power as often under all three programs.
pub fn run(machine: &Machine, count: u32, entries: u64) -> Result<()> {
    let library = library::prepare()?;
    let image = &Image::temporary((32 * MIB + 256 * entries).next_multiple_of(2 * MIB))?;
    let acks = &Image::temporary(16 * MIB)?;
    let spec = kills::small_guest(machine, image)
        .memory(GIB)
        .spare_image(acks);
    let spec = spec
        .attach(&library, "/opt/library")
        .deadline(Duration::from_secs(600));
    let load = format!(
        "amfs-programs load --acks /dev/pmem1 --cxx /opt/library/map_load --entries {entries}"
    );

    let script =
        format!("mkdir kills; (cd kills; amfs-programs kills --count {count}); {load} --create");
    let mut guest = spec.clone().volume(Volume::Format).boot(&script)?;
    println!("SQLite: {}", guest.wait_for("survived ")?);
    for cut in 1..=count {
        guest
            .wait_for("running")
            .with_context(|| format!("before cut {cut}"))?;
        thread::sleep(MOST_DELAY.mul_f64(fastrand::f64()));
        guest.power_cut()?;
        kills::fsck(machine, image)?;
        let option = if cut == count { "--only-verify" } else { "" };
        guest = spec
            .clone()
            .volume(Volume::Keep)
            .boot(&format!("{load} {option}"))?;
        let rounds = guest
            .wait_for("verified ")
            .with_context(|| format!("after cut {cut}"))?;
        println!("cut {cut} of {count}: verified at rounds {rounds}");
    }
    guest.wait()?.success().map(drop)
}
