// SPDX-License-Identifier: GPL-2.0

//! `--verify`: compares all that has arrived with the source, and makes due what differs.

use anyhow::Result;
use std::path::PathBuf;

use crate::catalog::Due;
use crate::directories::{self, Pass};
use crate::extraneous::Extraneous;
use crate::links::ExtraLinks;
use crate::round::Round;
use crate::survey::{self, ScanReason};
use crate::transfer::Transfer;
use crate::transfer_status::TransferStatus;
use crate::work::Work;

pub fn run(round: &mut Round) -> Result<()> {
    let (options, sender) = (round.options, round.sender);
    let work = round.catalog.read(|tables| {
        let all = tables.entries()?.map(|row| Ok((row?.0, Due::Compare)));
        Work::gather(tables, all.collect::<Result<_>>()?)
    })?;
    let plan = round.plan(&work.items)?;
    round.bar.set_message("verifying");
    let transfer = Transfer {
        sender,
        items: &work.items,
        verifies: true,
        bar: round.bar,
    };
    let links = round
        .catalog
        .read(|tables| ExtraLinks::find(sender, tables, &mut round.report))?
        .unwrap_or_default();
    let mut statuses: Vec<(PathBuf, TransferStatus)> = Vec::new();
    transfer.run(plan, |_, batch| {
        for (item, mut status) in batch {
            if item.names.iter().any(|name| links.names.contains(name)) {
                status =
                    TransferStatus::Failed("the copy has a hard link that the source lacks".into());
            }
            statuses.push((item.names[0].clone(), status));
        }
        Ok(())
    })?;
    statuses.extend(directories::send(
        sender,
        &work.directories,
        Pass::Verify,
        &[],
    )?);

    let report = &mut round.report;
    round.catalog.change(|tables| {
        if options.delete && !tables.header.has_extraneous {
            let extraneous = Extraneous::find(sender, tables, report)?;
            for path in &extraneous.others {
                report.problem(path, "only the copy has it; the next run deletes it".into());
            }
            tables.header.has_extraneous = extraneous.all().next().is_some();
        }
        // A file that has changed since it was sent is expected to differ. This scan marks such
        // files as due, so that they are not reported.
        let findings = survey::run(options, sender.source, tables, ScanReason::Again, report)?;
        tables.header.has_extraneous |= findings.has_losses();
        tables.header.has_extra_links |= !links.names.is_empty();
        let mut verified = 0;
        for (path, status) in statuses {
            if tables.get(&path)?.is_none() || tables.is_due(&path)? {
                continue;
            }
            verified += usize::from(status == TransferStatus::Arrived);
            if let Some(cause) = status.cause() {
                report.problem(&path, format!("verification failed: {cause}"));
                tables.make_due(&path, Due::Send)?;
            }
        }
        report.verified = Some(verified);
        Ok(())
    })
}
