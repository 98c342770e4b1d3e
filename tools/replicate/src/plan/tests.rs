// SPDX-License-Identifier: GPL-2.0

use fastrand::Rng;
use std::path::PathBuf;

use super::*;
use crate::catalog::Due;

const MIB: u64 = 1 << 20;

fn item(names: &[String], size: u64) -> Item {
    Item {
        names: names.iter().map(PathBuf::from).collect(),
        inode: 0,
        size,
        due: Due::Send,
    }
}

fn files(dir: &str, count: usize, size: u64) -> Vec<Item> {
    (0..count)
        .map(|n| item(&[format!("{dir}/{n}")], size))
        .collect()
}

fn shape(nodes: usize, workers: usize) -> Shape {
    Shape {
        nodes,
        workers,
        threshold: 16 * MIB,
        batch_bytes: 64 * MIB,
    }
}

fn random_case(random: &mut Rng) -> (Vec<Item>, Shape) {
    let directories = random.usize(1..40);
    let items = (0..random.usize(..400)).map(|n| {
        let links = if random.u8(..50) == 0 { 2 } else { 1 };
        let name = |link| format!("{}/{n}-{link}", random.usize(..directories));
        let names: Vec<_> = (0..links).map(name).collect();
        let bits = random.u32(..28);
        item(&names, random.u64(..1 << bits))
    });
    (
        items.collect(),
        shape(random.usize(1..9), random.usize(1..4)),
    )
}

fn bytes(lane: &[Batch]) -> u64 {
    lane.iter().map(|batch| batch.bytes).sum()
}

#[test]
fn large_files_of_one_directory_give_each_worker_the_same() {
    let plan = make(&files("images", 48, 1024 * MIB), shape(8, 2));
    let loads: Vec<_> = plan.iter().map(|lane| bytes(lane)).collect();
    assert_eq!(loads, [3 * 1024 * MIB; 16]);
}

#[test]
fn nodes_differ_by_at_most_one_large_file() {
    for seed in 0..100 {
        let (items, shape) = random_case(&mut Rng::with_seed(seed));
        let plan = make(
            &items,
            Shape {
                threshold: 0,
                ..shape
            },
        );
        let loads = plan
            .chunks(shape.workers)
            .map(|node| weight(node.iter().flatten()));
        let heaviest = items.iter().map(|item| Batch::of(0, item).weight).max();
        let spread = loads.clone().max().unwrap() - loads.min().unwrap();
        assert!(spread <= heaviest.unwrap_or(0), "seed {seed}");
    }
}

#[test]
fn a_crowded_directory_keeps_all_workers_of_one_node_busy() {
    let plan = make(&files("mail", 30_000, 100), shape(4, 3));
    let busy: Vec<_> = (0..12).filter(|&worker| !plan[worker].is_empty()).collect();
    assert_eq!(busy, [0, 1, 2]);
    assert!(plan
        .iter()
        .flatten()
        .all(|batch| batch.items.len() <= BATCH_ITEMS));
}

#[test]
fn in_any_order_each_file_goes_once_and_each_directory_to_one_node() {
    for seed in 0..300 {
        let mut random = Rng::with_seed(seed);
        let (items, shape) = random_case(&mut random);
        let mut queue = Queue::new(make(&items, shape), shape.workers);
        let (mut taken, mut writers) = (Vec::new(), HashMap::new());
        while queue.len() > 0 {
            // Low numbers come up more often, and run out of their own work.
            let limit = random.usize(..shape.nodes * shape.workers);
            let worker = random.usize(..=limit);
            let Some(batch) = queue.take_own(worker).or_else(|| queue.take_other(worker)) else {
                continue;
            };
            let size: u64 = batch.items.iter().map(|&index| items[index].size).sum();
            assert!(
                size <= shape.batch_bytes || batch.items.len() == 1,
                "seed {seed}"
            );
            let members = batch.items.iter().map(|&index| &items[index]);
            for name in members
                .filter(|item| item.size < shape.threshold)
                .flat_map(|item| &item.names)
            {
                let node = worker / shape.workers;
                assert_eq!(
                    *writers.entry(parent(name)).or_insert(node),
                    node,
                    "seed {seed}"
                );
            }
            taken.extend(batch.items);
        }
        taken.sort();
        assert!(taken.into_iter().eq(0..items.len()), "seed {seed}");
    }
}

#[test]
fn a_directory_changes_nodes_only_once_it_is_released() {
    let mut queue = Queue::new(make(&files("logs", 20, 10 * MIB), shape(2, 1)), 1);
    let count = queue.len();
    let started = queue.take_own(0).unwrap();
    assert!(queue.take_other(1).is_none());
    queue.give_back(0, started);
    queue.release(0);
    assert_eq!(std::iter::from_fn(|| queue.take_other(1)).count(), count);
}
