//! Volumes with a cold device.

mod capacity;
mod data;
mod devices;
mod moves;

use std::io;
use std::ops::Range;

use amfs_abi::{Direction, Move};

use crate::support::prelude::*;

pub const TOPICS: &[&[Test]] = &[data::TESTS, moves::TESTS, capacity::TESTS, devices::TESTS];

const ALL: Range<u64> = 0..u64::MAX;

fn send(file: &File, direction: Direction) -> io::Result<Move> {
    Move::of(file, ALL, direction)?.finish(file)
}

/// How many bytes are in persistent memory, and how many are cold.
fn residency(file: &File) -> io::Result<(usize, usize)> {
    let found = send(file, Direction::Nowhere)?;
    Ok((found.fast_bytes as usize, found.cold_bytes as usize))
}

/// A file that is all cold, and its content.
pub fn cold_file(path: &str, len: usize) -> Outcome<(File, Vec<u8>)> {
    let content = noise(len as u64, len);
    let file = create(path, &content)?;
    send(&file, Direction::ToCold)?;
    assert_eq!(residency(&file)?, (0, len.next_multiple_of(PAGE)));
    Ok((file, content))
}

/// How many reads and how many writes the cold device has completed.
fn requests() -> Outcome<(u64, u64)> {
    let device = fs::read_link(crate::support::volume::COLD_DEVICE)?;
    let counts = fs::read_to_string(format!("/sys/block/{}/stat", device.display()))?;
    let counts: Vec<&str> = counts.split_whitespace().collect();
    Ok((counts[0].parse()?, counts[4].parse()?))
}
