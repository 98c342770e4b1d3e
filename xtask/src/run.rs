//! `cargo xtask run`: one command, or a shell, in a guest.

use std::ffi::OsString;
use std::fs;
use std::io::{stdin, IsTerminal};
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{ensure, Result};

use crate::guest::{quote, Disk, Ending, Fs, Guest, Image, Machine, Outcome, Spec, Volume};
use crate::size::{self, GIB};

/// As `timeout(1)` has it.
const TIMED_OUT: u8 = 124;
const KERNEL_FAILED: u8 = 125;

#[derive(clap::Args)]
pub struct Args {
    /// A directory to show at /host
    #[arg(long, value_name = "DIR")]
    share: Option<PathBuf>,
    #[arg(long, value_name = "N", default_value_t = Spec::DEFAULT_CPUS)]
    cpus: usize,
    /// The size of /dev/pmem0 [default: 2G, or that of the image]
    #[arg(long, value_name = "S", value_parser = size::parse)]
    size: Option<u64>,
    /// The size of /dev/pmem1
    #[arg(long, value_name = "S", value_parser = size::parse, default_value = "2G")]
    spare: u64,
    /// Give the volume a cold device, /dev/cold0, of this size
    #[arg(long, value_name = "S", value_parser = size::parse, conflicts_with = "image")]
    cold: Option<u64>,
    /// The guest's DRAM
    #[arg(long, value_name = "S", value_parser = size::parse, default_value = "2G")]
    memory: u64,
    /// A file that holds /dev/pmem0: kept if it exists, else created and formatted
    #[arg(long, value_name = "FILE")]
    image: Option<PathBuf>,
    /// The file system on /mnt/amfs
    #[arg(long, value_enum, default_value_t = Fs::Amfs)]
    fs: Fs,
    /// Allocate all of the guest's memory first, for steady timings
    #[arg(long)]
    timing: bool,
    /// Run on one CPU, with a clock that advances by 1 ns for each instruction
    #[arg(long, conflicts_with = "cpus")]
    icount: bool,
    /// Stop the guest after this long [default: an hour, or a day for a shell]
    #[arg(long, value_name = "SECONDS")]
    timeout: Option<u32>,
    /// What to run as root in /mnt/amfs [default: an interactive shell]
    #[arg(last = true)]
    command: Vec<OsString>,
}

pub fn main(args: &Args) -> Result<ExitCode> {
    ensure!(
        !args.command.is_empty() || stdin().is_terminal(),
        "a shell needs a terminal: give a command after --"
    );
    let mut machine = Machine::prepare(args.fs)?;
    machine.counts_instructions = args.icount;
    let size = args.size.unwrap_or(2 * GIB);
    let default_timeout = if args.command.is_empty() {
        86_400
    } else {
        3_600
    };
    let mut spec = machine
        .guest()
        .cpus(args.cpus)
        .memory(args.memory)
        .size(size)
        .spare(args.spare)
        .deadline(Duration::from_secs(
            args.timeout.unwrap_or(default_timeout).into(),
        ))
        .echo(true);
    if let Some(dir) = &args.share {
        spec = spec.share(dir);
    }
    if let Some(size) = args.cold {
        spec = spec.cold(Disk::of(size));
    }
    if args.timing {
        spec = spec.timing();
    }

    let guest = match &args.image {
        None => start(spec, &args.command)?,
        Some(path) if path.exists() => {
            let image = Image::open(path)?;
            let actual = image.size()?;
            ensure!(
                args.size.is_none_or(|size| size == actual),
                "{} has {actual} bytes, which is not the given --size",
                path.display()
            );
            start(spec.image(&image).volume(Volume::Keep), &args.command)?
        }
        Some(path) => {
            let image = Image::create(path, size)?;
            start(spec.image(&image), &args.command).inspect_err(|_| {
                // Remove the unformatted image, which the next run would take for a volume.
                let _ = fs::remove_file(path);
            })?
        }
    };
    Ok(report(&guest.wait()?).into())
}

fn start(spec: Spec, command: &[OsString]) -> Result<Guest> {
    if command.is_empty() {
        return spec.shell();
    }
    let words: Vec<String> = command.iter().map(quote).collect();
    spec.boot(&format!("exec {}", words.join(" ")))
}

/// Explains an ending that was not the command's own, and returns the exit status.
fn report(outcome: &Outcome) -> u8 {
    if let (Ending::Exited(status), None) = (outcome.ending, &outcome.complaint) {
        return status;
    }
    eprint!("{}", outcome.console);
    eprintln!("xtask: {}", outcome.failure().unwrap_or_default());
    match outcome.ending {
        Ending::TimedOut => TIMED_OUT,
        _ => KERNEL_FAILED,
    }
}
