// SPDX-License-Identifier: GPL-2.0

//! What a run has done, for people and as JSON.

use amfs_files::printable;
use anyhow::Result;
use indicatif::HumanBytes;
use serde::Serialize;
use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, Write};
use std::path::Path;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use crate::extraneous::Extraneous;
use crate::plan::{Batch, Rates};
use crate::sender::Sender;
use crate::transfer_status::TransferStatus;
use crate::work::{Item, Work};
use crate::Options;

/// How many problems, and how many notes, the text shows.
const SHOWN: usize = 20;

#[derive(Clone, Copy, Default, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Outcome {
    #[default]
    Complete,
    Partial,
    Planned,
}

#[derive(Clone, Copy, Default, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Method {
    Changes,
    #[default]
    Walk,
}

#[derive(Default, Serialize)]
pub struct Report {
    source: String,
    destination: String,
    pub outcome: Outcome,
    pub method: Method,
    /// Why the whole tree was compared, if it was.
    pub full_comparison: Option<&'static str>,
    files: usize,
    bytes: u64,
    pub directories: usize,
    pub deleted: usize,
    /// The number of files that are left for the next run, although they had no error.
    pub deferred: usize,
    pub verified: Option<usize>,
    seconds: f64,
    nodes: Vec<Node>,
    model: Option<Model>,
    plan: Option<Plan>,
    /// The cause of each problem, by path.
    problems: BTreeMap<String, String>,
    notes: BTreeSet<String>,
}

#[derive(Default, Serialize)]
struct Node {
    address: String,
    files: usize,
    bytes: u64,
    wire_bytes: u64,
    failure: Option<String>,
}

#[derive(Serialize)]
struct Model {
    #[serde(flatten)]
    rates: Rates,
    large_file_size: u64,
}

#[derive(Serialize)]
struct Plan {
    batches: Vec<PlannedBatch>,
    deletions: Vec<String>,
}

#[derive(Serialize)]
struct PlannedBatch {
    node: usize,
    worker: usize,
    bytes: u64,
    files: Vec<String>,
}

fn text(path: &Path) -> String {
    if path.as_os_str().is_empty() {
        ".".into()
    } else {
        printable(path).to_string()
    }
}

impl Report {
    pub fn new(options: &Options) -> Self {
        let nodes = options.addresses().map(|address| Node {
            address: address.to_string(),
            ..Node::default()
        });
        Self {
            source: text(&options.source),
            destination: options.destination.to_string(),
            nodes: nodes.collect(),
            ..Self::default()
        }
    }

    /// Records a problem. Only the first for each path is kept, since it causes any later ones.
    pub fn problem(&mut self, path: &Path, cause: String) {
        self.problems.entry(text(path)).or_insert(cause);
    }

    pub fn note(&mut self, note: String) {
        self.notes.insert(note);
    }

    pub fn note_on(&mut self, path: &Path, note: &str) {
        self.note(format!("{}: {note}", text(path)));
    }

    pub fn record_status(&mut self, path: &Path, status: &TransferStatus) {
        if let Some(cause) = status.cause() {
            self.problem(path, cause.into());
        }
    }

    pub fn count(&mut self, node: usize, item: &Item, status: &TransferStatus) {
        self.record_status(&item.names[0], status);
        self.deferred += usize::from(*status == TransferStatus::Moved);
        if status.is_there() {
            let node = &mut self.nodes[node];
            (node.files, node.bytes) = (node.files + 1, node.bytes.saturating_add(item.size));
            (self.files, self.bytes) = (self.files + 1, self.bytes.saturating_add(item.size));
        }
    }

    pub fn set_model(&mut self, rates: Rates, large_file_size: u64) {
        self.model = Some(Model {
            rates,
            large_file_size,
        });
    }

    pub fn show_plan(
        &mut self,
        options: &Options,
        work: &Work,
        plan: &[Vec<Batch>],
        extraneous: &Extraneous,
    ) {
        let (workers, mut batches) = (usize::from(options.workers), Vec::new());
        for (index, lane) in plan.iter().enumerate() {
            let (node, worker) = (index / workers, index % workers);
            for batch in lane {
                let items = batch.items.iter().map(|&index| &work.items[index]);
                items
                    .clone()
                    .for_each(|item| self.count(node, item, &TransferStatus::Arrived));
                let files = items
                    .flat_map(|item| &item.names)
                    .map(|name| text(name))
                    .collect();
                batches.push(PlannedBatch {
                    node,
                    worker,
                    bytes: batch.bytes,
                    files,
                });
            }
        }
        let mut deletions: Vec<_> = extraneous.all().map(text).collect();
        deletions.sort();
        (self.directories, self.deleted) = (work.directories.len(), deletions.len());
        self.plan = Some(Plan { batches, deletions });
    }

    pub fn conclude(&mut self, sender: &Sender, elapsed: Duration) {
        self.seconds = elapsed.as_secs_f64();
        self.notes.extend(sender.take_complaints());
        for (shown, node) in self.nodes.iter_mut().zip(&sender.nodes) {
            shown.wire_bytes = node.sent.load(Relaxed);
            shown.failure = node.failure.get().map(ToString::to_string);
        }
        if self.nodes.iter().all(|node| node.failure.is_some()) {
            self.problem(Path::new(""), "no node was left to finish the run".into());
        }
        self.outcome = match (self.problems.is_empty(), &self.plan) {
            (false, _) => Outcome::Partial,
            (true, Some(_)) => Outcome::Planned,
            (true, None) => Outcome::Complete,
        };
    }

    pub fn print(&self, as_json: bool) -> Result<()> {
        let mut out = io::stdout().lock();
        let written = if as_json {
            writeln!(out, "{}", serde_json::to_string(self)?)
        } else {
            self.warn().and_then(|()| self.summarise(&mut out))
        };
        match written {
            Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
            written => Ok(written?),
        }
    }

    fn warn(&self) -> io::Result<()> {
        let mut out = io::stderr().lock();
        for node in &self.nodes {
            if let Some(failure) = &node.failure {
                writeln!(out, "amfs: gave up the node {}: {failure}", node.address)?;
            }
        }
        for note in self.notes.iter().take(SHOWN) {
            writeln!(out, "amfs: {note}")?;
        }
        for (path, cause) in self.problems.iter().take(SHOWN) {
            writeln!(out, "amfs: {path}: {cause}")?;
        }
        match self.notes.len().saturating_sub(SHOWN) + self.problems.len().saturating_sub(SHOWN) {
            0 => Ok(()),
            more => writeln!(out, "amfs: and {more} more, which --json lists"),
        }
    }

    fn summarise(&self, out: &mut impl Write) -> io::Result<()> {
        if let Some(reason) = self.full_comparison {
            writeln!(out, "full comparison: {reason}")?;
        }
        if let Some(plan) = &self.plan {
            self.list(plan, out)?;
        }
        for node in self
            .nodes
            .iter()
            .filter(|node| self.nodes.len() > 1 && node.files > 0)
        {
            writeln!(
                out,
                "{}: files: {}, {}",
                node.address,
                node.files,
                HumanBytes(node.bytes)
            )?;
        }
        let outcome = match self.outcome {
            Outcome::Complete => "complete",
            Outcome::Partial => "partial",
            Outcome::Planned => "planned",
        };
        let (files, bytes) = (self.files, HumanBytes(self.bytes));
        write!(
            out,
            "{outcome}; files: {files}, {bytes}; directories: {}",
            self.directories
        )?;
        let counts = [
            ("deleted", self.deleted),
            ("left for the next run", self.deferred),
            ("verified", self.verified.unwrap_or(0)),
            ("problems", self.problems.len()),
        ];
        for (name, count) in counts.into_iter().filter(|&(_, count)| count > 0) {
            write!(out, "; {name}: {count}")?;
        }
        let wire = HumanBytes(self.nodes.iter().map(|node| node.wire_bytes).sum());
        writeln!(out, "; sent {wire} in {:.1} s", self.seconds)
    }

    fn list(&self, plan: &Plan, out: &mut impl Write) -> io::Result<()> {
        if let Some(model) = &self.model {
            writeln!(
                out,
                "files of {} or more are large",
                HumanBytes(model.large_file_size)
            )?;
        }
        for batch in &plan.batches {
            let (address, bytes) = (&self.nodes[batch.node].address, HumanBytes(batch.bytes));
            writeln!(
                out,
                "batch of {bytes} to {address}, worker {}",
                batch.worker
            )?;
            batch
                .files
                .iter()
                .try_for_each(|name| writeln!(out, "    {name}"))?;
        }
        plan.deletions
            .iter()
            .try_for_each(|name| writeln!(out, "delete {name}"))
    }
}
