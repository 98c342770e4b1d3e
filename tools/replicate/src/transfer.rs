// SPDX-License-Identifier: GPL-2.0

//! Runs the batches of a plan on the workers.

use anyhow::{anyhow, Result};
use indicatif::ProgressBar;
use std::os::unix::fs::MetadataExt;
use std::panic::{catch_unwind, AssertUnwindSafe};
use std::sync::mpsc;
use std::thread;

use crate::catalog::Due;
use crate::courier::Courier;
use crate::fate::Fate;
use crate::plan::{Batch, Queue};
use crate::stage::Stage;
use crate::work::Item;

pub struct Transfer<'a> {
    pub courier: &'a Courier<'a>,
    pub items: &'a [Item],
    /// Whether the batches are only compared with the copy.
    pub verifies: bool,
    pub bar: &'a ProgressBar,
}

impl Transfer<'_> {
    /// Calls `on_done` with the node and the fates of each batch that ends. Returns the items that
    /// no node was left for.
    pub fn run(
        &self,
        plan: Vec<Vec<Batch>>,
        mut on_done: impl FnMut(usize, Vec<(&Item, Fate)>) -> Result<()>,
    ) -> Result<Vec<&Item>> {
        let (courier, workers) = (self.courier, usize::from(self.courier.options.workers));
        self.bar.set_length(
            plan.iter()
                .flatten()
                .fold(0, |sum, batch| batch.bytes.saturating_add(sum)),
        );
        self.bar.reset();
        let mut is_busy = vec![false; plan.len()];
        let mut queue = Queue::new(plan, workers);
        let (sender, receiver) = mpsc::channel();
        thread::scope(|scope| loop {
            let alive: Vec<_> = (0..is_busy.len())
                .filter(|worker| courier.is_alive(worker / workers))
                .collect();
            for (node, is_busy) in is_busy.chunks(workers).enumerate() {
                if !courier.is_alive(node) && !is_busy.contains(&true) {
                    queue.release(node);
                }
            }
            // The sharers only get fewer, so those that run on with an older share use less.
            let running = is_busy.iter().filter(|&&is_busy| is_busy).count();
            let sharers = (running + queue.len()).min(alive.len()).max(running).max(1);
            let rate = courier.options.bwlimit.map(|limit| limit / sharers as u64);

            for take in [Queue::take_own, Queue::take_other] {
                for &worker in &alive {
                    let Some(batch) = (!is_busy[worker])
                        .then(|| take(&mut queue, worker))
                        .flatten()
                    else {
                        continue;
                    };
                    is_busy[worker] = true;
                    let sender = sender.clone();
                    scope.spawn(move || {
                        let carry = AssertUnwindSafe(|| self.carry(worker / workers, &batch, rate));
                        let fates = catch_unwind(carry)
                            .unwrap_or_else(|_| Err(anyhow!("a worker has failed")));
                        let _ = sender.send((worker, batch, fates));
                    });
                }
            }
            if !is_busy.contains(&true) {
                return anyhow::Ok(());
            }
            let (worker, batch, fates) = receiver.recv()?;
            is_busy[worker] = false;
            match fates? {
                Some(fates) => {
                    on_done(worker / workers, self.items_of(&batch).zip(fates).collect())?
                }
                None => queue.give_back(worker, batch),
            }
        })?;
        let rest = queue.into_rest().flat_map(|batch| batch.items);
        Ok(rest.map(|index| &self.items[index]).collect())
    }

    fn items_of<'s>(&'s self, batch: &'s Batch) -> impl Iterator<Item = &'s Item> {
        batch.items.iter().map(|&index| &self.items[index])
    }

    /// The fate of each item, or nothing if the node has failed.
    fn carry(&self, node: usize, batch: &Batch, rate: Option<u64>) -> Result<Option<Vec<Fate>>> {
        let courier = self.courier;
        let mut stage = courier.stage()?;
        let staged: Vec<_> = self
            .items_of(batch)
            .map(|item| self.add(&mut stage, item))
            .collect();
        let mut shown = 0;
        let mut show = |bytes: u64| {
            self.bar.dec(shown);
            shown = bytes.min(batch.bytes);
            self.bar.inc(shown);
        };
        let differences = match self.verifies {
            true => courier.compare(node, &stage, &[])?,
            false => courier.deliver(node, &stage, &self.flags(node, batch, rate), &mut show)?,
        };
        show(differences.as_ref().map_or(0, |_| batch.bytes));
        Ok(differences.map(|differences| {
            let fates = self.items_of(batch).zip(staged).map(|(item, fate)| {
                let names = item.names.iter();
                names
                    .map(|name| Fate::of_delivery(differences.get(name)))
                    .fold(fate, Fate::max)
            });
            fates.collect()
        }))
    }

    /// A name that now belongs to another file is sent too, or one that is replaced all the time
    /// would never be.
    fn add(&self, stage: &mut Stage, item: &Item) -> Fate {
        let fates = item
            .names
            .iter()
            .map(|name| match self.courier.source.find(name) {
                Ok(found) if found.status.is_dir() => Fate::Moved,
                Ok(found) => Fate::of_staging(
                    stage.add_file(name, &found),
                    found.status.ino() == item.inode,
                ),
                Err(error) => Fate::of_staging(Err(error), false),
            });
        fates.fold(Fate::Arrived, Fate::max)
    }

    fn flags(&self, node: usize, batch: &Batch, rate: Option<u64>) -> Vec<String> {
        // Sizes and times prove nothing: a program can put an mtime back.
        let choice = match self.items_of(batch).all(|item| item.due == Due::Compare) {
            true => "--checksum",
            false => "--ignore-times",
        };
        let scratch = format!("--temp-dir={}", self.courier.scratch_of(node).display());
        let mut flags = vec![choice.into(), "--sparse".into(), "--fsync".into(), scratch];
        flags.extend(rate.map(|rate| format!("--bwlimit={}", (rate / 1024).max(1))));
        flags.extend(self.courier.options.compress.then(|| "--compress".into()));
        flags.extend((!self.bar.is_hidden()).then(|| "--info=progress2".into()));
        flags
    }
}
