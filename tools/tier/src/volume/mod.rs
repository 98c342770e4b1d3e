// SPDX-License-Identifier: GPL-2.0

//! The commands that act on a mounted volume.

pub mod daemon;
pub mod drain;
pub mod list;
pub mod manual;
mod meter;
mod mover;
pub mod status;

use amfs_abi::{Move, Tiers};
use amfs_files::{self as files, printable, Failures};
use anyhow::{anyhow, bail, ensure, Context, Result};
use indicatif::{HumanBytes, ProgressBar, ProgressStyle};
use rustix::fs::{flock, major, minor, FlockOperation, OFlags};
use rustix::io::Errno;
use std::fs::File;
use std::io;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::Path;

/// A volume with a cold device, held through one of its files or directories.
struct Volume {
    handle: File,
    device: u64,
    /// The state of the tiers when the volume was opened.
    tiers: Tiers,
}

impl Volume {
    fn open(path: &Path) -> Result<Self> {
        let name = printable(path);
        files::require_plain(path)?;
        let handle = files::open_any(&path.canonicalize()?, OFlags::RDONLY);
        let handle = handle.with_context(|| format!("cannot open {name}"))?;
        let tiers = match amfs_abi::tiers(&handle) {
            Err(error) if is(&error, Errno::NODEV) => {
                bail!("the volume of {name} has no cold device: `amfs tier add` gives it one")
            }
            tiers => tiers.with_context(|| format!("cannot read the tiers of {name}"))?,
        };
        Ok(Self {
            device: handle.metadata()?.dev(),
            handle,
            tiers,
        })
    }

    /// As [`Self::open`], for a command that is of no use on a degraded volume.
    fn open_complete(path: &Path) -> Result<Self> {
        let volume = Self::open(path)?;
        ensure!(
            volume.tiers.cold_device != 0,
            "the volume of {} is mounted without its cold device, so no data can move",
            printable(path)
        );
        Ok(volume)
    }

    /// The bytes of persistent memory above which the module demotes.
    fn watermark_bytes(&self) -> u64 {
        self.tiers.fast_bytes * self.tiers.watermark / 100
    }

    fn require_room(&self, bytes: u64, advice: &str) -> Result<()> {
        ensure!(
            bytes <= self.watermark_bytes(),
            "{} would not fit in the {} of persistent memory under the watermark of {}%: {advice}",
            HumanBytes(bytes),
            HumanBytes(self.watermark_bytes()),
            self.tiers.watermark
        );
        Ok(())
    }

    /// Keeps other daemons and drains off the volume while the result is open. The lock is not on
    /// the volume itself, where it would prevent unmounting.
    fn claim(&self) -> Result<File> {
        let path = format!("/run/amfs-tier-{}.lock", device_name(self.device));
        let mut options = File::options();
        let lock = options.create(true).append(true).mode(0o600).open(&path);
        let lock = lock.with_context(|| format!("cannot open {path}, which takes root"))?;
        match flock(&lock, FlockOperation::NonBlockingLockExclusive) {
            Err(Errno::WOULDBLOCK) => {
                bail!("`amfs tier run` or `drain` is at work on this volume: stop it first")
            }
            outcome => outcome.with_context(|| format!("cannot lock {path}"))?,
        }
        Ok(lock)
    }

    /// Takes all the steps of a move, and counts the bytes on `bar` as they move. Returns how many
    /// are left in persistent memory, and on the cold device.
    fn carry_out(&self, mut order: Move, bar: &ProgressBar) -> io::Result<(u64, u64)> {
        let (mut fast, mut cold) = (0, 0);
        while order.length > 0 {
            order.step(&self.handle)?;
            bar.inc(order.moved);
            (fast, cold) = (fast + order.fast_bytes, cold + order.cold_bytes);
        }
        Ok((fast, cold))
    }
}

fn device_name(device: u64) -> String {
    format!("{}:{}", major(device), minor(device))
}

fn progress(bytes: u64) -> Result<ProgressBar> {
    let style = ProgressStyle::with_template("{wide_bar} {bytes}/{total_bytes}")?;
    Ok(ProgressBar::new(bytes).with_style(style))
}

fn is(error: &io::Error, errno: Errno) -> bool {
    Errno::from_io_error(error) == Some(errno)
}

/// Says why a move has failed.
fn explain(error: io::Error) -> anyhow::Error {
    match Errno::from_io_error(&error) {
        Some(Errno::BUSY) => anyhow!("it is pinned: `amfs tier unpin` lets it go"),
        Some(Errno::NOSPC) => {
            anyhow!("the tier that it should go to is full: delete files, or unpin some")
        }
        Some(Errno::PERM) => anyhow!("that takes root (CAP_SYS_ADMIN)"),
        Some(Errno::IO) => {
            anyhow!("a device is missing, or has failed a request: see the kernel's log")
        }
        _ => error.into(),
    }
}
