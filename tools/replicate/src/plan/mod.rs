// SPDX-License-Identifier: GPL-2.0

//! Divides files among workers. Nothing here does any I/O.
//!
//! A large file may go to any node. The small files of a directory all go to one.

mod contention;
mod queue;
#[cfg(test)]
mod tests;

use std::cmp::Reverse;
use std::collections::{BTreeMap, HashMap};
use std::path::Path;

use crate::work::{parent, Item};
pub use contention::Rates;
pub use queue::Queue;

/// The cost of creating a name, as the number of bytes that take as long to send.
const NAME_COST: u64 = 4096;
pub const BATCH_ITEMS: usize = 4096;
/// A piece of work that weighs less than this is not worth an rsync process of its own.
const LEAST_PIECE: u64 = 1 << 20;

#[derive(Clone, Copy)]
pub struct Shape {
    pub nodes: usize,
    /// The number of workers on each node. Worker `w` belongs to node `w / workers`.
    pub workers: usize,
    /// The size from which a file is large.
    pub threshold: u64,
    pub batch_bytes: u64,
}

#[derive(Clone, Debug, Default)]
pub struct Batch {
    /// Indices of items.
    pub items: Vec<usize>,
    pub bytes: u64,
    weight: u64,
    /// Batches with the same value hold small files of the same directory, and must go to one node.
    tie: Option<usize>,
}

impl Batch {
    fn of(index: usize, item: &Item) -> Self {
        Self {
            items: vec![index],
            bytes: item.size,
            weight: item
                .size
                .saturating_add(NAME_COST * item.names.len() as u64),
            tie: None,
        }
    }
}

/// The batches of each worker, in order.
pub fn make(items: &[Item], shape: Shape) -> Vec<Vec<Batch>> {
    let (large, small): (Vec<_>, Vec<_>) =
        (0..items.len()).partition(|&index| items[index].size >= shape.threshold);
    let single = |index: usize| Batch::of(index, &items[index]);
    // The batches of one job go to one node.
    let mut jobs: Vec<Vec<Batch>> = large.into_iter().map(|index| vec![single(index)]).collect();
    for (tie, group) in by_directory(items, &small).into_iter().enumerate() {
        let group: Vec<_> = group.into_iter().map(single).collect();
        let share = weight(&group)
            .div_ceil(shape.workers as u64)
            .max(LEAST_PIECE);
        let mut pieces = pack(group, shape.batch_bytes, share);
        if pieces.len() > 1 {
            pieces.iter_mut().for_each(|piece| piece.tie = Some(tie));
        }
        jobs.push(pieces);
    }

    // Placing the heaviest first leaves the light ones to even things out.
    jobs.sort_by_cached_key(|job| Reverse(weight(job)));
    let mut lanes = vec![Vec::new(); shape.nodes * shape.workers];
    let (mut node_loads, mut loads) = (vec![0u64; shape.nodes], vec![0u64; lanes.len()]);
    for job in jobs {
        let node = lightest(&node_loads);
        node_loads[node] = node_loads[node].saturating_add(weight(&job));
        for piece in job {
            let first = node * shape.workers;
            let worker = first + lightest(&loads[first..first + shape.workers]);
            loads[worker] = loads[worker].saturating_add(piece.weight);
            lanes[worker].push(piece);
        }
    }
    lanes.into_iter().map(|lane| merge(lane, shape)).collect()
}

/// Groups small files by their directory. A file with names in several joins those into one group.
fn by_directory(items: &[Item], small: &[usize]) -> Vec<Vec<usize>> {
    let mut first_in: HashMap<&Path, usize> = HashMap::new();
    let mut leaders: Vec<usize> = (0..items.len()).collect();
    for &index in small {
        for name in &items[index].names {
            let other = *first_in.entry(parent(name)).or_insert(index);
            let (one, other) = (leader(&mut leaders, index), leader(&mut leaders, other));
            leaders[one.max(other)] = one.min(other);
        }
    }
    let mut groups: BTreeMap<usize, Vec<usize>> = BTreeMap::new();
    for &index in small {
        groups
            .entry(leader(&mut leaders, index))
            .or_default()
            .push(index);
    }
    groups.into_values().collect()
}

fn leader(leaders: &mut [usize], mut index: usize) -> usize {
    while leaders[index] != index {
        leaders[index] = leaders[leaders[index]];
        index = leaders[index];
    }
    index
}

/// Merges adjacent pieces into batches. A batch ends when it reaches the limits on its size, or
/// weighs `enough`.
fn pack(pieces: Vec<Batch>, most_bytes: u64, enough: u64) -> Vec<Batch> {
    let mut batches: Vec<Batch> = Vec::new();
    for piece in pieces {
        let has_room = |batch: &&mut Batch| {
            batch.weight < enough
                && batch.bytes.saturating_add(piece.bytes) <= most_bytes
                && batch.items.len() + piece.items.len() <= BATCH_ITEMS
        };
        match batches.last_mut().filter(has_room) {
            Some(batch) => {
                batch.items.extend(piece.items);
                batch.bytes += piece.bytes;
                batch.weight = batch.weight.saturating_add(piece.weight);
            }
            None => batches.push(piece),
        }
    }
    batches
}

/// Merges a worker's batches. Those that any node may send go last, because idle workers steal from
/// the end of the queue.
fn merge(lane: Vec<Batch>, shape: Shape) -> Vec<Batch> {
    let (mut tied, mut free): (Vec<_>, Vec<_>) =
        lane.into_iter().partition(|piece| piece.tie.is_some());
    free.sort_by_key(|piece| piece.items[0]);
    let mut free = pack(free, shape.batch_bytes, u64::MAX);
    free.sort_by_key(|batch| Reverse(batch.weight));
    tied.append(&mut free);
    tied
}

fn weight<'a>(batches: impl IntoIterator<Item = &'a Batch>) -> u64 {
    batches
        .into_iter()
        .fold(0, |sum, batch| sum.saturating_add(batch.weight))
}

fn lightest(loads: &[u64]) -> usize {
    (0..loads.len())
        .min_by_key(|&index| loads[index])
        .unwrap_or(0)
}
