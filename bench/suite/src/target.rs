//! A file system under measurement.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use amfs_abi::Counters;
use amfs_bench_common::Noise;
use anyhow::{ensure, Context, Result};
use serde::{Deserialize, Serialize};

/// The file systems that have calls or a role of their own.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Kind {
    Amfs,
    Xfs,
    /// tmpfs, which makes nothing durable and shows what the kernel alone costs.
    Memory,
    #[default]
    Other,
}

impl Kind {
    pub fn is_peer(self) -> bool {
        matches!(self, Self::Xfs | Self::Other)
    }
}

#[derive(Clone)]
pub struct Target {
    pub name: String,
    pub kind: Kind,
    /// The directory that the user named.
    top: PathBuf,
    /// Where the running benchmark keeps its files.
    scratch: PathBuf,
}

impl Target {
    /// Parses `NAME=DIR`.
    pub fn parse(argument: &str) -> Result<Self, String> {
        let (name, top) = argument.split_once('=').ok_or("expected NAME=DIR")?;
        let unusable = |error| format!("cannot use {top}: {error}");
        let top = fs::canonicalize(top).map_err(unusable)?;
        let statfs = rustix::fs::statfs(&top).map_err(|errno| unusable(errno.into()))?;
        let kind = match statfs.f_type {
            magic if magic == i64::from(amfs_abi::SUPER_MAGIC) => Kind::Amfs,
            libc::XFS_SUPER_MAGIC => Kind::Xfs,
            libc::TMPFS_MAGIC => Kind::Memory,
            _ => Kind::Other,
        };
        Ok(Self {
            name: name.into(),
            kind,
            scratch: top.clone(),
            top,
        })
    }

    /// The same target, with its files in a new directory.
    pub fn with_scratch(&self, name: &str) -> Result<Self> {
        let scratch = self.top.join(name);
        fs::create_dir(&scratch).with_context(|| format!("cannot create {}", scratch.display()))?;
        Ok(Self {
            scratch,
            ..self.clone()
        })
    }

    pub fn remove_scratch(&self) -> Result<()> {
        fs::remove_dir_all(&self.scratch)
            .with_context(|| format!("cannot remove {}", self.scratch.display()))
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.scratch.join(name)
    }

    /// Creates a durable file with no holes, whose byte at each offset is the noise for that offset.
    pub fn filled_file(&self, name: &str, size: usize, noise: &Noise) -> Result<PathBuf> {
        let path = self.path(name);
        noise.fill_file(&path, size)?.sync_all()?;
        Ok(path)
    }

    /// The counters of the mount, if it is AMFS.
    pub fn counters(&self) -> Result<Option<Counters>> {
        if self.kind != Kind::Amfs {
            return Ok(None);
        }
        let counters = amfs_abi::counters(File::open(&self.top)?);
        counters.map(Some).context("cannot read the counters")
    }

    /// How to mount the target again, unless its contents would not survive being unmounted.
    pub fn mount(&self) -> Result<Option<Mount>> {
        #[derive(Deserialize)]
        struct Listing {
            filesystems: Vec<Mount>,
        }

        let listing = output(
            Command::new("findmnt")
                .args(["--json", "--target"])
                .arg(&self.top),
        )?;
        let mut listing: Listing = serde_json::from_slice(&listing)?;
        let mount = listing.filesystems.pop();
        // Unmount only if the user named the mount point itself, and not a directory inside it.
        Ok(mount.filter(|mount| mount.target == self.top && mount.source.starts_with("/dev")))
    }
}

/// A mount as `findmnt` lists it.
#[derive(Clone, Deserialize)]
pub struct Mount {
    target: PathBuf,
    source: PathBuf,
    fstype: String,
    options: String,
}

impl Mount {
    /// Unmounts and mounts again. No file on it may be open.
    pub fn cycle(&self) -> Result<()> {
        output(Command::new("umount").arg(&self.target))?;
        let mut mount = Command::new("mount");
        mount.args(["-t", &self.fstype, "-o", &self.options]);
        output(mount.arg(&self.source).arg(&self.target)).map(drop)
    }
}

/// The standard output of a command that must succeed.
pub fn output(command: &mut Command) -> Result<Vec<u8>> {
    let program = Path::new(command.get_program()).display().to_string();
    let output = command.stderr(Stdio::inherit()).output();
    let output = output.with_context(|| format!("cannot start {program}"))?;
    ensure!(
        output.status.success(),
        "{program} failed ({})",
        output.status
    );
    Ok(output.stdout)
}
