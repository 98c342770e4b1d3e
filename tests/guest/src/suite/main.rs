//! Tests of AMFS as a program sees it, run as root in a guest.
//!
//! Each test gets a newly formatted volume as its working directory. `support::runner` says what
//! else is checked around it.

mod acls;
mod data;
mod guards;
mod history;
mod layout;
mod library;
mod media;
mod posix;
mod races;
mod sections;
mod support;
mod tiers;
mod volume;

use std::process::ExitCode;

use clap::Parser;
use libtest_mimic::{Arguments, Trial};

use support::runner::{self, Test};
use support::volume::FileSystem;

/// Tests AMFS in a guest. Destroys what is on /dev/pmem0, /dev/pmem1 and /dev/cold0.
#[derive(Parser)]
struct Options {
    /// Run, instead of the others, the tests that fill the DRAM. They need a device half as large again
    #[arg(long)]
    big_section: bool,
    /// Run, instead of the others, the races, for this long in all
    #[arg(long, value_name = "SECONDS", conflicts_with = "big_section")]
    races: Option<u64>,
    /// Race on a volume with a cold device, while its data moves
    #[arg(long, requires = "races")]
    tiered: bool,
    /// The file system to test. On ext4, only the tests that assume nothing of AMFS run
    #[arg(long, value_enum, default_value = "amfs")]
    fs: FileSystem,
    /// List the tests and run none
    #[arg(long)]
    list: bool,
    /// Run only the tests whose names contain this text
    filter: Option<String>,
}

impl Options {
    fn selection(&self) -> Vec<Test> {
        let mut tests = if self.big_section {
            [sections::big::TESTS, guards::memory::BIG_TESTS].concat()
        } else if let Some(seconds) = self.races {
            races::tests(seconds, self.tiered)
        } else {
            [
                sections::TOPICS,
                data::TOPICS,
                layout::TOPICS,
                tiers::TOPICS,
                history::TOPICS,
                posix::TOPICS,
                acls::TOPICS,
                volume::TOPICS,
                media::TOPICS,
                guards::TOPICS,
                library::TOPICS,
            ]
            .concat()
            .concat()
        };
        let filter = self.filter.as_deref().unwrap_or_default();
        tests.retain(|test| test.runs_on(self.fs) && test.name().contains(filter));
        tests
    }
}

fn main() -> ExitCode {
    let options = Options::parse();
    let fs = options.fs;
    let trial =
        |test: Test| Trial::ignorable_test(test.name(), move || Ok(runner::run(&test, fs)?));
    let trials: Vec<_> = options.selection().into_iter().map(trial).collect();
    if trials.is_empty() {
        eprintln!("error: no test matches these options");
        return ExitCode::FAILURE;
    }
    let arguments = Arguments {
        list: options.list,
        // The tests share the devices, and forking is sound only while there is one thread.
        test_threads: Some(1),
        ..Arguments::default()
    };
    let run = || libtest_mimic::run(&arguments, trials).exit_code();
    if options.list {
        return run();
    }
    runner::with_devices(fs, run).unwrap_or_else(|failure| {
        eprintln!("error: {failure}");
        ExitCode::FAILURE
    })
}
