//! A benchmark is a module with a `plan` function and a line in [`Benchmark`]. The plan names its
//! cases and the ratios between them; timing, counting and reporting are shared.

mod access;
mod allocate;
mod commit;
mod dirs;
mod map;
mod memory;
mod names;
mod programs;
mod records;
mod sizes;
mod threads;

use anyhow::Result;
use clap::ValueEnum;
use serde::Serialize;

use crate::plan::{Plan, Setup};

#[derive(Clone, Copy, Debug, Serialize, ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Benchmark {
    /// Replace one page of a file durably
    Commit,
    /// Commit from 100 B to 100 MB of a mapped file, in sequence and scattered
    Sizes,
    /// Append, read, and use mapped pages
    Access,
    /// Create, unlink, rename and mkdir
    Names,
    /// Map files of several sizes, and load from each page
    Map,
    /// Fill and read the heap's map, LevelDB, LMDB and SQLite
    Records,
    /// The same stores, with a commit for each record
    Sync,
    /// fs_mark, dbench and fio
    Programs,
    /// One thread and two, on separate files and directories
    Threads,
    /// The kernel's memory for a job, and for one of ten times the size
    Memory,
    /// Look up and create names in a small and in a large directory
    Dirs,
    /// Append, preallocate and commit scattered pages, and compare each target with the first
    Allocate,
}

impl Benchmark {
    pub fn plan<'a>(self, setup: &Setup<'a>) -> Result<Plan<'a>> {
        match self {
            Self::Commit => commit::plan(setup),
            Self::Sizes => sizes::plan(setup),
            Self::Access => access::plan(setup),
            Self::Names => names::plan(setup),
            Self::Map => map::plan(setup),
            Self::Records => Ok(records::plan(setup)),
            Self::Sync => Ok(records::plan_sync(setup)),
            Self::Programs => Ok(programs::plan(setup)),
            Self::Threads => Ok(threads::plan(setup)),
            Self::Memory => Ok(memory::plan(setup)),
            Self::Dirs => dirs::plan(setup),
            Self::Allocate => allocate::plan(setup),
        }
    }
}
