//! Cases that repeat one call, in a directory that is made anew for each round.

use std::fs::{self, File};
use std::path::PathBuf;

use amfs_bench_common::Noise;
use anyhow::{Context, Result};

use crate::plan::{Plan, Setup, Work};
use crate::target::Kind;

/// One kind of call.
pub struct Call {
    pub label: &'static str,
    /// How many times as fast as the faster peer AMFS should be.
    pub goal: f64,
    /// Makes the files of a round. This is not timed.
    pub start: for<'a> fn(Place<'a>) -> Result<Round<'a>>,
}

/// A list of calls, as labels and functions, in none of which AMFS should be slower than a peer.
macro_rules! calls {
    ($(($label:literal, $start:expr),)*) => {
        &[$(Call { label: $label, goal: 1.0, start: $start }),*]
    };
}
pub(crate) use calls;

/// The empty directory of a round.
pub struct Place<'a> {
    pub path: PathBuf,
    pub directory: File,
    pub noise: &'a Noise,
    pub kind: Kind,
    /// How many times the usual size the round's files or directories should have.
    pub times: usize,
}

impl Place<'_> {
    /// Creates an empty file.
    pub fn create(&self, name: &str) -> Result<File> {
        amfs_bench_common::create(&self.path.join(name))
    }

    /// Creates a file with no holes, whose byte at each offset is the noise for that offset.
    pub fn filled(&self, name: &str, size: usize) -> Result<File> {
        self.noise.fill_file(&self.path.join(name), size)
    }

    /// Returns `count` different names.
    pub fn names(&self, stem: &str, count: usize) -> Vec<String> {
        Vec::from_iter((0..count).map(|index| format!("{stem}-{index:010}")))
    }

    /// Creates `count` empty files, and returns their names.
    pub fn populate(&self, count: usize) -> Result<Vec<String>> {
        let names = self.names("entry", count);
        names
            .iter()
            .try_for_each(|name| self.create(name).map(drop))?;
        Ok(names)
    }
}

/// The calls of one round. Each checks its own result.
pub struct Round<'a> {
    count: usize,
    operate: Box<dyn FnMut(usize) -> Result<()> + 'a>,
    check: Box<dyn FnOnce() -> Result<()> + 'a>,
}

impl<'a> Round<'a> {
    pub fn of(count: usize, operate: impl FnMut(usize) -> Result<()> + 'a) -> Result<Self> {
        Ok(Self {
            count,
            operate: Box::new(operate),
            check: Box::new(|| Ok(())),
        })
    }

    /// Adds a check of the round's effect, which is not timed.
    pub fn checked(self, check: impl FnOnce() -> Result<()> + 'a) -> Result<Self> {
        let check = Box::new(check);
        Ok(Self { check, ..self })
    }
}

struct Repeated<'a> {
    call: &'static Call,
    path: PathBuf,
    kind: Kind,
    noise: &'a Noise,
    times: usize,
    round: Option<Round<'a>>,
}

impl Work for Repeated<'_> {
    fn start_round(&mut self) -> Result<usize> {
        fs::create_dir(&self.path)?;
        let round = (self.call.start)(Place {
            path: self.path.clone(),
            directory: File::open(&self.path)?,
            kind: self.kind,
            noise: self.noise,
            times: self.times,
        })?;
        // Work that the file system has deferred must not be charged to the round.
        rustix::fs::syncfs(File::open(&self.path)?)?;
        Ok(self.round.insert(round).count)
    }

    fn operate(&mut self, index: usize) -> Result<()> {
        (self.round.as_mut().context("no round is open")?.operate)(index)
    }

    fn check_round(&mut self) -> Result<()> {
        let Round { operate, check, .. } = self.round.take().context("no round is open")?;
        drop(operate);
        check()?;
        fs::remove_dir_all(&self.path)?;
        let parent = self.path.parent().context("no directory above")?;
        Ok(rustix::fs::syncfs(File::open(parent)?)?)
    }
}

impl<'a> Plan<'a> {
    /// Adds each call on each target, and its goal.
    pub fn add_calls(&mut self, setup: &Setup<'a>, calls: &'static [Call]) {
        for call in calls {
            self.add_cases(setup, call);
            self.against_peer(call.label, call.label)
                .at_least(call.goal, call.label);
        }
    }

    /// Adds a call on each target.
    pub fn add_cases(&mut self, setup: &Setup<'a>, call: &'static Call) {
        for target in setup.targets {
            let work = Repeated {
                call,
                path: target.path("round"),
                kind: target.kind,
                noise: setup.noise,
                times: setup.times,
                round: None,
            };
            self.add(call.label, target, work);
        }
    }
}
