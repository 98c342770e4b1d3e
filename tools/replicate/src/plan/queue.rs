// SPDX-License-Identifier: GPL-2.0

//! Hands out the batches of a plan.

use std::cmp::Reverse;
use std::collections::{HashMap, VecDeque};

use super::{weight, Batch};

pub struct Queue {
    lanes: Vec<VecDeque<Batch>>,
    workers: usize,
    /// For each group of tied batches, the node that has started to send it.
    holders: HashMap<usize, usize>,
}

impl Queue {
    pub fn new(plan: Vec<Vec<Batch>>, workers: usize) -> Self {
        Self {
            lanes: plan.into_iter().map(VecDeque::from).collect(),
            workers,
            holders: HashMap::new(),
        }
    }

    pub fn len(&self) -> usize {
        self.lanes.iter().map(VecDeque::len).sum()
    }

    /// The next batch that was planned for a worker.
    pub fn take_own(&mut self, worker: usize) -> Option<Batch> {
        let mut lane = self.lanes[worker].iter();
        let position = lane.position(|batch| self.allows(worker, batch))?;
        self.take(worker, worker, position)
    }

    /// Steals a batch from the worker that has the most work left.
    pub fn take_other(&mut self, worker: usize) -> Option<Batch> {
        let mut lanes: Vec<usize> = (0..self.lanes.len()).collect();
        lanes.sort_by_cached_key(|&lane| Reverse(weight(&self.lanes[lane])));
        let (lane, position) = lanes.into_iter().find_map(|lane| {
            let mut batches = self.lanes[lane].iter();
            Some((lane, batches.rposition(|batch| self.allows(worker, batch))?))
        })?;
        self.take(worker, lane, position)
    }

    pub fn give_back(&mut self, worker: usize, batch: Batch) {
        self.lanes[worker].push_back(batch);
    }

    /// Lets other nodes take over the directories of a node that has stopped writing.
    pub fn release(&mut self, node: usize) {
        self.holders.retain(|_, holder| *holder != node);
    }

    pub fn into_rest(self) -> impl Iterator<Item = Batch> {
        self.lanes.into_iter().flatten()
    }

    fn allows(&self, worker: usize, batch: &Batch) -> bool {
        let holder = batch.tie.and_then(|tie| self.holders.get(&tie));
        holder.is_none_or(|&node| node == worker / self.workers)
    }

    fn take(&mut self, worker: usize, lane: usize, position: usize) -> Option<Batch> {
        let batch = self.lanes[lane].remove(position)?;
        self.holders
            .extend(batch.tie.map(|tie| (tie, worker / self.workers)));
        Some(batch)
    }
}
