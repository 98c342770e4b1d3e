//! Runs one test and judges it.
//!
//! A test runs in a process of its own, in a private mount namespace, on a new volume. It passes if
//! it returns in time, the volume then looks the same after a remount, fsck finds nothing, and the
//! kernel logged no warning. What it printed is shown if it fails.

use std::fs::File;
use std::io::{Read, Seek};
use std::os::fd::AsRawFd;
use std::sync::OnceLock;
use std::time::Duration;

use libtest_mimic::Completion;
use rustix::fs::{memfd_create, MemfdFlags, Mode, OFlags};
use rustix::io::Errno;
use rustix::mount::{self, MountPropagationFlags, UnmountFlags};
use rustix::process::{self, Resource, Rlimit, Signal};

use super::calls::checked;
use super::files::open_with;
use super::kernel::{self, Log};
use super::outcome::{Failure, Outcome};
use super::process::{eventually, fork};
use super::volume::{FileSystem, Volume, DEVICE, MOUNT_POINT};

#[derive(Clone, Copy)]
pub struct Test {
    path: &'static str,
    body: fn(&Volume) -> Outcome,
    portable: bool,
    mebibytes: Option<usize>,
    is_tiered: bool,
    seconds: u64,
    obstacle: fn() -> Option<&'static str>,
    shows_output: bool,
    has_oom_kill: bool,
}

/// Lists a test of something that only AMFS promises.
macro_rules! amfs {
    ($body:ident) => {
        Test::new(concat!(module_path!(), "::", stringify!($body)), $body)
    };
}

/// Lists a test that ext4 on DAX passes too, which is a check of the test itself.
macro_rules! portable {
    ($body:ident) => {
        amfs!($body).portable()
    };
}

pub(crate) use {amfs, portable};

impl Test {
    pub const fn new(path: &'static str, body: fn(&Volume) -> Outcome) -> Self {
        Self {
            path,
            body,
            portable: false,
            mebibytes: Some(32),
            is_tiered: false,
            seconds: 60,
            obstacle: || None,
            shows_output: false,
            has_oom_kill: false,
        }
    }

    pub const fn portable(mut self) -> Self {
        self.portable = true;
        self
    }

    /// Asks for a volume of another size.
    pub const fn mebibytes(mut self, size: usize) -> Self {
        self.mebibytes = Some(size);
        self
    }

    pub const fn whole_device(mut self) -> Self {
        self.mebibytes = None;
        self
    }

    /// Gives the volume a cold device.
    pub const fn tiered(mut self) -> Self {
        self.is_tiered = true;
        self
    }

    /// Asks for another deadline.
    pub const fn seconds(mut self, limit: u64) -> Self {
        self.seconds = limit;
        self
    }

    /// Skips it where `obstacle` gives a reason.
    pub const fn unless(mut self, obstacle: fn() -> Option<&'static str>) -> Self {
        self.obstacle = obstacle;
        self
    }

    /// Shows what it prints even if it passes.
    pub const fn showing_output(mut self) -> Self {
        self.shows_output = true;
        self
    }

    /// Lets the kernel kill one process for lack of memory.
    pub const fn with_oom_kill(mut self) -> Self {
        self.has_oom_kill = true;
        self
    }

    /// Why it cannot run here, if it cannot.
    pub fn obstacle(&self) -> Option<&'static str> {
        (self.obstacle)()
    }

    pub fn name(&self) -> &'static str {
        let without_crate = self.path.split_once("::");
        without_crate.map_or(self.path, |(_, name)| name)
    }

    pub fn runs_on(&self, fs: FileSystem) -> bool {
        self.portable || fs == FileSystem::Amfs
    }
}

/// The test after which the device stayed in use. No later one can run.
static STUCK: OnceLock<&str> = OnceLock::new();

/// Takes the device from the guest for the length of `tests`, and leaves an empty volume mounted.
pub fn with_devices<T>(fs: FileSystem, tests: impl FnOnce() -> T) -> Outcome<T> {
    std::env::set_current_dir("/")?;
    match mount::unmount(MOUNT_POINT, UnmountFlags::empty()) {
        Ok(()) | Err(Errno::INVAL) => {}
        Err(Errno::BUSY) => {
            let advice = "start the tests from a shell in another directory";
            return Err(Failure::new(format!("{MOUNT_POINT} is in use: {advice}")));
        }
        Err(error) => return Err(Failure::new(format!("unmount {MOUNT_POINT}: {error}"))),
    }
    let result = tests();
    if STUCK.get().is_none() {
        Volume::create(fs, None, false)?;
    }
    Ok(result)
}

pub fn run(test: &Test, fs: FileSystem) -> Result<Completion, String> {
    if let Some(reason) = test.obstacle() {
        return Ok(Completion::ignored_with(reason));
    }
    if let Some(culprit) = STUCK.get() {
        return Err(format!("not run: {DEVICE} is still in use by {culprit}"));
    }
    match supervise(test, fs) {
        Ok(None) => Ok(Completion::Completed),
        Ok(Some(report)) => Err(report),
        Err(failure) => Err(failure.to_string()),
    }
}

/// Returns a report if the test failed.
fn supervise(test: &Test, fs: FileSystem) -> Outcome<Option<String>> {
    let mut log = Log::follow()?;
    let mut output = File::from(memfd_create("output", MemfdFlags::CLOEXEC)?);
    let child = fork(|| {
        isolate(&output)?;
        let volume = Volume::create(fs, test.mebibytes, test.is_tiered)?;
        (test.body)(&volume)?;
        volume.audit()
    })?;

    let mut faults = Vec::new();
    let limit = Duration::from_secs(test.seconds) * kernel::slowdown();
    let in_time = child.ends_within(limit)?;
    // The child is not yet reaped, so its number still names its own group and no other.
    process::kill_process_group(child.0, Signal::KILL)?;
    if !in_time {
        faults.push(format!("no result after {limit:?}"));
    } else if let Err(failure) = child.join() {
        faults.push(failure.to_string());
    }
    if !eventually(|| Ok(open_with(DEVICE, OFlags::EXCL).is_ok()))? {
        STUCK.get_or_init(|| test.name());
        faults.push(format!("{DEVICE} is still in use"));
    }
    let mut messages = log.news()?;
    if test.has_oom_kill {
        messages = kernel::without_oom_kill(&messages);
    }
    if kernel::is_alarming(&messages) {
        faults.push("the kernel logged a warning".to_owned());
    }

    let mut printed = Vec::new();
    output.rewind()?;
    output.read_to_end(&mut printed)?;
    let (printed, faults) = (String::from_utf8_lossy(&printed), faults.join("\n"));
    if faults.is_empty() {
        if test.shows_output {
            print!("\n{printed}");
        }
        return Ok(None);
    }
    Ok(Some(format!("{printed}{faults}\nkernel log:\n{messages}")))
}

/// Sees to it that the processes and mounts of a test end with it.
fn isolate(output: &File) -> Outcome {
    process::setpgid(None, None)?;
    for stream in [libc::STDOUT_FILENO, libc::STDERR_FILENO] {
        // SAFETY: The standard streams stay open; only what they lead to changes.
        checked(unsafe { libc::dup2(output.as_raw_fd(), stream) }.into())?;
    }
    // SAFETY: A new mount namespace leaves memory and descriptors as they are.
    checked(unsafe { libc::unshare(libc::CLONE_NEWNS) }.into())?;
    let private = MountPropagationFlags::PRIVATE | MountPropagationFlags::REC;
    mount::mount_change("/", private)?;
    process::umask(Mode::WGRP | Mode::WOTH);
    let none = Rlimit {
        current: Some(0),
        maximum: Some(0),
    };
    Ok(process::setrlimit(Resource::Core, none)?)
}
