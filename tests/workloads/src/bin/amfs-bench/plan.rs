//! What a benchmark is made of.

use amfs_workloads::Noise;
use anyhow::Result;

use crate::target::Target;

pub const MIB: usize = 1 << 20;

/// What a benchmark is given.
pub struct Setup<'a> {
    pub targets: &'a [Target],
    pub noise: &'a Noise,
    /// Whether to use small sizes.
    pub quick: bool,
    /// Whether caches may be dropped and targets remounted.
    pub cold: bool,
}

/// Work that is done in rounds of equal operations. Only [`operate`](Self::operate) is timed.
pub trait Work {
    /// Gets ready for a round, and returns the number of operations in it.
    fn start_round(&mut self) -> Result<usize>;

    /// Does operation `index` of the round.
    fn operate(&mut self, index: usize) -> Result<()>;

    /// Fails unless the round had the effect that it should.
    fn check_round(&mut self) -> Result<()>;
}

/// One kind of work on one file system: a row of the report.
pub struct Case<'a> {
    pub label: String,
    pub target: &'a Target,
    pub work: Box<dyn Work + 'a>,
}

/// Picks a row by its label.
#[derive(Clone)]
pub enum Pick {
    Amfs(String),
    /// The fastest of the other file systems.
    Peer(String),
    /// The target of this name.
    On(String, String),
}

#[derive(Default)]
pub struct Plan<'a> {
    pub cases: Vec<Case<'a>>,
    /// The time of the first row is divided by that of the second, where both were measured.
    pub ratios: Vec<(Pick, Pick)>,
    /// What is left out, and why.
    pub skipped: Vec<String>,
}

impl<'a> Plan<'a> {
    pub fn add(&mut self, label: &str, target: &'a Target, work: impl Work + 'a) {
        self.cases.push(Case {
            label: label.into(),
            target,
            work: Box::new(work),
        });
    }

    /// Reports how many times longer the peer's row takes than that of AMFS.
    pub fn against_peer(&mut self, amfs: &str, peer: &str) {
        self.ratios
            .push((Pick::Peer(peer.into()), Pick::Amfs(amfs.into())));
    }

    /// Reports how many times longer a row takes on `other` than on `base`.
    pub fn between(&mut self, label: &str, base: &Target, other: &Target) {
        let on = |target: &Target| Pick::On(label.into(), target.name.clone());
        self.ratios.push((on(other), on(base)));
    }

    /// Reports how many times longer the larger job takes AMFS.
    pub fn growth(&mut self, smaller: &str, larger: &str) {
        self.ratios
            .push((Pick::Amfs(larger.into()), Pick::Amfs(smaller.into())));
    }
}
