// SPDX-License-Identifier: GPL-2.0

//! The directories of one copy on this machine, and the lock that keeps two runs apart.

use amfs_files::printable;
use anyhow::{bail, ensure, Context, Result};
use rustix::process::geteuid;
use std::env;
use std::ffi::OsStr;
use std::fs::{DirBuilder, File, TryLockError};
use std::os::unix::fs::DirBuilderExt;
use std::path::{self, Path, PathBuf};

use crate::Options;

pub struct Home {
    pub state: PathBuf,
    /// A directory that does not outlast a round, unless that is killed.
    pub staging: PathBuf,
    _lock: File,
}

impl Home {
    pub fn lock(options: &Options) -> Result<Self> {
        // The source has no part in the name, so that a wrong one meets the record of the right one.
        let state = resolve(&match &options.state {
            Some(dir) => dir.clone(),
            None => default_base()?.join(digest(options.destination.as_os_str())),
        })?;
        let staging = resolve(options.staging.as_ref().unwrap_or(&state))?
            .join(format!("amfs-staging-{}", digest(state.as_os_str())));
        keep_apart(options, &state, &staging)?;

        let open = || {
            DirBuilder::new()
                .recursive(true)
                .mode(0o700)
                .create(&state)?;
            File::options()
                .create(true)
                .append(true)
                .open(state.join("lock"))
        };
        let shown = printable(&state).to_string();
        let advice = || format!("cannot keep the state in {shown}; choose a place with --state");
        let lock = open().with_context(advice)?;
        match lock.try_lock() {
            Ok(()) => Ok(Self {
                state,
                staging,
                _lock: lock,
            }),
            Err(TryLockError::WouldBlock) => {
                bail!("another run is in progress, and holds {shown}/lock; try again when it ends")
            }
            Err(TryLockError::Error(error)) => Err(error).with_context(advice),
        }
    }
}

fn default_base() -> Result<PathBuf> {
    let variable = |name| env::var_os(name).filter(|value| !value.is_empty());
    let base = match geteuid().is_root() {
        true => Some("/var/lib".into()),
        false => variable("XDG_STATE_HOME")
            .map(PathBuf::from)
            .or_else(|| Some(Path::new(&variable("HOME")?).join(".local/state"))),
    };
    let base = base.context("HOME is not set; choose a place for the state with --state")?;
    Ok(base.join("amfs/replicate"))
}

fn digest(text: &OsStr) -> String {
    let digest = sha1_smol::Sha1::from(text.as_encoded_bytes()).digest();
    digest.to_string()[..16].into()
}

/// The canonical form of a path whose end need not exist.
fn resolve(path: &Path) -> Result<PathBuf> {
    let path = path::absolute(path).context("a path is empty")?;
    let resolved = path.ancestors().find_map(|start| {
        let rest = path.strip_prefix(start).ok()?;
        let start = start.canonicalize().ok()?;
        Some(start.components().chain(rest.components()).collect())
    });
    Ok(resolved.unwrap_or(path))
}

/// A run must not copy, overwrite or delete what it works with.
fn keep_apart(options: &Options, state: &Path, staging: &Path) -> Result<()> {
    let source = resolve(&options.source)?;
    let mut trees = vec![source.clone()];
    for copy in options.addresses().filter_map(|node| node.local_path()) {
        let copy = resolve(copy)?;
        ensure!(
            !copy.starts_with(&source) && !source.starts_with(&copy),
            "{} and {} overlap; put the copy elsewhere",
            printable(&source),
            printable(&copy)
        );
        trees.push(copy);
    }
    for tree in &trees {
        for (dir, flag) in [(state, "--state"), (staging, "--staging")] {
            ensure!(
                !dir.starts_with(tree),
                "{} lies inside {}; choose another place with {flag}",
                printable(dir),
                printable(tree)
            );
        }
    }
    Ok(())
}
