//! The workspace's programs. The host's cargo builds them, and they run on the host and in guests.

use std::path::PathBuf;
use std::process::Stdio;

use anyhow::{ensure, Context, Result};
use serde::Deserialize;

use super::step::{self, Key};
use crate::host;

/// The part of cargo's JSON messages that names a finished program.
#[derive(Deserialize)]
struct Message {
    executable: Option<PathBuf>,
}

/// The directory that holds the last build of each program that succeeded.
pub fn last_good() -> Result<PathBuf> {
    let checkout = Key::default().path(host::checkout());
    host::cache(&format!("programs-{}", checkout.hex()))
}

/// Builds the programs. The tools are of no use on another file system, and can be left out.
pub fn build(with_tools: bool) -> Result<()> {
    let mut cargo = host::cargo();
    cargo
        .args(["build", "--release", "--bins", "--examples", "--keep-going"])
        .args(["--workspace", "--exclude=xtask"])
        .args(["--quiet", "--message-format=json-render-diagnostics"]);
    if !with_tools {
        cargo.arg("--exclude=amfs-tools");
    }
    let dir = last_good()?;
    if dir.read_dir()?.next().is_none() {
        eprintln!("programs: building");
    }
    let output = cargo.stderr(Stdio::inherit()).output();
    let output = output.context("cannot start cargo")?;
    for message in serde_json::Deserializer::from_slice(&output.stdout).into_iter::<Message>() {
        if let Some(program) = message?.executable {
            let name = program.file_name().context("a program has no name")?;
            step::publish(&program, &dir.join(name))?;
        }
    }
    ensure!(output.status.success(), "the programs do not build");
    Ok(())
}
