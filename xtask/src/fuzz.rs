//! `cargo xtask fuzz`: libFuzzer on the targets of `tests/damage`.

use std::collections::BTreeSet;
use std::fs::File;
use std::path::{Path, PathBuf};

use anyhow::{ensure, Context, Result};
use clap::ValueEnum;

use crate::build::step::{Key, Step};
use crate::build::suites;
use crate::host;

const TRIPLE: &str = "x86_64-unknown-linux-gnu";

/// What one input may take. `tests/damage/src/heap.rs` limits each allocation.
const LIMITS: [&str; 2] = ["-timeout=10", "-rss_limit_mb=1024"];
/// An input has at most 12 edits of 12 bytes, since more would leave little of the volume intact.
/// Inputs start at full length, because one of fewer than 12 bytes changes nothing.
const LENGTH: [&str; 2] = ["-max_len=144", "-len_control=0"];

#[derive(clap::Args)]
pub struct Args {
    /// What to fuzz, one after the other [default: all]
    #[arg(value_enum, value_name = "TARGET")]
    targets: Vec<Target>,
    /// How long to fuzz each target
    #[arg(long, value_name = "N", default_value_t = 60, value_parser = clap::value_parser!(u32).range(1..))]
    seconds: u32,
    /// Run the target once on FILE, an input that made it fail
    #[arg(long, value_name = "FILE", conflicts_with = "seconds")]
    input: Option<PathBuf>,
}

#[derive(Clone, Copy, Debug, ValueEnum)]
enum Target {
    /// Open the volume and delete its orphans
    Mount,
    /// Read, change and delete everything
    Walk,
    /// Check and repair, and compare the files that the damage did not touch
    Fsck,
    /// Replay a journal record
    Replay,
    /// Parse an ACL in each of its three forms, and change and inherit it
    Acl,
}

impl Target {
    fn name(self) -> String {
        format!("{self:?}").to_lowercase()
    }
}

pub fn main(args: &Args) -> Result<()> {
    ensure!(
        args.input.is_none() || args.targets.len() == 1,
        "--input needs one target"
    );
    let targets = match &args.targets[..] {
        [] => Target::value_variants(),
        named => named,
    };
    let programs = build()?;
    let mut failed = Vec::new();
    for target in targets {
        let name = &target.name();
        let survived = match &args.input {
            Some(input) => rerun(&programs.join(name), input)?,
            None => fuzz(&programs, name, args.seconds)?,
        };
        failed.extend((!survived).then(|| name.to_owned()));
    }
    ensure!(failed.is_empty(), "an input breaks {}", failed.join(", "));
    Ok(())
}

/// Returns the directory of the targets' programs.
///
/// The core has no `unsafe`, so they need no sanitizer and build on stable Rust. Arithmetic
/// overflow panics, as it does in the module. The inputs choose among changes and are seldom
/// compared with anything, so tracing comparisons would only cost time.
fn build() -> Result<PathBuf> {
    let cargo_fuzz = suites::cargo_fuzz()?.join("bin/cargo-fuzz");
    let mut sources = Key::default();
    for path in ["Cargo.lock", "fs/core/src", "tests/damage", "tools/host"] {
        sources = sources.files(&host::checkout().join(path))?;
    }
    let step = Step::new("fuzz-targets", &Key::default().path(host::checkout()))?;
    let dir = step.update(&sources, |step| {
        // Name each target. Otherwise cargo-fuzz would also take `amfs-damage` for one.
        Target::value_variants().iter().try_for_each(|target| {
            step.run(
                host::command(&cargo_fuzz)
                    .current_dir(host::checkout().join("tools/amfs"))
                    .args(["build", &target.name(), "--features=fuzz"])
                    .args(["--sanitizer=none", "--no-trace-compares"])
                    .args(["--release", "--debug-assertions"])
                    .args(["--fuzz-dir=../../tests/damage", "--target", TRIPLE])
                    .arg("--target-dir")
                    .arg(step.dir()),
            )
        })
    })?;
    Ok(dir.join(TRIPLE).join("release"))
}

fn rerun(program: &Path, input: &Path) -> Result<bool> {
    ensure!(input.is_file(), "{} is not a file", input.display());
    let mut command = host::command(program);
    command.args(LIMITS).arg(std::path::absolute(input)?);
    Ok(command
        .status()
        .context("cannot start the target")?
        .success())
}

/// The corpus stays in the cache, so each run goes on from the last.
fn fuzz(programs: &Path, name: &str, seconds: u32) -> Result<bool> {
    let dir = host::cache(&format!("fuzz/{name}"))?;
    let log = dir.join("log");
    println!(
        "{name}: fuzzing for {seconds} s; the log is {}",
        log.display()
    );
    let status = host::command(programs.join(name))
        .current_dir(&dir)
        .args(LIMITS)
        .args(LENGTH)
        .args([
            format!("-max_total_time={seconds}"),
            format!("-artifact_prefix={}/", dir.display()),
        ])
        .arg(host::cache(&format!("fuzz/{name}/corpus"))?)
        .stderr(File::create(&log)?)
        .status()
        .context("cannot start the target")?;

    let log = host::read(&log)?;
    if !status.success() {
        let news = log
            .lines()
            .filter(|line| !line.starts_with('#') && !line.starts_with(COMPLAINT));
        println!("{}", host::tail(&news.collect::<Vec<_>>().join("\n"), 40));
        if let Some((_, input)) = log.rsplit_once("Test unit written to ") {
            let input = input.lines().next().unwrap_or_default();
            println!("{name}: FAILED; to repeat it: cargo xtask fuzz {name} --input {input}");
        }
        return Ok(false);
    }
    println!(
        "{name}: {}",
        summary(&log).context("libFuzzer's log lacks its last line")?
    );
    Ok(true)
}

/// The prefix of a line on which a fuzz target names a kind of damage that was reported to it.
const COMPLAINT: &str = "complaint: ";

fn summary(log: &str) -> Option<String> {
    let last = log.lines().rfind(|line| line.contains("\tDONE "))?;
    let after = |key: &str| last.split_once(key)?.1.split([' ', '\t', '/']).next();
    let complaints = log.lines().filter_map(|line| line.strip_prefix(COMPLAINT));
    let complaints: BTreeSet<&str> = complaints.collect();
    Some(format!(
        "no failure in {} executions ({} a second); {} edges covered, {} inputs in the corpus, \
         {} kinds of complaint drawn",
        after("#")?,
        after("exec/s: ")?,
        after("cov: ")?,
        after("corp: ")?,
        complaints.len(),
    ))
}
