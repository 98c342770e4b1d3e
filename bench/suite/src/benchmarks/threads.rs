//! The same work in one thread and in two, each on a processor and in a directory of its own.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::thread;

use amfs_abi::PAGE;
use anyhow::{ensure, Result};
use rustix::fs::{unlinkat, AtFlags};
use rustix::thread::{sched_getaffinity, sched_setaffinity, CpuSet};

use super::dirs::{create, entry_name};
use crate::compare::Pick;
use crate::plan::{Plan, Setup, Work};

/// The steps that each thread takes in a round.
const STEPS: usize = 1000;

/// Does [`STEPS`] steps in a directory, and fails unless they had their effect.
type Job = fn(&Path, &[u8]) -> Result<()>;

const JOBS: [(&str, Job); 2] = [("append, fsync", append), ("create, unlink", churn)];

fn append(directory: &Path, page: &[u8]) -> Result<()> {
    let file = amfs_bench_common::create(&directory.join("file"))?;
    for step in 0..STEPS {
        file.write_all_at(page, (step * PAGE) as u64)?;
        file.sync_all()?;
    }
    ensure!(file.metadata()?.len() == (STEPS * PAGE) as u64);
    Ok(())
}

fn churn(directory: &Path, _: &[u8]) -> Result<()> {
    let directory = File::open(directory)?;
    for name in (0..STEPS).map(entry_name) {
        create(&directory, &name)?;
        unlinkat(&directory, name, AtFlags::empty())?;
    }
    Ok(())
}

pub fn plan<'a>(setup: &Setup<'a>) -> Plan<'a> {
    let mut plan = Plan::default();
    let allowed = sched_getaffinity(None).unwrap_or_default();
    let cpus: Vec<_> = (0..CpuSet::MAX_CPU)
        .filter(|&cpu| allowed.is_set(cpu))
        .collect();
    if cpus.len() < 2 {
        plan.skipped.push("two threads need two processors".into());
        return plan;
    }
    for (name, job) in JOBS {
        let labels = ["one thread", "two threads"].map(|count| format!("{name}; {count}"));
        for target in setup.targets {
            for (count, label) in (1..).zip(&labels) {
                let work = Team {
                    job,
                    page: setup.noise.slice(0, PAGE),
                    top: target.path(label),
                    cpus: cpus[..count].to_vec(),
                };
                plan.add(label, target, work).per(count * STEPS);
            }
        }
        plan.divide(Pick::amfs(&labels[0]), Pick::amfs(&labels[1]))
            .at_least(1.7, &format!("Two threads: {name}"));
    }
    plan
}

struct Team<'a> {
    job: Job,
    page: &'a [u8],
    top: PathBuf,
    cpus: Vec<usize>,
}

impl Team<'_> {
    fn directory(&self, cpu: usize) -> PathBuf {
        self.top.join(cpu.to_string())
    }

    fn work_on(&self, cpu: usize) -> Result<()> {
        let mut only = CpuSet::new();
        only.set(cpu);
        sched_setaffinity(None, &only)?;
        (self.job)(&self.directory(cpu), self.page)
    }
}

impl Work for Team<'_> {
    fn start_round(&mut self) -> Result<usize> {
        for &cpu in &self.cpus {
            fs::create_dir_all(self.directory(cpu))?;
        }
        Ok(1)
    }

    fn operate(&mut self, _: usize) -> Result<()> {
        let team = &*self;
        thread::scope(|scope| {
            let start = |&cpu| scope.spawn(move || team.work_on(cpu));
            let threads: Vec<_> = team.cpus.iter().map(start).collect();
            threads
                .into_iter()
                .try_for_each(|thread| thread.join().expect("a job does not panic"))
        })
    }

    fn check_round(&mut self) -> Result<()> {
        Ok(fs::remove_dir_all(&self.top)?)
    }
}
