// SPDX-License-Identifier: GPL-2.0

//! `amfs tier drain`: empties the cold device.

use amfs_abi::{Direction, Mark, Move, Tiers};
use anyhow::{ensure, Context, Result};
use indicatif::HumanBytes;
use rustix::fs::FileType;
use rustix::io::Errno;
use std::io::{self, Write};
use std::path::PathBuf;

use super::{explain, is, progress, Volume};

#[derive(clap::Args)]
pub struct Options {
    /// Any file or directory of the mounted volume.
    path: PathBuf,
}

fn cold_used(tiers: &Tiers) -> u64 {
    tiers.cold_bytes.saturating_sub(tiers.cold_free_bytes)
}

pub fn run(options: &Options) -> Result<()> {
    let volume = Volume::open_complete(&options.path)?;
    let _claim = volume.claim()?;
    let tiers = &volume.tiers;
    let used = tiers.fast_bytes.saturating_sub(tiers.fast_free_bytes) + cold_used(tiers);
    let advice = "delete files, or raise the watermark with `mount -o remount,watermark=PERCENT`";
    volume.require_room(used, advice)?;

    // Unlike a walk, this finds files that are unlinked but open, or hidden under another mount.
    let inodes = amfs_abi::changes(&volume.handle, &Mark::default()).map_err(explain);
    let bar = progress(cold_used(tiers))?;
    for inode in inodes.context("cannot list the volume's files")? {
        if FileType::from_raw_mode(inode.mode) != FileType::RegularFile {
            continue;
        }
        let order = Move::new(
            inode.inode,
            inode.generation,
            0..u64::MAX,
            Direction::ToFast,
        );
        match volume.carry_out(order, &bar) {
            Err(error) if !is(&error, Errno::STALE) => {
                let (number, error) = (inode.inode, explain(error));
                bar.suspend(|| {
                    eprintln!("amfs: cannot promote the file with inode {number}: {error}")
                });
            }
            _ => {}
        }
    }
    let moved = bar.position();
    bar.finish_and_clear();
    writeln!(io::stdout(), "promoted: {}", HumanBytes(moved))?;

    let left = cold_used(&amfs_abi::tiers(&volume.handle)?);
    ensure!(
        left == 0,
        "{} are still on the cold device. Unless a file is named above, stop the programs that \
         write to the volume or replicate it, and drain again",
        HumanBytes(left)
    );
    Ok(())
}
