//! The parts of `cargo xtask test` that need no guest.

use std::path::PathBuf;
use std::process::{Command, Stdio};

use anyhow::{anyhow, Context, Result};
use walkdir::WalkDir;

use super::{Report, Tally};
use crate::build::debian;
use crate::build::kernel::{Flavour, Kernel};
use crate::build::module::Module;
use crate::build::toolchain::Toolchain;
use crate::host;

pub fn rustfmt() -> Result<Report> {
    // Cargo does not know the module's crates, so rustfmt is given every file.
    let sources = files(|name, _| name.ends_with(".rs"))?;
    let mut rustfmt = host::command("rustfmt");
    rustfmt.current_dir(host::checkout());
    check(rustfmt.args(["--check", "--edition=2021"]).args(sources))
}

pub fn clippy() -> Result<Report> {
    check(
        host::cargo()
            .args([
                "clippy",
                "--quiet",
                "--locked",
                "--workspace",
                "--all-targets",
            ])
            .args(["--keep-going", "--", "--deny=warnings"]),
    )
}

pub fn tests() -> Result<Report> {
    debian::install_on_host(&[("blktrace", "/usr/bin/blkparse")])?;
    let arguments = ["test", "--locked", "--workspace", "--no-fail-fast"];
    let mut report = check(host::cargo().args(arguments))?;
    report.tally = Tally::of(&report.log);
    Ok(report)
}

pub fn shellcheck() -> Result<Report> {
    let marks = [
        "#!/bin/sh",
        "#!/bin/bash",
        "#!/usr/bin/env bash",
        "# shellcheck shell=",
    ];
    let scripts = files(|_, text| marks.iter().any(|mark| text.starts_with(mark)))?;
    let mut shellcheck = Toolchain::prepare()?.host_command("shellcheck");
    check(shellcheck.current_dir(host::checkout()).args(scripts))
}

pub fn module_clippy() -> Result<()> {
    let toolchain = &Toolchain::prepare()?;
    let kernel = &Kernel::prepare(toolchain, Flavour::chosen())?;
    Module { toolchain, kernel }.lint()
}

/// The files of the checkout that are `wanted`, given their name and their text.
fn files(wanted: impl Fn(&str, &str) -> bool) -> Result<Vec<PathBuf>> {
    let walk = WalkDir::new(host::checkout())
        .min_depth(1)
        .sort_by_file_name();
    let mut files = Vec::new();
    for entry in walk
        .into_iter()
        .filter_entry(|entry| entry.file_name() != ".git" && entry.file_name() != "target")
    {
        let entry = entry?;
        let name = entry.file_name().to_string_lossy();
        if entry.file_type().is_file() && wanted(&name, &host::read(entry.path())?) {
            files.push(entry.path().strip_prefix(host::checkout())?.to_owned());
        }
    }
    Ok(files)
}

/// Runs a command as one check.
pub fn check(command: &mut Command) -> Result<Report> {
    let output = command.stdin(Stdio::null()).output();
    let output = output.with_context(|| format!("cannot start {:?}", command.get_program()))?;
    let status = output.status;
    let result = if status.success() {
        Ok(())
    } else {
        Err(anyhow!(status))
    };
    Ok(Report {
        log: String::from_utf8_lossy(&[output.stderr, output.stdout].concat()).into_owned(),
        ..Report::of_check(result)
    })
}
