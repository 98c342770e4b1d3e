//! Each operation, alone and in combination, on a volume with one tier.

use amfs_core::format::MIN_BLOCKS;
use amfs_core::MAX_COMMIT_FILES;
use proptest::prelude::*;

use super::vocabulary::*;
use super::{explore, explore_random, report};
use crate::create_file;
use crate::ops::{self, FileOp, Op, Position, Span};
use crate::world::World;

#[test]
pub fn every_operation() {
    report(
        alphabet()
            .into_iter()
            .map(|op| explore(&small_tree(), &[op], 32, 1))
            .sum(),
    );
}

/// The second runs on another CPU, and so in another lane.
#[test]
fn every_pair_of_operations() {
    let mut states = 0;
    for (seed, before) in (0..).zip(alphabet()) {
        let setup = [small_tree(), vec![before, Op::Migrate(1)]].concat();
        states += alphabet()
            .into_iter()
            .map(|op| explore(&setup, &[op], 3, seed))
            .sum::<u64>();
    }
    report(states);
}

#[test]
fn every_operation_in_a_section() {
    let setup = [small_tree(), vec![first(BEGIN), write(0, 10)]].concat();
    let mut states = 0;
    for ending in [COMMIT, FileOp::Abort { repeat: false }] {
        let workload = |op| {
            [
                op,
                Op::Migrate(1),
                first(ending.clone()),
                truncate(6 * PAGE),
            ]
        };
        states += alphabet()
            .into_iter()
            .map(|op| explore(&setup, &workload(op), 4, 1))
            .sum::<u64>();
    }
    report(states);
}

/// Each kind of change shares a commit with a write and a store in a second file.
#[test]
fn every_operation_in_a_commit_of_two_files() {
    let second = [
        Op::File(1, BEGIN),
        Op::File(1, FileOp::Write(span(5, PAGE))),
        store(1, 0, 1),
    ];
    let setup = [&small_tree()[..], &[first(BEGIN)], &second].concat();
    let explore = |op| explore(&setup, &[op, Op::Migrate(1), Op::CommitTogether], 6, 1);
    report(alphabet().into_iter().map(explore).sum());
}

/// The largest record that there is: each of the most files has the most noted pointers.
#[test]
fn a_commit_of_the_most_files() {
    let files = 0..MAX_COMMIT_FILES;
    let filled = files.clone().flat_map(|file| {
        [
            create_file(file as u16),
            Op::File(file, FileOp::Write(span(0, 17 * PAGE))),
        ]
    });
    let changed = files.flat_map(|file| {
        let overwrite = FileOp::Write(span(0, 16 * PAGE));
        [Op::File(file, BEGIN), Op::File(file, overwrite)]
    });
    let setup: Vec<Op> = filled.chain(changed).collect();
    report(explore(&setup, &[Op::CommitTogether], 4, 1));
}

#[test]
fn long_workloads() {
    let op = prop_oneof![
        8 => ops::data(),
        3 => ops::dirty_pages(),
        4 => ops::sections(),
        5 => ops::names(),
        2 => ops::attributes(),
        2 => (0..1000usize).prop_map(Op::Evict),
        3 => (0..4usize).prop_map(Op::Migrate),
    ];
    report(explore_random(op, 8));
}

/// Two files grow in turns, each into its window, until the volume has to take the windows back.
#[test]
fn windows() {
    let append = |file, len| {
        let start = Position::FromEnd(0);
        Op::File(file, FileOp::Write(Span { start, len }))
    };
    let setup = [create_file(0), create_file(1), create_file(2)];
    let workload = [
        append(0, PAGE + 1),
        append(1, PAGE),
        append(0, 16 * PAGE),
        first(BEGIN),
        append(0, PAGE),
        first(FileOp::Abort { repeat: true }),
        append(0, 2 * PAGE),
        first(COMMIT),
        Op::File(1, FileOp::ReleaseWindow),
        append(1, PAGE),
        Op::File(2, FileOp::Fill { leave: 8 }),
        append(0, PAGE),
        append(1, PAGE),
    ];
    report(explore(&setup, &workload, 16, 1));
}

/// A file of a few pages moves by journal records, and a larger one by new nodes. In a section,
/// the dirty page and its time must stay out of the commit.
#[test]
pub fn repacking() {
    let mut states = 0;
    for pages in [4, 24] {
        let scattered = [create_file(0), write(0, pages * PAGE), write(PAGE, PAGE)];
        for prelude in [vec![], vec![first(BEGIN), store(0, 2, 1)]] {
            let setup = [&scattered[..], &prelude].concat();
            let workload = [first(FileOp::Repack(Position::At(0))), first(COMMIT)];
            let mut world = World::new(MIN_BLOCKS, 0);
            setup.iter().chain(&workload).for_each(|op| world.apply(op));
            assert!(world.events.iter().any(|event| event.starts_with("repack")));
            states += explore(&setup, &workload, 16, 1);
        }
    }
    report(states);
}
