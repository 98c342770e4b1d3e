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
use crate::capability::{Capability, Lacks};
use crate::complaint::Complaint;
use crate::options::{Feature, Options};
use crate::stage::Stage;
use crate::transcript::ITEMIZE;
use crate::watchdog::Watchdog;
use crate::work::parent;
use crate::Fatal;

/// The lowest rate at which rsync is assumed to compute checksums, in bytes a second. It prints
/// nothing meanwhile, so the timeout must allow for that.
const CHECKSUM_RATE: u64 = 20 << 20;

pub struct Rsync<'a> {
    options: &'a Options,
    address: &'a Address,
    lacks: &'a Lacks,
    stage: &'a Stage<'a>,
    flags: Vec<OsString>,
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

    /// Whether rsync ran to its end, even if some files failed.
    pub fn is_orderly(&self) -> bool {
        matches!(self.status.code(), Some(0 | 23 | 24))
    }
}

impl<'a> Rsync<'a> {
    pub fn new(
        options: &'a Options,
        address: &'a Address,
        lacks: &'a Lacks,
        stage: &'a Stage,
    ) -> Self {
        let patience = options.timeout.as_secs().clamp(1, 1 << 20) + stage.bytes / CHECKSUM_RATE;
        let mut flags: Vec<OsString> = vec![
            "--no-motd".into(),
            "--no-human-readable".into(),
            format!("--timeout={patience}").into(),
        ];
        if address.transport == Transport::Shell {
            if let Some(rsh) = &options.rsh {
                flags.extend(["--rsh".into(), rsh.clone()]);
            } else if env::var_os("RSYNC_RSH").is_none() {
                flags.push("--rsh=ssh -oBatchMode=yes".into());
            }
            // The address is quoted already. rsync still quotes the values of options.
            flags.push("--old-args".into());
        }
        Self {
            options,
            address,
            lacks,
            stage,
            flags,
            patience,
        }
    }

    pub fn with<S: AsRef<OsStr>>(mut self, flags: impl IntoIterator<Item = S>) -> Self {
        self.flags
            .extend(flags.into_iter().map(|flag| flag.as_ref().into()));
        self
    }

    pub fn without(mut self, capability: Capability) -> Self {
        self.flags.retain(|flag| flag != capability.flag());
        self
    }

    /// Adds the flags that preserve every attribute which `--without` does not exclude.
    pub fn preserving(mut self) -> Self {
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
                self = self.with(flags);
            }
        }
        // Only a second --xattrs carries `user.rsync.%*`, which --fake-super needs for itself.
        if self.options.keeps(Feature::Xattrs) && !self.options.fake_super {
            self = self.with(["--xattrs"]);
        }
        // Without --super, a receiver that is not root silently drops what it cannot preserve.
        let privilege = if self.options.fake_super {
            "--remote-option=--fake-super"
        } else {
            "--super"
        };
        self.with(["--links", "--perms", "--times", "--numeric-ids", privilege])
    }

    /// Sends the stage's names.
    pub fn push(self, on_line: impl FnMut(&[u8])) -> Result<Ending> {
        let stage = self.stage;
        self.push_only(&stage.names, on_line)
    }

    pub fn push_only(mut self, names: &[PathBuf], on_line: impl FnMut(&[u8])) -> Result<Ending> {
        let deletions = &self.stage.deletions;
        if !deletions.is_empty() {
            let mut merge = OsString::from("--filter=merge ");
            merge.push(self.write("rules", &deletion_rules(deletions))?);
            // rsync reads the file of rules as soon as it sees the option, so --from0 must come
            // first. The rule that protects all other names does not depend on that file.
            self = self.with(["--from0"]).with([merge]);
            self = self.with(["--filter=protect *", "--delete"]);
            // Removing a large tree would otherwise be silent, and look like a hang.
            self = self.with(["--info=del"]);
        }
        // rsync deletes only in a directory that is named with a slash.
        let swept: BTreeSet<_> = deletions.iter().map(|name| parent(name).join("")).collect();
        let paths = [self.stage.tree().join("").into(), self.address.quoted()];
        self.choose(names.iter().chain(&swept))?
            .run(&paths, on_line)
    }

    /// Tells what fetching these names, or else the whole copy, into the stage would change.
    pub fn dry_run_pull(
        self,
        names: Option<&[PathBuf]>,
        on_line: impl FnMut(&[u8]),
    ) -> Result<Ending> {
        let paths = [self.address.quoted(), self.stage.tree().join("").into()];
        let rsync = match names {
            Some(names) => self.choose(names)?,
            None => self.with(["--recursive", "--no-inc-recursive"]),
        };
        rsync.with(["--dry-run"]).with(ITEMIZE).run(&paths, on_line)
    }

    /// Restricts the call to `names`. The directories that lead to them are not changed.
    fn choose<'n>(self, names: impl IntoIterator<Item = &'n PathBuf>) -> Result<Self> {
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
        Ok(self.with(flags).with([path]))
    }

    fn write(&self, name: &str, content: &[u8]) -> Result<PathBuf> {
        let path = self.stage.beside(name);
        fs::write(&path, content).context("cannot write to the staging directory")?;
        Ok(path)
    }

    /// Lists all that the copy holds.
    pub fn list(self, on_line: impl FnMut(&[u8])) -> Result<Ending> {
        let paths = [self.address.quoted()];
        self.with(["--list-only", "--recursive"])
            .run(&paths, on_line)
    }

    /// Runs rsync, and retries without each flag that the node refuses. That is safe because a
    /// refusal comes before rsync has changed or listed anything.
    fn run(mut self, paths: &[OsString], mut on_line: impl FnMut(&[u8])) -> Result<Ending> {
        loop {
            self = self.lacks.all().fold(self, Self::without);
            self.stage.fit_modes(self.asks_for(Capability::Acls))?;
            let ending = self.run_once(paths, &mut on_line)?;
            match ending.complaint.refused_capability() {
                Some(refused) if !ending.is_orderly() && self.asks_for(refused) => {
                    self.lacks.add(refused)
                }
                _ => return Ok(ending),
            }
        }
    }

    fn asks_for(&self, capability: Capability) -> bool {
        self.flags.iter().any(|flag| flag == capability.flag())
    }

    fn run_once(&self, paths: &[OsString], mut on_line: impl FnMut(&[u8])) -> Result<Ending> {
        let errors = self.stage.beside("errors");
        let log = File::create(&errors).context("cannot write to the staging directory")?;
        let mut command = Command::new("rsync");
        die_with_parent(&mut command);
        command
            .env("LC_ALL", "C")
            .env_remove("RSYNC_ICONV")
            .args(&self.flags)
            .arg("--")
            .args(paths)
            .stdin(Stdio::null())
            .stdout(Stdio::piped())
            .stderr(log);
        let mut child = match command.spawn() {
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

/// The filter rules that allow rsync to delete these names. `--delete-missing-args` would be
/// simpler, but some widespread builds of rsync, such as Debian's 3.2.7, reject what it sends.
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

/// Makes the kernel kill `command` when this process ends. The lock on the state is released then,
/// so no transfer may go on.
#[allow(unsafe_code)]
fn die_with_parent(command: &mut Command) {
    // SAFETY: The closure makes one system call and allocates nothing.
    unsafe { command.pre_exec(|| Ok(set_parent_process_death_signal(Some(Signal::KILL))?)) };
}
