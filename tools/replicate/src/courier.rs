// SPDX-License-Identifier: GPL-2.0

//! Takes stages to the nodes, and finds out what has arrived.

use anyhow::{anyhow, Result};
use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Mutex, OnceLock};

use crate::address::{Address, Transport};
use crate::options::Options;
use crate::rsync::{Ending, Rsync};
use crate::source::Source;
use crate::stage::{Private, Stage};
use crate::transcript::{self, Difference};

/// rsync tries each of these against each name in their directories.
const DELETIONS_A_CALL: usize = 512;

pub struct Node<'a> {
    pub address: &'a Address,
    /// Once it has failed, it gets no more work in this round.
    pub failure: OnceLock<String>,
    pub sent: AtomicU64,
}

pub struct Courier<'a> {
    pub options: &'a Options,
    pub source: &'a Source,
    pub nodes: Vec<Node<'a>>,
    /// A directory in the copy with one for each node's temporary files. Removing it cleans up
    /// after a receiver that was killed, and stops one that lingers from finishing a file.
    pub scratch: PathBuf,
    /// What rsync has said about files that it could not deliver.
    complaints: Mutex<Vec<String>>,
    staging: Private,
}

pub type Differences = HashMap<PathBuf, Difference>;

impl<'a> Courier<'a> {
    pub fn new(options: &'a Options, source: &'a Source, staging: Private) -> Self {
        let node = |address| Node {
            address,
            failure: OnceLock::new(),
            sent: AtomicU64::new(0),
        };
        Self {
            options,
            source,
            nodes: options.addresses().map(node).collect(),
            scratch: format!(".amfs-replicate-{:016x}", fastrand::u64(..)).into(),
            complaints: Mutex::default(),
            staging,
        }
    }

    pub fn stage(&self) -> Result<Stage<'a>> {
        Stage::new(self.options, &self.staging)
    }

    pub fn rsync<'s>(&'s self, node: usize, stage: &'s Stage) -> Rsync<'s> {
        Rsync::new(self.options, self.nodes[node].address, stage)
    }

    pub fn scratch_of(&self, node: usize) -> PathBuf {
        self.scratch.join(node.to_string())
    }

    pub fn take_complaints(&self) -> Vec<String> {
        let complaints = self.complaints.lock();
        complaints
            .map(|mut all| std::mem::take(&mut *all))
            .unwrap_or_default()
    }

    pub fn is_alive(&self, node: usize) -> bool {
        self.nodes[node].failure.get().is_none()
    }

    /// Tries the nodes in turn. A call gives `None` if its node has failed.
    pub fn on_any_node<T>(
        &self,
        mut call: impl FnMut(usize) -> Result<Option<T>>,
    ) -> Result<Option<T>> {
        let mut alive = (0..self.nodes.len()).filter(|&node| self.is_alive(node));
        alive.find_map(|node| call(node).transpose()).transpose()
    }

    pub fn unreachable(&self) -> anyhow::Error {
        let describe = |node: &Node| Some(format!("{}: {}", node.address, node.failure.get()?));
        let failures: Vec<_> = self.nodes.iter().filter_map(describe).collect();
        anyhow!("cannot reach the copy: {}", failures.join("\n  "))
    }

    /// Gives the node up unless rsync came to its end.
    fn survives(&self, node: usize, ending: &Ending) -> bool {
        if !ending.is_orderly() {
            let _ = self.nodes[node].failure.set(
                match ending.complaint.contains("temp-dir does not exist") {
                    true => "it does not show the same tree as the other nodes".into(),
                    false => ending.complaint.clone(),
                },
            );
        }
        ending.is_orderly()
    }

    fn complain(&self, complaint: String) {
        if let Ok(mut complaints) = self.complaints.lock() {
            complaints.push(complaint);
        }
    }

    /// What the call would change, without changing it.
    fn rehearse(
        &self,
        node: usize,
        rsync: Rsync,
        names: &[PathBuf],
    ) -> Result<Option<Differences>> {
        // Only rsync's word counts: it is silent about a name that it may not look at.
        let unknown = |name: &PathBuf| (name.clone(), Difference::Unknown);
        let mut differences: Differences = names.iter().map(unknown).collect();
        let ending = rsync
            .with(["--dry-run"])
            .with(transcript::ITEMIZE)
            .push(|line| {
                match transcript::itemized(line) {
                    Some((name, Some(difference))) => differences.insert(name, difference),
                    Some((name, None)) => differences.remove(&name),
                    None => None,
                };
            })?;
        Ok(self.survives(node, &ending).then_some(differences))
    }

    pub fn compare(
        &self,
        node: usize,
        stage: &Stage,
        flags: &[String],
    ) -> Result<Option<Differences>> {
        let rsync = self.rsync(node, stage).keeping().with(flags);
        let differences = self.rehearse(node, rsync.with(["--checksum"]), &stage.names)?;
        differences
            .map(|found| self.check_links(node, stage, found))
            .transpose()
    }

    /// A daemon without a chroot may cut `/` and `..` off the targets that it is sent, in silence
    /// and in a dry run too. Only asking it for the links shows that.
    fn check_links(
        &self,
        node: usize,
        stage: &Stage,
        mut differences: Differences,
    ) -> Result<Differences> {
        if self.nodes[node].address.transport == Transport::Daemon
            && !stage.outward_links.is_empty()
        {
            let rsync = self
                .rsync(node, stage)
                .with(["--links"])
                .with(transcript::ITEMIZE);
            let ending = rsync.rehearse_pull(&stage.outward_links, |line| {
                if let Some((name, Some(Difference::Content))) = transcript::itemized(line) {
                    differences.entry(name).or_insert(Difference::Target);
                }
            })?;
            if !ending.is_orderly() {
                self.complain(format!(
                    "cannot read symbolic links back: {}",
                    ending.complaint
                ));
            }
        }
        Ok(differences)
    }

    /// Sends a stage, and returns how the copy then differs from it. rsync does not say which files
    /// a failure has touched, so they are compared. That also tells a dead node from a bad file.
    pub fn deliver(
        &self,
        node: usize,
        stage: &Stage,
        flags: &[String],
        mut on_progress: impl FnMut(u64),
    ) -> Result<Option<Differences>> {
        let mut may_retry = true;
        loop {
            let rsync = self.rsync(node, stage).keeping().with(flags);
            let ending = rsync.with(["--info=stats1"]).push(|line| {
                transcript::progress(line).map(&mut on_progress);
                self.nodes[node]
                    .sent
                    .fetch_add(transcript::sent(line).unwrap_or(0), Relaxed);
            })?;
            if ending.is_success() {
                return self.check_links(node, stage, Differences::new()).map(Some);
            }
            let differences = self.compare(node, stage, flags)?;
            if differences.is_none() {
                return Ok(None);
            }
            if ending.is_orderly() || !may_retry {
                self.complain(ending.complaint);
                return Ok(differences);
            }
            may_retry = false;
        }
    }

    /// Whether the copy has each of these files.
    pub fn has_all(&self, names: &[PathBuf]) -> Result<bool> {
        let mut stage = self.stage()?;
        names.iter().try_for_each(|name| stage.add_zeros(name, 0))?;
        let ask = |node| {
            self.rehearse(
                node,
                self.rsync(node, &stage).with(["--ignore-existing"]),
                &[],
            )
        };
        let missing = self.on_any_node(ask)?.ok_or_else(|| self.unreachable())?;
        Ok(!names.iter().any(|name| missing.contains_key(name)))
    }

    /// Calls `visit` with each name in the copy, and whether it is a directory's. Returns whether
    /// those were all.
    pub fn list(&self, mut visit: impl FnMut(PathBuf, bool)) -> Result<bool> {
        let stage = self.stage()?;
        let listed = self.on_any_node(|node| {
            let mut is_empty = true;
            let ending = self.rsync(node, &stage).list(|line| {
                if let Some((path, is_directory)) = transcript::listed(line) {
                    is_empty = false;
                    visit(path, is_directory);
                }
            })?;
            let is_new = is_empty && ending.complaint.contains("No such file or directory");
            Ok(self
                .survives(node, &ending)
                .then(|| self.is_clean(&ending, is_new)))
        });
        Ok(listed?.unwrap_or(false))
    }

    fn is_clean(&self, ending: &Ending, is_excused: bool) -> bool {
        let is_clean = ending.is_success() || is_excused;
        if !is_clean {
            self.complain(ending.complaint.clone());
        }
        is_clean
    }

    /// Removes names from the copy, with all below them. Returns whether they are all gone.
    pub fn delete(&self, names: &[PathBuf]) -> Result<bool> {
        let mut are_gone = true;
        let mut names: Vec<_> = names.iter().collect();
        names.sort();
        for names in names.chunks(DELETIONS_A_CALL) {
            let mut stage = self.stage()?;
            names.iter().try_for_each(|name| stage.doom(name))?;
            let deleted = self.on_any_node(|node| {
                let ending = self.rsync(node, &stage).with(["--existing"]).push(|_| {})?;
                Ok(self
                    .survives(node, &ending)
                    .then(|| self.is_clean(&ending, false)))
            });
            are_gone &= deleted?.unwrap_or(false);
        }
        Ok(are_gone)
    }
}
