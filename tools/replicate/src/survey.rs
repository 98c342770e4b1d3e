// SPDX-License-Identifier: GPL-2.0

//! Decides how much of the last run's record still holds, and scans accordingly.

use anyhow::{Context, Result};
use std::io;

use crate::catalog::{Header, Tables};
use crate::report::{Method, Report};
use crate::scan::{self, Findings, Scope};
use crate::source::{Moment, Source};
use crate::Options;

/// What the caller knows beyond the record.
#[derive(Clone, Copy, PartialEq)]
pub enum Occasion {
    Start,
    /// The same, and files that had arrived are no longer in the copy.
    CopyLost,
    /// The start, with a source that is accepted in spite of this.
    Accepted(&'static str),
    /// A later scan in the same run, to which the flags for its start do not apply.
    Again,
}

pub fn run(
    options: &Options,
    source: &Source,
    tables: &mut Tables,
    occasion: Occasion,
    report: &mut Report,
) -> Result<Findings> {
    if source.flush().context("cannot write the source back")? {
        // The volume says this once, so whoever it was meant for would not hear of it otherwise.
        report.note("the source reports that writes were lost before their commit, as when a section is aborted; what is committed is not affected".into());
    }
    let now = mark(source, report);
    let header = &mut tables.header;
    let mut reason = reason_to_compare(options, header, now, occasion);
    let mut changes = None;
    if let Some(scanned) = header.scanned.filter(|_| reason.is_none()) {
        changes = source.changes(scanned)?;
        if changes.is_none() {
            reason = Some("the volume has been mounted too often to remember the last run");
        }
    }
    let scope = match (reason, &changes) {
        _ if options.assume_copied && occasion != Occasion::Again => Scope::Nothing,
        (Some(_), _) => Scope::Everything,
        (None, Some(_)) => Scope::Listed,
        (None, None) => Scope::Walk,
    };
    match scope {
        Scope::Everything => {
            report.full_comparison = reason;
            (header.has_strays, header.has_stray_links) = (true, true);
            header.timings = None;
        }
        Scope::Nothing => (header.has_strays, header.has_stray_links) = (false, false),
        Scope::Listed | Scope::Walk => {}
    }
    header.destination = options.destination.to_string();
    header.without = options.without.clone();
    header.source = Some(source.identity);
    header.scanned = now;

    let listed = match scope {
        Scope::Listed => changes,
        _ if now.is_some() => source.changes(Moment::default())?,
        _ => None,
    };
    let mut findings = scan::run(source, tables, scope, &listed.unwrap_or_default())?;
    if scope == Scope::Nothing {
        findings.removed.clear();
        findings.obstacles.clear();
    }
    seal(source, &mut tables.header)?;
    for dir in &findings.mount_points {
        report.note_on(
            dir,
            "another file system is mounted here, and is not copied",
        );
    }
    for (path, error) in &findings.unreadable {
        report.problem(path, format!("cannot read it: {error}"));
    }
    Ok(findings)
}

/// Records that the copy may hold states as late as the present. A volume that is rolled back to
/// the middle of a run still knows the mark of its start, but not this one.
pub fn seal(source: &Source, header: &mut Header) -> Result<()> {
    header.sealed = source.now()?;
    Ok(())
}

fn mark(source: &Source, report: &mut Report) -> Option<Moment> {
    let now = source.is_amfs.then(|| source.mark())?;
    report.method = if now.is_ok() {
        Method::Changes
    } else {
        Method::Walk
    };
    now.map_err(|error| {
        report.note(match error.kind() {
            io::ErrorKind::PermissionDenied => {
                "every file is looked at, since listing the changes takes CAP_SYS_ADMIN".into()
            }
            _ => format!("every file is looked at, since the changes cannot be listed: {error}"),
        })
    })
    .ok()
}

fn reason_to_compare(
    options: &Options,
    header: &Header,
    now: Option<Moment>,
    occasion: Occasion,
) -> Option<&'static str> {
    if let Occasion::Accepted(doubt) = occasion {
        return Some(doubt);
    }
    let keeps_more = header.without.iter().any(|&feature| options.keeps(feature));
    let reasons = [
        (header.source.is_none(), "this is the first run"),
        (
            header.destination != options.destination.to_string(),
            "the destination is another than before",
        ),
        (
            occasion == Occasion::CopyLost,
            "files that had arrived are gone from the copy",
        ),
        (
            header.scanned.is_some() != now.is_some(),
            "the last run found the changes in another way",
        ),
        (keeps_more, "the last run kept less"),
        (
            options.full && occasion != Occasion::Again,
            "--full was given",
        ),
    ];
    reasons
        .into_iter()
        .find_map(|(holds, reason)| holds.then_some(reason))
}
