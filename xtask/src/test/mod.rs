//! `cargo xtask test`: the checks of the project, in parts that can be picked by name.

mod in_guest;
mod installed;
mod on_host;
mod programs;
mod replicate;
mod tally;
mod tier;
mod trace;

use std::fs;
use std::process::ExitCode;
use std::time::{Duration, Instant};

use anyhow::{bail, Result};
use clap::ValueEnum;

use crate::guest::{Fs, Machine};
use crate::{host, kills};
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
    /// Show each guest's output as it comes
    #[arg(short, long)]
    verbose: bool,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Part {
    /// rustfmt, on the workspace and the module
    Fmt,
    /// clippy on the workspace, with warnings denied
    Clippy,
    /// The workspace's own tests
    Host,
    /// shellcheck, on every script
    Shellcheck,
    /// clippy on the module, with warnings denied
    ModuleClippy,
    /// That a guest's failure, hang, kernel warning or crash is noticed
    Harness,
    /// The contract of a write section, and the rest of tests/guest
    Guest,
    /// A section larger than the guest's DRAM
    BigSection,
    /// Races on four CPUs: plain, with little memory, and with allocations failing
    Races,
    /// Random operations and sections against a model
    Exercise,
    /// The C selftests of the user ABI
    Selftests,
    /// The kernel's selftests that exercise a file system
    Kselftests,
    /// POSIX conformance
    Pjdfstest,
    /// A short run of fsx
    Fsx,
    /// stress-ng's file and mmap stressors
    Stress,
    /// Rich ACLs under cp, tar, rsync and Samba
    AclTools,
    /// The mount option `errors`
    Errors,
    /// Poison that a machine check reports
    MachineCheck,
    /// fsck on a device with blocks that cannot be read
    BadBlocks,
    /// Mounts and uses 100 damaged images
    Damage,
    /// The crash states of the module's own stores, as a test build records them
    Trace,
    /// A few power cuts
    Kills,
    /// libamfs from C and C++, and its examples
    Library,
    /// Two heaps and SQLite under a few kills and power cuts
    Programs,
    /// fsx, the exerciser and the races while regions move, and power cuts during moves
    Tier,
    /// The commands of `amfs tier`, and its daemon
    TierTools,
    /// `amfs replicate` from a volume
    Replicate,
    /// Volumes of each released format, against their manifests
    Golden,
    /// The Debian packages in a fresh guest, with fstab, udev and `amfs stats`
    Packages,
    /// A namespace of an NVDIMM, a partition and dm-linear, and `amfs grow`
    Nvdimm,
    /// Long: the module built by plain make and by DKMS, and the kernels that are refused
    OwnKernel,
    /// Long: `cargo install` of the last commit
    CargoInstall,
    /// Long: 100 runs under a ledger that commits constantly
    ReplicateLong,
    /// Long: the part `tier` at length, with 100 power cuts
    TierLong,
    /// Long: 100 of each, with 1,000,000 entries in each heap
    ProgramsLong,
    /// Long: 1,000,000 operations of fsx
    FsxLong,
    /// Long: unpack the kernel's source, remount and compare
    KernelTree,
    /// Long: 1,000 damaged images
    DamageLong,
    /// Long: 30 minutes of the races
    RacesLong,
}

impl Part {
    fn name(self) -> String {
        let value = self.to_possible_value().expect("no part is hidden");
        value.get_name().to_owned()
    }

    fn is_long(self) -> bool {
        matches!(
            self,
            Self::ProgramsLong
                | Self::FsxLong
                | Self::KernelTree
                | Self::DamageLong
                | Self::RacesLong
                | Self::ReplicateLong
                | Self::TierLong
                | Self::OwnKernel
                | Self::CargoInstall
        )
    }

    fn suits(self, fs: Fs) -> bool {
        fs == Fs::Amfs
            || !matches!(
                self,
                Self::BigSection
                    | Self::Selftests
                    | Self::Trace
                    | Self::Kills
                    | Self::Library
                    | Self::Programs
                    | Self::ProgramsLong
                    | Self::AclTools
                    | Self::Errors
                    | Self::BadBlocks
                    | Self::MachineCheck
                    | Self::Damage
                    | Self::DamageLong
                    | Self::Races
                    | Self::RacesLong
                    | Self::Tier
                    | Self::TierLong
                    | Self::TierTools
                    | Self::Replicate
                    | Self::ReplicateLong
                    | Self::Golden
                    | Self::Packages
                    | Self::Nvdimm
                    | Self::OwnKernel
            )
    }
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

struct Runner<'a> {
    args: &'a Args,
    /// Built for the first part that needs it, and only tried once.
    machine: Option<Result<Machine>>,
}

impl Runner<'_> {
    fn machine(&mut self) -> Result<&Machine> {
        match self
            .machine
            .get_or_insert_with(|| Machine::prepare(self.args.fs))
        {
            Ok(machine) => Ok(machine),
            Err(error) => bail!("{error:#}"),
        }
    }

    fn guests(&mut self) -> Result<in_guest::Suites<'_>> {
        let verbose = self.args.verbose;
        let machine = self.machine()?;
        Ok(in_guest::Suites { machine, verbose })
    }

    fn run(&mut self, part: Part) -> Result<Report> {
        match part {
            Part::Fmt => on_host::rustfmt(),
            Part::Clippy => on_host::clippy(),
            Part::Host => on_host::tests(),
            Part::Shellcheck => on_host::shellcheck(),
            Part::ModuleClippy => Ok(Report::of_check(on_host::module_clippy())),
            Part::Harness => self.guests()?.harness(),
            Part::Guest => self.guests()?.guest_tests(),
            Part::BigSection => self.guests()?.big_section(),
            Part::Races => self.guests()?.races(Duration::from_secs(14)),
            Part::RacesLong => self.guests()?.races(Duration::from_secs(30 * 60)),
            Part::Exercise => self.guests()?.exercise(),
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
            Part::Nvdimm => self.guests()?.nvdimm(),
            Part::OwnKernel => self.guests()?.own_kernel(),
            Part::CargoInstall => installed::cargo_install(),
            Part::AclTools => self.guests()?.acl_tools(),
            Part::Errors => self.guests()?.errors(),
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

    let logs = host::cache(&format!("logs/{}", args.fs))?;
    let mut runner = Runner {
        args,
        machine: None,
    };
    let mut total = Tally::default();
    let mut summary = String::new();
    for part in parts {
        let name = part.name();
        println!("== {name}");
        let start = Instant::now();
        let report = runner.run(part);
        let report = report.unwrap_or_else(|error| Report::of_check(Err(error)));
        let tally = report.verdict();

        let text = report.log + report.failure.as_deref().unwrap_or_default();
        let log = logs.join(format!("{name}.log"));
        fs::write(&log, &text)?;
        if tally.failed > 0 {
            println!("{}\nthe whole log is {}", excerpt(&text), log.display());
        }
        let row = format!("{name:<14}{:>5} s  {tally}\n", start.elapsed().as_secs());
        print!("{row}");
        summary += &row;
        total += tally;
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
