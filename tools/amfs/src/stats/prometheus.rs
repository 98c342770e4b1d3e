// SPDX-License-Identifier: GPL-2.0

//! Reports in the text format of Prometheus, as its node exporter collects them from a file.

use super::{Report, Section, COUNTERS, TIER_COUNTERS};
use std::io::{self, Write};

type Reading = fn(&Report) -> Option<u64>;

const GAUGES: [(&str, &str, Reading); 10] = [
    ("read_only", "1 if the volume cannot be changed", |it| {
        Some((it.state != "rw").into())
    }),
    (
        "stopped",
        "1 if an error or a shutdown has ended all changes",
        |it| Some((!matches!(&*it.state, "rw" | "ro")).into()),
    ),
    (
        "size_bytes",
        "The size of the volume in persistent memory",
        |it| Some(it.size_bytes),
    ),
    ("cold_size_bytes", "Its size on the cold device", |it| {
        Some(it.cold_size_bytes)
    }),
    ("journal_lanes", "How many commits can run at once", |it| {
        Some(it.journal_lanes)
    }),
    (
        "poisoned_blocks",
        "Blocks of the device that cannot be read",
        |it| Some(it.poisoned_blocks),
    ),
    (
        "recorded_errors",
        "Errors since the last full check",
        |it| Some(it.recorded_errors),
    ),
    ("open_sections", "Write sections that are open", |it| {
        Some(it.open_sections)
    }),
    ("section_bytes", "The space that they hold", |it| {
        Some(each(it)?.map(|it| it.bytes).sum())
    }),
    ("oldest_section_seconds", "The age of the oldest", |it| {
        Some(each(it)?.map(|it| it.seconds).max().unwrap_or(0))
    }),
];

fn each(report: &Report) -> Option<impl Iterator<Item = &Section>> {
    Some(report.sections.as_ref()?.iter())
}

pub(super) fn write(out: &mut impl Write, reports: &[Report]) -> io::Result<()> {
    for (name, help) in COUNTERS.into_iter().chain(TIER_COUNTERS) {
        let read = |report: &Report| {
            let found = report.counters.iter().find(|(other, _)| *other == name);
            found.map(|&(_, count)| count)
        };
        write_family(
            out,
            reports,
            (&format!("{name}_total"), "counter", help),
            read,
        )?;
    }
    (GAUGES.into_iter())
        .try_for_each(|(name, help, read)| write_family(out, reports, (name, "gauge", help), read))
}

fn write_family(
    out: &mut impl Write,
    reports: &[Report],
    (name, kind, help): (&str, &str, &str),
    read: impl Fn(&Report) -> Option<u64>,
) -> io::Result<()> {
    writeln!(out, "# HELP amfs_{name} {help}.\n# TYPE amfs_{name} {kind}")?;
    for report in reports {
        if let Some(value) = read(report) {
            let [device, path] = [&report.device, &report.path].map(|text| escape(text));
            writeln!(
                out,
                "amfs_{name}{{device=\"{device}\",mountpoint=\"{path}\"}} {value}"
            )?;
        }
    }
    Ok(())
}

fn escape(label: &str) -> String {
    label
        .replace('\\', "\\\\")
        .replace('"', "\\\"")
        .replace('\n', "\\n")
}
