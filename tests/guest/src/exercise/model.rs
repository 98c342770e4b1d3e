//! What the contract says a file holds, as two plain vectors.

use amfs_abi::PAGE;
use amfs_guest::{noise, overlay};
use rustix::io::{Errno, Result};

use crate::operation::{Change, Operation, Span};

#[derive(Default)]
pub struct Model {
    content: Vec<u8>,
    section: Option<Section>,
}

struct Section {
    committed: Vec<u8>,
    repeat: bool,
}

impl Model {
    pub fn content(&self) -> &[u8] {
        &self.content
    }

    /// The bytes that the operation must return, or the error that it must give.
    pub fn apply(&mut self, operation: Operation) -> Result<Vec<u8>> {
        match operation {
            Operation::Read(span) | Operation::Load(_, span) => {
                return Ok(self.part(span).to_vec())
            }
            Operation::MapAndLoad(span) => {
                let len = span.range().end.next_multiple_of(PAGE) - span.offset;
                let mut bytes = self.part(Span { len, ..span }).to_vec();
                bytes.resize(len, 0);
                return Ok(bytes);
            }
            Operation::Change(_, change) => self.change(change)?,
            Operation::WriteBack(_) | Operation::DropCache => {}
            Operation::Begin { .. } if self.section.is_some() => return Err(Errno::BUSY),
            Operation::Begin { repeat } => self.begin(repeat),
            Operation::Fsync | Operation::Msync => {
                if self.section.take().is_some_and(|section| section.repeat) {
                    self.begin(true);
                }
            }
            Operation::Abort => {
                if self.discard().ok_or(Errno::INVAL)? {
                    self.begin(true);
                }
            }
            Operation::Reopen => drop(self.discard()),
        }
        Ok(Vec::new())
    }

    fn begin(&mut self, repeat: bool) {
        let committed = self.content.clone();
        self.section = Some(Section { committed, repeat });
    }

    /// Aborts the section if there is one, and says whether it was of the repeating form.
    fn discard(&mut self) -> Option<bool> {
        let section = self.section.take()?;
        self.content = section.committed;
        Some(section.repeat)
    }

    fn change(&mut self, change: Change) -> Result<()> {
        match change {
            Change::Write(span, seed) | Change::Store(span, seed) => {
                overlay(&mut self.content, span.offset, &noise(seed, span.len));
            }
            Change::Truncate(size) => self.content.resize(size, 0),
            Change::Allocate { span, keep_size } => self.cover(span, keep_size),
            Change::Zero { span, keep_size } => {
                self.cover(span, keep_size);
                self.part(span).fill(0);
            }
            Change::Punch(span) => self.part(span).fill(0),
            Change::Collapse(_) | Change::Insert(_) if self.section.is_some() => {
                return Err(Errno::BUSY);
            }
            Change::Collapse(span) => drop(self.content.drain(span.range())),
            Change::Insert(Span { offset, len }) => {
                self.content.splice(offset..offset, vec![0; len]);
            }
        }
        Ok(())
    }

    fn cover(&mut self, span: Span, keep_size: bool) {
        if !keep_size {
            overlay(&mut self.content, span.range().end, &[]);
        }
    }

    /// As much of a span as lies inside the file.
    fn part(&mut self, span: Span) -> &mut [u8] {
        let size = self.content.len();
        &mut self.content[span.offset.min(size)..span.range().end.min(size)]
    }
}
