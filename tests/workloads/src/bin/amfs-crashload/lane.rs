//! One thread's part of the load.

use std::path::Path;

use anyhow::Result;

/// An endless series of numbered changes to one path, each of them atomic and durable when it
/// returns. The series follows from a seed, so a number says what the path must hold.
pub trait Lane: Send {
    /// Makes `path` as it is before the first change.
    fn create(&self, path: &Path) -> Result<()>;

    /// Fails unless `path` is as change `acknowledged` left it, or as the next one does.
    fn identify(&self, path: &Path, acknowledged: u64) -> Result<Found>;

    /// Makes `count` changes after change `last`. Tells `done` of each that must now survive.
    fn run(&self, path: &Path, last: u64, count: usize, done: &mut Done) -> Result<()>;
}

pub type Done<'a> = dyn FnMut(u64) -> Result<()> + 'a;

/// What a lane holds after a power cut.
pub struct Found {
    /// The last change that it shows.
    pub number: u64,
    pub inodes: u64,
}
