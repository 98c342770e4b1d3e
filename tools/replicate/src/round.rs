// SPDX-License-Identifier: GPL-2.0

//! One run, step by step.

use anyhow::Result;
use indicatif::{ProgressBar, ProgressStyle};
use std::collections::BTreeMap;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use crate::catalog::{Catalog, Due, Tables};
use crate::directories::{self, Pass};
use crate::extraneous::Extraneous;
use crate::links::ExtraLinks;
use crate::plan::{self, Batch, Shape};
use crate::report::Report;
use crate::sender::Sender;
use crate::source::Source;
use crate::stage::Private;
use crate::state_dir::StateDir;
use crate::survey::{self, ScanReason};
use crate::transfer::Transfer;
use crate::transfer_status::TransferStatus;
use crate::work::{parent, Item, Work};
use crate::{guard, probe, verify, Options};

/// How many files are looked for in the copy, to notice one that has been emptied or replaced.
const SPOT_CHECKS: usize = 8;

pub struct Round<'a> {
    pub options: &'a Options,
    pub catalog: &'a Catalog,
    pub sender: &'a Sender<'a>,
    pub bar: &'a ProgressBar,
    pub report: Report,
}

pub fn run(options: &Options, state_dir: &StateDir) -> Result<Report> {
    let start = Instant::now();
    let source = Source::open(&options.source)?;
    let sender = Sender::new(
        options,
        &source,
        Private::create(state_dir.staging.clone())?,
    );
    let style = ProgressStyle::with_template(
        "{spinner} {msg:12} {wide_bar} {bytes}/{total_bytes} {bytes_per_sec}",
    )?;
    let bar = ProgressBar::new(0)
        .with_style(style)
        .with_finish(indicatif::ProgressFinish::AndClear);
    if !bar.is_hidden() {
        bar.enable_steady_tick(Duration::from_millis(200));
    }
    let mut round = Round {
        options,
        catalog: &Catalog::open(&state_dir.path, !options.dry_run)?,
        sender: &sender,
        bar: &bar,
        report: Report::new(options),
    };

    let (work, extraneous, links) = round.survey()?;
    if options.dry_run {
        let plan = round.plan(&work.items)?;
        round.report.show_plan(options, &work, &plan, &extraneous);
    } else {
        round.send(work, &extraneous, &links)?;
    }
    if options.verify {
        verify::run(&mut round)?;
    }
    round.report.conclude(&sender, start.elapsed());
    Ok(round.report)
}

impl Round<'_> {
    /// Scans the source, and records all the work in one transaction before any of it starts.
    fn survey(&mut self) -> Result<(Work, Extraneous, ExtraLinks)> {
        self.bar.set_message("scanning");
        let (options, sender) = (self.options, self.sender);
        guard::remember_rollback(sender.source, self.catalog)?;
        self.catalog.change(|tables| {
            let accepted = guard::check_source(options, sender.source, tables)?;
            let is_first_run = tables.header.source.is_none();
            let spot_checks = spot_checks(options, tables)?;
            let scan_reason = match accepted {
                Some(doubt) => ScanReason::Accepted(doubt),
                None if spot_checks.is_empty() || sender.has_all(&spot_checks)? => {
                    ScanReason::Start
                }
                None => ScanReason::CopyLost,
            };
            let findings = survey::run(
                options,
                sender.source,
                tables,
                scan_reason,
                &mut self.report,
            )?;
            guard::protect_foreign_files(sender, tables, is_first_run, &mut self.report)?;
            let mut links = ExtraLinks::default();
            if tables.header.has_extra_links && !options.dry_run {
                links = ExtraLinks::find(sender, tables, &mut self.report)?
                    .ok_or_else(|| sender.unreachable())?;
                links.make_due(tables)?;
            }
            let extraneous = match (options.delete, tables.header.has_extraneous) {
                (false, _) => Extraneous::default(),
                (true, true) => Extraneous::find(sender, tables, &mut self.report)?,
                (true, false) => Extraneous {
                    obstacles: findings.obstacles.clone(),
                    others: findings.removed.clone(),
                    is_partial: false,
                },
            };
            tables.header.has_extraneous |= findings.has_losses();

            let mut work = Work::gather(tables, tables.due()?)?;
            extraneous
                .all()
                .try_for_each(|path| work.add_directory(tables, parent(path)))?;
            if !tables.header.scratches.is_empty() {
                work.add_directory(tables, Path::new(""))?;
            }
            for dir in work.directories.keys() {
                tables.make_due(dir, Due::Send)?;
            }
            Ok((work, extraneous, links))
        })
    }

    pub fn plan(&mut self, items: &[Item]) -> Result<Vec<Vec<Batch>>> {
        let timings = self.catalog.read(|tables| Ok(tables.header.timings))?;
        let (options, nodes) = (self.options, self.sender.nodes.len());
        let rates = probe::rates(options, timings);
        if timings.is_none() && probe::is_needed(options) && !items.is_empty() {
            self.report.note(
                "the destination has not been probed, so the plan assumes GPFS's rates".into(),
            );
        }
        let shape = Shape {
            nodes,
            workers: options.workers.into(),
            threshold: rates.threshold(nodes, options.contention),
            batch_bytes: options.batch_size,
        };
        if nodes > 1 {
            self.report.set_model(rates, shape.threshold);
        }
        Ok(plan::make(items, shape))
    }

    fn send(&mut self, mut work: Work, extraneous: &Extraneous, links: &ExtraLinks) -> Result<()> {
        if work.directories.is_empty() {
            return self.delete(extraneous, true);
        }
        let opened = self.open(&work)?;
        // Skip the names below a directory that could not be created. A symbolic link may still be
        // in its place in the copy, and rsync would follow it.
        let is_open = |name: &Path| {
            name.ancestors()
                .skip(1)
                .all(|dir| opened.get(dir).is_some_and(TransferStatus::is_there))
        };
        let count = work.items.len();
        work.items
            .retain(|item| item.names.iter().all(|name| is_open(name)));
        self.report.deferred += count - work.items.len();
        let reachable = |names: &[PathBuf]| -> Vec<PathBuf> {
            names.iter().filter(|name| is_open(name)).cloned().collect()
        };
        let mut left = Extraneous {
            obstacles: Vec::new(),
            others: reachable(&extraneous.others),
            is_partial: extraneous.is_partial || !extraneous.all().all(is_open),
        };
        left.is_partial |= !self.remove(&reachable(&extraneous.obstacles))?;
        if !self.sender.delete(&reachable(&links.special))? {
            let cause = "not every hard link that only the copy has could be removed";
            self.report.problem(Path::new(""), cause.into());
        }

        let has_arrived = self.send_files(&work.items)?;
        let is_whole = has_arrived
            && !opened
                .values()
                .any(|status| matches!(status, TransferStatus::Failed(_)));
        self.delete(&left, is_whole)?;
        self.close(&work)
    }

    fn open(&mut self, work: &Work) -> Result<BTreeMap<PathBuf, TransferStatus>> {
        self.bar.set_message("directories");
        let sender = self.sender;
        let obsolete = self.catalog.change(|tables| {
            let older = tables.header.scratches.clone();
            tables.header.scratches.push(sender.scratch.clone());
            Ok(older)
        })?;
        let opened = directories::send(sender, &work.directories, Pass::Open, &obsolete)?;
        if opened.len() < work.directories.len() {
            return Err(sender.unreachable());
        }
        for (dir, status) in opened.iter().filter(|(_, status)| !status.is_there()) {
            self.report.record_status(dir, status);
        }
        self.catalog.change(|tables| {
            tables.header.scratches = vec![sender.scratch.clone()];
            Ok(opened)
        })
    }

    fn probe(&mut self) -> Result<()> {
        if self
            .catalog
            .read(|tables| Ok(tables.header.timings.is_some()))?
        {
            return Ok(());
        }
        self.bar.set_message("probing");
        match self
            .sender
            .on_any_node(|node| probe::measure(self.sender, node).map(Some))
        {
            Ok(timings) => self.catalog.change(|tables| {
                tables.header.timings = timings;
                Ok(())
            }),
            Err(error) => {
                self.report.note(format!("the probe has failed: {error:#}"));
                Ok(())
            }
        }
    }

    /// Returns whether the content of every item has reached the copy.
    fn send_files(&mut self, items: &[Item]) -> Result<bool> {
        if probe::is_needed(self.options) && !items.is_empty() {
            self.probe()?;
        }
        let plan = self.plan(items)?;
        self.bar.set_message("sending");
        let transfer = Transfer {
            sender: self.sender,
            items,
            verifies: false,
            bar: self.bar,
        };
        let mut has_arrived = true;
        let rest = transfer.run(plan, |node, statuses| {
            for (item, status) in &statuses {
                has_arrived &= !matches!(status, TransferStatus::Failed(_));
                self.report.count(node, item, status);
            }
            let arrived = statuses
                .iter()
                .filter(|(_, status)| *status == TransferStatus::Arrived);
            self.clear_due(arrived.flat_map(|(item, _)| &item.names), false)
        })?;
        self.report.deferred += rest.len();
        Ok(has_arrived && rest.is_empty())
    }

    fn clear_due<'p>(
        &self,
        mut paths: impl Iterator<Item = &'p PathBuf>,
        is_clean: bool,
    ) -> Result<()> {
        self.catalog.change(|tables| {
            paths.try_for_each(|path| tables.clear_due(path))?;
            if is_clean {
                tables.header.scratches.clear();
            }
            survey::record_last_read(self.sender.source, &mut tables.header)
        })
    }

    /// Deletes the extraneous names. This comes after the files are sent, because an extraneous
    /// name may hold the only copy of a file that was renamed in the source.
    fn delete(&mut self, extraneous: &Extraneous, is_whole: bool) -> Result<()> {
        if !self.options.delete {
            return Ok(());
        }
        if !is_whole && !extraneous.others.is_empty() {
            self.report
                .note("deleting waits until every file has arrived".into());
            return Ok(());
        }
        if self.remove(&extraneous.others)? && !extraneous.is_partial {
            self.catalog.change(|tables| {
                tables.header.has_extraneous = false;
                Ok(())
            })?;
        }
        Ok(())
    }

    fn remove(&mut self, names: &[PathBuf]) -> Result<bool> {
        self.bar.set_message("deleting");
        let are_gone = self.sender.delete(names)?;
        if are_gone {
            self.report.deleted += names.len();
        } else {
            self.report
                .problem(Path::new(""), "not everything could be deleted".into());
        }
        Ok(are_gone)
    }

    fn close(&mut self, work: &Work) -> Result<()> {
        self.bar.set_message("directories");
        let (sender, top) = (self.sender, Path::new(""));
        let mut scratch = vec![sender.scratch.clone()];
        // rsync sets the mode of the top directory before it deletes in it. If that mode forbids
        // writing, delete the scratch directory in an earlier call.
        if sender.source.find(top)?.status.mode() & 0o300 != 0o300 && sender.delete(&scratch)? {
            scratch.clear();
        }
        let closed = directories::send(sender, &work.directories, Pass::Close, &scratch)?;
        for (dir, status) in &closed {
            self.report.directories += usize::from(status.is_there());
            self.report.record_status(dir, status);
        }
        let arrived = closed
            .iter()
            .filter(|(_, status)| **status == TransferStatus::Arrived);
        self.clear_due(
            arrived.map(|(dir, _)| dir),
            closed.len() == work.directories.len(),
        )
    }
}

/// A few files that have arrived, whose presence shows that the copy still exists.
fn spot_checks(options: &Options, tables: &Tables) -> Result<Vec<PathBuf>> {
    let mut names = Vec::new();
    for row in tables.entries()? {
        let (path, entry) = row?;
        // An entry of size zero may be a device that `--without` has left out of the copy.
        let is_kept = entry.size > 0 || tables.header.without.is_empty();
        if !entry.is_directory && is_kept && !tables.is_due(&path)? {
            names.push(path);
        }
        if names.len() == SPOT_CHECKS {
            break;
        }
    }
    names.retain(|_| !options.assume_copied);
    Ok(names)
}
