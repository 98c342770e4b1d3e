//! `cargo xtask test`: the checks of the project, in parts that can be picked by name.

mod in_guest;
mod installed;
mod on_host;
mod part;
mod programs;
mod replicate;
mod system;
mod tally;
mod tier;
mod trace;

use std::num::NonZeroUsize;
use std::process::ExitCode;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::OnceLock;
use std::time::{Duration, Instant};
use std::{fmt, fs, iter, thread};

use anyhow::{bail, Result};
use clap::ValueEnum;

use crate::build::kernel::Flavour;
use crate::guest::{Fs, Machine};
use crate::{host, kills};
use part::Part;
use tally::Tally;

const KILLS: usize = 4;

#[derive(clap::Args)]
pub struct Args {
    /// What to run [default: all but the long ones]
    #[arg(value_enum)]
    parts: Vec<Part>,
    /// Run the guests on a peer instead, to see whether a failure is the fault of AMFS
    #[arg(long, value_enum, default_value_t = Fs::Amfs)]
    fs: Fs,
    /// How many parts run at a time
    #[arg(short, long, value_name = "N", default_value = "2")]
    jobs: NonZeroUsize,
    /// Show each guest's output as it comes, and run one part at a time
    #[arg(short, long)]
    verbose: bool,
}

/// What one part found.
struct Report {
    tally: Tally,
    /// A failure that the tally may not show, such as a kernel warning.
    failure: Option<String>,
    log: String,
}

impl Report {
    /// The report of a part that is one check.
    fn of_check(result: Result<()>) -> Self {
        let failure = result.err().map(|error| format!("{error:#}"));
        Self {
            tally: failure
                .as_ref()
                .map_or(Tally::ONE_PASSED, |_| Tally::default()),
            failure,
            log: String::new(),
        }
    }

    /// Joins the report of a further guest.
    fn add(&mut self, other: Self) {
        self.tally += other.verdict();
        self.log += &other.log;
        self.failure = self.failure.take().or(other.failure);
    }

    /// The tally, with a failure in it if anything went wrong or nothing ran.
    fn verdict(&self) -> Tally {
        let is_bad = self.failure.is_some() || self.tally.passed == 0;
        Tally {
            failed: self.tally.failed.max(is_bad.into()),
            ..self.tally
        }
    }
}

/// A line of the summary.
struct Row {
    part: Part,
    time: Duration,
    tally: Tally,
}

impl fmt::Display for Row {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (name, seconds) = (self.part.name(), self.time.as_secs());
        write!(out, "{name:<14}{seconds:>5} s  {}", self.tally)
    }
}

struct Runner<'a> {
    args: &'a Args,
    /// Built for the first part that needs it, and only tried once.
    machine: OnceLock<Result<Machine>>,
}

impl Runner<'_> {
    fn machine(&self) -> Result<&Machine> {
        match self.machine.get_or_init(|| Machine::prepare(self.args.fs)) {
            Ok(machine) => Ok(machine),
            Err(error) => bail!("{error:#}"),
        }
    }

    fn guests(&self) -> Result<in_guest::Suites<'_>> {
        let verbose = self.args.verbose;
        let machine = self.machine()?;
        Ok(in_guest::Suites { machine, verbose })
    }

    /// Starts the parts in their order, `jobs` at a time.
    fn run_all(&self, parts: &[Part], jobs: usize) -> Result<Vec<Row>> {
        let next = AtomicUsize::new(0);
        let work = || {
            iter::from_fn(|| parts.get(next.fetch_add(1, Ordering::Relaxed)))
                .map(|&part| self.run_and_log(part))
                .collect::<Vec<_>>()
        };
        thread::scope(|scope| {
            let workers: Vec<_> = (0..jobs).map(|_| scope.spawn(work)).collect();
            let rows = workers.into_iter().map(|worker| worker.join());
            rows.flat_map(|rows| rows.expect("a part panicked"))
                .collect()
        })
    }

    fn run_and_log(&self, part: Part) -> Result<Row> {
        let name = part.name();
        println!("== {name}");
        let start = Instant::now();
        let report = self.run(part);
        let report = report.unwrap_or_else(|error| Report::of_check(Err(error)));
        let (tally, time) = (report.verdict(), start.elapsed());

        let text = report.log + report.failure.as_deref().unwrap_or_default();
        let log = host::cache(&format!("logs/{}", self.args.fs))?.join(format!("{name}.log"));
        fs::write(&log, &text)?;
        if tally.failed > 0 {
            println!("{}\nthe whole log is {}", excerpt(&text), log.display());
        }
        let row = Row { part, time, tally };
        println!("{row}");
        Ok(row)
    }

    fn run(&self, part: Part) -> Result<Report> {
        match part {
            Part::Fmt => on_host::rustfmt(),
            Part::Clippy => on_host::clippy(),
            Part::Host => on_host::tests(),
            Part::Shellcheck => on_host::shellcheck(),
            Part::ModuleClippy => Ok(Report::of_check(on_host::module_clippy())),
            Part::Harness => self.guests()?.harness(),
            Part::Guest => self.guests()?.guest_tests(),
            Part::Stock => in_guest::Suites {
                machine: &Machine::with_kernel(Fs::Amfs, Flavour::Stock)?,
                verbose: self.args.verbose,
            }
            .contract(),
            Part::BigSection => self.guests()?.big_section(),
            Part::Races => self.guests()?.races(Duration::from_secs(14)),
            Part::RacesLong => self.guests()?.races(Duration::from_secs(30 * 60)),
            Part::Exercise => self.guests()?.exercise(),
            Part::FullVolume => self.guests()?.full_volume(),
            Part::Selftests => self.guests()?.abi_selftests(),
            Part::Kselftests => self.guests()?.kernel_selftests(),
            Part::Pjdfstest => self.guests()?.pjdfstest(),
            Part::Fsx => self.guests()?.fsx(20_000),
            Part::Stress => self.guests()?.stress(),
            Part::Trace => trace::run(&self.guests()?),
            Part::Kills => Ok(Report::of_check(kills::run(self.machine()?, KILLS))),
            Part::Library => self.guests()?.library(),
            Part::Programs => Ok(Report::of_check(programs::run(self.machine()?, 3, 20_000))),
            Part::ProgramsLong => Ok(Report::of_check(programs::run(
                self.machine()?,
                100,
                1_000_000,
            ))),
            Part::Tier => tier::run(&self.guests()?, &tier::SHORT),
            Part::TierLong => tier::run(&self.guests()?, &tier::LONG),
            Part::TierTools => self.guests()?.tier_tools(),
            Part::Replicate => replicate::run(&self.guests()?),
            Part::ReplicateLong => replicate::run_long(&self.guests()?),
            Part::Golden => self.guests()?.golden(),
            Part::Packages => self.guests()?.packages(),
            Part::Devices => self.guests()?.devices(),
            Part::FlushHints => self.guests()?.flush_hints(),
            Part::Nvdimm => self.guests()?.nvdimm(),
            Part::OwnKernel => self.guests()?.own_kernel(),
            Part::System => system::run(&self.guests()?),
            Part::CargoInstall => installed::cargo_install(),
            Part::AclTools => self.guests()?.acl_tools(),
            Part::Samba => self.guests()?.samba(),
            Part::Errors => self.guests()?.errors(),
            Part::Operate => self.guests()?.operate(),
            Part::MachineCheck => self.guests()?.machine_check(),
            Part::BadBlocks => self.guests()?.bad_blocks(),
            Part::Damage => self.guests()?.damage(100),
            Part::DamageLong => self.guests()?.damage(1000),
            Part::FsxLong => self.guests()?.fsx(1_000_000),
            Part::KernelTree => self.guests()?.kernel_tree(),
        }
    }
}

pub fn main(args: &Args) -> Result<ExitCode> {
    let mut parts = args.parts.clone();
    if let Some(part) = parts.iter().find(|part| !part.suits(args.fs)) {
        bail!("{} runs only on AMFS, not on {}", part.name(), args.fs);
    }
    if parts.is_empty() {
        parts = Part::value_variants().to_vec();
        parts.retain(|part| !part.is_long() && part.suits(args.fs));
    }

    let runner = Runner {
        args,
        machine: OnceLock::new(),
    };
    let (alone, together): (Vec<_>, Vec<_>) = parts.into_iter().partition(|part| part.runs_alone());
    let jobs = if args.verbose { 1 } else { args.jobs.get() };
    let mut rows = runner.run_all(&together, jobs)?;
    rows.extend(runner.run_all(&alone, 1)?);
    rows.sort_by_key(|row| row.part as usize);

    let (mut summary, mut total) = (String::new(), Tally::default());
    for row in rows {
        summary += &format!("{row}\n");
        total += row.tally;
    }
    println!(
        "\n{summary}\n{} passed, {} failed",
        total.passed, total.failed
    );
    Ok(ExitCode::from(u8::from(total.failed > 0)))
}

/// The end of a log, without the lines that only say that a test passed.
fn excerpt(log: &str) -> String {
    let is_news = |line: &&str| !line.starts_with("ok ") && !line.ends_with(" ok");
    let news: Vec<&str> = log.lines().filter(is_news).collect();
    host::tail(&news.join("\n"), 120)
}
