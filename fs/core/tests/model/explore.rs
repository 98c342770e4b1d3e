//! The workloads of the crash explorer.
//!
//! `AMFS_CRASH_EFFORT=N` tries N times as many states at each fence, and N times as many long
//! workloads. A failure prints its workload and seed, and the same command finds it again.

use std::panic::{self, AssertUnwindSafe};
use std::{env, thread};

use amfs_core::format::{FANOUT, MIN_BLOCKS};
use amfs_core::tier::Tier;
use amfs_core::{mkfs, Blueprint, Kind, Namespace, BLOCK_BYTES, MAX_COMMIT_FILES};
use amfs_explorer::sites::{drop_site, Site};
use amfs_explorer::{fsck, observe, Device, Explorer, Simulated, Volume};
use proptest::prelude::*;
use proptest::strategy::ValueTree;
use proptest::test_runner::{Config, RngSeed, TestRunner};

use crate::ops::{self, FileOp, Name, NameOp, Op, Position, RenameFlag, Span, XattrChange};
use crate::world::World;
use crate::{create_file, sites};

const PAGE: u64 = BLOCK_BYTES;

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

fn span(start: u64, len: u64) -> Span {
    Span {
        start: Position::At(start),
        len,
    }
}

/// An operation on the first file.
fn first(op: FileOp) -> Op {
    Op::File(0, op)
}

fn write(start: u64, len: u64) -> Op {
    first(FileOp::Write(span(start, len)))
}

fn truncate(size: u64) -> Op {
    first(FileOp::Truncate(Position::At(size)))
}

fn store(file: usize, page: u64, count: u64) -> Op {
    Op::File(
        file,
        FileOp::Store {
            from: Position::At(page * PAGE),
            count,
            stride: 1,
        },
    )
}

fn create(number: u16, kind: Kind) -> Op {
    let (name, target_len) = (
        Name::Numbered(number),
        if kind == Kind::Symlink { 99 } else { 0 },
    );
    Op::Name(NameOp::Create {
        dir: 0,
        name,
        kind,
        target_len,
        xattrs: Vec::new(),
    })
}

fn rename(entry: usize, to: usize, name: Name, flag: RenameFlag) -> Op {
    Op::Name(NameOp::Rename {
        from: 0,
        entry,
        to,
        name,
        flag,
    })
}

fn link(dir: usize, inode: usize) -> Op {
    Op::Name(NameOp::Link {
        dir,
        name: Name::Numbered(9),
        inode,
    })
}

fn unlink(entry: usize) -> Op {
    Op::Name(NameOp::Unlink { dir: 0, entry })
}

fn xattr(len: Option<usize>) -> Op {
    let change = XattrChange {
        namespace: Namespace::User,
        name: 4,
        len,
    };
    Op::Update {
        inode: 1,
        fields: 0,
        xattrs: vec![change],
    }
}

/// Changes the mode and the rich ACL of an inode together.
fn acl(len: Option<usize>) -> Op {
    let change = XattrChange {
        namespace: Namespace::RichAcl,
        name: 0,
        len,
    };
    Op::Update {
        inode: 1,
        fields: 1,
        xattrs: vec![change],
    }
}

const BEGIN: FileOp = FileOp::Begin;
const COMMIT: FileOp = FileOp::Commit { repeat: false };

/// Two files and a directory, named in that order. The first file has three pages and a part.
fn small_tree() -> Vec<Op> {
    let second = Op::File(1, FileOp::Write(span(0, 10)));
    vec![
        create_file(0),
        create_file(1),
        create(2, Kind::Directory),
        write(0, 3 * PAGE + 100),
        second,
    ]
}

/// One operation of each kind, and one for each way through the code.
fn alphabet() -> Vec<Op> {
    vec![
        create_file(3),
        create(4, Kind::Directory),
        create(5, Kind::Symlink),
        Op::Name(NameOp::CreateOrphan),
        link(1, 2),
        unlink(0),
        unlink(2),
        Op::Evict(1),
        rename(0, 1, Name::Numbered(6), RenameFlag::Plain),
        rename(1, 0, Name::Taken(0), RenameFlag::Plain),
        rename(2, 0, Name::Taken(0), RenameFlag::Exchange),
        rename(0, 0, Name::Numbered(7), RenameFlag::Whiteout),
        Op::Update {
            inode: 1,
            fields: u8::MAX,
            xattrs: Vec::new(),
        },
        xattr(Some(10)),
        xattr(Some(5000)),
        xattr(None),
        acl(Some(40)),
        acl(Some(5000)),
        acl(None),
        write(PAGE - 10, 100),
        write(PAGE + 1, 3000),
        first(FileOp::Write(Span {
            start: Position::FromEnd(0),
            len: 1025,
        })),
        write(FANOUT * PAGE + 5, 10),
        truncate(PAGE + 4),
        truncate(5 * PAGE),
        first(FileOp::Allocate {
            span: span(3 * PAGE, 3 * PAGE),
            keep_size: true,
        }),
        first(FileOp::Zero {
            span: span(100, 2 * PAGE),
            keep_size: false,
        }),
        first(FileOp::Punch(span(100, 2 * PAGE))),
        first(FileOp::Collapse(span(0, PAGE))),
        first(FileOp::Insert(span(PAGE, PAGE))),
        store(0, 1, 2),
        first(FileOp::WriteBack { nth: 1 }),
    ]
}

#[test]
fn every_operation() {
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

fn explore_scenarios(adjust: fn(&mut Explorer)) -> u64 {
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
fn repacking() {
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

fn move_to(to: Tier, meanwhile: Vec<FileOp>) -> Op {
    let from = Position::At(0);
    first(FileOp::Move {
        from,
        to,
        meanwhile,
    })
}

#[test]
fn every_operation_on_cold_data() {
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
fn moves() {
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

/// An interrupted mkfs leaves the old volume, none, or the new one.
fn explore_mkfs() -> u64 {
    let mut world = World::new(MIN_BLOCKS, 0);
    small_tree().iter().for_each(|op| world.apply(op));
    let device = world.volume.media();
    device.take_moments();
    let uuid = [1; 16];
    mkfs::<Simulated>(
        device,
        &Blueprint {
            uuid,
            ..Blueprint::default()
        },
    )
    .unwrap();
    let (mut states, mut rng) = (0, fastrand::Rng::with_seed(1));
    let moments = device
        .take_moments()
        .into_iter()
        .map(|moment| (moment, false));
    for (moment, is_over) in moments.chain([(device.now(), true)]) {
        for survivors in moment.outcomes(128 * effort(), &mut rng) {
            let image = moment.image(&survivors);
            match Volume::open(Device::new(image.clone()), true) {
                Ok(volume) if volume.uuid() == uuid => {
                    assert_eq!(observe::volume(&volume).len(), 1)
                }
                Ok(volume) => assert!(!is_over && observe::volume(&volume) == world.durable()),
                Err(_) => assert!(!is_over),
            }
            if is_over {
                fsck(&image);
            }
            states += 1;
        }
    }
    states
}

#[test]
fn mkfs_over_a_volume() {
    report(explore_mkfs());
}

/// Shows that the explorer can fail, and that no flush or fence is needless.
#[test]
fn every_dropped_flush_or_fence_is_caught() {
    let is_caught = |&site: &Site| {
        let run = move || {
            drop_site(site);
            explore_mkfs();
            explore_scenarios(|_| {});
            every_operation();
            repacking();
            moves();
            every_operation_on_cold_data();
        };
        thread::spawn(run).join().is_err()
    };
    let sites = sites::all();
    assert!(sites.len() > 20, "the search for sites is broken");
    let missed: Vec<_> = sites.iter().filter(|site| !is_caught(site)).collect();
    assert!(
        missed.is_empty(),
        "nothing misses the flush or fence at {missed:?}"
    );
    println!("{} sites", sites.len());
}
