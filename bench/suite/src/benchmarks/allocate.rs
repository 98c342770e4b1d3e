//! Allocates and frees blocks. Each target is compared with the first, such as an aged volume with
//! a fresh one.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::PathBuf;

use amfs_abi::PAGE;
use anyhow::{ensure, Context, Result};
use rustix::fs::{fallocate, FallocateFlags};

use super::sizes::{Commit, MappedFile};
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
            let work = Grow::new(
                target.path(label),
                setup.noise.slice(0, step),
                count,
                writes,
            );
            plan.add(label, target, work);
        }
        if target.kind == Kind::Amfs {
            let file = MappedFile::new(target, MAPPED_SIZE, setup.noise)?;
            let work = Commit::new(file, SCATTERED_PAGES * PAGE, true, setup.noise);
            plan.add(commit, target, work);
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

/// Extends a new file by equal steps, each made durable.
pub(super) struct Grow<'a> {
    path: PathBuf,
    bytes: &'a [u8],
    count: usize,
    writes: bool,
    file: Option<File>,
}

impl<'a> Grow<'a> {
    /// Unless it `writes` the bytes, it allocates space for them.
    pub(super) fn new(path: PathBuf, bytes: &'a [u8], count: usize, writes: bool) -> Self {
        Self {
            path,
            bytes,
            count,
            writes,
            file: None,
        }
    }
}

impl Work for Grow<'_> {
    fn start_round(&mut self) -> Result<usize> {
        self.file = Some(amfs_bench_common::create(&self.path)?);
        Ok(self.count)
    }

    fn operate(&mut self, index: usize) -> Result<()> {
        let file = self.file.as_ref().context("no round is open")?;
        let len = self.bytes.len() as u64;
        if self.writes {
            file.write_all_at(self.bytes, index as u64 * len)?;
        } else {
            fallocate(file, FallocateFlags::empty(), index as u64 * len, len)?;
        }
        Ok(file.sync_all()?)
    }

    fn check_round(&mut self) -> Result<()> {
        let status = self.file.take().context("no round is open")?.metadata()?;
        let size = (self.count * self.bytes.len()) as u64;
        ensure!(status.len() == size && status.blocks() * 512 >= size);
        let content = fs::read(&self.path)?;
        ensure!(
            !self.writes
                || content
                    .chunks(self.bytes.len())
                    .all(|step| step == self.bytes)
        );
        Ok(fs::remove_file(&self.path)?)
    }
}
