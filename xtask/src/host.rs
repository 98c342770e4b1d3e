//! The host: where things are, and how child processes are started.

use std::env;
use std::ffi::OsStr;
use std::fs::{self, File, Permissions};
use std::io;
use std::num::NonZeroUsize;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::thread;

use anyhow::{ensure, Context, Result};
use rustix::fs::{flock, FlockOperation};
use rustix::process::{geteuid, set_parent_process_death_signal, Signal};
use tempfile::TempDir;

/// The top of the source tree.
pub fn checkout() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR"))
        .parent()
        .expect("xtask lies inside the checkout")
}

/// The directory `name` in the build cache, created if need be.
pub fn cache(name: &str) -> Result<PathBuf> {
    let top = env_path("AMFS_CACHE")
        .or_else(|| Some(env_path("XDG_CACHE_HOME")?.join("amfs")))
        .or_else(|| Some(env_path("HOME")?.join(".cache/amfs")))
        .context("nowhere to cache builds: set AMFS_CACHE or HOME")?;
    let dir = std::path::absolute(top.join(name))?;
    fs::create_dir_all(&dir).with_context(|| format!("cannot create {}", dir.display()))?;
    Ok(dir)
}

/// A temporary directory in the cache, from where the cache's files can be linked to.
pub struct Scratch {
    dir: TempDir,
    /// Held for as long as the directory is in use.
    _lock: File,
}

impl Scratch {
    pub fn new() -> Result<Self> {
        let top = cache("scratch")?;
        let lock = |path: &Path, operation| -> io::Result<File> {
            let dir = File::open(path)?;
            flock(&dir, operation)?;
            Ok(dir)
        };
        // The lock keeps another xtask from removing the directory before it has been locked.
        let _creating = lock(&top, FlockOperation::LockExclusive)?;
        for entry in top.read_dir()? {
            let path = entry?.path();
            if lock(&path, FlockOperation::NonBlockingLockExclusive).is_ok() {
                // A killed xtask left this directory. If removing it fails, the next xtask tries
                // again.
                let _ = fs::remove_dir_all(path);
            }
        }
        let dir = TempDir::with_prefix_in("", top)?;
        // The guests' unprivileged users run programs from such a directory.
        fs::set_permissions(&dir, Permissions::from_mode(0o755))?;
        let _lock = lock(dir.path(), FlockOperation::LockExclusive)?;
        Ok(Self { dir, _lock })
    }

    pub fn path(&self) -> &Path {
        self.dir.path()
    }
}

/// The path in an environment variable, unless it is unset or empty.
pub fn env_path(variable: &str) -> Option<PathBuf> {
    env::var_os(variable)
        .filter(|value| !value.is_empty())
        .map(PathBuf::from)
}

/// Reads a text file, naming it on failure.
pub fn read(path: &Path) -> Result<String> {
    let bytes = fs::read(path).with_context(|| format!("cannot read {}", path.display()))?;
    Ok(String::from_utf8_lossy(&bytes).into_owned())
}

/// The lines of a list file that are neither blank nor comments.
pub fn read_list(path: &Path) -> Result<Vec<String>> {
    Ok(read(path)?
        .lines()
        .map(str::trim)
        .filter(|line| !line.is_empty() && !line.starts_with('#'))
        .map(String::from)
        .collect())
}

pub fn is_root() -> bool {
    geteuid().is_root()
}

pub fn cpus() -> usize {
    thread::available_parallelism().map_or(1, NonZeroUsize::get)
}

/// A command that dies with the thread that spawns it.
///
/// An interrupted xtask drops its locks, so it must leave no build or guest behind.
pub fn command(program: impl AsRef<OsStr>) -> Command {
    let mut command = Command::new(program);
    // SAFETY: the closure makes one system call and allocates nothing, as is required between
    // `fork` and `exec`.
    unsafe {
        command.pre_exec(|| Ok(set_parent_process_death_signal(Some(Signal::KILL))?));
    }
    command
}

/// Cargo, started at the top of the checkout.
pub fn cargo() -> Command {
    let mut cargo = command(env::var_os("CARGO").unwrap_or_else(|| "cargo".into()));
    cargo.current_dir(checkout());
    // `cargo run` describes xtask's own package in these. Build scripts that watch them would
    // rerun each time that cargo is started a different way.
    for (name, _) in env::vars_os() {
        let text = name.to_string_lossy();
        if text.starts_with("CARGO_PKG_") || text.starts_with("CARGO_MANIFEST_") {
            cargo.env_remove(&name);
        }
    }
    cargo
}

/// Where [`cargo`] puts what it builds.
pub fn products() -> PathBuf {
    checkout().join(env_path("CARGO_TARGET_DIR").unwrap_or("target".into()))
}

/// The standard output of a command that must succeed.
pub fn output(command: &mut Command) -> Result<String> {
    let program = command.get_program().to_string_lossy().into_owned();
    let output = command
        .stdin(Stdio::null())
        .output()
        .with_context(|| format!("cannot start {program}"))?;
    ensure!(
        output.status.success(),
        "{program} failed ({}): {}",
        output.status,
        String::from_utf8_lossy(&output.stderr).trim_end()
    );
    Ok(String::from_utf8_lossy(&output.stdout).into_owned())
}

/// The last `count` lines of `text`.
pub fn tail(text: &str, count: usize) -> String {
    let lines: Vec<&str> = text.lines().collect();
    lines[lines.len().saturating_sub(count)..].join("\n")
}
