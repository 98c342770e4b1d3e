//! Leaves that are extents: how they come about, and each way in which they stop being one.

use amfs_core::format::FANOUT;
use amfs_core::tier::Tier;
use amfs_core::Page;
use amfs_model::op::FileOp::*;
use amfs_model::op::*;

use super::{explore, report};
use crate::workloads::*;

const LEAF: u64 = FANOUT * PAGE;

fn allocate(start: u64, len: u64) -> FileOp {
    Allocate(span(start, len), Size::Extend)
}

fn explore_file(setup: &[FileOp], workload: &[FileOp]) -> u64 {
    let setup = [files(1, 0), on(A, setup.to_vec())].concat();
    explore(&setup, &on(A, workload.to_vec()), 4, 1)
}

#[test]
pub fn extents_are_made() {
    let refill = [
        allocate(0, LEAF),
        Truncate(LEAF - 20 * PAGE),
        allocate(0, LEAF),
    ];
    let workloads = [
        vec![allocate(0, 3 * LEAF + PAGE)],
        // The end of the leaf arrives as a patch, and in a copy of the leaf.
        refill.to_vec(),
        [&[BEGIN], &refill[..], &[FSYNC]].concat(),
        // A private leaf that has a pointer for each page is replaced as a whole.
        vec![
            BEGIN,
            allocate(0, LEAF),
            write(0, 2),
            Zero(span(0, LEAF), Size::Keep),
            write(0, LEAF),
            FSYNC,
        ],
    ];
    report(workloads.iter().map(|it| explore_file(&[], it)).sum());
}

#[test]
pub fn extents_are_broken_up() {
    let (demote, promote) = (
        Move(Page(0), Tier::Cold, Vec::new()),
        Move(Page(0), Tier::Fast, Vec::new()),
    );
    let changes = [
        vec![write(0, 2)],
        vec![write(LEAF - PAGE, 2 * PAGE)],
        vec![Truncate(LEAF + PAGE)],
        vec![Punch(span(PAGE, LEAF))],
        vec![Insert(span(0, PAGE))],
        vec![BEGIN, write(PAGE, 2), write(LEAF + 9, 2), FSYNC],
        vec![BEGIN, write(PAGE, 20 * PAGE), Abort],
        vec![demote.clone(), write(PAGE, 2), promote],
        vec![BEGIN, write(PAGE, 2), demote.clone(), FSYNC],
        vec![
            BEGIN,
            Punch(span(0, LEAF)),
            allocate(0, LEAF),
            demote,
            FSYNC,
        ],
    ];
    let setup = [allocate(0, 2 * LEAF)];
    report(changes.iter().map(|it| explore_file(&setup, it)).sum());
}

/// Leaves that are made together lie in ascending blocks, and those made one by one in descending ones.
#[test]
pub fn neighbouring_extents_are_freed_together() {
    let together = vec![allocate(0, 5 * LEAF)];
    let one_by_one = Vec::from_iter((0..5).map(|leaf| allocate(leaf * LEAF, LEAF)));
    let mut states = 0;
    for setup in [together, one_by_one] {
        let broken = [&setup[..], &[write(3 * LEAF, 2)]].concat();
        for setup in [setup, broken] {
            states += explore_file(&setup, &[Truncate(0)]);
            states += explore_file(&setup, &[BEGIN, Truncate(LEAF), FSYNC]);
        }
    }
    report(states);
}
