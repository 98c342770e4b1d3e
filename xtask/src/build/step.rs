//! Cached build steps.
//!
//! A step owns one directory of the cache, named after a digest of its inputs. A stamp file is
//! written last, so an interrupted step counts as not done. A file lock makes a second xtask wait
//! for the first instead of building the same thing.

use std::fs::{self, File};
use std::io::{stderr, IsTerminal};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{ensure, Context, Result};
use rustix::fs::{flock, FlockOperation};
use sha1_smol::Sha1;
use tempfile::NamedTempFile;
use walkdir::WalkDir;

use crate::host;

/// A digest of everything that a step's result depends on.
#[derive(Default)]
pub struct Key(Sha1);

impl Key {
    pub fn bytes(mut self, input: impl AsRef<[u8]>) -> Self {
        let input = input.as_ref();
        self.0.update(&(input.len() as u64).to_le_bytes());
        self.0.update(input);
        self
    }

    pub fn path(self, path: &Path) -> Self {
        self.bytes(path.as_os_str().as_bytes())
    }

    /// Adds the name, size and modification time of each file at or under `top`.
    pub fn files(mut self, top: &Path) -> Result<Self> {
        let walk = WalkDir::new(top).sort_by_file_name().into_iter();
        for entry in walk.filter_entry(|entry| entry.file_name() != ".git") {
            let entry = entry?;
            let stat = entry.metadata()?;
            if !stat.is_dir() {
                let version = format!("{} {} {}", stat.len(), stat.mtime(), stat.mtime_nsec());
                self = self.path(entry.path().strip_prefix(top)?).bytes(version);
            }
        }
        Ok(self)
    }

    /// Adds the name and the content of each file at or under `top`.
    pub fn contents(mut self, top: &Path) -> Result<Self> {
        for entry in WalkDir::new(top).sort_by_file_name() {
            let entry = entry?;
            if entry.file_type().is_file() {
                self = (self.path(entry.path().strip_prefix(top)?)).bytes(fs::read(entry.path())?);
            }
        }
        Ok(self)
    }

    pub fn hex(&self) -> String {
        self.0.digest().to_string()[..12].to_owned()
    }
}

/// Takes the exclusive lock at `path`, saying so if it has to wait. Closing the file unlocks it.
pub fn lock(path: &Path, what: &str) -> Result<File> {
    let file = File::create(path).with_context(|| format!("cannot create {}", path.display()))?;
    if flock(&file, FlockOperation::NonBlockingLockExclusive).is_err() {
        eprintln!("{what}: waiting for another build");
        flock(&file, FlockOperation::LockExclusive)?;
    }
    Ok(file)
}

/// Copies `from` to `to` unless it is there already. The copy is a new file that appears at once,
/// so a running guest keeps the version that it linked to.
pub fn publish(from: &Path, to: &Path) -> Result<()> {
    let modified = fs::metadata(from)?.modified()?;
    if fs::metadata(to).and_then(|old| old.modified()).ok() == Some(modified) {
        return Ok(());
    }
    let dir = to.parent().context("nowhere to publish")?;
    fs::create_dir_all(dir)?;
    let copy = NamedTempFile::new_in(dir)?;
    fs::copy(from, &copy)?;
    copy.as_file().set_modified(modified)?;
    copy.persist(to)?;
    Ok(())
}

pub struct Step {
    name: &'static str,
    dir: PathBuf,
}

impl Step {
    pub fn new(name: &'static str, key: &Key) -> Result<Self> {
        let dir = host::cache("steps")?.join(format!("{name}-{}", key.hex()));
        Ok(Self { name, dir })
    }

    pub fn dir(&self) -> &Path {
        &self.dir
    }

    pub fn log(&self) -> PathBuf {
        self.dir.with_extension("log")
    }

    /// Runs `build` in an empty directory, unless it has finished before.
    pub fn once(self, build: impl FnOnce(&Self) -> Result<()>) -> Result<PathBuf> {
        self.update(&Key::default(), |step| {
            fs::remove_dir_all(&step.dir)?;
            fs::create_dir(&step.dir)?;
            build(step)
        })
    }

    /// Runs the incremental `build` over what earlier runs left, unless the last one finished with
    /// the same `sources`.
    pub fn update(self, sources: &Key, build: impl FnOnce(&Self) -> Result<()>) -> Result<PathBuf> {
        let stamp = self.dir.with_extension("done");
        let is_done = || {
            self.dir.is_dir() && fs::read_to_string(&stamp).is_ok_and(|done| done == sources.hex())
        };
        if !is_done() {
            let _lock = lock(&self.dir.with_extension("lock"), self.name)?;
            if !is_done() {
                fs::write(&stamp, "")?;
                fs::write(self.log(), "")?;
                fs::create_dir_all(&self.dir)?;
                let start = Instant::now();
                eprintln!("{}: building", self.name);
                build(&self).with_context(|| {
                    format!(
                        "step {} failed; its log is {}",
                        self.name,
                        self.log().display()
                    )
                })?;
                fs::write(&stamp, sources.hex())?;
                eprintln!("{}: done in {} s", self.name, start.elapsed().as_secs());
            }
        }
        Ok(self.dir)
    }

    /// Runs a command with its output in the step's log, and shows its progress.
    pub fn run(&self, command: &mut Command) -> Result<()> {
        let log = File::options().append(true).open(self.log())?;
        let program = command.get_program().to_string_lossy().into_owned();
        let mut child = command
            .stdin(Stdio::null())
            .stdout(log.try_clone()?)
            .stderr(log)
            .spawn()
            .with_context(|| format!("cannot start {program}"))?;

        let on_terminal = stderr().is_terminal();
        let period = Duration::from_secs(if on_terminal { 1 } else { 30 });
        let start = Instant::now();
        let mut next_report = period;
        let status = loop {
            if let Some(status) = child.try_wait()? {
                break status;
            }
            if start.elapsed() >= next_report {
                let latest = host::tail(&host::read(&self.log())?, 1);
                let seconds = start.elapsed().as_secs();
                let report = format!("{}: {seconds} s: {}", self.name, latest.trim());
                if on_terminal {
                    eprint!("{ERASE_LINE}{report:.79}");
                } else {
                    eprintln!("{report:.100}");
                }
                next_report += period;
            }
            thread::sleep(Duration::from_millis(20));
        };
        if on_terminal {
            eprint!("{ERASE_LINE}");
        }
        ensure!(
            status.success(),
            "{status}, after:\n{}",
            host::tail(&host::read(&self.log())?, 60)
        );
        Ok(())
    }
}

const ERASE_LINE: &str = "\r\x1b[K";
