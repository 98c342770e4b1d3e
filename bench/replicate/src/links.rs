//! Nodes: rsync daemons in network namespaces, each behind a link of its own.

use std::fmt::Write as _;
use std::io::Write;
use std::path::Path;
use std::process::{Command, Stdio};

use amfs_replicas::daemon::Daemon;
use anyhow::{ensure, Context, Result};

pub const DELAY_MS: u32 = 10;

/// Creates the nodes, which all show `tree`. The namespaces last as long as the guest.
pub fn create(count: usize, tree: &Path) -> Result<Vec<Daemon>> {
    batch("ip", count, |n| {
        format!(
            "netns add node{n}\nlink add to{n} type veth peer name eth netns node{n}\n\
             address add 10.0.{n}.1/24 dev to{n}\nlink set to{n} up"
        )
    })?;
    let daemons = (0..count).map(|n| {
        let script = format!("address add 10.0.{n}.2/24 dev eth\nlink set eth up\n");
        feed(
            Command::new("ip").args(["-netns", &format!("node{n}")]),
            &script,
        )?;
        let mut rsync = Command::new("nsenter");
        rsync.arg(format!("--net=/run/netns/node{n}")).arg("rsync");
        Daemon::start(rsync, format!("10.0.{n}.2:873").parse()?, tree, "")
    });
    let daemons: Vec<_> = daemons.collect::<Result<_>>()?;
    daemons.into_iter().map(Daemon::ready).collect()
}

/// Limits and delays what goes to each node.
pub fn shape(count: usize, bytes_a_second: usize) -> Result<()> {
    batch("tc", count, |n| {
        format!("qdisc replace dev to{n} root netem delay {DELAY_MS}ms rate {bytes_a_second}bps")
    })
}

fn batch(program: &str, count: usize, lines: impl Fn(usize) -> String) -> Result<()> {
    let mut script = String::new();
    (0..count).try_for_each(|n| writeln!(script, "{}", lines(n)))?;
    feed(&mut Command::new(program), &script)
}

fn feed(command: &mut Command, script: &str) -> Result<()> {
    let mut child = command
        .args(["-batch", "-"])
        .stdin(Stdio::piped())
        .spawn()?;
    child
        .stdin
        .take()
        .context("no input")?
        .write_all(script.as_bytes())?;
    ensure!(child.wait()?.success(), "{command:?} failed");
    Ok(())
}
