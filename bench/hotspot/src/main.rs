//! A generated workload with a walking hot spot: run on a file, or written out as a trace.

mod data;
mod replay;
mod workload;

use anyhow::{ensure, Context, Result};
use clap::{value_parser, Parser};
use std::io::{self, BufWriter, Write};
use std::path::PathBuf;

use data::Data;
use workload::{Shape, CHUNK};

#[derive(Parser)]
enum Command {
    /// Create the file that `run` needs
    Fill {
        file: PathBuf,
        #[arg(value_parser = amfs_units::size)]
        size: u64,
    },
    /// Send direct reads and synchronous writes to a newly filled file, check each read, and print
    /// the figures of each phase as JSON
    Run {
        file: PathBuf,
        /// The percentage of reads, and the requests before and during the timing
        #[arg(required = true, value_name = "READS:WARM:TIMED", value_parser = phase)]
        phases: Vec<Phase>,
        #[arg(long, default_value = "2M", value_parser = amfs_units::size)]
        region: u64,
        #[arg(long, default_value_t = 4, value_parser = value_parser!(u16).range(1..))]
        clients: u16,
        /// Report the work of the block device that has this stat file
        #[arg(long, value_name = "FILE")]
        disk: Option<PathBuf>,
        #[command(flatten)]
        shape: Shape,
    },
    /// Print the requests as MSR Cambridge CSV, on a disk of 320 regions of 1 GiB
    Trace {
        #[arg(long, default_value_t = 100)]
        minutes: u32,
        /// Requests a second
        #[arg(long, default_value_t = 300, value_parser = value_parser!(u32).range(1..))]
        rate: u32,
        /// The percentage of reads
        #[arg(long, default_value_t = 56, value_parser = value_parser!(u8).range(0..=100))]
        reads: u8,
        #[command(flatten)]
        shape: Shape,
    },
}

#[derive(Clone, Copy)]
struct Phase {
    reads: u8,
    warm: usize,
    timed: usize,
}

fn phase(text: &str) -> Result<Phase> {
    let parts: Result<[_; 3], _> = text.split(':').collect::<Vec<_>>().try_into();
    let [reads, warm, timed] = parts
        .ok()
        .context("expected three numbers, such as 56:1000:4000")?;
    let (reads, warm, timed) = (reads.parse()?, warm.parse()?, timed.parse()?);
    ensure!(
        reads <= 100 && timed > 0,
        "expected at most 100% of reads, and a request to time"
    );
    Ok(Phase { reads, warm, timed })
}

fn main() -> Result<()> {
    match Command::parse() {
        Command::Fill { file, size } => data::fill(&file, size),
        Command::Run {
            file,
            phases,
            region,
            clients,
            disk,
            shape,
        } => {
            let data = Data::open(&file, libc::O_DIRECT | libc::O_DSYNC)?;
            let run = |Phase { reads, warm, timed }| {
                let requests = shape.requests(data.bytes(), region, reads);
                let requests: Vec<_> = requests.take(warm + timed).collect();
                replay::replay(&data, &requests[..warm], clients)?;
                replay::measure(&data, &requests[warm..], clients, disk.as_deref())
            };
            let figures: Vec<_> = phases.into_iter().map(run).collect::<Result<_>>()?;
            println!("{}", serde_json::to_string(&figures)?);
            Ok(())
        }
        Command::Trace {
            minutes,
            rate,
            reads,
            shape,
        } => {
            let (mut out, rate) = (BufWriter::new(io::stdout().lock()), u64::from(rate));
            let requests = shape.requests(320 << 30, 1 << 30, reads);
            for (index, request) in (0..u64::from(minutes) * 60 * rate).zip(requests) {
                let (ticks, offset) = (index * 10_000_000 / rate, request.chunk * CHUNK as u64);
                let kind = if request.is_write { "Write" } else { "Read" };
                writeln!(out, "{ticks},generated,0,{kind},{offset},{CHUNK},0")?;
            }
            Ok(out.flush()?)
        }
    }
}
