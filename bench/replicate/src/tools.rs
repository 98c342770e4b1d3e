//! The ways to copy a tree to some nodes. Each has one transfer at a time on each node.

use std::env;
use std::fs::{self, File};
use std::os::unix::fs::symlink;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Command, Stdio};

use anyhow::{bail, ensure, Context, Result};
use rustix::io::{fcntl_setfd, FdFlags};
use walkdir::WalkDir;

/// Under this name, the program stands in for the rsync of fpsync, which knows only one destination.
pub const DISPATCHER: &str = "rsync-to-an-idle-node";

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Tool {
    Rsync,
    /// The sorted names, in equal parts.
    Split,
    Fpsync,
    Amfs,
}

pub struct Job<'a> {
    pub source: &'a Path,
    pub bytes: usize,
    pub gigabyte: usize,
    /// The copy, through each node.
    pub urls: &'a [String],
    pub spare: &'a Path,
}

impl Tool {
    /// The commands to run side by side.
    pub fn commands(self, job: &Job) -> Result<Vec<Command>> {
        let source = job.source.join("");
        let mut command = Command::new(format!("{self:?}").to_lowercase());
        match self {
            Self::Split => return split(job),
            Self::Rsync => command.arg("-a").arg(source).arg(&job.urls[0]),
            Self::Fpsync => {
                let dispatcher = job.spare.join(DISPATCHER);
                symlink(env::current_exe()?, &dispatcher)?;
                let nodes = job.urls.len();
                command
                    .env("NODES", job.urls.join(" "))
                    .env("LOCKS", job.spare);
                command.arg("-T").arg(dispatcher).arg("-t").arg(job.spare);
                // fpsync's default part size, scaled down, would leave nodes idle. This size gives
                // each node about two parts.
                command.args([
                    "-n",
                    &nodes.to_string(),
                    "-s",
                    &(job.bytes / nodes / 2).to_string(),
                ]);
                command.arg(source).arg(&job.urls[0])
            }
            Self::Amfs => {
                // The rates of GPFS, with the block shrunk as the files are.
                let block = (256e3 * job.gigabyte as f64 / 1e9).round();
                command.args(["replicate", "--workers=1", &format!("--block-size={block}")]);
                command.args(["--directory-rate=86740000", "--file-rate=583400000"]);
                command.args(job.urls[1..].iter().map(|url| format!("--node={url}")));
                command
                    .arg("--state")
                    .arg(job.spare)
                    .arg(source)
                    .arg(&job.urls[0])
            }
        };
        Ok(vec![command])
    }
}

fn split(job: &Job) -> Result<Vec<Command>> {
    let mut names = Vec::new();
    for entry in WalkDir::new(job.source).sort_by_file_name() {
        let entry = entry?;
        if entry.file_type().is_file() {
            names.push(entry.path().strip_prefix(job.source)?.display().to_string());
        }
    }
    let parts = names.chunks(names.len().div_ceil(job.urls.len()));
    let commands = parts.zip(job.urls).enumerate().map(|(index, (part, url))| {
        let list = job.spare.join(index.to_string());
        fs::write(&list, part.join("\n"))?;
        let mut rsync = Command::new("rsync");
        rsync
            .args(["-a", "--files-from"])
            .arg(list)
            .arg(job.source)
            .arg(url);
        Ok(rsync)
    });
    commands.collect()
}

pub fn run_all(commands: Vec<Command>) -> Result<()> {
    let start = |mut command: Command| {
        Ok((
            command
                .stdout(Stdio::null())
                .stderr(Stdio::piped())
                .spawn()?,
            command,
        ))
    };
    let children: Vec<_> = commands.into_iter().map(start).collect::<Result<_>>()?;
    for (child, command) in children {
        let output = child.wait_with_output()?;
        ensure!(output.status.success(), "{command:?} failed: {output:?}");
    }
    Ok(())
}

/// Becomes rsync, with the last argument replaced by a node that no other job holds.
pub fn dispatch() -> Result<()> {
    let locks = env::var_os("LOCKS").context("LOCKS is not set")?;
    let mut arguments: Vec<_> = env::args_os().skip(1).collect();
    arguments.pop();
    for (index, url) in env::var("NODES")?.split(' ').enumerate() {
        let lock = File::create(Path::new(&locks).join(format!("node{index}")))?;
        if lock.try_lock().is_ok() {
            fcntl_setfd(&lock, FdFlags::empty())?;
            return Err(Command::new("rsync").args(arguments).arg(url).exec().into());
        }
    }
    bail!("no node is idle")
}
