//! Leaves a volume with an orphan, and with a write that only the journal knows of.

use std::path::PathBuf;

use amfs_core::{Kind, NewInode, Time};
use amfs_interrupt::Crash;
use anyhow::{Context, Result};
use clap::Parser;

const NOW: Time = Time {
    seconds: 1 << 31,
    nanoseconds: 1,
};

/// Overwrites a file's start with the letter J, and cuts the power once that is committed
#[derive(Parser)]
struct Options {
    /// A volume that is not mounted
    device: PathBuf,
    /// A regular file in its root
    name: String,
    bytes: usize,
}

fn main() -> Result<()> {
    let options = Options::parse();
    let crash = Crash::prepare(&options.device)?;
    let (volume, len) = (&crash.volume, options.bytes);
    let bytes = vec![b'J'; len];

    let regular = NewInode {
        mode: Kind::Regular.mode(),
        ..NewInode::default()
    };
    let mut orphan = volume.create_orphan(&volume.reservation(), &regular, NOW)?;
    volume.write(
        &volume.reservation(),
        &mut orphan,
        0,
        len,
        &mut &*bytes,
        NOW,
    )?;

    let root = volume.load(volume.root())?;
    let root = root.directory().ok().context("the root is no directory")?;
    let mut file = volume.load(volume.lookup(&root, options.name.as_bytes())?.ino)?;
    crash.during(|| volume.write(&volume.reservation(), &mut file, 0, len, &mut &*bytes, NOW))?;
    Ok(())
}
