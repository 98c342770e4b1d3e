// SPDX-License-Identifier: GPL-2.0

//! Notices an rsync whose other side has hung.
//!
//! rsync's `--timeout` does not: it leaves out the greeting, and later takes the keep-alive messages
//! that it writes itself for signs of life. It does make the other side send such messages.

use procfs::process::Process;
use rustix::event::{poll, PollFd, PollFlags, Timespec};
use rustix::io::retry_on_intr;
use std::os::fd::AsFd;

const SECOND: Timespec = Timespec {
    tv_sec: 1,
    tv_nsec: 0,
};

pub struct Watchdog {
    process: u32,
    patience: u64,
    activity: Option<u64>,
}

impl Watchdog {
    /// `patience` is in seconds.
    pub fn new(process: u32, patience: u64) -> Self {
        Self {
            process,
            patience,
            activity: None,
        }
    }

    /// Waits for the process's output. Returns false if it stands still for too long.
    pub fn wait(&mut self, output: impl AsFd) -> bool {
        let (mut watched, mut idle) = ([PollFd::new(&output, PollFlags::IN)], 0);
        while retry_on_intr(|| poll(&mut watched, Some(&SECOND))) == Ok(0) {
            let activity = self.measure();
            idle = if activity.is_some() && activity == self.activity {
                idle + 1
            } else {
                0
            };
            self.activity = activity;
            if idle > self.patience {
                return false;
            }
        }
        true
    }

    /// A measure of the process's activity. It grows with each byte read, but only with each KiB
    /// written, so that rsync's own keep-alive messages hardly count.
    fn measure(&self) -> Option<u64> {
        let process = Process::new(self.process.try_into().ok()?);
        let io = process.and_then(|process| process.io()).ok()?;
        Some(io.rchar + io.wchar / 1024)
    }
}
