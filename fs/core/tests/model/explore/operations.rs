//! Each operation, alone and in combination, on a volume with one tier.

use amfs_core::format::MIN_BLOCKS;
use amfs_core::{Page, MAX_COMMIT_FILES};
use amfs_model::generator::{mixes, names};
use amfs_model::op::FileOp::*;
use amfs_model::op::*;
use amfs_model::{CoreVolume, Model};

use super::{explore, explore_random, report};
use crate::workloads::*;

/// Explores each operation of the alphabet after `setup`, and the operations that follow it.
pub fn explore_alphabet(setup: &[Op], then: &[Op], outcomes: usize, seed: u64) -> u64 {
    let explore = |op| explore(setup, &[&[op], then].concat(), outcomes, seed);
    alphabet(setup).into_iter().map(explore).sum()
}

#[test]
pub fn every_operation() {
    let tree = small_tree();
    let model = Model::after(&tree);
    assert!(alphabet(&tree).iter().all(|op| model.admits(op)));
    report(explore_alphabet(&tree, &[], 32, 1));
}

/// The second runs on another CPU, and so in another lane.
#[test]
fn every_pair_of_operations() {
    let explore = |(first, seed)| {
        let setup = [small_tree(), vec![first, Op::Migrate(1)]].concat();
        explore_alphabet(&setup, &[], 3, seed)
    };
    let firsts = alphabet(&small_tree()).into_iter();
    report(firsts.zip(0..).map(explore).sum());
}

#[test]
fn every_operation_in_a_section() {
    let setup = [small_tree(), on(A, [BEGIN, write(0, 10)])].concat();
    let explore = |ending| {
        let then = [vec![Op::Migrate(1)], on(A, [ending, Truncate(6 * PAGE)])].concat();
        explore_alphabet(&setup, &then, 4, 1)
    };
    report(explore(FSYNC) + explore(Abort));
}

/// Each kind of change shares a commit with a write and a store in a second file.
#[test]
fn every_operation_in_a_commit_of_two_files() {
    let second = on(B, [BEGIN, write(5, PAGE), store(7, 100)]);
    let setup = [small_tree(), on(A, [BEGIN]), second].concat();
    let then = [Op::Migrate(1), Op::CommitTogether];
    report(explore_alphabet(&setup, &then, 6, 1));
}

/// The largest record that there is: each of the most files has the most noted pointers.
#[test]
fn a_commit_of_the_most_files() {
    let mut setup = files(MAX_COMMIT_FILES as u16, 17 * PAGE);
    for index in 0..MAX_COMMIT_FILES as u64 {
        setup.extend(on(A + index, [BEGIN, write(0, 16 * PAGE)]));
    }
    report(explore(&setup, &[Op::CommitTogether], 4, 1));
}

#[test]
fn long_workloads() {
    let mix = &[
        (15, mixes::CONTENT),
        (5, mixes::NAMES),
        (2, names::SET_ATTRIBUTES),
        (2, names::EVICT),
        (3, names::MIGRATE),
    ];
    report(explore_random(mix, 8));
}

/// Two files grow in turns, each into its window, until the volume has to take the windows back.
#[test]
fn windows() {
    let append = |id, page, pages| Op::File(id, write(page * PAGE + 1, pages * PAGE));
    let workload = [
        Op::File(A, write(0, PAGE + 1)),
        Op::File(B, write(0, PAGE)),
        append(A, 1, 16),
        Op::File(A, Begin(Section::Repeating)),
        append(A, 17, 1),
        Op::File(A, Abort),
        append(A, 17, 2),
        Op::File(A, FSYNC),
        Op::File(B, ReleaseWindow),
        Op::File(B, write(PAGE, PAGE)),
        Op::File(B + 1, Fill(8)),
        append(A, 19, 1),
        Op::File(B, write(2 * PAGE, PAGE)),
        Op::File(A, FSYNC),
    ];
    report(explore(&files(3, 0), &workload, 16, 1));
}

/// A file of a few pages moves by journal records, and a larger one by new nodes. In a section,
/// the dirty page and its time must stay out of the commit.
#[test]
pub fn repacking() {
    let mut states = 0;
    for pages in [4, 24] {
        let scattered = [files(1, pages * PAGE), on(A, [write(PAGE, PAGE)])].concat();
        for prelude in [vec![], vec![BEGIN, store(2 * PAGE, 1000)]] {
            let setup = [scattered.clone(), on(A, prelude)].concat();
            let workload = on(A, [Defrag(Page(0)), FSYNC]);
            let mut volume = CoreVolume::new(MIN_BLOCKS, 0);
            volume.run(&[&setup[..], &workload].concat());
            assert!(volume.events.iter().any(|it| it.starts_with("defrag")));
            states += explore(&setup, &workload, 16, 1);
        }
    }
    report(states);
}
