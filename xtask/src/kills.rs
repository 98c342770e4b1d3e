//! `cargo xtask kills`: power cuts at random moments, each followed by fsck and a verification.
//!
//! Killing QEMU stops the CPUs at any instruction but loses no cache line. So this tests the order
//! of stores and the recovery, and not whether each store is flushed.

use std::collections::hash_map::{Entry, HashMap};
use std::fs;
use std::thread;
use std::time::Duration;

use anyhow::{ensure, Context, Result};
use serde::Deserialize;

use crate::guest::{Checkpoint, Disk, Fs, Guest, Image, Machine, Spec, Volume};
use crate::host;
use crate::size::MIB;

/// Small, so that the load soon reuses the blocks that it has freed.
pub const VOLUME: u64 = 64 * MIB;

/// The persistent memory of a volume with a cold device, and that device.
const TIERS: (u64, u64) = (24 * MIB, 192 * MIB);

/// The device of a volume that keeps growing. Each step gives it another lane, and so moves its journal.
const GROWN: u64 = 512 * MIB;
const GROW: &str =
    "amfs grow /mnt/amfs $(($(< /sys/fs/amfs/pmem0/size_bytes) + (16 << 20))) > /dev/null 2>&1";

/// What happens to the volume besides the load.
#[derive(Clone, Copy, PartialEq)]
enum Variant {
    Plain,
    Tiered,
    Growing,
}

/// The longest time from when every lane of the load is under way to the cut.
const MOST_DELAY: Duration = Duration::from_millis(400);

/// Prints the free blocks. An emptied root directory keeps a block, so the first count must also be
/// taken after a deletion.
const SHOW_FREE: &str = "stat --file-system --format='free %f' .";

#[derive(clap::Args)]
pub struct Args {
    /// How often to cut the power under the load
    #[arg(long, value_name = "N", default_value_t = 50, value_parser = clap::value_parser!(u16).range(1..))]
    count: u16,
    /// Decides the load and the delay before each cut [default: random]
    #[arg(long, value_name = "N")]
    seed: Option<u64>,
    /// Give the volume a cold device and five times its persistent memory of data, which keeps moving
    #[arg(long)]
    tiered: bool,
    /// Keep growing the volume, from 64 MiB to 512 MiB
    #[arg(long, conflicts_with = "tiered")]
    growing: bool,
}

pub fn main(args: &Args) -> Result<()> {
    let machine = Machine::prepare(Fs::Amfs)?;
    let variant = match args {
        Args { tiered: true, .. } => Variant::Tiered,
        Args { growing: true, .. } => Variant::Growing,
        _ => Variant::Plain,
    };
    run_with_seed(&machine, args.count.into(), args.seed, variant)
}

/// Cuts the power once after a copy of a real tree, and `count` times under a mixed load.
pub fn run(machine: &Machine, count: usize) -> Result<()> {
    copy_tree(machine).context("a power cut after a copy of /usr/include")?;
    run_with_seed(machine, count, None, Variant::Plain)
}

/// Cuts the power `count` times under the same load, while its data moves between two tiers.
pub fn run_tiered(machine: &Machine, count: usize) -> Result<()> {
    run_with_seed(machine, count, None, Variant::Tiered)
}

fn run_with_seed(
    machine: &Machine,
    count: usize,
    seed: Option<u64>,
    variant: Variant,
) -> Result<()> {
    let seed = seed.unwrap_or_else(|| fastrand::u32(..).into());
    let (size, cold) = match variant {
        Variant::Plain => (VOLUME, None),
        Variant::Tiered => (TIERS.0, Some(Image::temporary(TIERS.1)?)),
        Variant::Growing => (GROWN, None),
    };
    let load = Load {
        machine,
        seed,
        variant,
        image: &Image::temporary(size)?,
        cold: cold.as_ref(),
        acks: &Image::temporary(16 * MIB)?,
        checkpoints: HashMap::new(),
        coverage: Coverage::default(),
    };
    load.run(count)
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

/// Checks an image as a power cut left it, and returns what fsck said. The image stays as it is.
pub fn fsck(machine: &Machine, image: &Image) -> Result<String> {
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
    Ok(text)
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

/// What `amfs-crashload` says of the lanes that it has verified.
#[derive(Deserialize)]
struct Verified {
    sections: Lanes,
    trees: Lanes,
}

#[derive(Deserialize)]
struct Lanes {
    /// Over all boots.
    changes: u64,
    /// Lanes that show a change which had not been acknowledged.
    in_flight: u64,
}

/// How often the cuts hit each of the states that the test is meant to cover.
#[derive(Default)]
struct Coverage {
    in_flight: u64,
    journal: u64,
    orphans: u64,
}

struct Load<'a> {
    machine: &'a Machine,
    seed: u64,
    variant: Variant,
    image: &'a Image,
    cold: Option<&'a Image>,
    /// The second device, which holds the record of acknowledged changes.
    acks: &'a Image,
    /// One for each number of CPUs.
    checkpoints: HashMap<usize, Checkpoint<'a>>,
    coverage: Coverage,
}

impl<'a> Load<'a> {
    fn run(mut self, count: usize) -> Result<()> {
        let mut delays = fastrand::Rng::with_seed(self.seed);
        let script = format!(
            "touch file; rm file; {SHOW_FREE}; {}",
            self.command("--create")
        );
        let mut first = Volume::Format;
        if self.variant == Variant::Growing {
            let mut mkfs = self.machine.program("mkfs.amfs");
            host::output(mkfs.arg(self.image.path()).arg(format!("{VOLUME}B")))?;
            first = Volume::Keep;
        }
        let mut guest = self.guest().volume(first).boot(&script)?;
        let free = guest.wait_for("free ")?;
        let mut verified = verification(&mut guest)?;
        for cut in 1..=count {
            guest
                .wait_for("running")
                .with_context(|| format!("before cut {cut}"))?;
            thread::sleep(MOST_DELAY.mul_f64(delays.f64()));
            guest.power_cut().with_context(|| format!("cut {cut}"))?;

            let before = verified;
            (guest, verified) = self
                .recover(cut, cut == count)
                .with_context(|| format!("after cut {cut}"))?;
            println!(
                "cut {cut} of {count}, after {} sections and {} plain operations: verified; fsck is clean",
                verified.sections.changes - before.sections.changes,
                verified.trees.changes - before.trees.changes,
            );
        }
        let freed = guest.wait_for("free ")?;
        guest.wait()?.success()?;
        fsck(self.machine, self.image).context("after the last unmount")?;
        ensure!(
            freed == free || self.variant == Variant::Growing,
            "the emptied volume has {freed} free blocks, and had {free}"
        );

        if self.variant == Variant::Growing {
            let [before, after] = [&free, &freed].map(|blocks| blocks.parse::<u64>());
            ensure!(after? > before?, "the volume has not grown");
            println!("The free blocks have grown from {free} to {freed}.");
        }

        let coverage = &self.coverage;
        println!(
            "{count} power cuts with --seed {}, amid {} sections and {} plain \
             operations: nothing acknowledged was lost, and no block leaked. {} cuts left a record \
             in the journal, and {} left unlinked files. {} changes survived unacknowledged.",
            self.seed,
            verified.sections.changes,
            verified.trees.changes,
            coverage.journal,
            coverage.orphans,
            coverage.in_flight,
        );
        Ok(())
    }

    /// Checks the image that a cut has left. If the check fails, the image is saved as it was
    /// before the mount changed it.
    fn recover(&mut self, cut: usize, is_last: bool) -> Result<(Guest, Verified)> {
        let evidence = [
            ("image", fs::read(self.image.path())?),
            ("acks", fs::read(self.acks.path())?),
        ];
        let recovered = fsck(self.machine, self.image).and_then(|verdict| {
            let mut guest = if is_last {
                self.verify_and_empty()?
            } else {
                // The guest that verifies one cut keeps running until the next.
                self.resume(cut)?
            };
            let (verified, coverage) = (verification(&mut guest)?, &mut self.coverage);
            coverage.in_flight += verified.sections.in_flight + verified.trees.in_flight;
            coverage.journal += u64::from(verdict.contains("journal is not empty"));
            coverage.orphans += u64::from(!verdict.contains("(0 unlinked)"));
            Ok((guest, verified))
        });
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

    fn verify_and_empty(&self) -> Result<Guest> {
        let verify = self.command("--changes 0");
        self.guest()
            .boot(&format!("{verify}; rm --recursive load-*; {SHOW_FREE}"))
    }

    /// Resumes a guest from a checkpoint, since booting would take most of the time of a cut.
    fn resume(&mut self, cut: usize) -> Result<Guest> {
        // Vary the number of CPUs, because nothing on the media may depend on it.
        let cpus = [1, 2, 2, 2, 4, 1, 2, 4][cut % 8];
        let (spec, mut command) = (self.guest().cpus(cpus), self.command(""));
        if self.variant == Variant::Growing {
            // It starts with the load, since the verification before that takes longer than all the steps.
            // The cut waits for the first step, which is slow because it must load the program.
            command += &format!(" | while read -r line; do if [ \"$line\" = running ]; then {GROW}; (while {GROW}; do :; done) & fi; echo \"$line\"; done");
        }
        match self.checkpoints.entry(cpus) {
            Entry::Occupied(saved) => saved.get().resume(),
            Entry::Vacant(place) => place.insert(Checkpoint::new(spec, &command)?).resume(),
        }
    }

    fn guest(&self) -> Spec<'a> {
        let spec = small_guest(self.machine, self.image).memory(256 * MIB);
        let spec = spec.volume(Volume::Keep).spare_image(self.acks);
        match self.cold {
            Some(image) => spec.cold(Disk {
                image: Some(image),
                ..Disk::of(0)
            }),
            None => spec,
        }
    }

    fn command(&self, options: &str) -> String {
        let tiered = self
            .cold
            .map_or_else(String::new, |_| format!("--tiered {}", TIERS.0));
        format!(
            "amfs-crashload . --acks /dev/pmem1 --seed {} {tiered} {options}",
            self.seed
        )
    }
}

fn verification(guest: &mut Guest) -> Result<Verified> {
    Ok(serde_json::from_str(&guest.wait_for("verified ")?)?)
}
