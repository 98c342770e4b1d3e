//! The operations, and how they are picked.

use std::ops::Range;

use amfs_abi::PAGE;
use fastrand::Rng;

use crate::model::Model;

/// The file never grows past this. It takes two levels of a tree with 512 pointers to a node.
pub const MAX_SIZE: usize = 640 * PAGE;

/// Which of the file's two descriptions acts. Only the first begins sections.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Through {
    Owner,
    Other,
}

#[derive(Clone, Copy, Debug)]
pub struct Span {
    pub offset: usize,
    pub len: usize,
}

impl Span {
    pub fn range(self) -> Range<usize> {
        self.offset..self.offset + self.len
    }
}

/// A change to the data or the size. Those with a seed write that seed's noise.
#[derive(Clone, Copy, Debug)]
pub enum Change {
    Write(Span, u64),
    Store(Span, u64),
    Truncate(usize),
    Allocate { span: Span, keep_size: bool },
    Zero { span: Span, keep_size: bool },
    Punch(Span),
    Collapse(Span),
    Insert(Span),
}

#[derive(Clone, Copy, Debug)]
pub enum Operation {
    Read(Span),
    /// Reads through a mapping that has been there all along.
    Load(Through, Span),
    /// Reads through a new private mapping, up to the end of the span's last page.
    MapAndLoad(Span),
    Change(Through, Change),
    WriteBack(Span),
    /// Drops the page-table entries of both mappings, and then the clean cached pages.
    DropCache,
    Begin {
        repeat: bool,
    },
    Fsync,
    Msync,
    Abort,
    /// Releases the owning description, and opens another.
    Reopen,
}

impl Operation {
    /// Where the bytes that the operation returns start in the file.
    pub fn offset(self) -> usize {
        match self {
            Self::Read(span) | Self::Load(_, span) | Self::MapAndLoad(span) => span.offset,
            _ => 0,
        }
    }

    pub fn ends_a_section(self) -> bool {
        matches!(self, Self::Fsync | Self::Msync | Self::Abort | Self::Reopen)
    }
}

/// A seeded source of operations.
pub struct Repertoire {
    random: Rng,
    sections: bool,
}

impl Repertoire {
    pub fn new(random: Rng, sections: bool) -> Self {
        Self { random, sections }
    }

    /// An operation that makes sense for the file's present size.
    pub fn pick(&mut self, model: &Model) -> Operation {
        loop {
            if let Some(operation) = self.attempt(model.content().len()) {
                return operation;
            }
        }
    }

    fn attempt(&mut self, size: usize) -> Option<Operation> {
        let through = match self.random.u8(..4) {
            0 => Through::Other,
            _ => Through::Owner,
        };
        Some(match self.random.u8(..100) {
            0..10 => Operation::Read(self.span(MAX_SIZE)?),
            10..20 => Operation::Load(through, self.span(size)?),
            20..24 => Operation::MapAndLoad(self.span(size)?),
            24..82 => Operation::Change(through, self.change(size)?),
            82..86 => Operation::WriteBack(self.span(size)?),
            86..88 => Operation::DropCache,
            88..90 => Operation::Fsync,
            90 => Operation::Msync,
            91 => Operation::Reopen,
            _ if !self.sections => return None,
            92..94 => Operation::Abort,
            94 => Operation::Begin { repeat: true },
            _ => Operation::Begin { repeat: false },
        })
    }

    fn change(&mut self, size: usize) -> Option<Change> {
        let (seed, keep_size) = (self.random.u64(..1 << 20), self.random.bool());
        let span = self.span(MAX_SIZE)?;
        Some(match self.random.u8(..32) {
            0..9 => Change::Write(span, seed),
            9..12 => {
                let len = span.len.min(MAX_SIZE - size);
                (len > 0).then_some(Change::Write(Span { offset: size, len }, seed))?
            }
            12..22 => Change::Store(self.span(size)?, seed),
            22..24 => Change::Truncate(span.offset),
            24..26 => Change::Allocate { span, keep_size },
            26..28 => Change::Zero { span, keep_size },
            28..30 => Change::Punch(span),
            30 => Change::Collapse(self.pages(size).filter(|span| span.range().end < size)?),
            _ => Change::Insert(
                self.pages(size)
                    .filter(|span| size + span.len <= MAX_SIZE)?,
            ),
        })
    }

    /// Some bytes below `limit`. Half of all spans start in a few pages, to meet each other there.
    fn span(&mut self, limit: usize) -> Option<Span> {
        let starts = match self.random.u8(..4) {
            0 => 0..8 * PAGE,
            1 => 508 * PAGE..516 * PAGE,
            _ => 0..limit.max(1),
        };
        let mut offset = self.random.usize(starts);
        let longest = self.random.choice([16, 300, PAGE, 4 * PAGE, 32 * PAGE])?;
        let mut len = self.random.usize(1..=longest);
        if self.random.u8(..4) == 0 {
            (offset, len) = (offset / PAGE * PAGE, len.next_multiple_of(PAGE));
        }
        let len = len.min(limit.checked_sub(offset)?);
        (len > 0).then_some(Span { offset, len })
    }

    /// Whole pages that start below `limit`.
    fn pages(&mut self, limit: usize) -> Option<Span> {
        self.span(limit).map(|span| Span {
            offset: span.offset / PAGE * PAGE,
            len: span.len.next_multiple_of(PAGE),
        })
    }
}
