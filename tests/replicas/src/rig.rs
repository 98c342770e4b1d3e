//! A source, a copy and a state for one test case, and the command between them.

use std::ffi::OsString;
use std::fs;
use std::io::Read;
use std::os::unix::fs::chown;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Output, Stdio};
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{ensure, Context, Result};
use rustix::io::ioctl_fionbio;
use serde_json::Value;
use tempfile::TempDir;
use walkdir::WalkDir;

use crate::compare;
use crate::daemon::Daemon;
use crate::trees::{noise, set_mode};

pub const NOBODY: u32 = 65534;

pub struct Rig {
    pub source: PathBuf,
    pub copy: PathBuf,
    /// For the state, and whatever else a case needs.
    pub spare: PathBuf,
    /// The first is DEST.
    pub nodes: Vec<OsString>,
    pub daemons: Vec<Daemon>,
    user: Option<u32>,
    dirs: [TempDir; 3],
}

impl Rig {
    pub fn new(sources: &Path, copies: &Path) -> Result<Self> {
        let dirs = [
            TempDir::new_in(sources)?,
            TempDir::new_in(copies)?,
            TempDir::new()?,
        ];
        dirs.iter()
            .try_for_each(|dir| set_mode(dir.path(), 0o755))?;
        let (source, copy) = (dirs[0].path().join("source"), dirs[1].path().join("copy"));
        fs::create_dir(&source)?;
        Ok(Self {
            nodes: vec![copy.clone().into()],
            spare: dirs[2].path().into(),
            daemons: Vec::new(),
            user: None,
            source,
            copy,
            dirs,
        })
    }

    /// Makes the nodes that many daemons.
    pub fn serve(&mut self, count: usize, settings: &str) -> Result<()> {
        self.nodes.clear();
        (0..count).try_for_each(|_| self.add_daemon(settings))
    }

    pub fn add_daemon(&mut self, settings: &str) -> Result<()> {
        fs::create_dir_all(&self.copy)?;
        let daemon = Daemon::on_loopback(&self.copy, settings)?;
        self.nodes.push(daemon.url().into());
        self.daemons.push(daemon);
        Ok(())
    }

    /// Makes a remote shell that stays on this machine, and runs `prologue` first. Returns the flag.
    pub fn shell(&self, prologue: &str) -> Result<String> {
        let path = self.spare.join("shell");
        fs::write(
            &path,
            format!("#!/bin/bash\n{prologue}\nshift; eval \"$*\"\n"),
        )?;
        set_mode(&path, 0o755)?;
        Ok(format!("--rsh {}", path.display()))
    }

    /// Gives all that exists to an ordinary user, who then runs the command.
    pub fn drop_privileges(&mut self) -> Result<()> {
        self.user = Some(NOBODY);
        for entry in self.dirs.iter().flat_map(WalkDir::new) {
            chown(entry?.path(), self.user, self.user)?;
        }
        Ok(())
    }

    pub fn at(&self, name: &str) -> PathBuf {
        self.source.join(name)
    }

    pub fn fill(&self, names: &[&str], size: usize) -> Result<()> {
        names
            .iter()
            .try_for_each(|name| noise(&self.at(name), size))
    }

    pub fn command(&self, flags: &str) -> Command {
        let mut command = Command::new("amfs");
        command
            .args(["replicate", "--state"])
            .arg(self.spare.join("state"));
        command
            .args(flags.split_whitespace())
            .arg(&self.source)
            .arg(&self.nodes[0]);
        for node in &self.nodes[1..] {
            command.arg("--node").arg(node);
        }
        if let Some(user) = self.user {
            command.uid(user).gid(user);
        }
        command.stdout(Stdio::piped()).stderr(Stdio::piped());
        command
    }

    pub fn start(&self, flags: &str) -> Result<Running> {
        Ok(Running(Some(
            self.command(&format!("--json {flags}")).spawn()?,
        )))
    }

    /// Runs to completion, and returns the report.
    pub fn run(&self, flags: &str) -> Result<Value> {
        self.start(flags)?.report(0)
    }

    /// As [`Self::run`], and the trees must then be equal.
    pub fn mirror(&self, flags: &str) -> Result<Value> {
        let report = self.run(flags)?;
        compare::equal(&self.source, &self.copy).with_context(|| report.to_string())?;
        Ok(report)
    }

    /// The command must end with this status, and say that.
    pub fn refuses(&self, flags: &str, status: i32, words: &str) -> Result<()> {
        let output = self.command(flags).output()?;
        let says_it = String::from_utf8_lossy(&output.stderr).contains(words);
        ensure!(
            output.status.code() == Some(status) && says_it,
            "expected {words:?}: {output:?}"
        );
        Ok(())
    }

    /// Waits until a node is in the middle of a file.
    pub fn wait_for_transfer(&self, node: usize) -> Result<()> {
        let is_partial = |entry: walkdir::DirEntry| {
            let dir = entry.path().parent().unwrap_or(Path::new(""));
            dir.ends_with(node.to_string()) && dir.to_string_lossy().contains("/.amfs-replicate-")
        };
        wait_until("a transfer is under way", || {
            WalkDir::new(&self.copy)
                .min_depth(3)
                .into_iter()
                .flatten()
                .any(is_partial)
        })
    }
}

impl Drop for Rig {
    /// An ordinary user cannot empty a read-only directory.
    fn drop(&mut self) {
        for entry in self.dirs.iter().flat_map(WalkDir::new).flatten() {
            if entry.file_type().is_dir() {
                let _ = set_mode(entry.path(), 0o700);
            }
        }
    }
}

/// The command. Dropping this kills it.
pub struct Running(Option<Child>);

impl Running {
    pub fn id(&self) -> u32 {
        self.0.as_ref().map_or(0, Child::id)
    }

    /// Reads the standard error up to a line with these words.
    pub fn wait_for_error(&mut self, words: &str) -> Result<()> {
        let errors = self.0.as_mut().and_then(|child| child.stderr.as_mut());
        let errors = errors.context("it has ended")?;
        ioctl_fionbio(&*errors, true)?;
        let mut text = Vec::new();
        wait_until(&format!("it says {words:?}"), || {
            // This fails when it has read all that there is so far.
            let _ = errors.read_to_end(&mut text);
            String::from_utf8_lossy(&text).contains(words)
        })
    }

    /// It must end by itself, with this status.
    pub fn ends_with(mut self, status: i32) -> Result<()> {
        let child = self.0.as_mut().context("it has ended")?;
        wait_until("it ends", || !matches!(child.try_wait(), Ok(None)))?;
        let found = child.wait()?;
        ensure!(found.code() == Some(status), "it ended with {found}");
        Ok(())
    }

    pub fn report(mut self, status: i32) -> Result<Value> {
        let output: Output = self.0.take().context("it has ended")?.wait_with_output()?;
        let text = String::from_utf8_lossy(&output.stdout);
        let errors = String::from_utf8_lossy(&output.stderr);
        ensure!(
            output.status.code() == Some(status),
            "{}: {text}{errors}",
            output.status
        );
        Ok(serde_json::from_str(&text)?)
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        if let Some(child) = &mut self.0 {
            let _ = (child.kill(), child.wait());
        }
    }
}

pub fn wait_until(what: &str, mut holds: impl FnMut() -> bool) -> Result<()> {
    let start = Instant::now();
    while !holds() {
        ensure!(
            start.elapsed().as_secs() < 60,
            "gave up waiting until {what}"
        );
        sleep(Duration::from_millis(20));
    }
    Ok(())
}

/// Fails unless a field of a report has this value.
pub fn expect(report: &Value, field: &str, value: impl Into<Value>) -> Result<()> {
    let value = value.into();
    ensure!(
        report.pointer(&format!("/{field}")) == Some(&value),
        "{field} is not {value}: {report}"
    );
    Ok(())
}

/// Fails unless a field of a report contains these words.
pub fn mentions(report: &Value, field: &str, words: &str) -> Result<()> {
    let text = report.pointer(&format!("/{field}")).map(Value::to_string);
    ensure!(
        text.is_some_and(|text| text.contains(words)),
        "{field} lacks {words:?}: {report}"
    );
    Ok(())
}
