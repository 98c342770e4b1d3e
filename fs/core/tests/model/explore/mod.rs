//! Runs workloads under the crash explorer.
//!
//! `AMFS_CRASH_EFFORT=N` tries N times as many states at each fence, and N times as many long
//! workloads. A failure prints its workload and seed, and the same command finds it again.

mod dropped;
mod formatting;
mod operations;
mod scenarios;
mod tiers;
mod vocabulary;

use std::env;
use std::panic::{self, AssertUnwindSafe};

use amfs_core::format::MIN_BLOCKS;
use amfs_explorer::Explorer;
use proptest::prelude::*;
use proptest::strategy::ValueTree;
use proptest::test_runner::{Config, RngSeed, TestRunner};

use crate::ops::{FileOp, Op};
use crate::world::World;
use vocabulary::small_tree;

fn effort() -> usize {
    env::var("AMFS_CRASH_EFFORT").map_or(1, |effort| effort.parse().unwrap())
}

/// Runs `setup` and then explores `workload`. Returns how many crash states that tried.
fn explore(setup: &[Op], workload: &[Op], outcomes: usize, seed: u64) -> u64 {
    explore_with(setup, workload, outcomes, seed, |_| {})
}

fn explore_with(
    setup: &[Op],
    workload: &[Op],
    outcomes: usize,
    seed: u64,
    adjust: fn(&mut Explorer),
) -> u64 {
    let run = || {
        let moves =
            (setup.iter().chain(workload)).any(|op| matches!(op, Op::File(_, FileOp::Move { .. })));
        let mut world = World::new(MIN_BLOCKS, if moves { MIN_BLOCKS } else { 0 });
        setup.iter().for_each(|op| world.apply(op));
        let (device, outcomes) = (world.volume.media(), outcomes * effort());
        let explorer = Explorer::new(device, world.durable(), outcomes, seed);
        adjust(world.explorer.insert(explorer));
        workload.iter().for_each(|op| world.apply(op));
        world.explorer.unwrap().states
    };
    panic::catch_unwind(AssertUnwindSafe(run))
        .unwrap_or_else(|_| panic!("seed {seed}, after {setup:?}, in {workload:?}"))
}

fn report(states: u64) {
    assert!(states > 0);
    println!("{states} crash states");
}

fn explore_random(op: impl Strategy<Value = Op>, count: u64) -> u64 {
    let workloads = prop::collection::vec(op, 30);
    let run = |seed| {
        let mut runner = TestRunner::new(Config {
            rng_seed: RngSeed::Fixed(seed),
            ..Config::default()
        });
        explore(
            &small_tree(),
            &workloads.new_tree(&mut runner).unwrap().current(),
            3,
            seed,
        )
    };
    (0..count * effort() as u64).map(run).sum()
}
