//! Drives `c/map_load.cpp`.

use std::io::{BufRead, BufReader, Write};
use std::path::Path;
use std::process::{ChildStdin, ChildStdout, Command, Stdio};

use anyhow::{ensure, Context, Result};

use crate::Subject;

pub struct CxxMap {
    child: std::process::Child,
    requests: Option<ChildStdin>,
    answers: BufReader<ChildStdout>,
}

impl CxxMap {
    pub fn start(program: &Path, entries: u64) -> Result<Self> {
        let mut command = Command::new(program);
        command
            .arg(entries.to_string())
            .stdin(Stdio::piped())
            .stdout(Stdio::piped());
        let mut child = command.spawn().context("cannot start the C++ map")?;
        let answers = BufReader::new(child.stdout.take().context("no output")?);
        Ok(Self {
            requests: child.stdin.take(),
            answers,
            child,
        })
    }

    fn round(&mut self) -> Result<u64> {
        let mut line = String::new();
        self.answers.read_line(&mut line)?;
        line.trim().parse().context("the program has failed")
    }
}

impl Subject for CxxMap {
    /// The C++ program has already verified its map when it started.
    fn verify(&mut self) -> Result<u64> {
        self.round()
    }

    fn advance(&mut self, round: u64) -> Result<()> {
        self.requests
            .as_mut()
            .context("no input")?
            .write_all(b"\n")?;
        ensure!(self.round()? == round, "it is at another round");
        Ok(())
    }
}

impl Drop for CxxMap {
    fn drop(&mut self) {
        self.requests = None;
        let _ = self.child.wait();
    }
}
