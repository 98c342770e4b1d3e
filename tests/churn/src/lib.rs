//! Moves random parts of the files of a volume between its tiers.

use std::fs::File;
use std::io;

use amfs_abi::{changes, Change, Direction, Mark, Move, PAGE};
use fastrand::Rng;
use rustix::io::Errno;

/// The most that one move takes.
const LEAF: u64 = 2 << 20;

/// How many moves follow one listing of the files.
const ROUND: usize = 16;

/// Makes a round of moves on the volume of `root`, and returns how many of them moved data.
///
/// Each file is as likely as any other, so that the small ones which are in use get their share.
pub fn round(root: &File, rng: &mut Rng) -> io::Result<u64> {
    let is_wanted = |file: &Change| file.mode & libc::S_IFMT == libc::S_IFREG && file.size > 0;
    let mut files = changes(root, &Mark::default())?;
    files.retain(is_wanted);
    let mut moves = 0;
    for _ in 0..ROUND {
        let Some(file) = rng.choice(&files) else {
            break;
        };
        let (start, len) = (rng.u64(..file.size), rng.u64(1..=16) * PAGE as u64);
        let bytes = match rng.bool() {
            true => start..start + len,
            false => start - start % LEAF..start + LEAF,
        };
        let direction = [Direction::ToCold, Direction::ToCold, Direction::ToFast][rng.usize(..3)];
        let mut step = Move::new(file.inode, file.generation, bytes, direction);
        match step
            .step(root)
            .map_err(|error| (Errno::from_io_error(&error), error))
        {
            Ok(()) => moves += u64::from(step.moved > 0),
            Err((Some(Errno::STALE | Errno::NOSPC), _)) => {}
            Err((_, error)) => return Err(error),
        }
    }
    Ok(moves)
}
