// SPDX-License-Identifier: GPL-2.0

//! The command line.

use amfs_units::{interval, positive_size};
use anyhow::{ensure, Result};
use clap::builder::{OsStringValueParser, TypedValueParser};
use clap::{value_parser, ValueEnum};
use serde::{Deserialize, Serialize};
use std::ffi::OsString;
use std::iter;
use std::path::PathBuf;
use std::time::Duration;

use crate::address::{Address, Transport};

/// Keeps a copy of a directory up to date, through several nodes at once. From AMFS it sends only
/// committed states, and finds the changes without looking at every file.
#[derive(clap::Args)]
#[command(
    after_help = "Exit status: 0 complete, 1 the run could not be made, 2 partial: the next run \
                  sends the rest, 3 --every has stopped, and needs a person, 16 wrong usage."
)]
pub struct Options {
    /// The directory whose content is copied.
    #[arg(value_name = "SRC")]
    pub(crate) source: PathBuf,
    /// The copy: PATH, [USER@]HOST:PATH over ssh, or rsync://HOST[:PORT]/MODULE/PATH.
    #[arg(value_name = "DEST", value_parser = address())]
    pub(crate) destination: Address,
    /// The same tree as DEST, through another node. May be repeated.
    #[arg(long = "node", value_name = "ADDRESS", value_parser = address())]
    pub(crate) nodes: Vec<Address>,
    /// Transfers at a time to each node.
    #[arg(long, value_name = "N", default_value_t = 2, value_parser = value_parser!(u8).range(1..=64))]
    pub(crate) workers: u8,
    /// Remove from the copy what the source does not have.
    #[arg(long)]
    pub(crate) delete: bool,
    /// Show the plan, and change nothing.
    #[arg(short = 'n', long, conflicts_with_all = ["every", "verify"])]
    pub(crate) dry_run: bool,
    /// Afterwards, compare every file with its copy by checksum.
    #[arg(long)]
    pub(crate) verify: bool,
    /// Print the report as one line of JSON.
    #[arg(long)]
    pub(crate) json: bool,
    /// Start a run at this interval, such as 30s or 5m, until killed or until a person is needed.
    #[arg(long, value_name = "TIME", value_parser = interval)]
    pub(crate) every: Option<Duration>,
    /// Do not keep these, for a destination that cannot hold them.
    #[arg(long, value_name = "LIST", value_enum, value_delimiter = ',')]
    pub(crate) without: Vec<Feature>,

    /// Compare every file by checksum, and send those that differ.
    #[arg(long, conflicts_with = "every", help_heading = "State")]
    pub(crate) full: bool,
    /// Overwrite the copy although the source has been replaced, rolled back or repaired with loss,
    /// or although the copy has files from before the first run.
    #[arg(long, conflicts_with = "every", help_heading = "State")]
    pub(crate) accept_source: bool,
    /// Send nothing, and record that the copy equals the source, as it does after a restore.
    #[arg(long, conflicts_with_all = ["every", "full"], help_heading = "State")]
    pub(crate) assume_copied: bool,
    /// Where to record what has arrived [default: a directory named after DEST, under
    /// /var/lib/amfs/replicate for root and ~/.local/state/amfs/replicate for others]
    #[arg(long, value_name = "DIR", help_heading = "State")]
    pub(crate) state: Option<PathBuf>,
    /// Where files wait to be sent. It needs room for a batch for each worker [default: the state
    /// directory]
    #[arg(long, value_name = "DIR", help_heading = "State")]
    pub(crate) staging: Option<PathBuf>,

    /// The most bytes a second, for all workers together.
    #[arg(long, value_name = "SIZE", value_parser = positive_size, help_heading = "Transfer")]
    pub(crate) bwlimit: Option<u64>,
    /// Compress on the wire. Without it, holes travel as zeros.
    #[arg(long, help_heading = "Transfer")]
    pub(crate) compress: bool,
    /// Give up a transfer that has been silent for this long.
    #[arg(long, value_name = "TIME", default_value = "2m", value_parser = interval, help_heading = "Transfer")]
    pub(crate) timeout: Duration,
    /// The remote shell for HOST:PATH, as rsync takes it [default: $RSYNC_RSH, or ssh in batch mode]
    #[arg(long, value_name = "COMMAND", help_heading = "Transfer")]
    pub(crate) rsh: Option<OsString>,
    /// Over ssh, have a user other than root keep owners, devices and ACLs in extended attributes.
    #[arg(long, help_heading = "Transfer")]
    pub(crate) fake_super: bool,

    /// The most bytes in a batch. A larger file is a batch by itself.
    #[arg(long, value_name = "SIZE", default_value = "256M", value_parser = positive_size, help_heading = "Plan")]
    pub(crate) batch_size: u64,
    /// A file is large if directory contention would take at most this share of its time.
    #[arg(long, value_name = "PERCENT", default_value = "5", value_parser = share, help_heading = "Plan")]
    pub(crate) contention: f64,
    /// The block size of the destination's file system.
    #[arg(long, value_name = "SIZE", default_value = "256K", value_parser = positive_size, help_heading = "Plan")]
    pub(crate) block_size: u64,
    /// The bytes a second at which the destination writes directories [default: probed]
    #[arg(long, value_name = "SIZE", value_parser = positive_size, help_heading = "Plan")]
    pub(crate) directory_rate: Option<u64>,
    /// The bytes a second at which the destination writes files [default: probed]
    #[arg(long, value_name = "SIZE", value_parser = positive_size, help_heading = "Plan")]
    pub(crate) file_rate: Option<u64>,
}

/// Something that a destination may be unable to hold.
#[derive(Clone, Copy, Debug, PartialEq, ValueEnum, Serialize, Deserialize)]
pub enum Feature {
    /// Users and groups
    Owners,
    /// POSIX and rich ACLs
    Acls,
    /// Extended attributes, of which a rich ACL is one
    Xattrs,
    /// Each name becomes a file of its own
    HardLinks,
    /// Devices, FIFOs and sockets
    Devices,
    /// Times are compared in whole seconds
    Nanoseconds,
}

impl Options {
    /// The address of each node, starting with the destination.
    pub(crate) fn addresses(&self) -> impl Iterator<Item = &Address> {
        iter::once(&self.destination).chain(&self.nodes)
    }

    pub(crate) fn keeps(&self, feature: Feature) -> bool {
        !self.without.contains(&feature)
    }

    pub(crate) fn check(&self) -> Result<()> {
        let workers = self.addresses().count() as u64 * u64::from(self.workers);
        ensure!(
            self.bwlimit.is_none_or(|limit| limit >= workers * 1024),
            "rsync cannot go below 1K a second: {workers} workers need --bwlimit {workers}K or more"
        );
        ensure!(
            !self.fake_super
                || self
                    .addresses()
                    .all(|node| node.transport == Transport::Shell),
            "--fake-super works only over ssh; a daemon has the setting `fake super`"
        );
        Ok(())
    }
}

fn address() -> impl TypedValueParser<Value = Address> {
    OsStringValueParser::new().try_map(Address::parse)
}

fn share(text: &str) -> Result<f64> {
    let percent: f64 = text.strip_suffix('%').unwrap_or(text).parse()?;
    ensure!(
        percent > 0.0 && percent <= 100.0,
        "it must be more than 0 and at most 100"
    );
    Ok(percent / 100.0)
}
