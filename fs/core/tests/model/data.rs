//! Operations on the content of files, and their model.

use std::ops::Range;

use amfs_core::format::{FANOUT, MAX_FILE_SIZE, MAX_LEVEL};
use amfs_core::{Addr, Error, Ino, Inode, Kind, Media, Page, Result, Source, Time, BLOCK_BYTES};
use amfs_explorer::state::{each, within, Bytes, Content};
use amfs_explorer::{Device, Volume};

use crate::ops::{FileOp, Pick, Position, Span};
use crate::world::{choose, World, OVERHEAD};

/// The blocks that a range may take, with the leaves above it.
fn blocks_for(bytes: &Range<u64>) -> Option<u64> {
    let pages = Page::covering(bytes);
    let count = pages.end.0 - pages.start.0;
    Some(count + count / FANOUT)
}

fn refusal_of_size(size: u64) -> Option<Error> {
    (size > MAX_FILE_SIZE).then_some(Error::TooBig)
}

/// A user's buffer whose end goes away while it is being copied.
struct Vanishing<'a> {
    rest: &'a [u8],
    copied: usize,
}

impl Source<Device> for Vanishing<'_> {
    fn copy_to_media(&mut self, media: &Device, at: Addr, len: usize) -> Result {
        self.copied = len.min(self.rest.len());
        media.stream(at, &self.rest[..self.copied]);
        self.rest = &self.rest[self.copied..];
        if self.copied < len {
            return Err(Error::Fault);
        }
        Ok(())
    }

    fn copied_before_failure(&self) -> usize {
        self.copied
    }

    fn copy_to_slice(&mut self, buffer: &mut [u8]) -> Result {
        Source::<Device>::copy_to_slice(&mut self.rest, buffer)
    }
}

impl World {
    pub fn change_file(&mut self, pick: Pick, op: &FileOp) {
        let Some(ino) = self.pick(pick, |node| node.kind() == Kind::Regular) else {
            return;
        };
        self.node(ino);
        match *op {
            FileOp::Write(span) => self.write(ino, self.range(ino, span)),
            FileOp::FaultyWrite(span) => self.write_with_fault(ino, self.range(ino, span)),
            FileOp::Read(span) => self.read(ino, self.range(ino, span)),
            FileOp::Truncate(position) => self.truncate(ino, self.position(ino, position), None),
            FileOp::TruncateWithMode(position) => {
                let mode = self.nodes[&ino].stat.mode ^ 0o4000;
                self.truncate(ino, self.position(ino, position), Some(mode))
            }
            FileOp::Allocate { span, keep_size } => {
                self.allocate(ino, self.range(ino, span), keep_size)
            }
            FileOp::Zero { span, keep_size } => self.zero(ino, self.range(ino, span), keep_size),
            FileOp::Punch(span) => self.punch(ino, self.range(ino, span)),
            FileOp::Collapse(span) => {
                self.shift(ino, Page::covering(&self.range(ino, span)), false)
            }
            FileOp::Insert(span) => self.shift(ino, Page::covering(&self.range(ino, span)), true),
            FileOp::Repack(from) => self.repack(ino, Page::holding(self.position(ino, from))),
            FileOp::Move {
                from,
                to,
                ref meanwhile,
            } => self.move_leaf(
                pick,
                ino,
                Page::holding(self.position(ino, from)),
                to,
                meanwhile,
            ),
            FileOp::Snapshot => self.open_snapshot(ino),
            FileOp::CloseSnapshot => self.close_snapshots(ino, 1),
            FileOp::ReleaseWindow => self.volume.release_window(&mut self.inode(ino)),
            FileOp::Fill { leave } => self.fill(ino, leave),
            FileOp::Store {
                from,
                count,
                stride,
            } => {
                let first = Page::holding(self.position(ino, from));
                (0..count).for_each(|index| self.store(ino, first + index * stride));
            }
            FileOp::WriteBack { nth } => self.write_back(ino, |index, _| index % nth == 0),
            FileOp::Begin => self.begin(ino),
            FileOp::Commit { repeat } => self.commit(ino, repeat),
            FileOp::Abort { repeat } => self.abort(ino, repeat),
        }
        self.check_section(ino);
    }

    fn position(&self, ino: Ino, position: Position) -> u64 {
        let content = &self.nodes[&ino].content;
        match position {
            Position::At(position) => position,
            Position::FromEnd(distance) => content.size.saturating_add_signed(distance),
            Position::InData(pick, byte) => {
                choose(content.pages.keys(), pick).map_or(0, |page| page.start()) + byte
            }
        }
    }

    fn range(&self, ino: Ino, span: Span) -> Range<u64> {
        let start = self.position(ino, span.start);
        start..start + span.len
    }

    fn read(&self, ino: Ino, bytes: Range<u64>) {
        let content = &self.nodes[&ino].content;
        let mut found = vec![0xff; (bytes.end - bytes.start) as usize];
        let len = self
            .volume
            .read(&self.inode(ino), bytes.start, &mut found)
            .unwrap();
        let bytes = bytes.start..bytes.end.min(content.size).max(bytes.start);
        let mut expected = Vec::new();
        for page in each(Page::covering(&bytes)) {
            let block = content
                .pages
                .get(&page)
                .cloned()
                .flatten()
                .unwrap_or_else(Bytes::zero_page);
            expected.extend(&block.0[within(page, &bytes)]);
        }
        assert!(
            found[..len] == expected,
            "a read of {bytes:?} returns {len} bytes that differ"
        );
    }

    fn write(&mut self, ino: Ino, bytes: Range<u64>) {
        let data = Bytes::random(self.now.seconds as u64, (bytes.end - bytes.start) as usize).0;
        let free = self.free();
        let written = self.attempt(refusal_of_size(bytes.end), blocks_for(&bytes), |world| {
            world.volume.write(
                &mut world.inode(ino),
                bytes.start,
                data.len(),
                &mut &*data,
                world.now,
            )
        });
        if let Some(len) = written {
            if len < data.len() {
                assert!(
                    len > 0 && Some(free.saturating_sub(OVERHEAD)) < blocks_for(&bytes),
                    "{len} bytes with {free} blocks free"
                );
                self.note("short write");
            }
            self.edit(ino, |content| content.write(bytes.start, &data[..len]));
            self.update_cache(ino, bytes.start..bytes.start + len as u64);
        }
    }

    fn write_with_fault(&mut self, ino: Ino, bytes: Range<u64>) {
        // A full volume may stop the write short of the fault.
        if Some(self.free() / 2) < blocks_for(&bytes).map(|blocks| blocks + OVERHEAD) {
            return;
        }
        let (len, seed) = ((bytes.end - bytes.start) as usize, self.now.seconds as u64);
        let data = Bytes::random(seed, [len - 1, len / 2][seed as usize % 2]).0;
        let written = self.attempt(refusal_of_size(bytes.end), None, |world| {
            let mut source = Vanishing {
                rest: &data,
                copied: 0,
            };
            let inode = &mut world.inode(ino);
            match world
                .volume
                .write(inode, bytes.start, len, &mut source, world.now)
            {
                Err(Error::Fault) => Ok(0),
                outcome => outcome,
            }
        });
        // Only a section keeps a part, and then exactly as much as the write has reported.
        if let Some(count @ 1..) = written {
            assert!(self.open[&ino].in_section, "{count} bytes were written");
            self.edit(ino, |content| content.write(bytes.start, &data[..count]));
            self.update_cache(ino, bytes.start..bytes.start + count as u64);
        }
    }

    /// Models a change of content that has succeeded.
    fn edit(&mut self, ino: Ino, model: impl FnOnce(&mut Content)) {
        let now = self.now;
        let content = &mut self.node(ino).content;
        model(content);
        content.touch(now);
        self.publish(ino);
    }

    /// Makes a change to the file and to its model. Returns whether it succeeded.
    fn change(
        &mut self,
        ino: Ino,
        (refusal, need): (Option<Error>, Option<u64>),
        call: impl FnOnce(&Volume, &mut Inode, Time) -> Result,
        model: impl FnOnce(&mut Content),
    ) -> bool {
        let done = self.attempt(refusal, need, |world| {
            call(&world.volume, &mut world.inode(ino), world.now)
        });
        if done.is_some() {
            self.edit(ino, model);
        }
        done.is_some()
    }

    fn truncate(&mut self, ino: Ino, size: u64, mode: Option<u32>) {
        // Growing may have to copy the last block, to zero its tail.
        let need = (size > self.nodes[&ino].content.size).then_some(1);
        let call = |volume: &Volume, inode: &mut Inode, now| match mode {
            Some(mode) => volume.truncate_with_mode(inode, size, mode, now),
            None => volume.truncate(inode, size, now),
        };
        if self.change(ino, (refusal_of_size(size), need), call, |content| {
            content.truncate(size)
        }) {
            self.zero_in_cache(ino, size..u64::MAX);
            if let Some(mode) = mode {
                self.node(ino).stat.mode = mode;
                self.stamp(ino);
            }
        }
    }

    fn allocate(&mut self, ino: Ino, bytes: Range<u64>, keep_size: bool) {
        self.change(
            ino,
            (refusal_of_size(bytes.end), blocks_for(&bytes)),
            |volume, inode, now| volume.allocate(inode, bytes.clone(), keep_size, now),
            |content| content.allocate(bytes.clone(), keep_size),
        );
    }

    fn zero(&mut self, ino: Ino, bytes: Range<u64>, keep_size: bool) {
        let done = self.change(
            ino,
            (refusal_of_size(bytes.end), blocks_for(&bytes)),
            |volume, inode, now| volume.zero_range(inode, bytes.clone(), keep_size, now),
            |content| {
                content.punch(bytes.clone());
                content.allocate(bytes.clone(), keep_size);
            },
        );
        if done {
            self.zero_in_cache(ino, bytes);
        }
    }

    fn punch(&mut self, ino: Ino, bytes: Range<u64>) {
        // A section keeps the old blocks of the two edges as well as their copies.
        let need = self.open[&ino].in_section.then_some(2);
        let call =
            |volume: &Volume, inode: &mut Inode, now| volume.punch_hole(inode, bytes.clone(), now);
        if self.change(ino, (refusal_of_size(bytes.end), need), call, |content| {
            content.punch(bytes.clone())
        }) {
            self.zero_in_cache(ino, bytes);
        }
    }

    fn shift(&mut self, ino: Ino, pages: Range<Page>, insert: bool) {
        self.write_back(ino, |_, _| true);
        let content = &self.nodes[&ino].content;
        let bytes = pages.start.start()..pages.end.start();
        let (from, to) = if insert {
            (pages.start, pages.end)
        } else {
            (pages.end, pages.start)
        };
        let refusal = (from.start() >= content.size)
            .then_some(Error::Invalid)
            .or(self.open[&ino].in_section.then_some(Error::Busy))
            .or_else(|| refusal_of_size(content.size + to.start() - from.start()));
        // At worst each page that moves needs nodes of its own.
        let need = Some(u64::from(MAX_LEVEL) * content.pages.len() as u64);
        let call = |volume: &Volume, inode: &mut Inode, now| match insert {
            true => volume.insert_range(inode, bytes, now),
            false => volume.collapse_range(inode, bytes, now),
        };
        if self.change(ino, (refusal, need), call, |content| {
            content.shift(from, to)
        }) {
            self.note(if insert { "insert" } else { "collapse" });
        }
    }

    /// The model does not change at all, in what is visible or in what is durable.
    fn repack(&mut self, ino: Ino, mut from: Page) {
        let end = Page::after(self.nodes[&ino].content.size);
        let in_section = self.open[&ino].in_section;
        // A step takes as much of what it wants as is free, and may then lack nodes.
        let pages = self.nodes[&ino].content.pages.len() as u64;
        let need = Some(pages * u64::from(1 + MAX_LEVEL));
        while from < end {
            let step = self.attempt(None, need, |world| {
                match world.volume.repack(&mut world.inode(ino), from..end, drop) {
                    Err(Error::Busy) if in_section => Ok(None),
                    outcome => outcome.map(Some),
                }
            });
            let Some(Some(step)) = step else { return };
            assert!(step.next > from);
            from = step.next;
            if step.moved > 0 {
                self.note(if in_section {
                    "repack in a section"
                } else {
                    "repack"
                });
            }
        }
    }

    fn fill(&mut self, ino: Ino, leave: u64) {
        let free = self.free().saturating_sub(leave);
        let pages = free - free.div_ceil(FANOUT);
        let start = (self.now.seconds as u64) << 32;
        if pages > 0 {
            self.allocate(ino, start..start + pages * BLOCK_BYTES, true);
        }
    }
}
