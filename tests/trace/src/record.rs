//! Reads what the test module has recorded.

use std::fmt;
use std::ops::Range;
use std::str::{self, FromStr};

use amfs_core::Addr;
use anyhow::{bail, ensure, Context, Error, Result};
use zerocopy::TryFromBytes;

use crate::event::{Event, Kind, Routine};
use crate::workload::Workload;

/// What the guest writes into the record.
#[derive(Clone, Copy)]
pub enum Mark {
    Workload(Workload),
    /// The next call of the workload starts.
    Call,
    Return,
}

impl fmt::Display for Mark {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Workload(Workload { seed, random }) => write!(out, "workload {seed} {random}"),
            Self::Call => write!(out, "call"),
            Self::Return => write!(out, "return"),
        }
    }
}

impl FromStr for Mark {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        Ok(match text.split(' ').collect::<Vec<_>>()[..] {
            ["workload", seed, random] => Self::Workload(Workload {
                seed: seed.parse()?,
                random: random.parse()?,
            }),
            ["call"] => Self::Call,
            ["return"] => Self::Return,
            _ => bail!("unknown mark {text:?}"),
        })
    }
}

/// The instructions of one kind that one site of the module runs.
#[derive(Clone, Copy, Eq, Ord, PartialEq, PartialOrd)]
pub struct Site<'a> {
    pub name: &'a str,
    pub routine: Routine,
    pub kind: Kind,
}

/// A store, a flush or a fence.
pub struct Access<'a> {
    pub site: Site<'a>,
    /// Threads are numbered from zero as they appear.
    pub thread: usize,
    pub at: Addr,
    pub len: usize,
    /// What a store wrote.
    pub bytes: &'a [u8],
}

pub enum Entry<'a> {
    Mark(Mark),
    Access(Access<'a>),
}

pub struct Record<'a> {
    pub workload: Workload,
    pub entries: Vec<Entry<'a>>,
    pub threads: usize,
}

impl<'a> Record<'a> {
    /// Parses the record of one run on one device of `size` bytes.
    pub fn parse(bytes: &'a [u8], size: usize) -> Result<Self> {
        let mut parser = Parser {
            rest: bytes,
            size: size as u64,
            device: 0..0,
            threads: Vec::new(),
        };
        let mut entries = Vec::new();
        while !parser.rest.is_empty() {
            let offset = bytes.len() - parser.rest.len();
            entries.extend(parser.next().with_context(|| format!("at byte {offset}"))?);
        }
        let workload = entries.iter().find_map(|entry| match entry {
            Entry::Mark(Mark::Workload(workload)) => Some(*workload),
            _ => None,
        });
        Ok(Self {
            workload: workload.context("no mark names the workload")?,
            entries,
            threads: parser.threads.len(),
        })
    }

    pub fn accesses(&self) -> impl Iterator<Item = &Access<'a>> {
        self.entries.iter().filter_map(|entry| match entry {
            Entry::Access(access) => Some(access),
            Entry::Mark(_) => None,
        })
    }
}

struct Parser<'a> {
    rest: &'a [u8],
    size: u64,
    /// Its addresses in the guest's kernel.
    device: Range<u64>,
    threads: Vec<i32>,
}

impl<'a> Parser<'a> {
    fn take(&mut self, len: usize) -> Result<&'a [u8]> {
        let taken;
        (taken, self.rest) = (self.rest.split_at_checked(len)).context("an event is cut short")?;
        Ok(taken)
    }

    fn next(&mut self) -> Result<Option<Entry<'a>>> {
        let header = self.take(size_of::<Event>())?;
        let event = Event::try_read_from_bytes(header);
        let event = event.ok().context("unknown kind of event")?;
        let len = event.len as usize;
        let bytes = self.take(if event.kind.has_bytes() { len } else { 0 })?;
        let end = event.address.checked_add(event.len);
        let range = event.address..end.context("a range wraps around")?;
        let at = match event.kind {
            Kind::Mark => return Ok(Some(Entry::Mark(str::from_utf8(bytes)?.parse()?))),
            Kind::Device => {
                ensure!(self.device.is_empty(), "there is a second mount");
                ensure!(event.len == self.size, "the device has {len} bytes");
                self.device = range;
                return Ok(None);
            }
            Kind::Fence => 0,
            Kind::Store | Kind::NonTemporalStore | Kind::Flush => {
                let is_inside = self.device.start <= range.start && range.end <= self.device.end;
                ensure!(is_inside, "{range:#x?} lies outside the device");
                range.start - self.device.start
            }
        };
        let name = &header[std::mem::offset_of!(Event, site)..][..event.site.len()];
        let site = Site {
            name: str::from_utf8(name)?.trim_end_matches('\0'),
            routine: event.routine,
            kind: event.kind,
        };
        Ok(Some(Entry::Access(Access {
            site,
            thread: self.thread(event.thread)?,
            at: Addr(at),
            len,
            bytes,
        })))
    }

    fn thread(&mut self, id: i32) -> Result<usize> {
        let known = self.threads.iter().position(|&other| other == id);
        let number = known.unwrap_or(self.threads.len());
        ensure!(number < 64, "the device model tells only 64 threads apart");
        if known.is_none() {
            self.threads.push(id);
        }
        Ok(number)
    }
}
