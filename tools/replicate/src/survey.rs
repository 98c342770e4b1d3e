// SPDX-License-Identifier: GPL-2.0

//! Decides how much of the last run's record still holds, and scans accordingly.

use anyhow::{Context, Result};
use std::io;

use crate::catalog::{Header, Tables};
use crate::report::{Method, Report};
use crate::scan::{self, Findings, Scope};
use crate::source::{Moment, Source};
use crate::Options;

/// Why the source is scanned, as far as the catalog does not show it.
#[derive(Clone, Copy, PartialEq)]
pub enum ScanReason {
    Start,
    /// The start of a run that has found files missing from the copy after they had arrived.
    CopyLost,
    /// The start of a run whose source the user has accepted, with the reason reason it was in doubt.
    Accepted(&'static str),
    /// A later scan in the same run. `--full` and `--assume-copied` do not apply to it.
    Again,
}

pub fn run(
    options: &Options,
    source: &Source,
    tables: &mut Tables,
    scan_reason: ScanReason,
    report: &mut Report,
) -> Result<Findings> {
    if source.flush().context("cannot write the source back")? {
        // The volume reports this error only once, and this call has consumed it, so pass it on.
        report.note("the source reports that writes were lost before their commit, as when a section is aborted; what is committed is not affected".into());
    }
    let now = mark(source, report);
    let header = &mut tables.header;
    let mut reason = reason_to_compare(options, header, now, scan_reason);
    let mut changes = None;
    if let Some(scanned) = header.scanned.filter(|_| reason.is_none()) {
        changes = source.changes(scanned)?;
        if changes.is_none() {
            reason = Some("the volume has been mounted too often to remember the last run");
        }
    }
    let scope = match (reason, &changes) {
        _ if options.assume_copied && scan_reason != ScanReason::Again => Scope::Nothing,
        (Some(_), _) => Scope::Everything,
        (None, Some(_)) => Scope::Listed,
        (None, None) => Scope::Walk,
    };
    match scope {
        Scope::Everything => {
            report.full_comparison = reason;
            (header.has_extraneous, header.has_extra_links) = (true, true);
            header.timings = None;
        }
        Scope::Nothing => (header.has_extraneous, header.has_extra_links) = (false, false),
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
    record_last_read(source, &mut tables.header)?;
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

/// Records that the copy may hold states as late as the present. This detects a volume that is
/// rolled back to the middle of a run: its history has the mark from the start of the run, but not
/// this one.
pub fn record_last_read(source: &Source, header: &mut Header) -> Result<()> {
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
    scan_reason: ScanReason,
) -> Option<&'static str> {
    if let ScanReason::Accepted(doubt) = scan_reason {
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
            scan_reason == ScanReason::CopyLost,
            "files that had arrived are gone from the copy",
        ),
        (
            header.scanned.is_some() != now.is_some(),
            "the last run found the changes in another way",
        ),
        (keeps_more, "the last run kept less"),
        (
            options.full && scan_reason != ScanReason::Again,
            "--full was given",
        ),
    ];
    reasons
        .into_iter()
        .find_map(|(holds, reason)| holds.then_some(reason))
}
