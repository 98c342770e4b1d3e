// SPDX-License-Identifier: GPL-2.0

//! The CSV of the MSR Cambridge traces.

use anyhow::{bail, ensure, Result};

use super::reader::{number, quoted};
use super::Request;

/// The columns that matter, in their usual order. `ResponseTime` follows them.
const COLUMNS: [&str; 6] = [
    "timestamp",
    "hostname",
    "disknumber",
    "type",
    "offset",
    "size",
];
/// Timestamps are Windows file times.
const TICK_NANOSECONDS: i128 = 100;

pub struct Layout {
    separator: char,
    /// Where each of [`COLUMNS`] is.
    places: [usize; 6],
    /// The fields of the first line. A line with more has a separator inside a number.
    width: usize,
}

impl Layout {
    /// Learns the layout from the first line, which may be a header or a request.
    pub fn of(line: &str) -> Option<Self> {
        [',', ';', '\t', '|', ' ']
            .into_iter()
            .find_map(|separator| {
                let fields = split(line, separator);
                let is_request = (6..=7).contains(&fields.len()) && is_write(fields[3]).is_some();
                let (places, width) = if is_request {
                    ([0, 1, 2, 3, 4, 5], 7)
                } else {
                    (header(&fields)?, fields.len())
                };
                Some(Self {
                    separator,
                    places,
                    width,
                })
            })
    }

    /// Returns `None` for a header. Concatenated files have more than one.
    pub fn parse(&self, line: &str) -> Result<Option<Request>> {
        let fields = split(line, self.separator);
        ensure!(
            self.places.iter().all(|&place| place < fields.len()) && fields.len() <= self.width,
            "{} has {} fields rather than {}",
            quoted(line),
            fields.len(),
            self.width
        );
        let [time, host, disk, kind, offset, size] = self.places.map(|place| fields[place]);
        let Some(is_write) = is_write(kind) else {
            if header(&fields) == Some(self.places) {
                return Ok(None);
            }
            bail!("the type {} is neither Read nor Write", quoted(kind));
        };
        ensure!(
            !time.contains("E+") && !time.contains("e+"),
            "the timestamp {} is in floating point, to which spreadsheets round: use the original",
            quoted(time)
        );
        number("size", size)?;
        Ok(Some(Request {
            nanoseconds: i128::from(number("timestamp", time)?) * TICK_NANOSECONDS,
            disk: format!("{}_{}", host.to_lowercase(), number("disk number", disk)?),
            is_write,
            offset: number("offset", offset)?,
        }))
    }
}

/// The fields without their quotes, and without empty ones at the end.
fn split(line: &str, separator: char) -> Vec<&str> {
    let mut is_quoted = false;
    let fields = line.split(|c| {
        is_quoted ^= c == '"';
        c == separator && !is_quoted
    });
    let fields = fields.map(|field| field.trim().trim_matches(['"', '\'']).trim());
    let mut fields: Vec<_> = fields
        .filter(|field| separator != ' ' || !field.is_empty())
        .collect();
    while fields.pop_if(|field| field.is_empty()).is_some() {}
    fields
}

fn header(fields: &[&str]) -> Option<[usize; 6]> {
    let letters = |field: &str| {
        field
            .to_lowercase()
            .replace(|c: char| !c.is_alphabetic(), "")
    };
    let place = |name| fields.iter().position(|field| letters(field) == name);
    let places: Option<Vec<_>> = COLUMNS.into_iter().map(place).collect();
    places?.try_into().ok()
}

fn is_write(kind: &str) -> Option<bool> {
    let is_any = |names: [&str; 2]| names.iter().any(|name| kind.eq_ignore_ascii_case(name));
    let is_write = is_any(["write", "w"]);
    (is_write || is_any(["read", "r"])).then_some(is_write)
}
