//! The calls of a run. The guest and the host each derive them from the same two numbers.

use amfs_core::{Ino, Kind};
use amfs_model::generator::{data, Draw, Profile};
use amfs_model::op::FileOp::*;
use amfs_model::op::*;

const FILE: Id = Ino(1);
const SECOND: Id = Ino(2);

const RANDOM: Profile = Profile {
    max_size: 7 * PAGE,
    max_len: 2 * PAGE,
    ..Profile::of(Draw::Mix(&[
        (5, data::WRITE),
        (2, data::APPEND),
        (6, data::WRITE_FROM_ELSEWHERE),
        (1, data::FAULTY_WRITE),
        (4, data::STORE),
        (1, data::SYNC),
        (1, data::TRUNCATE),
        (1, data::PUNCH),
        (1, data::ZERO),
        (1, data::ALLOCATE),
        (1, data::BEGIN),
        (2, data::COMMIT),
        (1, data::ABORT),
    ]))
};

#[derive(Clone, Copy, clap::Args)]
pub struct Workload {
    /// Chooses the random calls
    #[arg(long, default_value_t = 1)]
    pub seed: u64,
    /// How many random calls follow the fixed ones
    #[arg(long, default_value_t = 0)]
    pub random: usize,
}

impl Workload {
    /// [`Op::Sync`] stands for a round of the kernel's flusher thread.
    pub fn calls(self) -> Vec<Op> {
        let fixed = [
            writes(),
            edges(),
            mappings(),
            sections(),
            resizes(),
            names(),
        ];
        let files = [create_file("first", FILE), create_file("second", SECOND)];
        let random = RANDOM.steps(self.seed, &files, self.random);
        [fixed.concat(), files.into(), random.concat()].concat()
    }
}

fn create_file(name: &str, id: Id) -> Op {
    create(entry(ROOT, name), id, Kind::Regular)
}

/// Makes the file, and removes it after `calls` so that later states have less to compare.
fn with_file(calls: Vec<Op>) -> Vec<Op> {
    let removal = vec![Op::Unlink(entry(ROOT, "file")), Op::Close(FILE)];
    [vec![create_file("file", FILE)], calls, removal].concat()
}

fn write_via(start: u64, len: u64, via: Via) -> FileOp {
    Write(span(start, len), via)
}

/// Each kind of buffer, in each way that a write can take.
fn writes() -> Vec<Op> {
    let ways = |via| {
        let write = |start, len| write_via(start, len, via);
        let calls = [
            // A new block, appends in place, and one that crosses into new blocks.
            write(0, 1),
            write(1, 1024),
            write(1025, 8),
            write(1033, 2 * PAGE + 2),
            // Through the journal, in one block and in two.
            write(0, 1024),
            write(PAGE - 3, 10),
            // New blocks that keep old bytes at both ends, and one after a hole.
            write(5, 3001),
            write(PAGE - 1001, PAGE + 1500),
            write(4 * PAGE + 61, 6),
            // A preallocated block.
            Allocate(span(5 * PAGE, PAGE), Size::Extend),
            write(5 * PAGE + 3, 70),
        ];
        with_file(on(FILE, calls))
    };
    let others = [
        write_via(0, 2 * PAGE, Via::Direct),
        write_via(512, 512, Via::Direct),
        write_via(PAGE, 2 * PAGE, Via::Direct),
        // The source stays mapped. Then it shares a page with the target, so the copy faults at its
        // start or on its way and is made again.
        write_via(3 * PAGE, 1001, Via::Mapping(3)),
        write_via(3 * PAGE + 1001, 301, Via::Mapping(3 * PAGE + 1)),
        write_via(2 * PAGE + 7, PAGE + 2, Via::Mapping(PAGE + 2)),
        // So many pages that the shadow copies a node.
        write(3, 20 * PAGE),
        write(7, 19 * PAGE),
    ];
    let kinds = [Via::Buffer, Via::Vectors, Via::Faulty, Via::Splice];
    [kinds.map(ways).concat(), with_file(on(FILE, others))].concat()
}

/// Writes in place, of each short length from each byte of a cache line's last word. That is where
/// the kernel's copies change instructions, and where one flush does not cover both ends.
fn edges() -> Vec<Op> {
    let appends = |via| {
        let pairs = (1..=8).flat_map(|before| (1..=13).map(move |len| (before, len)));
        let append =
            |(line, (before, len)): (u64, (u64, u64))| write_via(line * 2 * 64 - before, len, via);
        with_file(on(FILE, (1..).zip(pairs).map(append)))
    };
    [Via::Buffer, Via::Splice].map(appends).concat()
}

fn mappings() -> Vec<Op> {
    let before = [
        write(0, 3 * PAGE + 100),
        store(10, 20),
        FSYNC,
        store(PAGE - 5, PAGE + 10),
        store(3 * PAGE + 90, 10),
        MSYNC,
        // Writes to a clean folio, and to a dirty one.
        write(3, 100),
        write(PAGE + 1, 3000),
        store(2 * PAGE + 50, 500),
        write(2 * PAGE + 101, 11),
        write(2 * PAGE + 301, 3000),
        write(3 * PAGE + 100, 33),
        FSYNC,
        // A hole, and a preallocated block.
        Truncate(5 * PAGE),
        Allocate(span(5 * PAGE, PAGE), Size::Extend),
        store(5 * PAGE - 7, 20),
        store(0, 8),
    ];
    let after = [store(100, 2 * PAGE), Truncate(PAGE + 9), Punch(50..149)];
    let flusher = vec![Op::Sync];
    with_file([on(FILE, before), flusher.clone(), on(FILE, after), flusher].concat())
}

/// One thread changes the file, the flusher moves its folios, and a third ends the section.
fn sections() -> Vec<Op> {
    let first = [
        store(PAGE, 5),
        BEGIN,
        store(7, PAGE + 100),
        write(2 * PAGE + 5, 30),
        // In place, as the section has replaced the block.
        write_via(2 * PAGE + 101, 1000, Via::Splice),
        write_via(2 * PAGE + 2000, 1900, Via::Mapping(PAGE + 3000)),
    ];
    let second = [
        store(20, 3),
        Punch(span(PAGE + 10, 200)),
        Truncate(3 * PAGE + 3),
        write_via(3 * PAGE + 3, 77, Via::Vectors),
    ];
    let mut calls = on(FILE, [write(0, 3 * PAGE + 9)]);
    for ending in [on(FILE, [FSYNC, Abort, MSYNC]), vec![Op::Close(FILE)]].concat() {
        calls.extend(on(FILE, first.clone()));
        calls.extend([Op::Sync, chmod(FILE, 0o600)]);
        calls.extend(on(FILE, second.clone()));
        calls.extend([Op::Migrate(0), ending]);
    }
    with_file(calls)
}

fn resizes() -> Vec<Op> {
    let calls = [
        write(0, 10),
        Truncate(4),
        Truncate(100),
        write(0, 4 * PAGE),
        Punch(span(101, 2 * PAGE)),
        Punch(span(3, 7)),
        Zero(span(3 * PAGE - 9, 18), Size::Extend),
        Truncate(3 * PAGE + 61),
        write(3 * PAGE + 131, 5),
        Truncate(3 * PAGE + 1),
        Allocate(span(3 * PAGE, 2 * PAGE), Size::Extend),
        Truncate(0),
    ];
    with_file(on(FILE, calls))
}

fn names() -> Vec<Op> {
    let (dir, link) = (Ino(3), Ino(4));
    let rename = |from, to| Op::Rename(from, to, Rename::Plain);
    vec![
        create(entry(ROOT, "dir"), dir, Kind::Directory),
        create_file("a", FILE),
        Op::File(FILE, write(0, 10)),
        create_file("b", SECOND),
        Op::File(SECOND, write(0, 20)),
        rename(entry(ROOT, "b"), entry(ROOT, "a")),
        Op::Close(FILE),
        rename(entry(ROOT, "a"), entry(dir, "a")),
        Op::Link(SECOND, entry(ROOT, "c")),
        xattr(SECOND, "note", Some(11)),
        xattr(SECOND, "note", Some(5097)),
        Op::Unlink(entry(dir, "a")),
        symlink(entry(dir, "link"), link, 1001),
        rename(entry(dir, "link"), entry(ROOT, "link")),
        Op::Unlink(entry(ROOT, "dir")),
        Op::Close(dir),
        Op::Unlink(entry(ROOT, "c")),
        Op::Close(SECOND),
        Op::Unlink(entry(ROOT, "link")),
        Op::Close(link),
    ]
}
