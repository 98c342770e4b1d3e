//! What a benchmark is made of.

use std::num::NonZeroUsize;

use amfs_bench_common::Noise;
use anyhow::Result;

use crate::compare::{Comparison, Pick};
use crate::target::Target;

pub const MIB: usize = 1 << 20;

/// What a benchmark is given.
pub struct Setup<'a> {
    pub targets: &'a [Target],
    pub noise: &'a Noise,
    pub rounds: NonZeroUsize,
    /// Whether to use small sizes.
    pub quick: bool,
    /// How many times their usual size the files and directories of system calls have.
    pub times: usize,
    /// Whether caches may be dropped and targets remounted.
    pub cold: bool,
}

/// Work that is done in rounds of equal operations. Only [`operate`](Self::operate) is timed.
pub trait Work {
    /// Gets ready for a round, and returns the number of operations in it.
    fn start_round(&mut self) -> Result<usize>;

    /// Gets ready for operation `index`, and returns whether that took any time.
    fn prepare(&mut self, _index: usize) -> Result<bool> {
        Ok(false)
    }

    /// Does operation `index` of the round.
    fn operate(&mut self, index: usize) -> Result<()>;

    /// The round's figure, if the work has a meter of its own.
    fn reading(&self) -> Option<f64> {
        None
    }

    /// Fails unless the round had the effect that it should.
    fn check_round(&mut self) -> Result<()>;
}

/// One kind of work on one file system: a row of the report.
pub struct Case<'a> {
    pub label: String,
    pub target: &'a Target,
    pub work: Box<dyn Work + 'a>,
    /// The report divides the figures of an operation by this.
    pub units: usize,
    /// The cases of one stage take turns, after all those of earlier stages are done.
    pub stage: usize,
    /// The curve that it belongs to, and its size in bytes.
    pub point: Option<(String, usize)>,
}

impl Case<'_> {
    pub fn per(&mut self, units: usize) -> &mut Self {
        self.units = units;
        self
    }

    pub fn in_stage(&mut self, stage: usize) -> &mut Self {
        self.stage = stage;
        self
    }

    pub fn on_curve(&mut self, curve: &str, bytes: usize) -> &mut Self {
        self.point = Some((curve.into(), bytes));
        self
    }
}

#[derive(Default)]
pub struct Plan<'a> {
    pub cases: Vec<Case<'a>>,
    pub comparisons: Vec<Comparison>,
    /// What is left out, and why.
    pub skipped: Vec<String>,
    /// What the figures count, if not microseconds.
    pub unit: Option<&'static str>,
    /// Whether the rounds are the parts of one job. Then none is for warming up, and their mean
    /// counts, since a part may do work for all the others.
    pub is_one_pass: bool,
}

impl<'a> Plan<'a> {
    pub fn add(&mut self, label: &str, target: &'a Target, work: impl Work + 'a) -> &mut Case<'a> {
        self.cases.push(Case {
            label: label.into(),
            target,
            work: Box::new(work),
            units: 1,
            stage: 0,
            point: None,
        });
        self.cases.last_mut().expect("one has just been added")
    }

    /// Reports the figure of one row divided by that of another, if both were measured.
    pub fn divide(&mut self, above: Pick, below: Pick) -> &mut Comparison {
        self.comparisons.push(Comparison::new(above, below));
        self.comparisons
            .last_mut()
            .expect("one has just been added")
    }

    /// Reports how many times longer the row of the fastest peer takes than that of AMFS.
    pub fn against_peer(&mut self, amfs: &str, peer: &str) -> &mut Comparison {
        self.divide(Pick::peer(peer), Pick::amfs(amfs))
    }

    /// Reports how many times longer a row takes on `other` than on `base`.
    pub fn between(&mut self, label: &str, base: &Target, other: &Target) {
        self.divide(Pick::on(label, other), Pick::on(label, base));
    }

    /// Reports how many times longer the larger job takes AMFS.
    pub fn growth(&mut self, smaller: &str, larger: &str) -> &mut Comparison {
        self.divide(Pick::amfs(larger), Pick::amfs(smaller))
    }
}

/// A size in its largest whole unit.
pub fn size_name(bytes: usize) -> String {
    let units = [(MIB, "MiB"), (1_000_000, "MB"), (1024, "KiB"), (1000, "kB")];
    let unit = units
        .into_iter()
        .find(|(unit, _)| bytes.is_multiple_of(*unit));
    let (unit, name) = unit.unwrap_or((1, "B"));
    format!("{} {name}", bytes / unit)
}
