//! Moves between the tiers, and operations on cold data.

use amfs_core::tier::Tier;
use amfs_core::Page;
use amfs_model::generator::{data, mixes, names};
use amfs_model::op::*;

use super::operations::explore_alphabet;
use super::{explore, explore_random, report};
use crate::workloads::*;

const DEMOTE: FileOp = FileOp::Move(Page(0), Tier::Cold, Vec::new());
const PROMOTE: FileOp = FileOp::Move(Page(0), Tier::Fast, Vec::new());

#[test]
pub fn every_operation_on_cold_data() {
    let setup = [small_tree(), on(A, [DEMOTE])].concat();
    report(explore_alphabet(&setup, &on(A, [DEMOTE]), 6, 1));
}

/// Each way, with each operation between the copy and the commit.
#[test]
fn every_operation_during_a_move() {
    let mut states = 0;
    for op in alphabet(&small_tree()) {
        if let Op::File(_, op) = op {
            let move_to = |tier| FileOp::Move(Page(0), tier, vec![op.clone()]);
            let moves = on(A, [Tier::Cold, Tier::Fast].map(move_to));
            states += explore(&small_tree(), &moves, 6, 1);
        }
    }
    report(states);
}

#[test]
pub fn moves() {
    let explore = |pages, setup: &[FileOp], workload: &[Op]| {
        let setup = [files(1, pages * PAGE - 5), on(A, setup.to_vec())].concat();
        explore(&setup, workload, 12, 1)
    };
    // The only block of a file, whose pointer is in its inode.
    let mut states = explore(1, &[], &on(A, [DEMOTE, write(9, 9), DEMOTE, PROMOTE]));
    // A leaf in many pieces is written anew, and its old blocks are used again.
    let mut scatter = vec![DEMOTE];
    scatter.extend((0..6).map(|index| write(3 * index * PAGE, PAGE)));
    states += explore(20, &scatter, &on(A, [DEMOTE, write(0, 20 * PAGE), DEMOTE]));
    // A section that shares the leaf, one that has a copy of it, and one that has outgrown the root.
    let changes = [write(0, PAGE), write(0, 20 * PAGE), write(PAGE, 9)];
    for (pages, change) in [4, 24, 1].into_iter().zip(changes) {
        for ending in [FSYNC, FileOp::Abort] {
            let mut workload = on(A, [DEMOTE, ending, PROMOTE]);
            workload.insert(1, Op::Migrate(1));
            states += explore(pages, &[BEGIN, change.clone()], &workload);
        }
    }
    report(states);
}

#[test]
fn long_workloads_with_moves() {
    let mix = &[(11, mixes::CONTENT), (6, data::MOVE), (2, names::MIGRATE)];
    report(explore_random(mix, 4));
}
