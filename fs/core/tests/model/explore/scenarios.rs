//! Sequences that are fixed, each for a reason.

use amfs_core::format::FANOUT;
use amfs_core::{Kind, Page};
use amfs_explorer::Explorer;
use amfs_model::op::FileOp::*;
use amfs_model::op::*;
use amfs_model::Model;

use super::{explore_steps, report};
use crate::workloads::*;

/// The sequences in which users of other file systems for persistent memory met faults, and those
/// that the short workloads do not reach. Each has a setup and a workload.
fn scenarios() -> Vec<(Vec<Op>, Vec<Op>)> {
    let rename = |from, to| Op::Rename(from, to, Rename::Plain);
    let unlink = |number| Op::Unlink(name(number));
    let crowd = |numbers: std::ops::Range<u16>| {
        Vec::from_iter(numbers.map(|number| create_numbered(number, Kind::Fifo)))
    };
    let on_cpu = |cpu: u16| {
        let append = Op::File(A, write(u64::from(cpu) * PAGE, PAGE));
        let create = create_numbered(1 + cpu, Kind::Regular);
        [Op::Migrate(cpu.into()), create, append]
    };
    let from_an_empty_file = [
        vec![rename(name(0), name(6))],
        vec![symlink(name(1), B, 99)],
        on(A, [write(0, 10), Truncate(4), Truncate(100)]),
        on(A, [write(0, 1), write(1, 1024), write(1025, 8)]),
        on(A, [write(0, 1), write(1, 8)]),
        on(A, [write(0, 1), write(0, 8)]),
        on(A, [write(0, PAGE), Truncate(0)]),
        on(A, [Allocate(0..2 * PAGE, Size::Extend), write(5, PAGE)]),
        on(
            A,
            [write(0, PAGE), write(0, 1024), write(5, 3000), Truncate(0)],
        ),
        (0..4).flat_map(on_cpu).collect(),
    ];
    let from_the_small_tree = [
        vec![rename(name(1), name(0)), Op::Evict(A)],
        vec![
            rename(name(0), entry(DIR, numbered(6))),
            Op::Link(A, name(9)),
            unlink(9),
        ],
        vec![unlink(2), unlink(0), Op::Evict(A)],
        // A tree copies its leaf, grows, and is cut.
        on(
            A,
            [write(0, 20 * PAGE), write(FANOUT * PAGE, 1), Truncate(PAGE)],
        ),
        // Commits of two files interleave, on changing CPUs.
        vec![
            Op::File(A, BEGIN),
            Op::File(B, BEGIN),
            Op::File(A, store(0, PAGE + 100)),
            Op::File(B, write(5, PAGE)),
            Op::Migrate(1),
            Op::File(A, WriteBack(vec![Page(0)])),
            Op::File(B, FSYNC),
            Op::File(A, store(2 * PAGE, PAGE)),
            Op::Migrate(2),
            Op::File(A, FSYNC),
            Op::Migrate(0),
            Op::File(A, write(0, 10)),
        ],
    ];
    let mut all = vec![
        // A bucket splits.
        (crowd(0..44), crowd(44..48)),
        // A full volume overwrites, truncates and deletes.
        (
            [small_tree(), on(B, [Fill(0)])].concat(),
            [
                on(A, [write(0, 2 * PAGE), Truncate(5)]),
                vec![unlink(0), Op::Evict(A)],
            ]
            .concat(),
        ),
    ];
    all.extend(from_an_empty_file.map(|workload| (files(1, 0), workload)));
    all.extend(from_the_small_tree.map(|workload| (small_tree(), workload)));
    all
}

pub fn explore_scenarios(adjust: fn(&mut Explorer)) -> u64 {
    let explore = |(setup, workload): (Vec<Op>, Vec<Op>)| {
        // The explorer would skip an operation that is not possible, but this fails.
        Model::after(setup.iter().chain(&workload));
        explore_steps(&setup, &Vec::from_iter(workload.chunks(1)), 8, 1, adjust)
    };
    scenarios().into_iter().map(explore).sum()
}

/// Every recovery is itself cut short.
#[test]
fn known_faults_and_rare_paths() {
    report(explore_scenarios(|explorer| explorer.second_crash_odds = 1));
}
