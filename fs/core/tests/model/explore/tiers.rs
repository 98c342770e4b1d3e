//! Moves between the tiers, and operations on cold data.

use amfs_core::tier::Tier;
use proptest::prelude::*;

use super::vocabulary::*;
use super::{explore, explore_random, report};
use crate::create_file;
use crate::ops::{self, FileOp, Op, Position};

fn move_to(to: Tier, meanwhile: Vec<FileOp>) -> Op {
    let from = Position::At(0);
    first(FileOp::Move {
        from,
        to,
        meanwhile,
    })
}

#[test]
pub fn every_operation_on_cold_data() {
    let setup = [small_tree(), vec![move_to(Tier::Cold, vec![])]].concat();
    let explore = |op| explore(&setup, &[op, move_to(Tier::Cold, vec![])], 6, 1);
    report(alphabet().into_iter().map(explore).sum());
}

/// Each way, with each operation between the copy and the commit.
#[test]
fn every_operation_during_a_move() {
    let mut states = 0;
    for op in alphabet() {
        if let Op::File(_, op) = op {
            let moves = [Tier::Cold, Tier::Fast].map(|to| move_to(to, vec![op.clone()]));
            states += explore(&small_tree(), &moves, 6, 1);
        }
    }
    report(states);
}

#[test]
pub fn moves() {
    let (demote, promote) = (move_to(Tier::Cold, vec![]), move_to(Tier::Fast, vec![]));
    let filled = |pages| vec![create_file(0), write(0, pages * PAGE - 5)];
    let scatter = (0..6).map(|index| write(3 * index * PAGE, PAGE));
    let mut workloads = vec![
        // The only block of a file, whose pointer is in its inode.
        (
            filled(1),
            vec![demote.clone(), write(9, 9), demote.clone(), promote.clone()],
        ),
        // A leaf in many pieces is written anew, and its old blocks are used again.
        (
            [filled(20), vec![demote.clone()], scatter.collect()].concat(),
            vec![demote.clone(), write(0, 20 * PAGE), demote.clone()],
        ),
    ];
    // A section that shares the leaf, one that has a copy of it, and one that has outgrown the root.
    for (pages, change) in [
        (4, write(0, PAGE)),
        (24, write(0, 20 * PAGE)),
        (1, write(PAGE, 9)),
    ] {
        for ending in [COMMIT, FileOp::Abort { repeat: false }] {
            let setup = [filled(pages), vec![first(BEGIN), change.clone()]].concat();
            workloads.push((
                setup,
                vec![
                    demote.clone(),
                    Op::Migrate(1),
                    first(ending),
                    promote.clone(),
                ],
            ));
        }
    }
    let explore = |(setup, workload): &(Vec<Op>, Vec<Op>)| explore(setup, workload, 12, 1);
    report(workloads.iter().map(explore).sum());
}

#[test]
fn long_workloads_with_moves() {
    let op = prop_oneof![
        6 => ops::data(),
        2 => ops::dirty_pages(),
        3 => ops::sections(),
        6 => ops::moves(),
        2 => (0..4usize).prop_map(Op::Migrate),
    ];
    report(explore_random(op, 4));
}
