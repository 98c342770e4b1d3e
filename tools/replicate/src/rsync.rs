// SPDX-License-Identifier: GPL-2.0

//! One call of rsync.

use anyhow::{bail, Context, Result};
use rustix::process::{set_parent_process_death_signal, Signal};
use std::collections::BTreeSet;
use std::env;
use std::ffi::{OsStr, OsString};
use std::fs::{self, File};
use std::io::{BufRead, BufReader, ErrorKind};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Command, ExitStatus, Stdio};

use crate::address::{Address, Transport};
use crate::complaint::Complaint;
use crate::options::{Feature, Options};
use crate::stage::Stage;
use crate::transcript::ITEMIZE;
use crate::watchdog::Watchdog;
use crate::work::parent;
use crate::Fatal;

/// rsync is silent while it checksums, which goes at least this fast, in bytes a second.
const CHECKSUM_RATE: u64 = 20 << 20;

pub struct Rsync<'a> {
    options: &'a Options,
    address: &'a Address,
    stage: &'a Stage<'a>,
    command: Command,
    /// The seconds for which the other side may be silent.
    patience: u64,
}

pub struct Ending {
    status: ExitStatus,
    pub complaint: Complaint,
}

impl Ending {
    pub fn is_success(&self) -> bool {
        self.status.success()
    }

    /// Whether it came to its end, though perhaps not with every file.
    pub fn is_orderly(&self) -> bool {
        matches!(self.status.code(), Some(0 | 23 | 24))
    }
}

impl<'a> Rsync<'a> {
    pub fn new(options: &'a Options, address: &'a Address, stage: &'a Stage) -> Self {
        let mut command = Command::new("rsync");
        let patience = options.timeout.as_secs().clamp(1, 1 << 20) + stage.bytes / CHECKSUM_RATE;
        command
            .env("LC_ALL", "C")
            .env_remove("RSYNC_ICONV")
            .args(["--no-motd", "--no-human-readable"]);
        command.arg(format!("--timeout={patience}"));
        match (address.transport, &options.rsh) {
            (Transport::Shell, Some(rsh)) => command.arg("--rsh").arg(rsh),
            (Transport::Shell, None) if env::var_os("RSYNC_RSH").is_none() => {
                command.arg("--rsh=ssh -oBatchMode=yes")
            }
            _ => &mut command,
        };
        if address.transport == Transport::Shell {
            // The address is quoted already. rsync still quotes the values of options.
            command.arg("--old-args");
        }
        die_with_parent(&mut command);
        Self {
            options,
            address,
            stage,
            command,
            patience,
        }
    }

    pub fn with<S: AsRef<OsStr>>(mut self, flags: impl IntoIterator<Item = S>) -> Self {
        self.command.args(flags);
        self
    }

    /// Adds the flags that keep all that is to be kept.
    pub fn keeping(mut self) -> Self {
        let features: [(Feature, &[&str]); 6] = [
            (Feature::Owners, &["--owner", "--group"]),
            (Feature::Acls, &["--acls"]),
            (Feature::Xattrs, &["--xattrs"]),
            (Feature::HardLinks, &["--hard-links"]),
            (Feature::Devices, &["--devices", "--specials"]),
            (Feature::Nanoseconds, &["--modify-window=-1"]),
        ];
        for (feature, flags) in features {
            if self.options.keeps(feature) {
                self.command.args(flags);
            }
        }
        // Only a second --xattrs carries `user.rsync.%*`, which --fake-super needs for itself.
        if self.options.keeps(Feature::Xattrs) && !self.options.fake_super {
            self.command.arg("--xattrs");
        }
        // Without --super, a receiver that is not root drops what it cannot keep in silence.
        let privilege = match self.options.fake_super {
            true => "--remote-option=--fake-super",
            false => "--super",
        };
        self.with(["--links", "--perms", "--times", "--numeric-ids", privilege])
    }

    /// Sends the stage's names.
    pub fn push(mut self, on_line: impl FnMut(&[u8])) -> Result<Ending> {
        let doomed = &self.stage.doomed;
        if !doomed.is_empty() {
            let mut merge = OsString::from("--filter=merge ");
            merge.push(self.write("rules", &deletion_rules(doomed))?);
            // The file is read at once, so --from0 comes first. The protection does not depend on it.
            self.command.arg("--from0").arg(merge);
            self.command.args(["--filter=protect *", "--delete"]);
            // Removing a large tree would otherwise be silent, and look like a hang.
            self.command.arg("--info=del");
        }
        // rsync deletes only in a directory that is named with a slash.
        let swept: BTreeSet<_> = doomed.iter().map(|name| parent(name).join("")).collect();
        self.choose(self.stage.names.iter().chain(&swept))?;
        self.command
            .arg(self.stage.tree().join(""))
            .arg(self.address.quoted());
        self.run(on_line)
    }

    /// Tells what fetching these names, or else the whole copy, into the stage would change.
    pub fn rehearse_pull(
        mut self,
        names: Option<&[PathBuf]>,
        on_line: impl FnMut(&[u8]),
    ) -> Result<Ending> {
        self.command.arg("--dry-run").args(ITEMIZE);
        match names {
            Some(names) => self.choose(names)?,
            None => {
                _ = self
                    .command
                    .args(["--recursive", "--no-inc-recursive", "--"])
            }
        }
        self.command
            .arg(self.address.quoted())
            .arg(self.stage.tree().join(""));
        self.run(on_line)
    }

    /// Ends the flags. The directories on the way to the names stay as they are.
    fn choose<'n>(&mut self, names: impl IntoIterator<Item = &'n PathBuf>) -> Result<()> {
        let mut list = Vec::new();
        for name in names {
            // Even with --from0, a name that starts with # or ; is taken for a comment.
            match name.as_os_str().as_bytes() {
                b"" => list.extend(b".\0"),
                name => list.extend([b"/", name, b"\0"].concat()),
            }
        }
        let path = self.write("list", &list)?;
        let flags = ["--from0", "--no-implied-dirs", "--files-from"];
        self.command.args(flags).arg(path).arg("--");
        Ok(())
    }

    fn write(&self, name: &str, content: &[u8]) -> Result<PathBuf> {
        let path = self.stage.beside(name);
        fs::write(&path, content).context("cannot write to the staging directory")?;
        Ok(path)
    }

    /// Lists all that the copy holds.
    pub fn list(mut self, on_line: impl FnMut(&[u8])) -> Result<Ending> {
        self.command
            .args(["--list-only", "--recursive", "--"])
            .arg(self.address.quoted());
        self.run(on_line)
    }

    fn run(mut self, mut on_line: impl FnMut(&[u8])) -> Result<Ending> {
        let errors = self.stage.beside("errors");
        let log = File::create(&errors).context("cannot write to the staging directory")?;
        self.command
            .stdin(Stdio::null())
            .stdout(Stdio::piped())
            .stderr(log);
        let mut child = match self.command.spawn() {
            Err(error) if error.kind() == ErrorKind::NotFound => {
                bail!(Fatal("cannot start rsync; is it installed?".into()))
            }
            child => child.context("cannot start rsync")?,
        };
        let mut output = BufReader::new(child.stdout.take().context("rsync has no output")?);
        let (mut line, mut watchdog) = (Vec::new(), Watchdog::new(child.id(), self.patience));
        loop {
            if !watchdog.wait(output.get_ref()) {
                child.kill()?;
                return Ok(Ending {
                    status: child.wait()?,
                    complaint: Complaint(format!("timeout: no answer for {} s", self.patience)),
                });
            }
            let Ok(chunk @ [_, ..]) = output.fill_buf() else {
                break;
            };
            for &byte in chunk {
                // Reports of progress end in a carriage return.
                if byte == b'\n' || byte == b'\r' {
                    on_line(&line);
                    line.clear();
                } else {
                    line.push(byte);
                }
            }
            let length = chunk.len();
            output.consume(length);
        }
        drop(output);
        let status = child.wait()?;
        let complaint = Complaint::parse(&fs::read(errors)?, status);
        Ok(Ending { status, complaint })
    }
}

/// Exempts these names from protection. `--delete-missing-args` would be simpler, but some
/// widespread builds of rsync, such as Debian's 3.2.7, reject what it sends.
fn deletion_rules(names: &[PathBuf]) -> Vec<u8> {
    let mut rules = Vec::new();
    for name in names.iter().map(|name| name.as_os_str().as_bytes()) {
        let mut escaped = Vec::new();
        for &byte in name {
            escaped.extend(b"*?[\\".contains(&byte).then_some(b'\\'));
            escaped.push(byte);
        }
        // A backslash escapes only in a pattern that has a wildcard.
        let is_wild = name.iter().any(|byte| b"*?[".contains(byte));
        let exact = if is_wild { &escaped } else { name };
        rules.extend([b"risk /", exact, b"\0risk /", &escaped, b"/**\0"].concat());
    }
    rules
}

/// The lock ends with this process, and so must its transfers.
#[allow(unsafe_code)]
fn die_with_parent(command: &mut Command) {
    // SAFETY: The closure makes one system call and allocates nothing.
    unsafe { command.pre_exec(|| Ok(set_parent_process_death_signal(Some(Signal::KILL))?)) };
}
