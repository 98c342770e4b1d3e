// SPDX-License-Identifier: GPL-2.0

//! Finds out which format a trace has, and yields its requests.

use anyhow::{anyhow, bail, Result};
use std::collections::VecDeque;
use std::io::Read;

use super::blkparse::{self, Stage, Stages, LOOKAHEAD};
use super::lines::Lines;
use super::msr::Layout;
use super::Request;

/// The most lines of titles and commands that may come before a trace.
const PREAMBLE: u64 = 20;
/// The most skipped lines that are named.
const NAMED: u64 = 20;

enum Format {
    Msr(Layout),
    Blkparse(blkparse::Parser),
}

pub struct Reader {
    lines: Lines,
    has_ended: bool,
    format: Option<Format>,
    stages: Stages,
    ready: VecDeque<(u64, Option<Stage>, Request)>,
    skips: bool,
    pub skipped: u64,
    /// The first line before the trace that is not part of it.
    stray: Option<(u64, String)>,
}

impl Reader {
    pub fn new(input: Box<dyn Read>, skips: bool) -> Result<Self> {
        let mut reader = Self {
            lines: Lines::new(input)?,
            has_ended: false,
            format: None,
            stages: Stages::default(),
            ready: VecDeque::new(),
            skips,
            skipped: 0,
            stray: None,
        };
        reader.read_ahead()?;
        if let (None, Some((line, text))) = (&reader.format, &reader.stray) {
            bail!("line {line}: {}", unknown(text));
        }
        Ok(reader)
    }

    pub fn format(&self) -> String {
        match self.format {
            Some(Format::Blkparse(_)) => format!("blkparse, {} events", self.stages.names()),
            _ => "MSR Cambridge CSV".into(),
        }
    }

    /// The next request, with its line.
    pub fn next(&mut self) -> Result<Option<(u64, Request)>> {
        while let Some((line, stage, request)) = self.ready.pop_front() {
            let counts = stage.is_none_or(|stage| self.stages.counts(&request.disk, stage));
            self.read_ahead()?;
            if counts {
                return Ok(Some((line, request)));
            }
        }
        Ok(None)
    }

    fn read_ahead(&mut self) -> Result<()> {
        while !self.has_ended && self.ready.len() < LOOKAHEAD {
            match self.lines.next()? {
                Some(text) => self.add_line(&text)?,
                None => self.has_ended = true,
            }
        }
        Ok(())
    }

    fn add_line(&mut self, text: &str) -> Result<()> {
        let line = self.lines.number;
        match self.parse(text) {
            Ok(Some((stage, request))) => {
                if let Some(stage) = stage {
                    self.stages.observe(&request.disk, stage);
                }
                self.ready.push_back((line, stage, request));
            }
            Ok(None) => {}
            Err(error) if self.skips => self.skip(line, &error),
            Err(error) => bail!("line {line}: {error} (--skip-bad-lines goes on without it)"),
        }
        Ok(())
    }

    /// Counts a line that is left out, and names it on standard error.
    pub fn skip(&mut self, line: u64, reason: &anyhow::Error) {
        self.skipped += 1;
        if self.skipped <= NAMED {
            eprintln!("amfs: skipped line {line}: {reason}");
        } else if self.skipped == NAMED + 1 {
            eprintln!("amfs: further skipped lines are only counted");
        }
    }

    fn parse(&mut self, text: &str) -> Result<Option<(Option<Stage>, Request)>> {
        let is_filler = |c: char| c.is_whitespace() || ",;|\"".contains(c);
        // A spreadsheet's `#VALUE!` is no comment.
        let is_comment = text.starts_with("# ") || text.starts_with("##") || text == "#";
        if text.chars().all(is_filler) || is_comment || text.starts_with("sep=") {
            return Ok(None);
        }
        if self.format.is_none() {
            self.format = if blkparse::is_event(text) {
                Some(Format::Blkparse(blkparse::Parser::default()))
            } else {
                Layout::of(text).map(Format::Msr)
            };
        }
        match &mut self.format {
            Some(Format::Msr(layout)) => Ok(layout.parse(text)?.map(|request| (None, request))),
            Some(Format::Blkparse(parser)) => Ok(parser
                .parse(text)?
                .map(|(stage, request)| (Some(stage), request))),
            None if blkparse::is_remark(text) => Ok(None),
            // What starts with a digit is more likely a damaged request than a title.
            None if self.skipped >= PREAMBLE || text.starts_with(|c: char| c.is_ascii_digit()) => {
                Err(unknown(text))
            }
            None => {
                let line = self.lines.number;
                self.stray.get_or_insert((line, text.into()));
                self.skip(line, &anyhow!("{} comes before the trace", quoted(text)));
                Ok(None)
            }
        }
    }
}

fn unknown(text: &str) -> anyhow::Error {
    anyhow!(
        "{} is neither MSR Cambridge CSV (Timestamp,Hostname,DiskNumber,Type,Offset,Size,\
         ResponseTime) nor an event in blkparse's default format",
        quoted(text)
    )
}

/// The start of some text from a trace, in a form that no terminal acts on.
pub fn quoted(text: &str) -> String {
    let start: String = text.chars().take(80).collect();
    let more = if start.len() < text.len() { "..." } else { "" };
    format!("{start:?}{more}")
}

/// A whole number that leaves room to compute with it.
pub fn number(what: &str, text: &str) -> Result<u64> {
    match text.strip_suffix(".0").unwrap_or(text).parse::<u64>() {
        Ok(number) if i64::try_from(number).is_ok() => Ok(number),
        _ => bail!(
            "the {what} {} is not a whole number from 0 to 2^63",
            quoted(text)
        ),
    }
}
