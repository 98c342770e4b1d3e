//! `cargo xtask kills`: power cuts at random moments, each followed by fsck and a verification.
//!
//! Killing QEMU stops the CPUs at any instruction but loses no cache line. So this tests the order
//! of stores and the recovery, and not whether each store is flushed.

use std::fs;
use std::thread;
use std::time::Duration;

use anyhow::{ensure, Context, Result};
use serde::Deserialize;

use crate::guest::{Fs, Guest, Image, Machine, Spec, Volume};
use crate::host::{self, Scratch};
use crate::size::MIB;

/// Small, so that the load soon reuses the blocks that it has freed.
pub const VOLUME: u64 = 64 * MIB;

#[derive(clap::Args)]
pub struct Args {
    /// How often to cut the power under the load
    #[arg(long, value_name = "N", default_value_t = 50, value_parser = clap::value_parser!(u16).range(1..))]
    count: u16,
    /// Decides the sections and the delay before each cut [default: random]
    #[arg(long, value_name = "N")]
    seed: Option<u64>,
}

pub fn main(args: &Args) -> Result<()> {
    let machine = Machine::prepare(Fs::Amfs)?;
    run_with_seed(&machine, args.count.into(), args.seed)
}

/// Cuts the power once after a copy of a real tree, and `count` times under a load of sections.
pub fn run(machine: &Machine, count: usize) -> Result<()> {
    run_with_seed(machine, count, None)
}

fn run_with_seed(machine: &Machine, count: usize, seed: Option<u64>) -> Result<()> {
    let seed = seed.unwrap_or_else(|| fastrand::u32(..).into());
    copy_tree(machine).context("a power cut after a copy of /usr/include")?;
    Load::new(machine, seed)?
        .run(count)
        .with_context(|| format!("power cuts with --seed {seed}"))
}

/// A guest on `image` that boots quickly.
pub fn small_guest<'a>(machine: &'a Machine, image: &'a Image) -> Spec<'a> {
    let spec = machine
        .guest()
        .image(image)
        .memory(512 * MIB)
        .spare(16 * MIB);
    spec.deadline(Duration::from_secs(180))
}

/// Checks an image as a power cut left it. The image stays as it is.
pub fn fsck(machine: &Machine, image: &Image) -> Result<()> {
    let output = machine
        .program("fsck.amfs")
        .arg("-n")
        .arg(image.path())
        .output();
    let output = output.context("cannot start fsck.amfs")?;
    let text = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    ensure!(
        output.status.success(),
        "fsck failed ({}):\n{}",
        output.status,
        host::tail(&text, 40)
    );
    Ok(())
}

/// The copy is not followed by `sync`: each call is durable when it returns.
fn copy_tree(machine: &Machine) -> Result<()> {
    let image = &Image::temporary(4 * VOLUME)?;
    let spec = small_guest(machine, image);
    let mut guest = spec.boot("cp --archive /usr/include .; echo copied; sleep infinity")?;
    guest.wait_for("copied")?;
    guest.power_cut()?;
    fsck(machine, image)?;

    let compare = r"
        list() { (cd $1; find . -printf '%p %M %U:%G %T@ %l\n' | sort); }
        diff --recursive --no-dereference /usr/include include
        diff <(list /usr/include) <(list include)
        find include -type f | wc --lines";
    let files = spec.volume(Volume::Keep).run(compare)?.success()?;
    let files: u64 = files.trim().parse()?;
    ensure!(files > 0, "the guest's /usr/include is empty");
    println!("{files} files of /usr/include are equal after a power cut; fsck is clean");
    Ok(())
}

/// What `amfs-crashload` says of the files that it has verified.
#[derive(Deserialize)]
struct Verified {
    /// Files that hold a commit which had not been acknowledged.
    in_flight: u64,
    /// These three are totals over all boots.
    commits: u64,
    micros_in_sections: u64,
    micros: u64,
}

struct Load<'a> {
    machine: &'a Machine,
    seed: u64,
    image: Image,
    /// Holds the record of acknowledged commits.
    share: Scratch,
}

impl<'a> Load<'a> {
    fn new(machine: &'a Machine, seed: u64) -> Result<Self> {
        Ok(Self {
            machine,
            seed,
            image: Image::temporary(VOLUME)?,
            share: Scratch::new()?,
        })
    }

    fn run(&self, count: usize) -> Result<()> {
        let mut delays = fastrand::Rng::with_seed(self.seed);
        let (mut guest, mut verified) = self.boot(Volume::Format, 0, "--create")?;
        let mut in_flight = 0;
        for cut in 1..=count {
            guest.wait_for("running")?;
            thread::sleep(Duration::from_micros(delays.u64(..1_500_000)));
            guest.power_cut().with_context(|| format!("cut {cut}"))?;

            let commits = verified.commits;
            // The guest that verifies one cut goes on to suffer the next.
            let options = if cut < count { "" } else { "--sections 0" };
            (guest, verified) = self
                .recover(cut, options)
                .with_context(|| format!("after cut {cut}"))?;
            in_flight += verified.in_flight;
            println!(
                "cut {cut} of {count}, after {} commits: verified; fsck is clean",
                verified.commits - commits
            );
        }
        guest.wait()?.success()?;
        fsck(self.machine, &self.image).context("after the last unmount")?;

        println!(
            "{count} power cuts with --seed {}: each file held its last acknowledged commit, or \
             the one in flight ({in_flight} found). The files made {} commits, and were inside a \
             section for {}% of the time.",
            self.seed,
            verified.commits,
            100 * verified.micros_in_sections / verified.micros.max(1),
        );
        Ok(())
    }

    /// Checks what a cut left. If that fails, it is kept as it was before the mount changed it.
    fn recover(&self, cuts: usize, options: &str) -> Result<(Guest, Verified)> {
        let evidence = [
            ("image", fs::read(self.image.path())?),
            ("acks", fs::read(self.share.path().join("acks"))?),
        ];
        let recovered =
            fsck(self.machine, &self.image).and_then(|()| self.boot(Volume::Keep, cuts, options));
        recovered.or_else(|error| {
            let dir = host::cache("failed-kill")?;
            for (name, bytes) in evidence {
                fs::write(dir.join(name), bytes)?;
            }
            Err(error.context(format!(
                "image and acknowledgements kept in {}",
                dir.display()
            )))
        })
    }

    fn boot(&self, volume: Volume, cuts: usize, options: &str) -> Result<(Guest, Verified)> {
        // Nothing on media may depend on the machine.
        let cpus = [4, 1, 2, 2][cuts % 4];
        let spec = small_guest(self.machine, &self.image)
            .cpus(cpus)
            .volume(volume)
            .share(self.share.path());
        let script = format!(
            "amfs-crashload . --acks /host/acks --seed {} {options}",
            self.seed
        );
        let mut guest = spec.boot(&script)?;
        let verified = serde_json::from_str(&guest.wait_for("verified ")?)?;
        Ok((guest, verified))
    }
}
