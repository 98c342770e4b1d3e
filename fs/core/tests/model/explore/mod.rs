//! Runs workloads under the crash explorer.
//!
//! `AMFS_CRASH_EFFORT=N` tries N times as many states at each fence, and N times as many long
//! workloads. A failure prints its workload and seed, and the same command finds it again.

mod dropped;
mod extents;
mod formatting;
mod growth;
mod operations;
mod scenarios;
mod sites;
mod tiers;

use std::panic::{self, AssertUnwindSafe};

use amfs_core::format::MIN_BLOCKS;
use amfs_explorer::Explorer;
use amfs_model::generator::{Draw, Profile};
use amfs_model::{CoreVolume, FileOp, Op};

use crate::setting;
use crate::workloads::small_tree;

fn effort() -> usize {
    setting("AMFS_CRASH_EFFORT").unwrap_or(1) as usize
}

/// Runs `setup` and then explores `workload`. Returns how many crash states that tried.
fn explore(setup: &[Op], workload: &[Op], outcomes: usize, seed: u64) -> u64 {
    let steps = Vec::from_iter(workload.chunks(1));
    explore_steps(setup, &steps, outcomes, seed, |_| {})
}

fn explore_steps(
    setup: &[Op],
    steps: &[&[Op]],
    outcomes: usize,
    seed: u64,
    adjust: fn(&mut Explorer),
) -> u64 {
    let run = || {
        let mut ops = setup.iter().chain(steps.iter().copied().flatten());
        let moves = ops.any(|op| matches!(op, Op::File(_, FileOp::Move(..))));
        let mut volume = CoreVolume::new(MIN_BLOCKS, if moves { MIN_BLOCKS } else { 0 });
        volume.run(setup);
        let explorer = Explorer::new(volume.device(), volume.durable(), outcomes * effort(), seed);
        adjust(volume.explorer.insert(explorer));
        steps.iter().for_each(|step| volume.run(step));
        volume.explorer.unwrap().states
    };
    panic::catch_unwind(AssertUnwindSafe(run))
        .unwrap_or_else(|_| panic!("seed {seed}, after {setup:?}, in {steps:?}"))
}

fn explore_random(mix: &'static [(u32, Draw)], count: usize) -> u64 {
    let run = |seed| {
        let steps = Profile::of(Draw::Mix(mix)).steps(seed, &small_tree(), 30);
        let steps = Vec::from_iter(steps.iter().map(Vec::as_slice));
        explore_steps(&small_tree(), &steps, 3, seed, |_| {})
    };
    (0..(count * effort()) as u64).map(run).sum()
}

fn report(states: u64) {
    assert!(states > 0);
    println!("{states} crash states");
}
