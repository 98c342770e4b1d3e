// SPDX-License-Identifier: GPL-2.0

//! The default text of blkparse: `8,0 3 1 0.000000000 697 Q W 223490 + 8 [kjournald]`.

use anyhow::{bail, ensure, Context, Result};

use super::reader::{number, quoted};
use super::Request;

const SECTOR: u64 = 512;

/// How the lines of the summaries of blkparse and blktrace start.
const REMARKS: [&str; 17] = [
    "CPU",
    "Total",
    "Read",
    "Write",
    "PC ",
    "IO unplugs",
    "Throughput",
    "Events",
    "Skips",
    "Input file",
    "Allocation wait",
    "Dispatch wait",
    "Completion wait",
    "Trace started",
    "===",
    "...",
    "[...]",
];

/// Where a request was seen. The earlier, the closer to what the program asked for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Stage {
    /// Queued.
    Q,
    /// Issued to the driver.
    D,
    /// Completed.
    C,
}

/// A terminal echoes the interrupt that ends a live trace.
fn words(line: &str) -> Vec<&str> {
    line.trim_start_matches("^C").split_whitespace().collect()
}

fn is_digits(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit())
}

fn is_device(word: &str) -> bool {
    word.split_once(',')
        .is_some_and(|(major, minor)| is_digits(major) && is_digits(minor))
}

pub fn is_event(line: &str) -> bool {
    matches!(words(line)[..], [device, cpu, ..] if is_device(device) && is_digits(cpu))
}

/// Whether it is part of a summary.
pub fn is_remark(line: &str) -> bool {
    let line = line.trim_start_matches("^C").trim_start();
    // `blkparse -s` heads each process's figures with "name (pid)" or "name (pid, ...)".
    let pid = line
        .strip_suffix(')')
        .and_then(|rest| rest.rsplit_once(" ("));
    let is_process = pid.is_some_and(|(_, pid)| is_digits(pid.trim_end_matches(", ...")));
    line.is_empty() || is_process || REMARKS.iter().any(|start| line.starts_with(start))
}

/// `None` for a summary, and for an event that is no read or write at a [`Stage`].
pub fn parse(line: &str) -> Result<Option<(Stage, Request)>> {
    let words = words(line);
    let (device, time, action, kind, rest) = match words[..] {
        [device, _cpu, _sequence, time, _pid, action, kind, ref rest @ ..] if is_device(device) => {
            (device, time, action, kind, rest)
        }
        _ if is_remark(line) => return Ok(None),
        _ => bail!(
            "{} is not an event in blkparse's default format",
            quoted(line)
        ),
    };
    let is_action = action.len() <= 2 && action.bytes().all(|byte| byte.is_ascii_alphabetic());
    ensure!(is_action, "{} is no action of blkparse", quoted(action));
    let stage = match action {
        "Q" => Stage::Q,
        "D" => Stage::D,
        "C" => Stage::C,
        _ => return Ok(None),
    };
    let is_kind = kind.bytes().all(|byte| byte.is_ascii_uppercase());
    ensure!(
        is_kind,
        "{} is no kind of request, such as R or WS",
        quoted(kind)
    );
    let is_write = kind.contains('W');
    if !is_write && !kind.contains('R') {
        return Ok(None);
    }
    let (sector, count) = match *rest {
        [sector, "+", count, ..] => (number("sector", sector)?, number("length", count)?),
        // A flush has no sectors, and a SCSI command has its bytes in their place.
        [note, ..] | [_, note, ..] if note.starts_with(['[', '(']) => return Ok(None),
        _ => bail!("{} lacks `SECTOR + LENGTH`", quoted(line)),
    };
    let offset = sector
        .checked_mul(SECTOR)
        .filter(|&offset| i64::try_from(offset).is_ok());
    let request = Request {
        nanoseconds: nanoseconds(time)?,
        disk: device.into(),
        is_write,
        offset: offset.with_context(|| format!("no disk has a sector {sector}"))?,
    };
    Ok((count > 0).then_some((stage, request)))
}

fn nanoseconds(time: &str) -> Result<i128> {
    let seconds = time
        .parse::<f64>()
        .ok()
        .filter(|seconds| (0.0..1e11).contains(seconds));
    let seconds =
        seconds.with_context(|| format!("the time {} is not in seconds", quoted(time)))?;
    Ok((seconds * 1e9).round() as i128)
}
