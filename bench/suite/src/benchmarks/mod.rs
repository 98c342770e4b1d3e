//! A benchmark is a module with a `plan` function and a line in [`Benchmark`]. The plan names its
//! cases and the ratios between them; timing, counting and reporting are shared.

mod access;
mod allocate;
mod calls;
mod commit;
mod dirs;
mod map;
mod memory;
mod names;
mod programs;
mod records;
mod sizes;
mod stores;
mod threads;

use amfs_bench_common::Benchmark;
use anyhow::{bail, Result};

use crate::plan::{Plan, Setup};

pub fn plan<'a>(benchmark: Benchmark, setup: &Setup<'a>) -> Result<Plan<'a>> {
    match benchmark {
        Benchmark::Commit => commit::plan(setup),
        Benchmark::Stores => Ok(stores::plan(setup)),
        Benchmark::Sizes => sizes::plan(setup),
        Benchmark::Access => access::plan(setup),
        Benchmark::Names => Ok(names::plan(setup)),
        Benchmark::Calls => Ok(calls::plan(setup)),
        Benchmark::Map => map::plan(setup),
        Benchmark::Records => Ok(records::plan(setup)),
        Benchmark::Sync => Ok(records::plan_sync(setup)),
        Benchmark::Programs => Ok(programs::plan(setup)),
        Benchmark::Threads => Ok(threads::plan(setup)),
        Benchmark::Memory => Ok(memory::plan(setup)),
        Benchmark::Dirs => dirs::plan(setup),
        Benchmark::Allocate => allocate::plan(setup),
        _ => bail!("only `cargo xtask bench` can run {benchmark}"),
    }
}
