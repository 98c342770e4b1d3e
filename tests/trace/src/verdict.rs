//! The checks of a record, and the checks that those can fail.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{bail, Context, Result};
use clap::builder::RangedU64ValueParser;

use crate::event::{Kind, Routine};
use crate::record::{Record, Site};
use crate::replay::{compare, explore};
use crate::sites::Declared;

/// The extremes: nothing that is pending survives, or all of it.
const FEWEST_OUTCOMES: usize = 2;

#[derive(clap::Args)]
pub struct Args {
    /// A copy of amfs/trace in debugfs, made after the unmount
    record: PathBuf,
    /// The image that the guest left
    image: PathBuf,
    /// The output of `modinfo -F pmem_site` for the test module
    sites: PathBuf,
    /// The most crash states to try at one fence
    #[arg(long, default_value_t = 16, value_parser = RangedU64ValueParser::<usize>::new().range(2..))]
    outcomes: usize,
}

pub fn main(args: &Args) -> Result<ExitCode> {
    let (initial, bytes, last) = (
        crate::initial_image(),
        read(&args.record)?,
        read(&args.image)?,
    );
    let record = Record::parse(&bytes, initial.size());
    let record = record.with_context(|| format!("{} is no record", args.record.display()))?;
    let sites: BTreeSet<Site> = record.accesses().map(|access| access.site).collect();
    let listing = String::from_utf8(read(&args.sites)?)?;
    let declared = Declared::parse(&listing)?;
    describe(&record);

    let mut tap = Tap::default();
    tap.check(
        "the workload reaches every writer",
        declared.check_reached(&sites),
    );
    let complete = compare(&initial, record.accesses(), &last);
    let complete = complete.map(|()| format!("{} bytes", last.len()));
    tap.check("the record gives the guest's image", complete);
    let states = explore(&initial, &record, args.outcomes, None);
    tap.check("every crash leaves an allowed state", states.map(tried));

    // A record that fails as it is would fail with any part dropped.
    let can_drop = tap.failures == 0;
    for site in sites.into_iter().filter(|_| can_drop) {
        let Site {
            name,
            routine,
            kind,
        } = site;
        let name = format!("{kind:?} of {name:?} ({routine:?})");
        let without = || explore(&initial, &record, FEWEST_OUTCOMES, Some(site));
        let outcome = match (kind, routine) {
            (Kind::Store, Routine::Direct) => {
                let others = record.accesses().filter(|access| access.site != site);
                compare(&initial, others, &last)
            }
            // The ends of a copy are tried by dropping their flush.
            (Kind::Store, _) => continue,
            // The kernel does not promise the fence that it has inside this copy.
            (Kind::Fence, Routine::CopyUserFlushcache) => {
                tap.check(&format!("nothing needs {name}"), without().map(tried));
                continue;
            }
            _ => without().map(drop),
        };
        tap.check(&format!("dropping {name} is caught"), caught(outcome));
    }

    if tap.failures > 0 {
        println!(
            "# to see this again: cargo run --release -p amfs-trace -- replay --outcomes {} {:?} {:?} {:?}",
            args.outcomes, args.record, args.image, args.sites
        );
    }
    Ok(ExitCode::from(u8::from(tap.failures > 0)))
}

fn read(path: &Path) -> Result<Vec<u8>> {
    fs::read(path).with_context(|| format!("cannot read {}", path.display()))
}

fn describe(record: &Record) {
    let count = |kind| (record.accesses().filter(|access| access.site.kind == kind)).count();
    println!(
        "# seed {}: {} calls, in which {} threads made {} events: {} stores, {} non-temporal \
         copies, {} flushes and {} fences",
        record.workload.seed,
        record.workload.calls().len(),
        record.threads,
        record.accesses().count(),
        count(Kind::Store),
        count(Kind::NonTemporalStore),
        count(Kind::Flush),
        count(Kind::Fence),
    );
}

fn tried(states: u64) -> String {
    format!("{states} crash states")
}

fn caught(outcome: Result<()>) -> Result<String> {
    match outcome {
        Ok(()) => bail!("nothing misses it"),
        Err(violation) => Ok(format!("{:.160}", format!("{violation:#}"))),
    }
}

#[derive(Default)]
struct Tap {
    checks: usize,
    failures: usize,
}

impl Tap {
    fn check(&mut self, name: &str, outcome: Result<String>) {
        self.checks += 1;
        match outcome {
            Ok(detail) => println!("ok {} - {name}: {detail}", self.checks),
            Err(error) => {
                self.failures += 1;
                println!("not ok {} - {name}: {error:#}", self.checks);
            }
        }
    }
}
