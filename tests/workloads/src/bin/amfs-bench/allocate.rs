//! Allocates and frees blocks. Each target is compared with the first, such as an aged volume with
//! a fresh one.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::PathBuf;

use amfs_abi::{fbegin, Mapping, PAGE};
use amfs_workloads::Noise;
use anyhow::{ensure, Context, Result};
use rustix::fs::{fallocate, FallocateFlags};

use crate::plan::{Plan, Setup, Work, MIB};
use crate::target::Kind;

const SCATTERED_PAGES: usize = 1000;
const MAPPED_SIZE: usize = 32 * MIB;

/// A label, the bytes that an operation adds, the operations in a round, and whether they write.
const GROWTH: [(&str, usize, usize, bool); 3] = [
    ("append 4 KiB", PAGE, 2000, true),
    ("append 64 KiB", 16 * PAGE, 300, true),
    ("fallocate 256 KiB", 64 * PAGE, 100, false),
];

pub fn plan<'a>(setup: &Setup<'a>) -> Result<Plan<'a>> {
    let mut plan = Plan::default();
    let commit = &format!("commit {SCATTERED_PAGES} scattered pages");
    for target in setup.targets {
        for (label, step, count, writes) in GROWTH {
            let work = Grow {
                path: target.path(label),
                bytes: setup.noise.slice(0, step),
                count,
                writes,
                file: None,
            };
            plan.add(label, target, work);
        }
        if target.kind == Kind::Amfs {
            let path = target.filled_file("mapped", MAPPED_SIZE, setup.noise)?;
            plan.add(commit, target, Scatter::new(path, setup.noise)?);
        }
    }
    if let [first, others @ ..] = setup.targets {
        for label in GROWTH.iter().map(|case| case.0).chain([commit.as_str()]) {
            others
                .iter()
                .for_each(|other| plan.between(label, first, other));
        }
    }
    Ok(plan)
}

struct Grow<'a> {
    path: PathBuf,
    bytes: &'a [u8],
    count: usize,
    writes: bool,
    file: Option<File>,
}

impl Work for Grow<'_> {
    fn start_round(&mut self) -> Result<usize> {
        self.file = Some(amfs_workloads::create(&self.path)?);
        Ok(self.count)
    }

    fn operate(&mut self, index: usize) -> Result<()> {
        let file = self.file.as_ref().context("no round is open")?;
        let len = self.bytes.len() as u64;
        match self.writes {
            true => file.write_all_at(self.bytes, index as u64 * len)?,
            false => fallocate(file, FallocateFlags::empty(), index as u64 * len, len)?,
        }
        Ok(file.sync_data()?)
    }

    fn check_round(&mut self) -> Result<()> {
        let status = self.file.take().context("no round is open")?.metadata()?;
        let size = (self.count * self.bytes.len()) as u64;
        ensure!(status.len() == size && status.blocks() * 512 >= size);
        Ok(fs::remove_file(&self.path)?)
    }
}

/// Only the commit is timed, and not the stores before it.
struct Scatter<'a> {
    file: File,
    mapping: Mapping,
    noise: &'a Noise,
    rng: fastrand::Rng,
    /// The offsets of the round's pages, and the key of what it stored to each.
    stored: (Vec<usize>, usize),
    commits: u64,
}

impl<'a> Scatter<'a> {
    fn new(path: PathBuf, noise: &'a Noise) -> Result<Self> {
        let file = amfs_workloads::open(&path)?;
        Ok(Self {
            mapping: Mapping::shared(&file, MAPPED_SIZE)?,
            file,
            noise,
            rng: fastrand::Rng::with_seed(0),
            stored: Default::default(),
            commits: 0,
        })
    }
}

impl Work for Scatter<'_> {
    fn start_round(&mut self) -> Result<usize> {
        let offsets = (0..MAPPED_SIZE).step_by(PAGE);
        let offsets = self.rng.choose_multiple(offsets, SCATTERED_PAGES);
        let key = self.rng.usize(..);
        fbegin(&self.file)?;
        for &offset in &offsets {
            self.mapping.write(offset, self.noise.slice(key, PAGE));
        }
        self.stored = (offsets, key);
        self.commits = amfs_abi::counters(&self.file)?.commits;
        Ok(1)
    }

    fn operate(&mut self, _: usize) -> Result<()> {
        Ok(self.file.sync_all()?)
    }

    fn check_round(&mut self) -> Result<()> {
        ensure!(amfs_abi::counters(&self.file)?.commits == self.commits + 1);
        let ((offsets, key), mut page) = (&self.stored, [0; PAGE]);
        for &offset in offsets {
            self.file.read_exact_at(&mut page, offset as u64)?;
            ensure!(page == self.noise.slice(*key, PAGE), "at {offset}");
        }
        Ok(())
    }
}
