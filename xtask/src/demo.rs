//! `cargo xtask demo`: a ledger with no log loses power, on AMFS and on ext4-DAX.

use std::thread;
use std::time::Duration;

use anyhow::{bail, ensure, Context, Result};

use crate::guest::{Fs, Guest, Image, Machine, Spec, Volume};
use crate::kills;

/// Without sections, about every other cut tears a payment.
const CUTS: usize = 5;

const CREATE: &str = "amfs-ledger create ledger; sync .";
const PAY: &str = "amfs-ledger pay ledger";
const AUDIT: &str = "amfs-ledger audit ledger 2>&1";

/// How the ledger fared on one file system.
enum Books {
    Balanced,
    Off { by: String, after_cut: usize },
}

pub fn main() -> Result<()> {
    let machine = Machine::prepare(Fs::Amfs)?;
    println!(
        "A ledger is a mapped file with each account on its own page. A payment moves money\n\
         between nine accounts with plain stores, and then syncs. There is no log and no\n\
         recovery code. The power goes at random moments: QEMU is killed with SIGKILL."
    );

    println!("\n== AMFS ==");
    if let Books::Off { by, after_cut } = cut_power(&machine, Fs::Amfs)? {
        bail!("AMFS tore a payment: after power cut {after_cut} the books are off by {by}");
    }
    println!("\n== ext4-DAX, with the same program ==");
    let ext4 = cut_power(&machine, Fs::Ext4)?;

    println!("\nAMFS:     the books balanced after each of {CUTS} power cuts, and fsck is clean.");
    match ext4 {
        Books::Off { by, after_cut } => {
            println!("ext4-DAX: the books were off by {by} after power cut {after_cut}.");
        }
        Books::Balanced => {
            println!("ext4-DAX: the books balanced too, as no cut fell among a payment's stores.");
        }
    }
    Ok(())
}

/// Cuts the power under a new ledger until its books are off, or `CUTS` times.
fn cut_power(machine: &Machine, fs: Fs) -> Result<Books> {
    let image = &Image::temporary(kills::VOLUME)?;
    let spec = kills::small_guest(machine, image).fs(fs);
    let mut guest = boot(&spec, &[CREATE, PAY])?;
    let spec = spec.volume(Volume::Keep);
    for cut in 1..=CUTS {
        let durable = cut_while_paying(guest)?;
        println!("Power cut {cut}, with at least {durable} payments durable.");
        if fs == Fs::Amfs {
            kills::fsck(machine, image)?;
        }

        guest = boot(&spec, if cut < CUTS { &[AUDIT, PAY] } else { &[AUDIT] })?;
        let made = leading_number(&show_line(&mut guest)?)?;
        let verdict = show_line(&mut guest)?;
        if let Some((_, by)) = verdict.split_once("off by ") {
            return Ok(Books::Off {
                by: by.into(),
                after_cut: cut,
            });
        }
        ensure!(verdict == "the books balance", "the audit gave no verdict");
        ensure!(
            made >= durable,
            "{fs} lost payments that it had called durable"
        );
    }
    guest.wait()?.success()?;
    Ok(Books::Balanced)
}

fn boot(spec: &Spec, commands: &[&str]) -> Result<Guest> {
    println!("A guest boots and mounts the volume.");
    spec.boot(&commands.join("\n"))
}

/// Returns the number of payments that the guest had last called durable.
fn cut_while_paying(mut guest: Guest) -> Result<u64> {
    let is_progress = |line: &str| line.ends_with("payments are durable");
    while !is_progress(&show_line(&mut guest)?) {}
    thread::sleep(Duration::from_micros(fastrand::u64(..500_000)));
    let output = guest.power_cut()?.stdout;
    let last = output.lines().rfind(|line| is_progress(line));
    leading_number(last.unwrap_or_default())
}

fn show_line(guest: &mut Guest) -> Result<String> {
    let line = guest.wait_for("")?;
    println!("  | {line}");
    Ok(line)
}

fn leading_number(line: &str) -> Result<u64> {
    let number = line.split(' ').next().and_then(|word| word.parse().ok());
    number.with_context(|| format!("expected a count of payments, but the ledger said {line:?}"))
}
