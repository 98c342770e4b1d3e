// SPDX-License-Identifier: GPL-2.0

//! The local state and staging directories of one copy, and the lock that allows one run at a time.

use amfs_files::printable;
use anyhow::{bail, ensure, Context, Result};
use rustix::process::geteuid;
use std::env;
use std::ffi::OsStr;
use std::fs::{DirBuilder, File, TryLockError};
use std::os::unix::fs::DirBuilderExt;
use std::path::{self, Path, PathBuf};

use crate::Options;

pub struct StateDir {
    pub path: PathBuf,
    /// This directory is removed at the end of each round, unless the round is killed.
    pub staging: PathBuf,
    _lock: File,
}

impl StateDir {
    pub fn lock(options: &Options) -> Result<Self> {
        // The directory is named after the destination alone. A run with the wrong source therefore
        // finds the record of the right one, and is refused.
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
                path: state,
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
    let base = if geteuid().is_root() {
        Some("/var/lib".into())
    } else {
        variable("XDG_STATE_HOME")
            .map(PathBuf::from)
            .or_else(|| Some(Path::new(&variable("HOME")?).join(".local/state")))
    };
    let base = base.context("HOME is not set; choose a place for the state with --state")?;
    Ok(base.join("amfs/replicate"))
}

fn digest(text: &OsStr) -> String {
    let digest = sha1_smol::Sha1::from(text.as_encoded_bytes()).digest();
    digest.to_string()[..16].into()
}

/// Canonicalizes a path whose last components need not exist.
fn resolve(path: &Path) -> Result<PathBuf> {
    let path = path::absolute(path).context("a path is empty")?;
    let resolved = path.ancestors().find_map(|start| {
        let rest = path.strip_prefix(start).ok()?;
        let start = start.canonicalize().ok()?;
        Some(start.components().chain(rest.components()).collect())
    });
    Ok(resolved.unwrap_or(path))
}

/// Fails if the source and a local copy overlap, or if either contains the state or staging
/// directory. A run would otherwise copy, overwrite or delete its own files.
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
