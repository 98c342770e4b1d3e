// SPDX-License-Identifier: GPL-2.0

//! Sends stages to the nodes with rsync, and finds out what has arrived.

use anyhow::{anyhow, Result};
use std::collections::{HashMap, HashSet};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Mutex, OnceLock};

use crate::address::{Address, Transport};
use crate::capability::{self, Capability, Lacks, Need};
use crate::complaint::Complaint;
use crate::options::Options;
use crate::rsync::{Ending, Rsync};
use crate::source::Source;
use crate::stage::{Private, Stage};
use crate::transcript::{self, Difference, HardLink};
use crate::Fatal;

/// The most names to delete in one call. rsync matches each of them against every name in their
/// directories, so the cost is quadratic.
const DELETIONS_A_CALL: usize = 512;

const SCRATCH_PREFIX: &str = ".amfs-replicate-";

/// Whether a path in the copy belongs to the temporary files of any run.
pub fn is_scratch(path: &Path) -> bool {
    let bytes = path.as_os_str().as_encoded_bytes();
    bytes.starts_with(SCRATCH_PREFIX.as_bytes())
}

/// How much of the copy a listing has shown.
#[derive(Clone, Copy, PartialEq)]
pub enum Listing {
    Whole,
    Partial,
    /// The node is write-only, so it lists nothing.
    Forbidden,
}

pub struct Node<'a> {
    pub address: &'a Address,
    /// Why the node has failed. A node that has failed gets no more work in this round.
    pub failure: OnceLock<Complaint>,
    pub sent: AtomicU64,
    lacks: Lacks,
}

pub struct Sender<'a> {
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

impl<'a> Sender<'a> {
    pub fn new(options: &'a Options, source: &'a Source, staging: Private) -> Self {
        let node = |address| Node {
            address,
            failure: OnceLock::new(),
            sent: AtomicU64::new(0),
            lacks: Lacks::default(),
        };
        Self {
            options,
            source,
            nodes: options.addresses().map(node).collect(),
            scratch: format!("{SCRATCH_PREFIX}{:016x}", fastrand::u64(..)).into(),
            complaints: Mutex::default(),
            staging,
        }
    }

    pub fn stage(&self) -> Result<Stage<'a>> {
        Stage::new(self.options, &self.staging)
    }

    pub fn rsync<'s>(&'s self, node: usize, stage: &'s Stage) -> Rsync<'s> {
        let node = &self.nodes[node];
        Rsync::new(self.options, node.address, &node.lacks, stage)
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

    /// Runs `call` on each live node in turn until it returns a value. `call` returns `None` if its
    /// node has failed.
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
        let text = format!("cannot reach the copy: {}", failures.join("\n  "));
        let is_denied = |node: &Node| node.failure.get().is_some_and(Complaint::is_denial);
        if self.nodes.iter().all(is_denied) {
            return Fatal(text).into();
        }
        anyhow!(text)
    }

    /// Returns whether rsync ran to its end. If it did not, marks the node as failed.
    fn check_node(&self, node: usize, ending: &Ending) -> bool {
        if !ending.is_orderly() {
            self.give_up(node, &ending.complaint);
        }
        ending.is_orderly()
    }

    fn give_up(&self, node: usize, complaint: &Complaint) {
        let failure = if complaint.is_about_missing_temp_dir() {
            Complaint("it does not show the same tree as the other nodes".into())
        } else {
            complaint.clone()
        };
        let _ = self.nodes[node].failure.set(failure);
    }

    fn complain(&self, complaint: impl ToString) {
        if let Ok(mut complaints) = self.complaints.lock() {
            complaints.push(complaint.to_string());
        }
    }

    /// Creates the top directory of the copy, if sending files to it would not create it. Returns
    /// whether the node is still alive.
    pub fn create_top(&self, node: usize) -> Result<bool> {
        let Some((module, path)) = self.nodes[node].address.to_create_from_above() else {
            return Ok(true);
        };
        let mut stage = self.stage()?;
        stage.add_private_directory(&path)?;
        let rsync = Rsync::new(self.options, &module, &self.nodes[node].lacks, &stage);
        let ending = rsync.with(["--ignore-existing"]).push(|_| {})?;
        if !ending.is_success() {
            self.give_up(node, &ending.complaint);
        }
        Ok(ending.is_success())
    }

    /// Runs `rsync` as a dry run, and returns what it would change.
    fn dry_run(&self, node: usize, rsync: Rsync, names: &[PathBuf]) -> Result<Option<Differences>> {
        // Every name starts as unknown until rsync reports on it, because rsync says nothing about
        // a name that it has no permission to examine.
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
        Ok(self.check_node(node, &ending).then_some(differences))
    }

    pub fn compare(
        &self,
        node: usize,
        stage: &Stage,
        flags: &[String],
    ) -> Result<Option<Differences>> {
        let rsync = self.rsync(node, stage).preserving().with(flags);
        let differences = self.dry_run(node, rsync.with(["--checksum"]), &stage.names)?;
        differences
            .map(|found| self.read_back(node, stage, found))
            .transpose()
    }

    /// Adds the differences that rsync does not report when it sends, even in a dry run. A daemon
    /// without a chroot may cut `/` and `..` off the targets of links, and one with `fake super`
    /// drops or misreads `user.rsync.*`. Both show only in a dry run that fetches those names.
    fn read_back(
        &self,
        node: usize,
        stage: &Stage,
        mut differences: Differences,
    ) -> Result<Differences> {
        let mut add = |name: &PathBuf, difference: &Difference| {
            differences
                .entry(name.clone())
                .or_insert(difference.clone());
        };
        for (name, difference) in self.left_behind(node, stage) {
            add(name, &difference);
        }
        if self.options.fake_super {
            for name in &stage.with_reserved_xattrs {
                add(name, &Difference::ReservedXattrs);
            }
        }
        if self.nodes[node].address.transport != Transport::Daemon {
            return Ok(differences);
        }
        let checks: [(_, &[&str], _); 2] = [
            (&stage.outward_links, &["--links"], Difference::Target),
            (
                &stage.with_reserved_xattrs,
                &["--xattrs", "--xattrs", "--size-only"],
                Difference::ReservedXattrs,
            ),
        ];
        for (names, flags, difference) in checks.iter().filter(|check| !check.0.is_empty()) {
            let mut changed = HashSet::new();
            let rsync = self.rsync(node, stage).with(*flags);
            let ending = rsync.dry_run_pull(Some(names), |line| {
                if let Some((name, Some(_))) = transcript::itemized(line) {
                    changed.insert(name);
                }
            })?;
            for name in names.iter().filter(|name| changed.contains(*name)) {
                add(name, difference);
            }
            if !ending.is_orderly() {
                self.complain(format!("cannot read files back: {}", ending.complaint));
            }
        }
        Ok(differences)
    }

    /// The names that need something which the node has refused.
    fn left_behind<'s>(&self, node: usize, stage: &'s Stage) -> Vec<(&'s PathBuf, Difference)> {
        let Node { address, lacks, .. } = &self.nodes[node];
        let mut differences = Vec::new();
        for (name, needs) in &stage.needs {
            let is_unmet = |need: &Need| lacks.contains(need.capability());
            let unmet: Vec<_> = needs.iter().copied().filter(is_unmet).collect();
            let cause = || capability::explain(&unmet, &address.to_string());
            if unmet.contains(&Need::Symlink) {
                differences.push((name, Difference::Skipped(cause())));
            } else if !unmet.is_empty() {
                differences.push((name, Difference::Stripped(cause())));
            }
        }
        differences
    }

    /// If the destination's file system has refused an ACL, rsync has still set the mode that goes
    /// with that ACL. This sets a mode that is safe without it. Returns whether the node is still
    /// alive.
    fn narrow_modes(&self, node: usize, stage: &Stage, differences: &Differences) -> Result<bool> {
        let lacks_acl = |name: &&PathBuf| differences.get(*name) == Some(&Difference::ACL);
        let names: Vec<_> = stage.names.iter().filter(lacks_acl).cloned().collect();
        if names.is_empty() {
            return Ok(true);
        }
        let rsync = self.rsync(node, stage).preserving();
        let rsync = rsync.without(Capability::Acls).without(Capability::Xattrs);
        let ending = rsync
            .with(["--existing", "--size-only"])
            .push_only(&names, |_| {})?;
        if !ending.is_success() {
            self.complain(format!(
                "cannot narrow the modes of files that lack their ACLs: {}",
                ending.complaint
            ));
        }
        Ok(self.check_node(node, &ending))
    }

    /// Sends a stage, and returns how the copy then differs from it. rsync does not say which files
    /// a failure has affected, so after one they are all compared. The comparison also shows
    /// whether the node has died or only some files were refused.
    pub fn deliver(
        &self,
        node: usize,
        stage: &Stage,
        flags: &[String],
        mut on_progress: impl FnMut(u64),
    ) -> Result<Option<Differences>> {
        let mut may_retry = true;
        loop {
            let rsync = self.rsync(node, stage).preserving().with(flags);
            let ending = rsync.with(["--info=stats1"]).push(|line| {
                transcript::progress(line).map(&mut on_progress);
                self.nodes[node]
                    .sent
                    .fetch_add(transcript::sent(line).unwrap_or(0), Relaxed);
            })?;
            if ending.is_success() {
                return self.read_back(node, stage, Differences::new()).map(Some);
            }
            let Some(differences) = self.compare(node, stage, flags)? else {
                return Ok(None);
            };
            if ending.is_orderly() || !may_retry {
                // rsync sets a directory's POSIX ACL before it replaces its rich one, and again after.
                // AMFS refuses only the first. An ACL that is really missing is among the differences.
                if !ending.complaint.is_only_about_refused_acls() {
                    self.complain(ending.complaint);
                }
                let is_alive = self.narrow_modes(node, stage, &differences)?;
                return Ok(is_alive.then_some(differences));
            }
            may_retry = false;
        }
    }

    /// Whether the copy has each of these files.
    pub fn has_all(&self, names: &[PathBuf]) -> Result<bool> {
        let mut stage = self.stage()?;
        names.iter().try_for_each(|name| stage.add_zeros(name, 0))?;
        let ask = |node| {
            self.dry_run(
                node,
                self.rsync(node, &stage).with(["--ignore-existing"]),
                &[],
            )
        };
        let missing = self.on_any_node(ask)?.ok_or_else(|| self.unreachable())?;
        Ok(!names.iter().any(|name| missing.contains_key(name)))
    }

    /// Calls `visit` with each name in the copy, and with whether it is a directory. Returns `None`
    /// if every node has failed. If a node fails midway, the next one lists from the start, so
    /// `visit` may see a name twice.
    pub fn list(&self, mut visit: impl FnMut(PathBuf, bool)) -> Result<Option<Listing>> {
        self.read_all(|rsync| {
            let mut is_empty = true;
            let ending = rsync.list(|line| {
                if let Some((path, is_directory)) = transcript::listed(line) {
                    is_empty = false;
                    visit(path, is_directory);
                }
            })?;
            Ok((ending, is_empty))
        })
    }

    /// As [`Self::list`], for the hard links in the copy.
    pub fn list_links(&self, mut visit: impl FnMut(HardLink)) -> Result<Option<Listing>> {
        self.read_all(|rsync| {
            let mut is_empty = true;
            let rsync = rsync.preserving().with(["--hard-links"]);
            let rsync = rsync.without(Capability::Acls).without(Capability::Xattrs);
            let ending = rsync.dry_run_pull(None, |line| {
                is_empty &= transcript::itemized(line).is_none();
                transcript::hard_link(line).map(&mut visit);
            })?;
            Ok((ending, is_empty))
        })
    }

    /// Runs `read` on the first node that answers, and says how complete its listing was. `read`
    /// returns how rsync ended, and whether it listed no name at all.
    fn read_all(
        &self,
        mut read: impl FnMut(Rsync) -> Result<(Ending, bool)>,
    ) -> Result<Option<Listing>> {
        let stage = self.stage()?;
        self.on_any_node(|node| {
            let (ending, is_empty) = read(self.rsync(node, &stage))?;
            let is_new = is_empty && ending.complaint.is_about_missing_path();
            if ending.is_success() || is_new {
                return Ok(Some(Listing::Whole));
            }
            if ending.complaint.is_about_write_only() {
                return Ok(Some(Listing::Forbidden));
            }
            if !self.check_node(node, &ending) {
                return Ok(None);
            }
            self.complain(ending.complaint);
            Ok(Some(Listing::Partial))
        })
    }

    /// Removes names from the copy, with all below them. Returns whether they are all gone.
    pub fn delete(&self, names: &[PathBuf]) -> Result<bool> {
        let mut are_gone = true;
        let mut names: Vec<_> = names.iter().collect();
        names.sort();
        for names in names.chunks(DELETIONS_A_CALL) {
            let mut stage = self.stage()?;
            names.iter().try_for_each(|name| stage.add_deletion(name))?;
            let deleted = self.on_any_node(|node| {
                let ending = self.rsync(node, &stage).with(["--existing"]).push(|_| {})?;
                if !self.check_node(node, &ending) {
                    return Ok(None);
                }
                if !ending.is_success() {
                    self.complain(&ending.complaint);
                }
                Ok(Some(ending.is_success()))
            });
            are_gone &= deleted?.unwrap_or(false);
        }
        Ok(are_gone)
    }
}
