//! Runs programs that keep no log in the working directory, and checks what a crash left of them.

mod cxx_map;
mod database;
mod kills;
mod rust_map;

use std::fs::File;
use std::path::PathBuf;
use std::sync::mpsc;
use std::thread;
use std::time::Duration;

use amfs_crashload::{self as acks, Record};
use anyhow::{ensure, Context, Result};
use clap::Parser;

/// A program whose whole state follows from how many rounds it has committed.
trait Subject: Send {
    /// Checks all of its state, and returns that number.
    fn verify(&mut self) -> Result<u64>;

    /// Makes the changes of a round, and commits them.
    fn advance(&mut self, round: u64) -> Result<()>;
}

#[derive(Parser)]
enum Command {
    /// Verify a Rust map, a C++ map and a database, and then change them until the power fails
    Load(Load),
    /// Kill a process that writes to a database, while another waits for its lock
    Kills {
        #[arg(long)]
        count: u32,
    },
    /// The process that `kills` kills
    Victim,
}

#[derive(clap::Args)]
struct Load {
    /// The device that records acknowledged rounds
    #[arg(long)]
    acks: PathBuf,
    /// The program of the C++ map
    #[arg(long)]
    cxx: PathBuf,
    /// The entries of each map
    #[arg(long, value_parser = clap::value_parser!(u64).range(1000..))]
    entries: u64,
    /// Start afresh
    #[arg(long)]
    create: bool,
    /// Stop after verifying
    #[arg(long)]
    only_verify: bool,
}

fn main() -> Result<()> {
    match Command::parse() {
        Command::Load(load) => load.run(),
        Command::Kills { count } => kills::run(count),
        Command::Victim => kills::victim(),
    }
}

impl Load {
    fn run(&self) -> Result<()> {
        let device = &*Box::leak(Box::new(acks::open(&self.acks, false)?));
        let subjects: [(&str, Box<dyn Subject>); 3] = [
            (
                "C++ map",
                Box::new(cxx_map::CxxMap::start(&self.cxx, self.entries)?),
            ),
            (
                "Rust map",
                Box::new(rust_map::RustMap::open(self.entries, self.create)?),
            ),
            ("SQLite", Box::new(database::Database::open()?)),
        ];
        let mut lanes = Vec::new();
        for (lane, (name, mut subject)) in (0..).zip(subjects) {
            let record = self.catch_up(device, lane, &mut *subject).context(name)?;
            lanes.push((name, subject, record));
        }
        let rounds = lanes
            .iter()
            .map(|(name, _, record)| format!("{name} {}", record.last.number));
        println!("verified {}", rounds.collect::<Vec<_>>().join(", "));
        if self.only_verify {
            return Ok(());
        }

        let (sender, news) = mpsc::channel();
        let count = lanes.len();
        for (name, mut subject, mut record) in lanes {
            let sender = sender.clone();
            thread::spawn(move || {
                let mut step = || {
                    let round = record.last.number + 1;
                    subject
                        .advance(round)
                        .and_then(|()| record.acknowledge(round))
                        .context(name)
                };
                let _ = sender.send(step());
                let _ = sender.send(std::iter::repeat_with(step).collect());
            });
        }
        news.iter().take(count).collect::<Result<()>>()?;
        println!("running");
        // Writeback moves the pages of open sections to media, where a cut must not expose them.
        loop {
            rustix::fs::syncfs(File::open(".")?)?;
            news.recv_timeout(Duration::from_millis(150))
                .unwrap_or(Ok(()))?;
        }
    }

    /// Requires that `subject` is at its last acknowledged round or the next.
    fn catch_up<'a>(
        &self,
        device: &'a File,
        lane: u64,
        subject: &mut dyn Subject,
    ) -> Result<Record<'a>> {
        let mut record = if self.create {
            Record::create(device, lane, self.entries)?
        } else {
            Record::read(device, lane, self.entries)?
        };
        let (found, acknowledged) = (subject.verify()?, record.last.number);
        ensure!(
            (acknowledged..=acknowledged + 1).contains(&found),
            "it is at round {found}, and round {acknowledged} was the last acknowledged"
        );
        record.acknowledge(found).map(|()| record)
    }
}
