// SPDX-License-Identifier: GPL-2.0

//! The default text of blkparse: `8,0 3 1 0.000000000 697 Q W 223490 + 8 [kjournald]`.

mod remarks;
mod stages;

use anyhow::{anyhow, bail, ensure, Context, Result};

use super::reader::{number, quoted};
use super::Request;
pub use stages::{Stage, Stages, LOOKAHEAD};

const SECTOR: u64 = 512;
/// blkparse pads the major number to this many columns, and no block device has a longer one.
const MAJOR_WIDTH: usize = 3;
/// A time just before the first event, in seconds. blkparse subtracts the first event's time in
/// 64 unsigned bits of nanoseconds, and prints the low 32 bits of the seconds.
const WRAP: f64 = 1_266_874_889.709_551_6;

#[derive(Default)]
pub struct Parser {
    /// Whether some process has a line end in its name. Any short line may then be a part of it.
    has_broken_name: bool,
}

impl Parser {
    /// `None` for a remark, and for an event that is no read or write at a [`Stage`].
    pub fn parse(&mut self, line: &str) -> Result<Option<(Stage, Request)>> {
        if remarks::is_process_heading(line) {
            return Ok(None);
        }
        self.has_broken_name |= remarks::is_end_of_name(line);
        if self.has_broken_name && (remarks::is_end_of_name(line) || remarks::fits_name(line)) {
            return Ok(None);
        }
        match split_at_event(line) {
            Some((before, event)) if remarks::may_precede_event(before) => {
                self.has_broken_name |= event.rfind('[') > event.rfind(']');
                parse_event(event)
            }
            None if remarks::is_remark(line) => Ok(None),
            _ => Err(no_event(line)),
        }
    }
}

pub fn is_event(line: &str) -> bool {
    split_at_event(line).is_some_and(|(before, _)| remarks::may_precede_event(before))
}

/// Whether blkparse may print it before its first event.
pub fn is_remark(line: &str) -> bool {
    remarks::is_process_heading(line) || remarks::is_remark(line)
}

fn no_event(line: &str) -> anyhow::Error {
    anyhow!(
        "{} is not an event in blkparse's default format",
        quoted(line)
    )
}

fn is_digits(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit())
}

/// Splits the line before the first `MAJOR,MINOR CPU`.
fn split_at_event(line: &str) -> Option<(&str, &str)> {
    line.match_indices(',').find_map(|(comma, _)| {
        let (minor, rest) = line[comma + 1..].split_once(char::is_whitespace)?;
        let cpu = rest.split_whitespace().next()?;
        let digits = line[..comma].bytes().rev().take_while(u8::is_ascii_digit);
        let width = match digits.count() {
            all if all == comma => all,
            // Text that was cut off before the event may itself end in digits.
            some => some.min(MAJOR_WIDTH),
        };
        (width > 0 && is_digits(minor) && is_digits(cpu)).then(|| line.split_at(comma - width))
    })
}

fn parse_event(event: &str) -> Result<Option<(Stage, Request)>> {
    // The elapsed time, a SCSI command's bytes and the process's name come last, in brackets.
    let fields = event.find(['[', '(']).map_or(event, |end| &event[..end]);
    let has_brackets = fields.len() < event.len();
    let words: Vec<_> = fields.split_whitespace().collect();
    let [device, _cpu, _sequence, time, _pid, action, kind, ref rest @ ..] = words[..] else {
        return Err(no_event(event));
    };
    let is_capitals = |word: &str| word.bytes().all(|byte| byte.is_ascii_uppercase());
    let stage = match (action, kind) {
        ("Q", _) => Stage::Q,
        ("D", _) => Stage::D,
        ("C", _) => Stage::C,
        ("m", _) => return Ok(None),
        // A message can have its cgroup, such as `1a2b,0`, before its `m`.
        (cgroup, "m") if cgroup.contains(',') => return Ok(None),
        _ if action.len() <= 2 && is_capitals(action) => return Ok(None),
        _ => bail!("{} is no action of blkparse", quoted(action)),
    };
    ensure!(
        is_capitals(kind),
        "{} is no kind of request, such as R or WS",
        quoted(kind)
    );
    let is_write = kind.contains('W');
    if !is_write && !kind.contains('R') {
        return Ok(None);
    }
    let sector = match *rest {
        [_, "+", count, ..] if number("length", count)? == 0 => return Ok(None),
        [sector, "+", _, ..] => number("sector", sector)?,
        // A flush has no sectors, and a SCSI command has its length in bytes in their place.
        [] if has_brackets => return Ok(None),
        [alone] if has_brackets && is_digits(alone) => return Ok(None),
        _ => bail!("{} lacks `SECTOR + LENGTH`", quoted(event)),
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
    Ok(Some((stage, request)))
}

/// Negative for an event before the first that blkparse has read.
fn nanoseconds(time: &str) -> Result<i128> {
    let seconds = time
        .parse::<f64>()
        .ok()
        .filter(|seconds| (0.0..1e11).contains(seconds));
    let mut seconds =
        seconds.with_context(|| format!("the time {} is not in seconds", quoted(time)))?;
    if (WRAP / 2.0..=WRAP).contains(&seconds) {
        seconds -= WRAP;
    }
    Ok((seconds * 1e9).round() as i128)
}
