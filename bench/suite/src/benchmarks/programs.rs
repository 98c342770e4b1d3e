//! Well-known benchmarks with synchronous writes, each timed by its own report, and everyday commands.

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use anyhow::{Context, Result};
use serde_json::Value;

use crate::call::{calls, Call, Place, Round};
use crate::compare::Pick;
use crate::plan::{Plan, Setup, Work};
use crate::target::output;

struct Program {
    label: &'static str,
    /// It runs in an empty directory.
    command: &'static str,
    /// Finds the units of work a second in its output.
    rate: fn(&str) -> Option<f64>,
}

const FS_MARK: Program = Program {
    label: "fs_mark: a file of 4 KiB, fsync",
    command: "fs_mark -d files -n 500 -s 4096 -w 4096 -S 1 -L 1 -l /dev/null",
    rate: |text| word_below(text, "Files/sec")?.parse().ok(),
};

const DBENCH: Program = Program {
    label: "dbench --sync --sync-dir: 1 MB",
    command: "dbench --sync --sync-dir --timelimit 3 --directory . 1",
    rate: |text| {
        text.rsplit_once("Throughput ")?
            .1
            .split(' ')
            .next()?
            .parse()
            .ok()
    },
};

const FIO: Program = Program {
    label: "fio: random write of 4 KiB, fsync",
    command: "fio --name=file --size=8m --rw=randwrite --bs=4k --fsync=1 --overwrite=1 --loops=2 \
              --ioengine=psync --thread --max-jobs=1 --output-format=json",
    rate: |text| serde_json::from_str::<Value>(text).ok()?["jobs"][0]["write"]["iops"].as_f64(),
};

/// They work on the kernel's headers: about 800 files, most of which have less than 16 KiB.
const COMMANDS: &[Call] = calls![
    ("tar -x, sync", |place| command(
        place,
        ARCHIVE,
        "tar -xf tree.tar",
        "diff -r linux /usr/include/linux"
    )),
    ("git checkout, sync", |place| {
        command(
            place,
            REPOSITORY,
            "git checkout -q .",
            "diff -r linux /usr/include/linux",
        )
    }),
    ("rm -r, sync", |place| command(
        place,
        "cp -r /usr/include/linux .",
        "rm -r linux",
        "! test -e linux"
    )),
];

const ARCHIVE: &str = "tar -C /usr/include -cf tree.tar linux";
const REPOSITORY: &str =
    "git init -q && git -c core.compression=0 --work-tree /usr/include add linux";

/// Times one run of `script` and a `syncfs`. The scripts around it are not timed.
fn command<'a>(
    place: Place<'a>,
    setup: &str,
    script: &'a str,
    check: &'a str,
) -> Result<Round<'a>> {
    let path = place.path.clone();
    let run = move |script: &str| {
        output(Command::new("sh").args(["-c", script]).current_dir(&path)).map(drop)
    };
    run(setup)?;
    let run_check = run.clone();
    Round::of(1, move |_| {
        run(script)?;
        Ok(rustix::fs::syncfs(&place.directory)?)
    })?
    .checked(move || run_check(check))
}

/// The word in the line below a heading, in the same column.
fn word_below<'a>(text: &'a str, heading: &str) -> Option<&'a str> {
    let column_in = |line: &str| line.split_whitespace().position(|word| word == heading);
    let mut lines = text.lines();
    let column = lines.by_ref().find_map(column_in)?;
    lines.next()?.split_whitespace().nth(column)
}

pub fn plan<'a>(setup: &Setup<'a>) -> Plan<'a> {
    let mut plan = Plan::default();
    for program in [&FS_MARK, &DBENCH, &FIO] {
        for target in setup.targets {
            let work = Run {
                program,
                directory: target.path("run"),
                rate: None,
            };
            plan.add(program.label, target, work);
        }
    }
    plan.against_peer(FS_MARK.label, FS_MARK.label)
        .at_least(2.0, "fs_mark");
    plan.against_peer(DBENCH.label, DBENCH.label)
        .at_least(2.0, "dbench");
    plan.divide(Pick::amfs(FIO.label), Pick::peer(FIO.label))
        .at_most(2.0, "fio");
    plan.add_calls(setup, COMMANDS);
    plan
}

struct Run {
    program: &'static Program,
    directory: PathBuf,
    rate: Option<f64>,
}

impl Work for Run {
    fn start_round(&mut self) -> Result<usize> {
        fs::create_dir(&self.directory)?;
        Ok(1)
    }

    fn operate(&mut self, _: usize) -> Result<()> {
        let mut words = self.program.command.split_whitespace();
        let mut command = Command::new(words.next().unwrap_or_default());
        let text = output(command.args(words).current_dir(&self.directory))?;
        let text = String::from_utf8_lossy(&text);
        let rate = (self.program.rate)(&text).filter(|&rate| rate > 0.0 && !text.contains("ERROR"));
        self.rate = Some(rate.with_context(|| format!("no result in:\n{text}"))?);
        Ok(())
    }

    fn reading(&self) -> Option<f64> {
        self.rate.map(|rate| 1e6 / rate)
    }

    fn check_round(&mut self) -> Result<()> {
        Ok(fs::remove_dir_all(&self.directory)?)
    }
}
