//! A guest while it runs, and how it ended.

use std::fmt;
use std::fs::File;
use std::io::{self, Read, Write};
use std::path::Path;
use std::process::Child;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{bail, ensure, Context, Result};
use rustix::process::{kill_process, Pid, Signal};

use super::qemu::{self, Accelerator};
use super::{console, Spec};
use crate::build::kernel::Flavour;
use crate::host::{self, Scratch};

const POLL: Duration = Duration::from_millis(5);
/// The time from QEMU's start to just before the module is loaded. If a guest takes longer under
/// KVM, KVM counts as broken.
const KVM_DEADLINE: Duration = Duration::from_secs(30);
/// The same limit for TCG. If a guest takes longer, it is booted again.
const TCG_DEADLINE: Duration = Duration::from_secs(60);
const TCG_RETRIES: usize = 2;
/// The time from QEMU's start to the start of the script.
const BOOT_DEADLINE: Duration = Duration::from_secs(240);

static KVM_HANGS: AtomicBool = AtomicBool::new(false);

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Ending {
    /// The script ended with this status, and the guest shut down.
    Exited(u8),
    PowerCut,
    TimedOut,
    /// The kernel or QEMU stopped before the guest had shut down.
    Crashed,
}

impl fmt::Display for Ending {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Exited(status) => write!(out, "exited with status {status}"),
            Self::PowerCut => write!(out, "lost power"),
            Self::TimedOut => write!(out, "missed its deadline"),
            Self::Crashed => write!(out, "crashed"),
        }
    }
}

pub struct Outcome {
    pub ending: Ending,
    pub stdout: String,
    pub stderr: String,
    /// The kernel's messages of warning level and above, and QEMU's if it crashed.
    pub console: String,
    /// The first line of the kernel's first warning, oops or lockdep report.
    pub complaint: Option<String>,
}

impl Outcome {
    /// What went wrong, in one line. A power cut is asked for, so it is no failure.
    pub fn failure(&self) -> Option<String> {
        match (&self.complaint, self.ending) {
            (Some(complaint), _) => Some(format!("the kernel complained: {complaint}")),
            (None, Ending::Exited(0) | Ending::PowerCut) => None,
            (None, ending) => Some(format!("the guest {ending}")),
        }
    }

    /// The last `lines` lines of each of the guest's outputs, under headings.
    pub fn transcript(&self, lines: usize) -> String {
        [
            ("stdout", &self.stdout),
            ("stderr", &self.stderr),
            ("console", &self.console),
        ]
        .iter()
        .filter(|(_, text)| !text.trim().is_empty())
        .map(|(name, text)| format!("--- {name}\n{}\n", host::tail(text, lines)))
        .collect()
    }

    /// The script's output, or an error that shows what went wrong.
    pub fn success(self) -> Result<String> {
        match self.failure() {
            Some(failure) => bail!("{failure}\n{}", self.transcript(80)),
            None => Ok(self.stdout),
        }
    }
}

/// A file that QEMU appends to.
struct Stream {
    file: File,
    bytes: Vec<u8>,
}

impl Stream {
    fn create(path: &Path) -> Result<Self> {
        let file = File::create_new(path)?;
        let bytes = Vec::new();
        Ok(Self { file, bytes })
    }

    /// Reads what has arrived since the last call.
    fn fill(&mut self) -> io::Result<&[u8]> {
        let start = self.bytes.len();
        self.file.read_to_end(&mut self.bytes)?;
        Ok(&self.bytes[start..])
    }

    fn text(&self) -> String {
        String::from_utf8_lossy(&self.bytes).into_owned()
    }
}

/// A running guest. It dies when dropped, and with the thread that booted it.
pub struct Guest {
    qemu: Child,
    dir: Scratch,
    control: Stream,
    stdout: Stream,
    stderr: Stream,
    console: Stream,
    /// How much of `stdout` has been read.
    consumed: usize,
    echo: bool,
    interactive: bool,
    deadline: Instant,
    /// Why xtask stopped QEMU, if it did.
    stopped: Option<Ending>,
}

impl Guest {
    pub(super) fn boot(spec: &Spec, script: &str) -> Result<Self> {
        spec.check()?;
        let mut guest = Self::start(spec, script)?;
        guest.set_deadline(BOOT_DEADLINE);
        if !guest.reach("ready")? {
            let outcome = guest.wait()?;
            bail!(
                "the guest {} while starting\n{}",
                outcome.ending,
                outcome.transcript(80)
            );
        }
        guest.set_deadline(spec.deadline);
        guest.echo = spec.echo;
        if guest.echo {
            io::stdout().write_all(&guest.stdout.bytes)?;
            io::stderr().write_all(&guest.stderr.bytes)?;
        }
        Ok(guest)
    }

    /// Starts a QEMU that waits for its monitor to name a saved guest.
    pub(super) fn await_state(spec: &Spec) -> Result<Self> {
        let mut spec = spec.clone();
        spec.resumes = true;
        let mut guest = Self::spawn(&spec, "", Self::accelerator(&spec))?;
        guest.set_deadline(spec.deadline);
        Ok(guest)
    }

    fn accelerator(spec: &Spec) -> Accelerator {
        if spec.machine.counts_instructions {
            Accelerator::Icount
        } else if spec.takes_machine_checks || KVM_HANGS.load(Ordering::Relaxed) {
            Accelerator::Tcg
        } else {
            Accelerator::best()
        }
    }

    /// Starts QEMU on KVM if a guest gets as far as init there, and otherwise on TCG.
    fn start(spec: &Spec, script: &str) -> Result<Self> {
        if Self::accelerator(spec) == Accelerator::Kvm {
            let mut guest = Self::spawn(spec, script, Accelerator::Kvm)?;
            if guest.reach("booted")? {
                return Ok(guest);
            }
            KVM_HANGS.store(true, Ordering::Relaxed);
            eprintln!("the guest did not boot on KVM: using TCG (AMFS_NO_KVM=1 skips the attempt)");
        }
        let emulator = Self::accelerator(spec);
        if spec.system.is_some() {
            // It may have loaded the module, and changed its disks, before it says anything.
            return Self::spawn(spec, script, emulator);
        }
        // These failures happen before the module is loaded, so booting again hides no bug in it.
        for _ in 0..TCG_RETRIES {
            let mut guest = Self::spawn(spec, script, emulator)?;
            guest.set_deadline(TCG_DEADLINE);
            if guest.reach("booted")? {
                return Ok(guest);
            }
            let Some(failure) = guest.tcg_failure() else {
                return Ok(guest);
            };
            eprintln!("the guest {failure} before it loaded the module: booting it again");
        }
        Self::spawn(spec, script, emulator)
    }

    /// How the guest ended, if it is one of the ways in which TCG itself fails.
    fn tcg_failure(&self) -> Option<&'static str> {
        if console::hit_breakpoint(&self.console()) {
            return Some("ran into a stale breakpoint");
        }
        (self.stopped == Some(Ending::TimedOut)).then_some("hung")
    }

    fn spawn(spec: &Spec, script: &str, accelerator: Accelerator) -> Result<Self> {
        let dir = Scratch::new()?;
        spec.write_boot_files(dir.path(), script)?;
        let stream = |name| Stream::create(&dir.path().join(name));
        Ok(Self {
            control: stream("control")?,
            stdout: stream("stdout")?,
            stderr: stream("stderr")?,
            console: stream("console")?,
            qemu: qemu::command(spec, accelerator, dir.path())?
                .spawn()
                .context("cannot start QEMU")?,
            dir,
            consumed: 0,
            echo: false,
            interactive: spec.interactive,
            deadline: Instant::now() + KVM_DEADLINE,
            stopped: None,
        })
    }

    /// Lets the guest live for `time` from now, or for as much longer as its kernel is slower.
    pub fn set_deadline(&mut self, time: Duration) {
        self.deadline = Instant::now() + time * Flavour::chosen().slowdown();
    }

    /// Waits for the next line of the script's output. `None` means that the guest has ended.
    pub fn line(&mut self) -> Result<Option<String>> {
        self.read_until("\n")
    }

    /// Waits for the script to print `mark`, and returns the unread output before it.
    pub fn read_until(&mut self, mark: &str) -> Result<Option<String>> {
        self.poll_until(|guest| {
            let unread = &guest.stdout.bytes[guest.consumed..];
            let length = unread
                .windows(mark.len())
                .position(|at| at == mark.as_bytes())?;
            guest.consumed += length + mark.len();
            Some(String::from_utf8_lossy(&unread[..length]).into_owned())
        })
    }

    /// Waits for a line of output that starts with `prefix`, and returns the rest of it.
    pub fn wait_for(&mut self, prefix: &str) -> Result<String> {
        while let Some(line) = self.line()? {
            if let Some(rest) = line.strip_prefix(prefix) {
                return Ok(rest.to_owned());
            }
        }
        let outcome = self.outcome()?;
        bail!(
            "the guest {} before printing {prefix:?}\n{}",
            outcome.ending,
            outcome.transcript(80)
        )
    }

    /// Gives QEMU's monitor a command.
    pub fn tell_qemu(&mut self, command: &str) -> Result<()> {
        let monitor = self.qemu.stdin.as_mut().context("a shell has no monitor")?;
        Ok(writeln!(monitor, "{command}")?)
    }

    /// What the kernel has printed so far.
    pub fn console(&self) -> String {
        self.console.text()
    }

    /// Waits for the guest to end.
    pub fn wait(mut self) -> Result<Outcome> {
        self.poll_until(|_| None::<()>)?;
        self.outcome()
    }

    /// Kills QEMU with `SIGKILL`. It is an error if the guest had ended or its kernel complained.
    pub fn power_cut(mut self) -> Result<Outcome> {
        if self.poll()? {
            self.qemu.kill()?;
            self.stopped.get_or_insert(Ending::PowerCut);
        }
        let outcome = self.wait()?;
        ensure!(
            outcome.ending == Ending::PowerCut && outcome.complaint.is_none(),
            "before the power cut, {}\n{}",
            outcome.failure().as_deref().unwrap_or("the script ended"),
            outcome.transcript(80)
        );
        Ok(outcome)
    }

    /// Waits for init to report `stage`. False means that the guest ended first.
    fn reach(&mut self, stage: &str) -> Result<bool> {
        let reached = |guest: &mut Self| guest.control.text().contains(stage).then_some(());
        Ok(self.poll_until(reached)?.is_some())
    }

    fn poll_until<T>(
        &mut self,
        mut found: impl FnMut(&mut Self) -> Option<T>,
    ) -> Result<Option<T>> {
        loop {
            let running = self.poll()?;
            let found = found(self);
            if found.is_some() || !running {
                return Ok(found);
            }
            thread::sleep(POLL);
        }
    }

    /// Takes in new output and enforces the deadline. False means that no more will come.
    fn poll(&mut self) -> Result<bool> {
        let running = self.qemu.try_wait()?.is_none();
        self.control.fill()?;
        self.console.fill()?;
        let (out, err) = (self.stdout.fill()?, self.stderr.fill()?);
        if self.echo {
            io::stdout().write_all(out)?;
            io::stdout().flush()?;
            io::stderr().write_all(err)?;
        }
        if running && self.stopped.is_none() && Instant::now() >= self.deadline {
            self.stopped = Some(Ending::TimedOut);
            // `SIGTERM` lets QEMU put the terminal back.
            let signal = if self.interactive {
                Signal::TERM
            } else {
                Signal::KILL
            };
            kill_process(Pid::from_child(&self.qemu), signal)?;
        }
        Ok(running)
    }

    fn outcome(&self) -> Result<Outcome> {
        let exit = parse_exit(&self.control.text());
        let exited = exit.map(|(status, _)| Ending::Exited(status));
        let ending = exited.or(self.stopped).unwrap_or(Ending::Crashed);
        let mut console = self.console();
        if ending == Ending::Crashed {
            console += &host::read(&self.dir.path().join("qemu"))?;
        }
        Ok(Outcome {
            ending,
            stdout: self.stdout.text(),
            stderr: self.stderr.text(),
            complaint: console::complaint(&console, exit.map_or(0, |(_, taint)| taint)),
            console,
        })
    }
}

impl Drop for Guest {
    fn drop(&mut self) {
        // Killing fails only if QEMU has ended already.
        let _ = self.qemu.kill();
        let _ = self.qemu.wait();
    }
}

/// The status and the taint flags in init's last report.
fn parse_exit(control: &str) -> Option<(u8, u64)> {
    let report = control
        .lines()
        .find_map(|line| line.strip_prefix("exit "))?;
    let (status, taint) = report.split_once(' ')?;
    Some((status.parse().ok()?, taint.parse().ok()?))
}
