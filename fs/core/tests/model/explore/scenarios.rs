//! Sequences that are fixed, each for a reason.

use amfs_core::format::FANOUT;
use amfs_core::Kind;
use amfs_explorer::Explorer;

use super::vocabulary::*;
use super::{explore_with, report};
use crate::create_file;
use crate::ops::{FileOp, Name, NameOp, Op, Position, RenameFlag, Span};

/// The sequences in which users of other file systems for persistent memory met faults, and those
/// that the short workloads do not reach.
fn scenarios() -> Vec<(Vec<Op>, Vec<Op>)> {
    let empty = || vec![create_file(0)];
    let append = |len| {
        first(FileOp::Write(Span {
            start: Position::FromEnd(0),
            len,
        }))
    };
    let crowd = |first, count| {
        Op::Name(NameOp::Populate {
            dir: 0,
            first,
            count,
        })
    };
    let second = |op| Op::File(1, op);
    let preallocate = first(FileOp::Allocate {
        span: span(0, 2 * PAGE),
        keep_size: false,
    });
    let on_four_cpus =
        (0..4).flat_map(|cpu| [Op::Migrate(cpu), create_file(1 + cpu as u16), append(PAGE)]);
    vec![
        (
            small_tree(),
            vec![
                rename(1, 0, Name::Taken(0), RenameFlag::Plain),
                Op::Evict(1),
            ],
        ),
        (
            small_tree(),
            vec![
                rename(0, 1, Name::Numbered(6), RenameFlag::Plain),
                link(0, 0),
                unlink(2),
            ],
        ),
        (
            empty(),
            vec![rename(0, 0, Name::Numbered(6), RenameFlag::Plain)],
        ),
        (empty(), vec![write(0, 10), truncate(4), truncate(100)]),
        (empty(), vec![write(0, 1), append(1024), append(8)]),
        (empty(), vec![create(1, Kind::Symlink)]),
        (empty(), vec![write(0, 1), append(8)]),
        (empty(), vec![write(0, 1), write(0, 8)]),
        (empty(), vec![write(0, PAGE), truncate(0)]),
        (empty(), vec![preallocate, write(5, PAGE)]),
        (empty(), on_four_cpus.collect()),
        (
            empty(),
            vec![write(0, PAGE), write(0, 1024), write(5, 3000), truncate(0)],
        ),
        (small_tree(), vec![unlink(2), unlink(0), Op::Evict(1)]),
        // A bucket splits.
        (vec![crowd(0, 44)], vec![crowd(44, 4)]),
        // A tree copies its leaf, grows, and is cut.
        (
            small_tree(),
            vec![write(0, 20 * PAGE), write(FANOUT * PAGE, 1), truncate(PAGE)],
        ),
        // Commits of two files interleave, on changing CPUs.
        (
            small_tree(),
            vec![
                first(BEGIN),
                second(BEGIN),
                store(0, 0, 2),
                second(FileOp::Write(span(5, PAGE))),
                Op::Migrate(1),
                first(FileOp::WriteBack { nth: 2 }),
                second(COMMIT),
                store(0, 2, 1),
                Op::Migrate(2),
                first(COMMIT),
                Op::Migrate(0),
                write(0, 10),
            ],
        ),
        // A full volume overwrites, truncates and deletes.
        (
            [small_tree(), vec![second(FileOp::Fill { leave: 0 })]].concat(),
            vec![write(0, 2 * PAGE), truncate(5), unlink(0), Op::Evict(1)],
        ),
    ]
}

pub fn explore_scenarios(adjust: fn(&mut Explorer)) -> u64 {
    scenarios()
        .iter()
        .map(|(setup, workload)| explore_with(setup, workload, 8, 1, adjust))
        .sum()
}

/// Every recovery is itself cut short.
#[test]
fn known_faults_and_rare_paths() {
    report(explore_scenarios(|explorer| explorer.second_crash_odds = 1));
}
