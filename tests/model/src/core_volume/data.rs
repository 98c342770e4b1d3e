//! The calls of the core for the content of files. The model's dirty pages stand for the page cache.

use std::ops::Range;

use amfs_core::format::{FANOUT, MAX_LEVEL};
use amfs_core::tier::{MigrationBuffer, Tier};
use amfs_core::{
    Addr, DirtyPages, Error, Inode, Line, Media, Member, Page, Result, Source, Storage, Time,
    BLOCK_SIZE, MAX_SNAPSHOTS,
};
use amfs_explorer::state::{each, within, Bytes, Content};
use amfs_explorer::{Device, Volume};

use super::CoreVolume;
use crate::op::{span, FileOp, Id, Op, Size, Span, Via, FSYNC, PAGE};

/// How many pages the module writes back at a time.
const BATCH: usize = 128;

/// The blocks that a span may take, with the leaves above it.
fn blocks_for(bytes: &Span) -> u64 {
    let pages = Page::covering(bytes);
    let count = pages.end.0 - pages.start.0;
    count + count / FANOUT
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

/// Dirty pages on their way to media.
struct Batch {
    pages: Vec<(Page, Bytes)>,
    /// How many of them have been handed out in runs.
    stopped: usize,
    /// How many other pages of the file are dirty.
    others: u64,
    settled: bool,
}

impl Batch {
    fn bytes(&self, page: Page) -> &[u8] {
        let index = self.pages[..self.stopped].binary_search_by_key(&page, |(page, _)| *page);
        &self.pages[index.unwrap()].1 .0
    }
}

impl DirtyPages<Device> for Batch {
    fn next_run(&mut self) -> Result<Option<Range<Page>>> {
        let rest = &self.pages[self.stopped..];
        let Some(run) = rest.chunk_by(|(a, _), (b, _)| *a + 1 == *b).next() else {
            return Ok(None);
        };
        self.stopped += run.len();
        Ok(Some(run[0].0..run[0].0 + run.len() as u64))
    }

    fn line(&self, page: Page, offset: usize) -> Result<Line> {
        let words = self.bytes(page)[offset..].as_chunks().0;
        Ok(std::array::from_fn(|index| {
            u64::from_ne_bytes(words[index])
        }))
    }

    fn copy_to_media(&self, page: Page, media: &Device, at: Addr) -> Result {
        media.stream(at, self.bytes(page));
        Ok(())
    }

    /// The batch still has them all.
    fn take_back(&mut self) {}

    fn settle(&mut self, copied: bool) -> u64 {
        self.settled = true;
        self.others + if copied { 0 } else { self.pages.len() as u64 }
    }
}

impl CoreVolume {
    pub(super) fn perform_on_file(&mut self, id: Id, op: &FileOp) {
        self.touched.insert(id);
        if matches!(op, FileOp::Write(..))
            && self
                .inode(id)
                .needs_write_back_before(&(Page(0)..Page(u64::MAX)))
        {
            self.write_back_all(id);
        }
        let (size, in_section) = (self.model[id].size(), self.model[id].section.is_some());
        match *op {
            FileOp::Read(ref bytes, _) => self.read(id, bytes),
            FileOp::Write(ref bytes, Via::Faulty) => self.write_with_fault(id, bytes),
            FileOp::Write(ref bytes, _) => self.write(id, bytes),
            FileOp::Store(ref bytes) => self.store(id, bytes),
            // Growing may have to copy the last block, to zero its tail.
            FileOp::Truncate(new) => {
                self.cut_out(id, op, (new > size).then_some(1), |volume, inode, now| {
                    volume.truncate(&volume.reservation(), inode, new, now)
                });
            }
            FileOp::TruncateWithMode(new, mode) => {
                self.cut_out(id, op, (new > size).then_some(1), |volume, inode, now| {
                    volume.truncate_with_mode(
                        &volume.reservation(),
                        inode,
                        new,
                        inode.kind().mode() | mode,
                        now,
                    )
                });
            }
            FileOp::Allocate(ref bytes, flag) => {
                self.edit(id, op, Some(blocks_for(bytes)), |volume, inode, now| {
                    volume.allocate(
                        &volume.reservation(),
                        inode,
                        bytes.clone(),
                        flag == Size::Keep,
                        now,
                    )
                });
            }
            FileOp::Zero(ref bytes, flag) => {
                self.cut_out(id, op, Some(blocks_for(bytes)), |volume, inode, now| {
                    volume.zero_range(
                        &volume.reservation(),
                        inode,
                        bytes.clone(),
                        flag == Size::Keep,
                        now,
                    )
                });
            }
            // A section keeps the old blocks of the two edges as well as their copies. Dirty pages
            // can hold the blocks for the copies, until the module writes them back.
            FileOp::Punch(ref bytes) => {
                let may_fail = in_section
                    || !self
                        .model
                        .select(|inode| !inode.dirty.is_empty())
                        .is_empty();
                self.cut_out(id, op, may_fail.then_some(2), |volume, inode, now| {
                    volume.punch_hole(&volume.reservation(), inode, bytes.clone(), now)
                });
            }
            FileOp::Collapse(ref bytes) => self.shift(id, op, "collapse", |volume, inode, now| {
                volume.collapse_range(&volume.reservation(), inode, bytes.clone(), now)
            }),
            FileOp::Insert(ref bytes) => self.shift(id, op, "insert", |volume, inode, now| {
                volume.insert_range(&volume.reservation(), inode, bytes.clone(), now)
            }),
            FileOp::WriteBack(ref pages) => self.write_back(id, pages),
            FileOp::Begin(_) => {
                if !in_section {
                    self.commit(id);
                }
                self.edit(id, op, None, |volume, inode, _| volume.begin_section(inode));
            }
            FileOp::Commit(_) => self.commit(id),
            FileOp::Abort => self.abort(id, &Op::File(id, FileOp::Abort)),
            FileOp::Fill(leave) => self.fill(id, leave),
            FileOp::Defrag(from) => self.defrag(id, op, from),
            FileOp::Move(from, to, ref meanwhile) => self.move_leaf(id, from, to, meanwhile),
            FileOp::OpenSnapshot => self.open_snapshot(id),
            FileOp::CloseSnapshot => self.close_snapshot(id),
            FileOp::ReleaseWindow => self.volume.release_window(&mut self.inode(id)),
            FileOp::DropCache | FileOp::Remap => panic!("{op:?} needs a kernel"),
        }
    }

    /// Changes the file and its model. Returns whether that succeeded.
    fn edit(&mut self, id: Id, op: &FileOp, need: Option<u64>, call: impl Call) -> bool {
        let done = self.change(&Op::File(id, op.clone()), need, |this, volume| {
            call(volume, &mut this.inode(id), this.model.now)
        });
        done.is_some()
    }

    /// Makes a change that may drop dirty pages, and gives up their reservations.
    fn cut_out(&mut self, id: Id, op: &FileOp, need: Option<u64>, call: impl Call) {
        if self.edit(id, op, need, call) {
            let remaining = self.model[id].dirty.len() as u64;
            self.volume.trim_reservation(&mut self.inode(id), remaining);
            if self.inode(id).has_deferred_truncation() {
                self.note("deferred truncation");
            }
        }
    }

    fn shift(&mut self, id: Id, op: &FileOp, event: &'static str, call: impl Call) {
        self.write_back_all(id);
        // At worst each page that moves needs nodes of its own.
        let need = u64::from(MAX_LEVEL) * self.model[id].node.content.pages.len() as u64;
        if self.edit(id, op, Some(need), call) {
            self.note(event);
        }
    }

    /// The core reads what lies beneath the dirty pages.
    fn read(&self, id: Id, bytes: &Span) {
        let (file, mut found) = (&self.model[id], vec![0xff; bytes.clone().count()]);
        let len = self.volume.read(&self.inode(id), bytes.start, &mut found);
        let (bytes, mut expected) = (file.clip(bytes), Vec::<u8>::new());
        for page in each(Page::covering(&bytes)) {
            expected.extend(&file.node.content.page(page).0[within(page, &bytes)]);
        }
        let difference = crate::difference(bytes.start as usize, &found[..len.unwrap()], &expected);
        assert_eq!(difference, None);
    }

    /// Asks to write `bytes` from `source`. The model follows the count, which is returned.
    fn write_from(
        &mut self,
        id: Id,
        bytes: &Span,
        need: Option<u64>,
        source: &mut impl Source<Device>,
    ) -> Option<u64> {
        // The module stages a write whose buffer has gone away once. Here every third length is staged.
        let is_staged = (bytes.end - bytes.start) % 3 == 1
            && self.free() / 2 > blocks_for(bytes) + self.margin();
        let write = |bytes| Op::File(id, FileOp::Write(bytes, Via::Buffer));
        let count = self.attempt(&write(bytes.clone()), need, |this, volume| {
            let (inode, len) = (&mut this.inode(id), bytes.clone().count());
            let reservation = volume.reservation();
            if is_staged {
                let mut staged = volume.stage_write(&reservation, bytes.start, len)?;
                // A write that faults is given up, so that its blocks go back unused.
                if staged.copy(source).is_err() || staged.size() < len {
                    return Ok(0);
                }
                return volume.publish_write(&reservation, inode, &mut staged, this.model.now);
            }
            match volume.write(
                &reservation,
                inode,
                bytes.start,
                len,
                source,
                this.model.now,
            ) {
                Err(Error::Fault) => Ok(0),
                outcome => outcome,
            }
        })? as u64;
        if count > 0 {
            self.model.apply(&write(span(bytes.start, count)));
        }
        Some(count)
    }

    fn write(&mut self, id: Id, bytes: &Span) {
        let (len, need, free) = (bytes.end - bytes.start, blocks_for(bytes), self.free());
        let data = self.model.data(len);
        let count = self.write_from(id, bytes, Some(need), &mut &*data);
        if let Some(count) = count.filter(|&count| count < len) {
            let is_full = free < need + self.margin();
            assert!(
                count > 0 && is_full,
                "{count} bytes with {free} blocks free"
            );
            self.note("short write");
        }
    }

    fn write_with_fault(&mut self, id: Id, readable: &Span) {
        let len = readable.end - readable.start;
        let bytes = readable.start..readable.end + [1, len][len as usize % 2];
        // A full volume may stop the write short of the fault.
        if self.free() / 2 < blocks_for(&bytes) + self.margin() {
            return;
        }
        let (rest, copied) = (&*self.model.data(len), 0);
        let count = self.write_from(id, &bytes, None, &mut Vanishing { rest, copied });
        // Only a section keeps a part, and then exactly as much as the write has reported.
        if let Some(count @ 1..) = count {
            let in_section = self.model[id].section.is_some();
            assert!(in_section && count <= len, "{count} bytes were written");
        }
    }

    /// The first store to a clean page takes a fault, which reserves space for it.
    fn store(&mut self, id: Id, bytes: &Span) {
        for page in each(Page::covering(bytes)) {
            let part = bytes.start.max(page.start())..bytes.end.min((page + 1).start());
            let (op, dirty) = (FileOp::Store(part), &self.model[id].dirty);
            if dirty.contains_key(&page) {
                self.model.apply(&Op::File(id, op));
                continue;
            }
            // Once the dirty pages lie far apart, each reserves nodes of its own.
            let need = 1 + u64::from(MAX_LEVEL) * dirty.len() as u64;
            self.edit(id, &op, Some(need), |volume, inode, now| {
                volume.reserve_page(&volume.reservation(), inode, page)?;
                volume.touch(inode, now);
                Ok(())
            });
        }
    }

    fn dirty_pages(&self, id: Id) -> Vec<Page> {
        self.model[id].dirty.keys().copied().collect()
    }

    fn batch(&self, id: Id, pages: &[Page]) -> Batch {
        let file = &self.model[id];
        Batch {
            pages: pages.iter().map(|&page| (page, file.page(page))).collect(),
            stopped: 0,
            others: (file.dirty.len() - pages.len()) as u64,
            settled: false,
        }
    }

    pub(super) fn write_back_all(&mut self, id: Id) {
        self.write_back(id, &self.dirty_pages(id));
    }

    /// Neither this nor a commit may fail for lack of space.
    fn write_back(&mut self, id: Id, pages: &[Page]) {
        let mut pages = pages.to_vec();
        pages.retain(|page| self.model[id].dirty.contains_key(page));
        for pages in pages.chunks(BATCH) {
            let (op, mut batch) = (FileOp::WriteBack(pages.into()), self.batch(id, pages));
            self.edit(id, &op, None, |volume, inode, _| {
                volume.write_back(inode, &mut batch)
            });
            assert!(batch.settled);
            self.note("write-back");
        }
    }

    fn commit(&mut self, id: Id) {
        let file = &self.model[id];
        if file.section.is_none() {
            self.write_back_all(id);
        } else if self.volume.usage().free_blocks == 0 && !file.dirty.is_empty() {
            self.note("commit on a full volume");
        } else {
            self.note("commit");
        }
        let mut batch = self.batch(id, &self.dirty_pages(id));
        self.edit(id, &FSYNC, None, |volume, inode, _| {
            volume.commit(&mut [Member::new(inode, &mut batch)])
        });
        assert!(batch.settled);
        self.end_section(id);
    }

    pub(super) fn commit_together(&mut self) {
        let files = self.model.sections();
        let batch = |&id: &Id| self.batch(id, &self.dirty_pages(id));
        let mut batches: Vec<Batch> = files.iter().map(batch).collect();
        self.change(&Op::CommitTogether, None, |this, volume| {
            let mut inodes: Vec<_> = files.iter().map(|&id| this.inode(id)).collect();
            let pairs = inodes.iter_mut().zip(&mut batches);
            let members = pairs.map(|(inode, dirty)| Member::new(inode, dirty));
            volume.commit(&mut Vec::from_iter(members))
        });
        assert!(batches.iter().all(|batch| batch.settled));
        files.iter().for_each(|&id| self.end_section(id));
        self.touched.extend(files);
    }

    /// `op` is an abort or a close.
    fn abort(&mut self, id: Id, op: &Op) {
        let change = self.inode(id).attributes().change;
        let aborted = self.change(op, None, |this, volume| {
            volume.abort_section(&mut this.inode(id), this.model.now)
        });
        if aborted.is_some() {
            assert!(self.inode(id).attributes().change > change);
            self.end_section(id);
            self.note("abort");
        }
    }

    pub(super) fn close(&mut self, id: Id) {
        self.touched.insert(id);
        if self.model[id].section.is_some() {
            self.abort(id, &Op::Close(id));
        }
        self.volume.release_window(&mut self.inode(id));
    }

    /// Follows a commit or an abort. The core's section stays open if it repeats.
    fn end_section(&self, id: Id) {
        let inode = &mut self.inode(id);
        if inode.section().is_some() && self.model[id].section.is_none() {
            self.volume.end_section(inode);
        }
    }

    /// At an abort the kernel drops only the dirty pages and those that the core lists, or without memory
    /// those of [`Inode::section`]. Either must cover every page in which a mapping could differ from the
    /// committed file.
    pub(super) fn check_section(&self, id: Id) {
        let (file, section) = (&self.model[id], self.inode(id).section());
        assert_eq!(section.is_some(), file.section.is_some());
        let Some(section) = section else {
            return;
        };
        let (new, old) = (&file.node.content, file.committed());
        let mapped = |content: &Content, page: &Page| {
            (*page < Page::after(content.size)).then(|| content.pages.get(page).cloned().flatten())
        };
        let pages = new.pages.keys().chain(old.pages.keys());
        let changed = pages.filter(|page| mapped(new, page) != mapped(old, page));
        let listed = self.volume.changed_in_section(&self.inode(id)).unwrap();
        let is_dropped = |page: &Page| {
            file.dirty.contains_key(page) || listed.iter().any(|pages| pages.contains(page))
        };
        let unlisted = changed.clone().find(|page| !is_dropped(page));
        assert_eq!(unlisted, None, "a page has changed outside {:?}", &*listed);
        let mut changed = changed.chain(file.dirty.keys());
        let outside = changed.find(|page| !section.contains(page));
        assert_eq!(outside, None, "a page has changed outside {section:?}");
    }

    fn fill(&mut self, id: Id, leave: u64) {
        let free = self.free().saturating_sub(leave);
        let pages = free - free.div_ceil(FANOUT);
        let bytes = span((self.model.now.seconds as u64) << 32, pages * PAGE);
        if pages > 0 {
            self.perform_on_file(id, &FileOp::Allocate(bytes, Size::Keep));
        }
    }

    fn defrag(&mut self, id: Id, op: &FileOp, mut from: Page) {
        let (file, op) = (&self.model[id], Op::File(id, op.clone()));
        let (end, in_section) = (Page::after(file.size()), file.section.is_some());
        // A step takes as much of what it wants as is free, and may then lack nodes.
        let need = file.node.content.pages.len() as u64 * u64::from(1 + MAX_LEVEL);
        while from < end {
            let step = self.attempt(&op, Some(need), |this, volume| {
                match volume.defrag(&volume.reservation(), &mut this.inode(id), from..end, drop) {
                    Err(Error::Busy) if in_section => Ok(None),
                    outcome => outcome.map(Some),
                }
            });
            let Some(Some(step)) = step else { return };
            assert!(step.next > from);
            from = step.next;
            if step.moved > 0 && in_section {
                self.note("defrag in a section");
            } else if step.moved > 0 {
                self.note("defrag");
            }
        }
    }

    fn move_leaf(&mut self, id: Id, from: Page, to: Tier, meanwhile: &[FileOp]) {
        let (volume, mut buffer) = (self.volume.clone(), MigrationBuffer::new().unwrap());
        let elsewhere = |this: &Self| {
            let usage = volume
                .scan_leaf(&this.inode(id), from..from + FANOUT)
                .unwrap();
            match to {
                Tier::Cold => usage.fast,
                Tier::Fast => usage.cold,
            }
        };
        let (before, free) = (elsewhere(self), volume.tier_usage(to).free);
        let mut planned = volume.start_move(to, &mut buffer);
        assert_eq!(planned.add(&self.inode(id), from..from + FANOUT), Ok(true));
        let mut transferred = match planned.transfer(&volume.reservation()) {
            Err(Error::NoSpace)
                if free == 0 || (to == Tier::Fast && free < FANOUT + self.margin()) =>
            {
                return self.note("no space")
            }
            transferred => transferred.unwrap(),
        };

        for op in meanwhile {
            self.perform(&Op::File(id, op.clone()));
        }
        let (file, middle) = (&self.model[id], elsewhere(self));
        let in_section = file.section.is_some();
        let is_held = !file.dirty.is_empty() || !self.loaded[&id].snapshots.is_empty();
        let op = Op::File(id, FileOp::Move(from, to, Vec::new()));
        let moved = self.attempt(&op, None, |this, _| transferred.commit(&mut this.inode(id)));

        let (moved, after) = (moved.unwrap(), elsewhere(self));
        // In a section, a move also takes blocks that the committed file does not have.
        assert!(moved == middle - after || (in_section && moved > middle - after));
        if meanwhile.is_empty() && !in_section && !is_held && free >= 2 * FANOUT {
            assert_eq!(after, 0, "nothing keeps these pages from {to:?}");
        }
        if moved > 0 {
            self.note(match to {
                Tier::Cold => "demotion",
                Tier::Fast => "promotion",
            });
            if in_section {
                self.note("move in a section");
            } else if !meanwhile.is_empty() && moved < before {
                self.note("move overtaken");
            }
        }
    }

    fn open_snapshot(&mut self, id: Id) {
        if self.loaded[&id].snapshots.len() == MAX_SNAPSHOTS.into() {
            return;
        }
        let snapshot = self.volume.open_snapshot(&mut self.inode(id)).unwrap();
        let expected = self.model[id].committed().clone();
        self.loaded_mut(id).snapshots.push((snapshot, expected));
        if self.model[id].section.is_some() {
            self.note("snapshot in a section");
        }
    }

    /// A snapshot must still show what was committed when it was opened.
    fn close_snapshot(&mut self, id: Id) {
        if self.loaded[&id].snapshots.is_empty() {
            return;
        }
        let (snapshot, expected) = self.loaded_mut(id).snapshots.remove(0);
        assert_eq!(snapshot.size, expected.size);
        assert_eq!(snapshot.mtime, expected.mtime);
        let (mut page, end, mut found) = (Page(0), Page::after(expected.size), Vec::new());
        while page < end {
            let run = snapshot.map(page, end.0 - page.0);
            if run.storage == Storage::Hole {
                page = page + run.pages;
                continue;
            }
            let mut bytes = Bytes([0; BLOCK_SIZE].into());
            let read = (self.volume).read_snapshot(&snapshot, page.start(), bytes.edit());
            found.push((page, read.map(|_| bytes).ok()));
            page = page + 1;
        }
        let mut written = Vec::from_iter(expected.pages.clone());
        written.retain(|(_, bytes)| bytes.is_some());
        assert_eq!(found, written, "a snapshot of {id:?} has changed");
        if expected.pages != self.model[id].committed().pages {
            self.note("snapshot outdated");
        }
        self.volume.close_snapshot(&mut self.inode(id), snapshot);
    }
}

/// A call of the core that changes one file.
trait Call: FnOnce(&Volume, &mut Inode, Time) -> Result {}

impl<F: FnOnce(&Volume, &mut Inode, Time) -> Result> Call for F {}
