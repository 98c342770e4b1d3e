// SPDX-License-Identifier: GPL-2.0

//! Runs the batches of a plan on the workers.

use anyhow::{anyhow, Result};
use indicatif::ProgressBar;
use std::os::unix::fs::MetadataExt;
use std::panic::{catch_unwind, AssertUnwindSafe};
use std::sync::mpsc;
use std::thread;

use crate::catalog::Due;
use crate::plan::{Batch, Queue};
use crate::sender::Sender;
use crate::stage::Stage;
use crate::transfer_status::TransferStatus;
use crate::work::Item;

pub struct Transfer<'a> {
    pub sender: &'a Sender<'a>,
    pub items: &'a [Item],
    /// Whether the batches are only compared with the copy.
    pub verifies: bool,
    pub bar: &'a ProgressBar,
}

impl Transfer<'_> {
    /// Runs the plan, and calls `on_done` with the node and the items' statuses as each batch ends.
    /// Returns the items that were not sent because every node had failed.
    pub fn run(
        &self,
        plan: Vec<Vec<Batch>>,
        mut on_done: impl FnMut(usize, Vec<(&Item, TransferStatus)>) -> Result<()>,
    ) -> Result<Vec<&Item>> {
        let (sender, workers) = (self.sender, usize::from(self.sender.options.workers));
        self.bar.set_length(
            plan.iter()
                .flatten()
                .fold(0, |sum, batch| batch.bytes.saturating_add(sum)),
        );
        self.bar.reset();
        let mut is_busy = vec![false; plan.len()];
        let mut queue = Queue::new(plan, workers);
        let (done_tx, done_rx) = mpsc::channel();
        thread::scope(|scope| loop {
            let alive: Vec<_> = (0..is_busy.len())
                .filter(|worker| sender.is_alive(worker / workers))
                .collect();
            for (node, is_busy) in is_busy.chunks(workers).enumerate() {
                if !sender.is_alive(node) && !is_busy.contains(&true) {
                    queue.release(node);
                }
            }
            // The number of transfers that share the bandwidth limit never rises. Those that
            // started earlier therefore have smaller shares, and the sum stays within the limit.
            let running = is_busy.iter().filter(|&&is_busy| is_busy).count();
            let sharers = (running + queue.len()).min(alive.len()).max(running).max(1);
            let rate = sender.options.bwlimit.map(|limit| limit / sharers as u64);

            for take in [Queue::take_own, Queue::take_other] {
                for &worker in &alive {
                    let Some(batch) = (!is_busy[worker])
                        .then(|| take(&mut queue, worker))
                        .flatten()
                    else {
                        continue;
                    };
                    is_busy[worker] = true;
                    let done_tx = done_tx.clone();
                    scope.spawn(move || {
                        let carry = AssertUnwindSafe(|| self.carry(worker / workers, &batch, rate));
                        let statuses = catch_unwind(carry)
                            .unwrap_or_else(|_| Err(anyhow!("a worker has failed")));
                        let _ = done_tx.send((worker, batch, statuses));
                    });
                }
            }
            if !is_busy.contains(&true) {
                return anyhow::Ok(());
            }
            let (worker, batch, statuses) = done_rx.recv()?;
            is_busy[worker] = false;
            match statuses? {
                Some(statuses) => on_done(
                    worker / workers,
                    self.items_of(&batch).zip(statuses).collect(),
                )?,
                None => queue.give_back(worker, batch),
            }
        })?;
        let rest = queue.into_rest().flat_map(|batch| batch.items);
        Ok(rest.map(|index| &self.items[index]).collect())
    }

    fn items_of<'s>(&'s self, batch: &'s Batch) -> impl Iterator<Item = &'s Item> {
        batch.items.iter().map(|&index| &self.items[index])
    }

    /// Sends a batch. Returns the status of each item, or `None` if the node has failed.
    fn carry(
        &self,
        node: usize,
        batch: &Batch,
        rate: Option<u64>,
    ) -> Result<Option<Vec<TransferStatus>>> {
        let sender = self.sender;
        let mut stage = sender.stage()?;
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
        let differences = if self.verifies {
            sender.compare(node, &stage, &[])?
        } else {
            sender.deliver(node, &stage, &self.flags(node, batch, rate), &mut show)?
        };
        show(differences.as_ref().map_or(0, |_| batch.bytes));
        Ok(differences.map(|differences| {
            let statuses = self.items_of(batch).zip(staged).map(|(item, status)| {
                let names = item.names.iter();
                names
                    .map(|name| TransferStatus::of_delivery(differences.get(name)))
                    .fold(status, TransferStatus::max)
            });
            statuses.collect()
        }))
    }

    /// Stages an item. A name that now refers to another inode is staged too, since a file that is
    /// replaced constantly would otherwise never be sent.
    fn add(&self, stage: &mut Stage, item: &Item) -> TransferStatus {
        let statuses = item
            .names
            .iter()
            .map(|name| match self.sender.source.find(name) {
                Ok(found) if found.status.is_dir() => TransferStatus::Moved,
                Ok(found) => TransferStatus::of_staging(
                    stage.add_file(name, &found),
                    found.status.ino() == item.inode,
                ),
                Err(error) => TransferStatus::of_staging(Err(error), false),
            });
        statuses.fold(TransferStatus::Arrived, TransferStatus::max)
    }

    fn flags(&self, node: usize, batch: &Batch, rate: Option<u64>) -> Vec<String> {
        // rsync must not trust sizes and times, because a program can restore an old mtime.
        let choice = if self.items_of(batch).all(|item| item.due == Due::Compare) {
            "--checksum"
        } else {
            "--ignore-times"
        };
        let scratch = format!("--temp-dir={}", self.sender.scratch_of(node).display());
        let mut flags = vec![choice.into(), "--sparse".into(), "--fsync".into(), scratch];
        flags.extend(rate.map(|rate| format!("--bwlimit={}", (rate / 1024).max(1))));
        flags.extend(self.sender.options.compress.then(|| "--compress".into()));
        flags.extend((!self.bar.is_hidden()).then(|| "--info=progress2".into()));
        flags
    }
}
