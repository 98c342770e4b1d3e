//! The kernel's memory for a job on AMFS, and for one of ten times the size.

use std::fs::{self, File};
use std::path::PathBuf;
use std::thread::sleep;
use std::time::Duration;

use amfs_abi::{fbegin, PAGE};
use amfs_bench_common::Noise;
use amfs_mapping::Mapping;
use anyhow::{ensure, Context, Result};
use procfs::{Current, Meminfo};

use super::dirs::{create, entry_name};
use crate::plan::{Plan, Setup, Work, MIB};
use crate::target::{Kind, Target};

#[derive(Clone, Copy, PartialEq)]
enum Job {
    /// Maps a file of so many MiB, all of it.
    Map,
    /// Creates so many files, whose inodes stay cached.
    Create,
    /// Stores to so many pages in a section.
    Dirty,
}

const JOBS: [(Job, &str, usize); 3] = [
    (Job::Map, "MiB mapped", 50),
    (Job::Create, "files cached", 5000),
    (Job::Dirty, "pages dirty", 1000),
];

pub fn plan<'a>(setup: &Setup<'a>) -> Plan<'a> {
    let mut plan = Plan {
        unit: Some("KiB each"),
        ..Plan::default()
    };
    if !setup.cold {
        plan.skipped.push("measuring memory needs --cold".into());
        return plan;
    }
    for (job, name, count) in JOBS {
        let counts = [1, 10].map(|times| times * count / if setup.quick { 2 } else { 1 });
        let labels = counts.map(|count| format!("{count} {name}"));
        for target in setup.targets.iter().filter(|one| one.kind == Kind::Amfs) {
            for (count, label) in counts.into_iter().zip(&labels) {
                let work = Hold {
                    job,
                    count,
                    target,
                    noise: setup.noise,
                    path: PathBuf::new(),
                    used: 0,
                };
                plan.add(label, target, work);
            }
        }
        plan.growth(&labels[0], &labels[1]);
    }
    plan
}

/// KiB of the slab objects that are in use. Whole slabs would miss a job that fills their gaps.
fn slab_objects() -> Result<i64> {
    let text = fs::read_to_string("/proc/slabinfo")?;
    let bytes = text.lines().skip(2).map(|line| {
        let columns: Vec<&str> = line.split_whitespace().collect();
        Ok(columns[1].parse::<i64>()? * columns[3].parse::<i64>()?)
    });
    Ok(bytes.sum::<Result<i64>>()? / 1024)
}

/// KiB of slab objects, page tables, vmalloc space and page cache.
fn kernel_memory() -> Result<i64> {
    fs::write("/proc/sys/vm/stat_refresh", "1")?;
    let memory = Meminfo::current()?;
    let page_tables = memory
        .page_tables
        .context("/proc/meminfo lacks PageTables")?;
    let bytes = page_tables + memory.vmalloc_used + memory.cached;
    Ok(bytes as i64 / 1024 + slab_objects()?)
}

/// [`kernel_memory`], once it has stopped falling. What was dropped is freed after grace periods.
fn settled_memory() -> Result<i64> {
    let mut last = kernel_memory()?;
    loop {
        sleep(Duration::from_millis(300));
        match kernel_memory()? {
            now if now >= last => return Ok(now),
            now => last = now,
        }
    }
}

struct Hold<'a> {
    job: Job,
    count: usize,
    target: &'a Target,
    noise: &'a Noise,
    path: PathBuf,
    used: i64,
}

impl Hold<'_> {
    fn file_size(&self) -> usize {
        self.count * if self.job == Job::Map { MIB } else { PAGE }
    }
}

impl Work for Hold<'_> {
    fn start_round(&mut self) -> Result<usize> {
        if self.job == Job::Create {
            self.path = self.target.path("directory");
            fs::create_dir(&self.path)?;
        } else {
            self.path = self
                .target
                .filled_file("file", self.file_size(), self.noise)?;
        }
        fs::write("/proc/sys/vm/drop_caches", "3").context("cannot drop the caches")?;
        Ok(1)
    }

    fn operate(&mut self, _: usize) -> Result<()> {
        let before = settled_memory()?;
        let _held = if self.job == Job::Create {
            let directory = File::open(&self.path)?;
            (0..self.count)
                .try_for_each(|index| create(&directory, &entry_name(index)).map(drop))?;
            None
        } else {
            let file = amfs_bench_common::open(&self.path)?;
            let mapping = Mapping::shared(&file, self.file_size())?;
            fbegin(&file)?;
            for offset in (0..mapping.size()).step_by(PAGE) {
                match self.job {
                    Job::Dirty => mapping.store(offset, 0),
                    _ => ensure!(mapping.load(offset) != 0, "a hole at {offset}"),
                }
            }
            Some((file, mapping))
        };
        self.used = kernel_memory()? - before;
        ensure!(self.used > 0, "other users of memory have hidden the job's");
        Ok(())
    }

    fn reading(&self) -> Option<f64> {
        Some(self.used as f64 / self.count as f64)
    }

    fn check_round(&mut self) -> Result<()> {
        if self.job != Job::Create {
            return Ok(fs::remove_file(&self.path)?);
        }
        ensure!(fs::read_dir(&self.path)?.count() == self.count);
        Ok(fs::remove_dir_all(&self.path)?)
    }
}
