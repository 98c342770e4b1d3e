// SPDX-License-Identifier: GPL-2.0

//! One run, step by step.

use anyhow::Result;
use indicatif::{ProgressBar, ProgressStyle};
use std::collections::BTreeMap;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use crate::catalog::{Catalog, Due, Tables};
use crate::courier::Courier;
use crate::directories::{self, Pass};
use crate::fate::Fate;
use crate::home::Home;
use crate::links::StrayLinks;
use crate::plan::{self, Batch, Shape};
use crate::report::Report;
use crate::source::Source;
use crate::stage::Private;
use crate::strays::Strays;
use crate::survey::{self, Occasion};
use crate::transfer::Transfer;
use crate::work::{parent, Item, Work};
use crate::{guard, probe, verify, Options};

/// How many files are looked for in the copy, to notice one that has been emptied or replaced.
const WITNESSES: usize = 8;

pub struct Round<'a> {
    pub options: &'a Options,
    pub catalog: &'a Catalog,
    pub courier: &'a Courier<'a>,
    pub bar: &'a ProgressBar,
    pub report: Report,
}

pub fn run(options: &Options, home: &Home) -> Result<Report> {
    let start = Instant::now();
    let source = Source::open(&options.source)?;
    let courier = Courier::new(options, &source, Private::create(home.staging.clone())?);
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
        catalog: &Catalog::open(&home.state, !options.dry_run)?,
        courier: &courier,
        bar: &bar,
        report: Report::new(options),
    };

    let (work, strays, links) = round.survey()?;
    if options.dry_run {
        let plan = round.plan(&work.items)?;
        round.report.show_plan(options, &work, &plan, &strays);
    } else {
        round.send(work, &strays, &links)?;
    }
    if options.verify {
        verify::run(&mut round)?;
    }
    round.report.conclude(&courier, start.elapsed());
    Ok(round.report)
}

impl Round<'_> {
    /// Records all that is to be done, in one step, before any of it is.
    fn survey(&mut self) -> Result<(Work, Strays, StrayLinks)> {
        self.bar.set_message("scanning");
        let (options, courier) = (self.options, self.courier);
        guard::remember_rollback(courier.source, self.catalog)?;
        self.catalog.change(|tables| {
            let accepted = guard::check_source(options, courier.source, tables)?;
            let is_first_run = tables.header.source.is_none();
            let witnesses = witnesses(options, tables)?;
            let occasion = match accepted {
                Some(doubt) => Occasion::Accepted(doubt),
                None if witnesses.is_empty() || courier.has_all(&witnesses)? => Occasion::Start,
                None => Occasion::CopyLost,
            };
            let findings =
                survey::run(options, courier.source, tables, occasion, &mut self.report)?;
            guard::protect_foreign_files(courier, tables, is_first_run, &mut self.report)?;
            let mut links = StrayLinks::default();
            if tables.header.has_stray_links && !options.dry_run {
                links = StrayLinks::find(courier, tables, &mut self.report)?
                    .ok_or_else(|| courier.unreachable())?;
                links.make_due(tables)?;
            }
            let strays = match (options.delete, tables.header.has_strays) {
                (false, _) => Strays::default(),
                (true, true) => Strays::find(courier, tables, &mut self.report)?,
                (true, false) => Strays {
                    obstacles: findings.obstacles.clone(),
                    others: findings.removed.clone(),
                    is_partial: false,
                },
            };
            tables.header.has_strays |= findings.has_losses();

            let mut work = Work::gather(tables, tables.due()?)?;
            strays
                .all()
                .try_for_each(|path| work.add_directory(tables, parent(path)))?;
            if !tables.header.scratches.is_empty() {
                work.add_directory(tables, Path::new(""))?;
            }
            for dir in work.directories.keys() {
                tables.make_due(dir, Due::Send)?;
            }
            Ok((work, strays, links))
        })
    }

    pub fn plan(&mut self, items: &[Item]) -> Result<Vec<Vec<Batch>>> {
        let timings = self.catalog.read(|tables| Ok(tables.header.timings))?;
        let (options, nodes) = (self.options, self.courier.nodes.len());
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

    fn send(&mut self, mut work: Work, strays: &Strays, links: &StrayLinks) -> Result<()> {
        if work.directories.is_empty() {
            return self.delete(strays, true);
        }
        let opened = self.open(&work)?;
        // rsync would follow a symbolic link that still stands where a directory belongs.
        let is_open = |name: &Path| {
            name.ancestors()
                .skip(1)
                .all(|dir| opened.get(dir).is_some_and(Fate::is_there))
        };
        let count = work.items.len();
        work.items
            .retain(|item| item.names.iter().all(|name| is_open(name)));
        self.report.deferred += count - work.items.len();
        let reachable = |names: &[PathBuf]| -> Vec<PathBuf> {
            names.iter().filter(|name| is_open(name)).cloned().collect()
        };
        let mut left = Strays {
            obstacles: Vec::new(),
            others: reachable(&strays.others),
            is_partial: strays.is_partial || !strays.all().all(is_open),
        };
        left.is_partial |= !self.remove(&reachable(&strays.obstacles))?;
        if !self.courier.delete(&reachable(&links.special))? {
            let cause = "not every hard link that only the copy has could be removed";
            self.report.problem(Path::new(""), cause.into());
        }

        let has_arrived = self.send_files(&work.items)?;
        let is_whole = has_arrived && !opened.values().any(|fate| matches!(fate, Fate::Failed(_)));
        self.delete(&left, is_whole)?;
        self.close(&work)
    }

    fn open(&mut self, work: &Work) -> Result<BTreeMap<PathBuf, Fate>> {
        self.bar.set_message("directories");
        let courier = self.courier;
        let obsolete = self.catalog.change(|tables| {
            let older = tables.header.scratches.clone();
            tables.header.scratches.push(courier.scratch.clone());
            Ok(older)
        })?;
        let opened = directories::send(courier, &work.directories, Pass::Open, &obsolete)?;
        if opened.len() < work.directories.len() {
            return Err(courier.unreachable());
        }
        for (dir, fate) in opened.iter().filter(|(_, fate)| !fate.is_there()) {
            self.report.judge(dir, fate);
        }
        self.catalog.change(|tables| {
            tables.header.scratches = vec![courier.scratch.clone()];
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
            .courier
            .on_any_node(|node| probe::measure(self.courier, node).map(Some))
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

    /// Returns whether the copy has the content of them all.
    fn send_files(&mut self, items: &[Item]) -> Result<bool> {
        if probe::is_needed(self.options) && !items.is_empty() {
            self.probe()?;
        }
        let plan = self.plan(items)?;
        self.bar.set_message("sending");
        let transfer = Transfer {
            courier: self.courier,
            items,
            verifies: false,
            bar: self.bar,
        };
        let mut has_arrived = true;
        let rest = transfer.run(plan, |node, fates| {
            for (item, fate) in &fates {
                has_arrived &= !matches!(fate, Fate::Failed(_));
                self.report.count(node, item, fate);
            }
            let arrived = fates.iter().filter(|(_, fate)| *fate == Fate::Arrived);
            self.settle(arrived.flat_map(|(item, _)| &item.names), false)
        })?;
        self.report.deferred += rest.len();
        Ok(has_arrived && rest.is_empty())
    }

    fn settle<'p>(
        &self,
        mut paths: impl Iterator<Item = &'p PathBuf>,
        is_clean: bool,
    ) -> Result<()> {
        self.catalog.change(|tables| {
            paths.try_for_each(|path| tables.settle(path))?;
            if is_clean {
                tables.header.scratches.clear();
            }
            survey::seal(self.courier.source, &mut tables.header)
        })
    }

    /// Comes after the files, since what is to go may be the only copy of one that was renamed.
    fn delete(&mut self, strays: &Strays, is_whole: bool) -> Result<()> {
        if !self.options.delete {
            return Ok(());
        }
        if !is_whole && !strays.others.is_empty() {
            self.report
                .note("deleting waits until every file has arrived".into());
            return Ok(());
        }
        if self.remove(&strays.others)? && !strays.is_partial {
            self.catalog.change(|tables| {
                tables.header.has_strays = false;
                Ok(())
            })?;
        }
        Ok(())
    }

    fn remove(&mut self, names: &[PathBuf]) -> Result<bool> {
        self.bar.set_message("deleting");
        let are_gone = self.courier.delete(names)?;
        match are_gone {
            true => self.report.deleted += names.len(),
            false => self
                .report
                .problem(Path::new(""), "not everything could be deleted".into()),
        }
        Ok(are_gone)
    }

    fn close(&mut self, work: &Work) -> Result<()> {
        self.bar.set_message("directories");
        let (courier, top) = (self.courier, Path::new(""));
        let mut scratch = vec![courier.scratch.clone()];
        // rsync sets the mode of the top before it deletes in it.
        if courier.source.find(top)?.status.mode() & 0o300 != 0o300 && courier.delete(&scratch)? {
            scratch.clear();
        }
        let closed = directories::send(courier, &work.directories, Pass::Close, &scratch)?;
        for (dir, fate) in &closed {
            self.report.directories += usize::from(fate.is_there());
            self.report.judge(dir, fate);
        }
        let arrived = closed.iter().filter(|(_, fate)| **fate == Fate::Arrived);
        self.settle(
            arrived.map(|(dir, _)| dir),
            closed.len() == work.directories.len(),
        )
    }
}

/// Some files that have arrived.
fn witnesses(options: &Options, tables: &Tables) -> Result<Vec<PathBuf>> {
    let mut names = Vec::new();
    for row in tables.entries()? {
        let (path, entry) = row?;
        // Something of size zero may be a device that was left out.
        let is_kept = entry.size > 0 || tables.header.without.is_empty();
        if !entry.is_directory && is_kept && !tables.is_due(&path)? {
            names.push(path);
        }
        if names.len() == WITNESSES {
            break;
        }
    }
    names.retain(|_| !options.assume_copied);
    Ok(names)
}
