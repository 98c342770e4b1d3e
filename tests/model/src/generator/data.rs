//! Draws of operations on the content of a file.

use amfs_core::format::{FANOUT, MAX_PAGES};
use amfs_core::tier::Tier;
use amfs_core::Page;

use super::mixes::CONTENT;
use super::Dice;
use super::Draw::{self, OnFile, SeveralOnFile};
use crate::op::FileOp::{self, *};
use crate::op::{span, Op, Reader, Section, Size, Span, SyncCall, Via, MSYNC, PAGE};

pub const READ: Draw = OnFile(|dice| Some(Read(dice.span()?, Reader::Pread)));
pub const LOAD: Draw = OnFile(|dice| Some(Read(dice.span_in_file()?, Reader::SharedMapping)));
/// Reads up to the end of a page, where a mapping must show zeros past the end of the file.
pub const MAP_AND_LOAD: Draw = OnFile(|dice| {
    let bytes = dice.span_in_file()?;
    let end = bytes.end.next_multiple_of(PAGE);
    Some(Read(bytes.start..end, Reader::PrivateMapping))
});

pub const WRITE: Draw = OnFile(|dice| Some(Write(dice.span()?, Via::Buffer)));
pub const FAULTY_WRITE: Draw = OnFile(|dice| Some(Write(dice.span()?, Via::Faulty)));
pub const APPEND: Draw = OnFile(|dice| {
    let bytes = dice.span_at(dice.file().size())?;
    Some(Write(bytes, dice.rng.choice([Via::Buffer, Via::Append])?))
});
pub const WRITE_FROM_ELSEWHERE: Draw = OnFile(|dice| {
    let bytes = dice.span()?;
    let before = bytes.start.checked_sub(bytes.end - bytes.start);
    let vias = [
        Some(Via::Vectors),
        Some(Via::Splice),
        before.map(Via::Mapping),
    ];
    Some(Write(bytes, dice.rng.choice(vias)??))
});
/// Writes or stores to a run of pages that have blocks, however long it is.
pub const OVERWRITE: Draw = OnFile(|dice| dice.overwrite(|_| true));
/// The same for pages that were allocated and never written.
pub const FIRST_WRITE: Draw = OnFile(|dice| dice.overwrite(|is_written| !is_written));

pub const STORE: Draw = OnFile(|dice| Some(Store(dice.span_in_file()?)));
/// A store that is atomic even outside a section, as it stays within a page.
pub const SYNCED_STORE: Draw = SeveralOnFile(|dice| {
    let bytes = dice.span_in_file()?;
    let end = bytes.end.min((Page::holding(bytes.start) + 1).start());
    Some(vec![Store(bytes.start..end), MSYNC])
});
/// Stores to pages that may lie so far apart that each needs nodes of its own.
pub const SCATTERED_STORES: Draw = SeveralOnFile(|dice| {
    let count = dice.number(&[(6, 1..4), (3, 1..40), (1, 100..300)]);
    let stride = dice.rng.choice([1, 1, 1, 3, FANOUT, FANOUT * FANOUT])?;
    Some(dice.stores(count, stride))
});
pub const MANY_STORES: Draw = SeveralOnFile(|dice| {
    let count = dice.rng.u64(100..400);
    Some(dice.stores(count, 1))
});
pub const WRITE_BACK: Draw = OnFile(|dice| {
    let dirty = dice.file().dirty.keys().copied();
    Some(WriteBack(dirty.step_by(dice.rng.usize(1..4)).collect()))
});
/// Half of the time it writes back first, as memory pressure would.
pub const DROP_CACHE: Draw = SeveralOnFile(|dice| {
    let dirty = dice.file().dirty.keys().copied().collect();
    dice.rng
        .choice([vec![DropCache], vec![WriteBack(dirty), DropCache]])
});
pub const REMAP: Draw = OnFile(|_| Some(Remap));

pub const TRUNCATE: Draw = OnFile(|dice| Some(Truncate(dice.position())));
pub const TRUNCATE_WITH_MODE: Draw = OnFile(|dice| {
    let mode = dice.file().node.stat.mode & 0o7777;
    Some(TruncateWithMode(dice.position(), mode ^ 0o4000))
});
pub const ALLOCATE: Draw = OnFile(|dice| Some(Allocate(dice.span()?, dice.size_flag())));
pub const ZERO: Draw = OnFile(|dice| Some(Zero(dice.span()?, dice.size_flag())));
pub const PUNCH: Draw = OnFile(|dice| Some(Punch(dice.wide_span()?)));
pub const PUNCH_PAGES: Draw = OnFile(|dice| Some(Punch(dice.whole_pages()?)));
pub const COLLAPSE: Draw = OnFile(|dice| Some(Collapse(dice.whole_pages()?)));
pub const INSERT: Draw = OnFile(|dice| {
    let bytes = dice.whole_pages()?;
    let fits = dice.file().size() + bytes.end - bytes.start <= dice.limit();
    fits.then_some(Insert(bytes))
});

pub const BEGIN: Draw = OnFile(|dice| {
    let section = dice.weighted(&[(3, Section::Once), (1, Section::Repeating)]);
    Some(Begin(section))
});
pub const COMMIT: Draw = OnFile(|dice| {
    use SyncCall::*;
    Some(Commit(dice.rng.choice([Fsync, Fsync, Fdatasync, Msync])?))
});
pub const ABORT: Draw = OnFile(|_| Some(Abort));
pub const CLOSE: Draw = Draw::One(|dice| Some(Op::Close(dice.choose_file()?)));
pub const COMMIT_TOGETHER: Draw = Draw::One(|_| Some(Op::CommitTogether));
pub const SYNC: Draw = Draw::One(|_| Some(Op::Sync));

pub const FILL: Draw = OnFile(|dice| Some(Fill(dice.number(&[(1, 0..4), (1, 0..60)]))));
pub const REPACK: Draw = OnFile(|dice| Some(Defrag(dice.first_page())));
pub const RELEASE_WINDOW: Draw = OnFile(|_| Some(ReleaseWindow));
pub const SNAPSHOT: Draw =
    OnFile(|dice| Some(dice.weighted(&[(3, OpenSnapshot), (2, CloseSnapshot)])));
pub const MOVE: Draw = OnFile(|dice| {
    let to = dice.weighted(&[(2, Tier::Cold), (1, Tier::Fast)]);
    let mut meanwhile = Vec::new();
    for _ in 0..dice.rng.u8(..4) {
        for op in dice.draw(CONTENT).unwrap_or_default() {
            if let Op::File(_, op) = op {
                meanwhile.push(op);
            }
        }
    }
    Some(Move(dice.first_page(), to, meanwhile))
});

impl Dice<'_> {
    fn limit(&self) -> u64 {
        self.profile.max_size.max(self.file().size())
    }

    /// A position below the limit. Many fall in a few pages, so that operations meet there.
    fn position(&mut self) -> u64 {
        let content = &self.file().node.content;
        let byte = self.number(&[(2, 0..1), (1, PAGE - 1..PAGE), (3, 0..PAGE)]);
        let position = match self.rng.u8(..30) {
            0..10 => self.number(&[(4, 0..3), (4, 0..40), (2, 0..3 * FANOUT)]) * PAGE + byte,
            // Around where a tree needs another level, and around the end of the largest file.
            10..12 => {
                let edge = self.rng.u64(1..3) * FANOUT.pow(self.rng.u32(1..=5));
                let is_in_reach = edge.min(MAX_PAGES) * PAGE < self.limit();
                let edge = if is_in_reach { edge } else { FANOUT };
                (edge.min(MAX_PAGES) + self.rng.u64(..6) - 4) * PAGE + byte
            }
            12..15 => content.size,
            15..18 => (content.size).saturating_add_signed(self.rng.i64(-9000..9000)),
            _ => (self.rng.choice(content.pages.keys())).map_or(0, |page| page.start()) + byte,
        };
        if position < self.limit() {
            return position;
        }
        self.rng.u64(..self.limit())
    }

    fn first_page(&mut self) -> Page {
        let page = Page::holding(self.position());
        self.weighted(&[(1, Page(0)), (1, page)])
    }

    fn span_at(&mut self, start: u64) -> Option<Span> {
        let len = match self.rng.u8(..37) {
            0..12 => self.number(&[(1, 1..16), (2, 1..200)]),
            12..24 => self.number(&[(1, 1..PAGE / 2), (3, 1..3 * PAGE)]),
            24..36 => self.rng.u64(1..24) * PAGE,
            _ => self.rng.u64(1..(FANOUT + 99) * PAGE),
        };
        let len = len.min(self.profile.max_len).min(self.limit() - start);
        (len > 0).then_some(span(start, len))
    }

    fn span(&mut self) -> Option<Span> {
        let start = self.position();
        self.span_at(start)
    }

    fn span_in_file(&mut self) -> Option<Span> {
        let start = self.position().checked_rem(self.file().size())?;
        Some(self.file().clip(&self.span_at(start)?))
    }

    /// A span for the operations whose cost does not follow its length.
    fn wide_span(&mut self) -> Option<Span> {
        let bytes = self.span()?;
        let whole_nodes = span(bytes.start, FANOUT.pow(self.rng.u32(1..5)) * PAGE);
        let is_wide = self.rng.u8(..5) == 0 && whole_nodes.end <= self.limit();
        Some(if is_wide { whole_nodes } else { bytes })
    }

    fn whole_pages(&mut self) -> Option<Span> {
        let pages = Page::covering(&self.wide_span()?);
        Some(pages.start.start()..pages.end.start())
    }

    fn size_flag(&mut self) -> Size {
        self.weighted(&[(1, Size::Extend), (1, Size::Keep)])
    }

    /// Most of the stores leave much of their page as it was, and some leave all of it.
    fn stores(&mut self, count: u64, stride: u64) -> Vec<FileOp> {
        let (first, size) = (Page::holding(self.position()), self.file().size());
        let pages = (0..count).map(|index| first + index * stride);
        let store = |page: Page| {
            let room = PAGE.min(size - page.start());
            let len = [0, 1, 100, 100, 500, 1000, PAGE, PAGE][self.rng.usize(..8)].min(room);
            Store(span(page.start() + self.rng.u64(..=room - len), len))
        };
        let pages = pages.take_while(|page| page.start() < size);
        pages.map(store).collect()
    }

    /// `suits` is told whether a page has been written.
    fn overwrite(&mut self, suits: fn(bool) -> bool) -> Option<FileOp> {
        let (file, is_store) = (self.file(), self.rng.bool());
        let blocks = file.node.content.pages.iter();
        let suitable = blocks.filter(|(_, bytes)| suits(bytes.is_some()));
        let pages: Vec<Page> = suitable.map(|(&page, _)| page).collect();
        let longest = if is_store { FANOUT } else { MAX_PAGES };
        let most = self.weighted(&[(6, 1), (6, 8), (2, 64), (1, longest)]);
        let rest = &pages[self.rng.choice(0..pages.len())?..];
        let run = (0..most).zip(rest);
        let count = run.take_while(|&(index, &page)| page == rest[0] + index);
        let whole = span(rest[0].start(), count.count() as u64 * PAGE);
        let [head, tail] = [(); 2].map(|()| self.number(&[(1, 0..1), (1, 0..PAGE / 2)]));
        let bytes = whole.start + head..whole.end - tail;
        if is_store {
            return Some(Store(file.clip(&bytes)));
        }
        Some(Write(bytes, Via::Buffer))
    }
}
