//! The calls of a run. The guest and the host each derive them from the same two numbers.

use amfs_abi::PAGE;
use amfs_explorer::state::Bytes;
use fastrand::Rng;

use crate::model::Model;

/// No file grows beyond this.
pub const FILE_MAX: usize = 32 * PAGE;

pub type Name = &'static str;

#[derive(Clone, Copy, Debug)]
pub enum Call {
    /// The file stays open and mapped under this name.
    Create(Name),
    Mkdir(Name),
    /// With a target of that many bytes.
    Symlink(Name, usize),
    Link(Name, Name),
    Rename(Name, Name),
    Unlink(Name),
    Rmdir(Name),
    Chmod(Name, u32),
    /// With a value of that many bytes.
    SetXattr(Name, usize),
    File(Name, FileCall),
    /// Lets the kernel's flusher thread clean every dirty page.
    Background,
    /// A new thread makes the calls from here on.
    NextThread,
}

/// Each pair of numbers is a position and a length.
#[derive(Clone, Copy, Debug)]
pub enum FileCall {
    Write(usize, usize, Via),
    /// Through the shared mapping.
    Store(usize, usize),
    Truncate(usize),
    Allocate(usize, usize),
    Punch(usize, usize),
    Zero(usize, usize),
    Begin,
    Fsync,
    Msync,
    Abort,
    Close,
}

/// How a write gets its bytes.
#[derive(Clone, Copy, Debug)]
pub enum Via {
    Buffer,
    /// Segments of many lengths, some of them empty.
    Vectors,
    /// The write is short, as a further segment cannot be read.
    BadVector,
    Direct,
    Splice,
    /// The file's own mapping, from this position.
    Mapping(usize),
}

/// The name of the extended attribute, after `user.`.
pub const XATTR: &str = "note";

/// The bytes that the call of that number brings. All are letters, to suit a symbolic link too.
pub fn data(number: usize, len: usize) -> Vec<u8> {
    let random = Bytes::random(number as u64, len);
    random.0.iter().map(|byte| b'a' + byte / 2 % 26).collect()
}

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
    pub fn calls(self) -> Vec<Call> {
        let fixed = [writes, edges, mappings, sections, resizes, names];
        let mut calls: Vec<Call> = fixed.iter().flat_map(|part| part()).collect();
        calls.extend(self.random_calls());
        calls
    }

    fn random_calls(self) -> Vec<Call> {
        const NAMES: [Name; 2] = ["first", "second"];
        let (mut rng, mut model) = (Rng::with_seed(self.seed), Model::default());
        let mut calls = NAMES.map(Call::Create).to_vec();
        calls.iter().for_each(|&call| model.apply(0, call));
        while calls.len() < NAMES.len() + self.random {
            let name = NAMES[rng.usize(..NAMES.len())];
            let next = random_call(&mut rng, model.size(name), model.has_section(name));
            calls.push(Call::File(name, next));
            model.apply(0, Call::File(name, next));
            if matches!(next, Store(..)) && rng.u8(..4) == 0 {
                calls.push(Call::Background);
            }
        }
        calls
    }
}

use FileCall::*;
use Via::*;

fn random_call(rng: &mut Rng, size: usize, has_section: bool) -> FileCall {
    let longest = [8, 130, 2048, 2 * PAGE][rng.usize(..4)];
    let len = rng.usize(1..=longest);
    let at = match rng.u8(..4) {
        0 if size < 6 * PAGE => size,
        1 => (rng.usize(1..5) * PAGE).saturating_sub(rng.usize(..=len)),
        _ => rng.usize(..5 * PAGE),
    };
    match rng.u8(..24) {
        0..=3 if at + len <= size => Store(at, len),
        4..=5 if len <= at && at <= size => Write(at, len, Mapping(at - len)),
        6..=7 => Write(at, len, Vectors),
        8..=9 => Write(at, len, Splice),
        10 => Write(at, len, BadVector),
        11 => Truncate(at),
        12 => Punch(at, len),
        13 => Zero(at, len),
        14 => Allocate(at, len),
        15 => Fsync,
        16 => Msync,
        17 if has_section => Abort,
        17..=18 if !has_section => Begin,
        _ => Write(at, len, Buffer),
    }
}

/// Makes a file, and removes it after `calls` so that later states have less to compare.
fn on_file(name: Name, calls: impl IntoIterator<Item = FileCall>) -> Vec<Call> {
    let calls = calls.into_iter().map(|call| Call::File(name, call));
    let mut all = vec![Call::Create(name)];
    all.extend(calls);
    all.extend([Call::Unlink(name), Call::File(name, Close)]);
    all
}

/// Each kind of buffer, in each way that a write can take.
fn writes() -> Vec<Call> {
    let ways = |via| {
        [
            // A new block, appends in place, and one that crosses into new blocks.
            Write(0, 1, via),
            Write(1, 1024, via),
            Write(1025, 8, via),
            Write(1033, 2 * PAGE + 2, via),
            // Through the journal, in one block and in two.
            Write(0, 1024, via),
            Write(PAGE - 3, 10, via),
            // New blocks that keep old bytes at both ends, and one after a hole.
            Write(5, 3001, via),
            Write(PAGE - 1001, PAGE + 1500, via),
            Write(4 * PAGE + 61, 6, via),
            // A preallocated block.
            Allocate(5 * PAGE, PAGE),
            Write(5 * PAGE + 3, 70, via),
        ]
    };
    let others = [
        Write(0, 2 * PAGE, Direct),
        Write(512, 512, Direct),
        Write(PAGE, 2 * PAGE, Direct),
        // The source stays mapped. Then it shares a page with the target, so the copy faults at its
        // start or on its way and is made again.
        Write(3 * PAGE, 1001, Mapping(3)),
        Write(3 * PAGE + 1001, 301, Mapping(3 * PAGE + 1)),
        Write(2 * PAGE + 7, PAGE + 2, Mapping(PAGE + 2)),
        // So many pages that the shadow copies a node.
        Write(3, 20 * PAGE, Buffer),
        Write(7, 19 * PAGE, Buffer),
    ];
    let kinds = [Buffer, Vectors, BadVector, Splice].into_iter();
    let kinds = kinds.flat_map(|via| on_file("ways", ways(via)));
    kinds.chain(on_file("others", others)).collect()
}

/// Writes in place, of each short length from each byte of a cache line's last word. That is where
/// the kernel's copies change instructions, and where one flush does not cover both ends.
fn edges() -> Vec<Call> {
    let pairs = || (1..=8).flat_map(|before| (1..=13).map(move |len| (before, len)));
    let appends = |via| {
        (1..)
            .zip(pairs())
            .map(move |(line, (before, len))| Write(line * 2 * 64 - before, len, via))
    };
    let kinds = [Buffer, Splice].into_iter();
    kinds
        .flat_map(|via| on_file("edges", appends(via)))
        .collect()
}

fn mappings() -> Vec<Call> {
    let file = |call| Call::File("mapped", call);
    let before = [
        Write(0, 3 * PAGE + 100, Buffer),
        Store(10, 20),
        Fsync,
        Store(PAGE - 5, PAGE + 10),
        Store(3 * PAGE + 90, 10),
        Msync,
        // Writes to a clean folio, and to a dirty one.
        Write(3, 100, Buffer),
        Write(PAGE + 1, 3000, Buffer),
        Store(2 * PAGE + 50, 500),
        Write(2 * PAGE + 101, 11, Buffer),
        Write(2 * PAGE + 301, 3000, Buffer),
        Write(3 * PAGE + 100, 33, Buffer),
        Fsync,
        // A hole, and a preallocated block.
        Truncate(5 * PAGE),
        Allocate(5 * PAGE, PAGE),
        Store(5 * PAGE - 7, 20),
        Store(0, 8),
    ];
    let after = [Store(100, 2 * PAGE), Truncate(PAGE + 9), Punch(50, 99)];
    let mut calls = vec![Call::Create("mapped")];
    calls.extend(before.map(file));
    calls.push(Call::Background);
    calls.extend(after.map(file));
    calls.extend([Call::Background, Call::Unlink("mapped"), file(Close)]);
    calls
}

/// One thread changes the file, the flusher moves its folios, and a third ends the section.
fn sections() -> Vec<Call> {
    let file = |call| Call::File("section", call);
    let mut calls = vec![
        Call::Create("section"),
        file(Write(0, 3 * PAGE + 9, Buffer)),
    ];
    for ending in [Fsync, Abort, Msync, Close] {
        let first = [
            Store(PAGE, 5),
            Begin,
            Store(7, PAGE + 100),
            Write(2 * PAGE + 5, 30, Buffer),
            // In place, as the section has replaced the block.
            Write(2 * PAGE + 101, 1000, Splice),
            Write(2 * PAGE + 2000, 1900, Mapping(PAGE + 3000)),
        ];
        let second = [
            Store(20, 3),
            Punch(PAGE + 10, 200),
            Truncate(3 * PAGE + 3),
            Write(3 * PAGE + 3, 77, Vectors),
        ];
        calls.extend(first.map(file));
        calls.extend([Call::Background, Call::Chmod("section", 0o600)]);
        calls.extend(second.map(file));
        calls.extend([Call::NextThread, file(ending)]);
    }
    calls.push(Call::Unlink("section"));
    calls
}

fn resizes() -> Vec<Call> {
    let calls = [
        Write(0, 10, Buffer),
        Truncate(4),
        Truncate(100),
        Write(0, 4 * PAGE, Buffer),
        Punch(101, 2 * PAGE),
        Punch(3, 7),
        Zero(3 * PAGE - 9, 18),
        Truncate(3 * PAGE + 61),
        Write(3 * PAGE + 131, 5, Buffer),
        Truncate(3 * PAGE + 1),
        Allocate(3 * PAGE, 2 * PAGE),
        Truncate(0),
    ];
    on_file("resized", calls)
}

fn names() -> Vec<Call> {
    vec![
        Call::Mkdir("dir"),
        Call::Create("a"),
        Call::File("a", Write(0, 10, Buffer)),
        Call::Create("b"),
        Call::File("b", Write(0, 20, Buffer)),
        Call::Rename("b", "a"),
        Call::File("a", Close),
        Call::File("b", Close),
        Call::Rename("a", "dir/a"),
        Call::Link("dir/a", "c"),
        Call::SetXattr("c", 11),
        Call::SetXattr("c", PAGE + 1001),
        Call::Unlink("dir/a"),
        Call::Symlink("dir/link", 1001),
        Call::Rename("dir/link", "link"),
        Call::Rmdir("dir"),
        Call::Unlink("c"),
        Call::Unlink("link"),
    ]
}
