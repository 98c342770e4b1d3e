// SPDX-License-Identifier: GPL-2.0

//! `--verify`: compares all that has arrived with the source, and makes due what differs.

use anyhow::Result;
use std::path::PathBuf;

use crate::catalog::Due;
use crate::directories::{self, Pass};
use crate::fate::Fate;
use crate::links::StrayLinks;
use crate::round::Round;
use crate::strays::Strays;
use crate::survey::{self, Occasion};
use crate::transfer::Transfer;
use crate::work::Work;

pub fn run(round: &mut Round) -> Result<()> {
    let (options, courier) = (round.options, round.courier);
    let work = round.catalog.read(|tables| {
        let all = tables.entries()?.map(|row| Ok((row?.0, Due::Compare)));
        Work::gather(tables, all.collect::<Result<_>>()?)
    })?;
    let plan = round.plan(&work.items)?;
    round.bar.set_message("verifying");
    let transfer = Transfer {
        courier,
        items: &work.items,
        verifies: true,
        bar: round.bar,
    };
    let links = round
        .catalog
        .read(|tables| StrayLinks::find(courier, tables, &mut round.report))?
        .unwrap_or_default();
    let mut fates: Vec<(PathBuf, Fate)> = Vec::new();
    transfer.run(plan, |_, batch| {
        for (item, mut fate) in batch {
            if item.names.iter().any(|name| links.names.contains(name)) {
                fate = Fate::Failed("the copy has a hard link that the source lacks".into());
            }
            fates.push((item.names[0].clone(), fate));
        }
        Ok(())
    })?;
    fates.extend(directories::send(
        courier,
        &work.directories,
        Pass::Verify,
        &[],
    )?);

    let report = &mut round.report;
    round.catalog.change(|tables| {
        if options.delete && !tables.header.has_strays {
            let strays = Strays::find(courier, tables, report)?;
            for path in &strays.others {
                report.problem(path, "only the copy has it; the next run deletes it".into());
            }
            tables.header.has_strays = strays.all().next().is_some();
        }
        // What has changed since it was sent differs for a good reason, and this makes it due.
        let findings = survey::run(options, courier.source, tables, Occasion::Again, report)?;
        tables.header.has_strays |= findings.has_losses();
        tables.header.has_stray_links |= !links.names.is_empty();
        let mut verified = 0;
        for (path, fate) in fates {
            if tables.get(&path)?.is_none() || tables.is_due(&path)? {
                continue;
            }
            verified += usize::from(fate == Fate::Arrived);
            if let Some(cause) = fate.cause() {
                report.problem(&path, format!("verification failed: {cause}"));
                tables.make_due(&path, Due::Send)?;
            }
        }
        report.verified = Some(verified);
        Ok(())
    })
}
