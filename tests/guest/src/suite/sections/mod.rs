//! The contract of write sections, a file to each row of its table.
//!
//! Most tests start from [`changed_section`], and end by finding [`old`] or [`new`] in the file.

mod abort;
mod atomic;
mod batch;
mod begin;
pub mod big;
mod changes;
mod commit;
mod exit;
mod failed_changes;
mod features;
pub mod hot;
mod listing;
mod locks;
mod metadata;
mod never_commit;
mod no_space;
mod others;
mod power_loss;
mod prefault;
mod races;
mod repeat;
mod together;

use std::io;

use crate::support::prelude::*;

pub const TOPICS: &[&[Test]] = &[
    begin::TESTS,
    changes::TESTS,
    commit::TESTS,
    others::TESTS,
    metadata::TESTS,
    never_commit::TESTS,
    abort::TESTS,
    exit::TESTS,
    power_loss::TESTS,
    no_space::TESTS,
    races::TESTS,
    repeat::TESTS,
    features::TESTS,
    together::TESTS,
    batch::TESTS,
    atomic::attribute::TESTS,
    atomic::commits::TESTS,
    atomic::deaths::TESTS,
    atomic::failures::TESTS,
    atomic::logs_and_databases::TESTS,
    atomic::run::TESTS,
    locks::TESTS,
    failed_changes::TESTS,
    listing::TESTS,
    hot::TESTS,
    prefault::TESTS,
];

pub const OLD_SIZE: usize = 8 * PAGE + 100;

/// What [`change`] does by `write`: a few bytes, a run across pages, and an append.
const WRITES: [(usize, usize); 3] = [(10, 20), (PAGE + 1000, 2 * PAGE), (OLD_SIZE, PAGE)];
const STORE: (usize, usize) = (5 * PAGE - 50, 100);
const HOLE: (usize, usize) = (6 * PAGE, PAGE);

/// The content before the section.
pub fn old() -> Vec<u8> {
    noise(1, OLD_SIZE)
}

/// The content after [`change`].
pub fn new() -> Vec<u8> {
    let mut content = old();
    for (offset, len) in WRITES.into_iter().chain([STORE]) {
        overlay(&mut content, offset, &noise(offset as u64, len));
    }
    overlay(&mut content, HOLE.0, &[0; HOLE.1]);
    content
}

/// Turns [`old`] into [`new`] by every kind of change, and leaves dirty pages in the cache.
pub fn change(file: &File) -> io::Result<()> {
    for (offset, len) in WRITES {
        put(file, offset, &noise(offset as u64, len))?;
    }
    allocate(file, PUNCH_HOLE, HOLE.0, HOLE.1)?;
    Mapping::shared(file, OLD_SIZE)?.write(STORE.0, &noise(STORE.0 as u64, STORE.1));
    Ok(())
}

/// Makes [`FILE`] afresh with the old content.
pub fn old_file() -> io::Result<File> {
    if fs::exists(FILE)? {
        fs::remove_file(FILE)?;
    }
    create(FILE, &old())
}

/// Opens a section on a description of a file with the old content, and changes it to the new.
pub fn begin_and_change(file: &File) -> io::Result<()> {
    fbegin(file)?;
    change(file)
}

/// The owning description of a section that has turned [`FILE`] from old to new.
pub fn changed_section() -> io::Result<File> {
    let file = old_file()?;
    begin_and_change(&file)?;
    Ok(file)
}

/// Asserts what a power cut leaves in [`FILE`].
#[track_caller]
fn survives<T>(volume: &Volume, open: T, content: &[u8]) -> Outcome {
    volume.cut_power(open)?;
    holds(FILE, content)
}

/// Asserts that the section is still open with its changes visible, and that none is durable.
#[track_caller]
pub fn is_uncommitted(volume: &Volume, owner: File) -> Outcome {
    fails(fbegin(&owner), Errno::BUSY);
    holds(FILE, &new())?;
    survives(volume, owner, &old())
}

/// Asserts that the section is over, and that its changes are durable.
#[track_caller]
pub fn is_committed(volume: &Volume, owner: File) -> Outcome {
    fails(fabort(&owner), Errno::INVAL);
    holds(FILE, &new())?;
    volume.cut_power(owner)?;
    holds(FILE, &new())
}
