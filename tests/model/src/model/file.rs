//! The model of one inode: its content, its dirty pages and its write section.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::sync::LazyLock;

use amfs_core::format::MAX_FILE_SIZE;
use amfs_core::{Error, Kind, Page, Time, BLOCK_SIZE};
use amfs_explorer::state::{each, overlay, within, Bytes, Content, Node};

use crate::op::{FileOp, Reader, Section, Size, Span, Via};

#[derive(Clone)]
pub struct Inode {
    /// What is visible, apart from the dirty pages.
    pub node: Node,
    /// Each dirty page, as each store has left it since it was clean. The last version is the
    /// visible one. A kernel may have written back any of them unasked.
    pub dirty: BTreeMap<Page, Vec<Bytes>>,
    pub section: Option<Section>,
    /// What a power cut would leave, where that differs from the content of `node`.
    committed: Option<Content>,
}

/// The bytes that an operation at `now` writes. They are cut from one endless pattern, because
/// making new ones would take longer than writing them. Its period is prime, so no two pages match.
pub(super) fn data(now: Time, len: u64) -> Cow<'static, [u8]> {
    const PERIOD: usize = 1_000_003;
    static PATTERN: LazyLock<Vec<u8>> = LazyLock::new(|| Bytes::random(1, PERIOD).0.repeat(2));
    let start = fastrand::Rng::with_seed(now.seconds as u64).usize(..PERIOD);
    let (period, len) = (&PATTERN[start..][..PERIOD], len as usize);
    if len <= PERIOD {
        return period[..len].into();
    }
    let mut bytes = period.repeat(len.div_ceil(PERIOD));
    bytes.truncate(len);
    bytes.into()
}

impl Inode {
    pub(super) fn new(node: Node) -> Self {
        Self {
            node,
            dirty: BTreeMap::new(),
            section: None,
            committed: None,
        }
    }

    pub fn kind(&self) -> Kind {
        self.node.kind()
    }

    pub fn size(&self) -> u64 {
        self.node.content.size
    }

    pub fn is_orphan(&self) -> bool {
        self.node.stat.links == 0
    }

    pub fn committed(&self) -> &Content {
        self.committed.as_ref().unwrap_or(&self.node.content)
    }

    pub(super) fn durable(&self) -> Node {
        let mut node = self.node.clone();
        if let Some(committed) = &self.committed {
            node.content.clone_from(committed);
        }
        node
    }

    /// The visible bytes of a page.
    pub fn page(&self, page: Page) -> Bytes {
        let dirty = self.dirty.get(&page).and_then(|versions| versions.last());
        dirty.map_or_else(|| self.node.content.page(page), Bytes::clone)
    }

    /// The visible bytes of a span, with zeros past the end of the file.
    pub fn read(&self, span: &Span) -> Vec<u8> {
        let mut bytes = Vec::with_capacity((span.end - span.start) as usize);
        for page in each(Page::covering(span)) {
            bytes.extend_from_slice(&self.page(page).0[within(page, span)]);
        }
        bytes
    }

    /// The part of a span that lies within the file.
    pub fn clip(&self, span: &Span) -> Span {
        span.start..span.end.min(self.size()).max(span.start)
    }

    pub(super) fn admits(&self, op: &FileOp) -> bool {
        match op {
            FileOp::Read(_, Reader::Pread) => true,
            FileOp::Read(span, _) => Page::after(span.end) <= Page::after(self.size()),
            FileOp::Store(span) => span.start <= span.end && span.end <= self.size(),
            FileOp::Write(span, Via::Append) => span.start == self.size(),
            FileOp::Write(span, Via::Mapping(from)) => from + span.end - span.start <= self.size(),
            _ => true,
        }
    }

    pub(super) fn refusal(&self, op: &FileOp) -> Option<Error> {
        let (size, in_section) = (self.size(), self.section.is_some());
        let end = match op {
            FileOp::Begin(_) if in_section => return Some(Error::Busy),
            FileOp::Abort if !in_section => return Some(Error::Invalid),
            FileOp::Collapse(span) if span.end >= size => return Some(Error::Invalid),
            FileOp::Insert(span) if span.start >= size => return Some(Error::Invalid),
            FileOp::Collapse(_) | FileOp::Insert(_) if in_section => return Some(Error::Busy),
            FileOp::Insert(span) => size + span.end - span.start,
            FileOp::Truncate(size) | FileOp::TruncateWithMode(size, _) => *size,
            FileOp::Write(span, _)
            | FileOp::Allocate(span, _)
            | FileOp::Zero(span, _)
            | FileOp::Punch(span) => span.end,
            _ => 0,
        };
        (end > MAX_FILE_SIZE).then_some(Error::TooBig)
    }

    pub(super) fn apply(&mut self, op: &FileOp, now: Time) {
        match *op {
            FileOp::Write(ref span, via) => self.write(span, via, now),
            FileOp::Store(ref span) => self.store(span, now),
            FileOp::Truncate(size) => {
                self.zero_dirty(size..u64::MAX);
                self.change(now, |content| content.truncate(size));
            }
            FileOp::TruncateWithMode(size, mode) => {
                self.apply(&FileOp::Truncate(size), now);
                self.node.stat.mode = Kind::Regular.mode() | mode;
                self.set_ctime(now);
            }
            FileOp::Allocate(ref span, size) => {
                let keep_size = size == Size::Keep;
                self.change(now, |content| content.allocate(span.clone(), keep_size));
            }
            FileOp::Zero(ref span, size) => {
                self.apply(&FileOp::Punch(span.clone()), now);
                self.apply(&FileOp::Allocate(span.clone(), size), now);
            }
            FileOp::Punch(ref span) => {
                self.zero_dirty(span.clone());
                self.change(now, |content| content.punch(span.clone()));
            }
            FileOp::Collapse(ref span) => self.shift(span.end, span.start, now),
            FileOp::Insert(ref span) => self.shift(span.start, span.end, now),
            FileOp::WriteBack(ref pages) => self.write_back(pages),
            FileOp::Begin(section) => {
                self.section = Some(section);
                self.write_back_all();
                self.committed = Some(self.node.content.clone());
            }
            FileOp::Commit(_) => self.commit(),
            FileOp::Abort => self.abort(now),
            _ => {}
        }
    }

    /// Makes a change of content, which is durable at once unless the file has a section.
    fn change(&mut self, now: Time, change: impl FnOnce(&mut Content)) {
        change(&mut self.node.content);
        self.node.content.touch(now);
        self.publish();
    }

    fn publish(&mut self) {
        if self.section.is_none() {
            self.committed = None;
        }
    }

    /// Follows a change of names or attributes, which is durable even in a section.
    pub(super) fn set_ctime(&mut self, now: Time) {
        self.node.content.ctime = now;
        if let Some(committed) = &mut self.committed {
            committed.ctime = now;
        }
        self.publish();
    }

    fn write(&mut self, span: &Span, via: Via, now: Time) {
        let len = span.end - span.start;
        let data = match via {
            Via::Mapping(from) => self.read(&(from..from + len)).into(),
            _ => data(now, len),
        };
        for (&page, versions) in self.dirty.range_mut(Page::covering(span)) {
            for version in versions {
                overlay(page, version, span.start, &data);
            }
        }
        self.change(now, |content| content.write(span.start, &data));
    }

    fn store(&mut self, span: &Span, now: Time) {
        let data = data(now, span.end - span.start);
        for page in each(Page::covering(span)) {
            if !self.dirty.contains_key(&page) {
                // The fault sets the times, but they are not durable yet.
                let content = &mut self.node.content;
                self.committed.get_or_insert_with(|| content.clone());
                content.touch(now);
            }
            let mut version = self.page(page);
            overlay(page, &mut version, span.start, &data);
            self.dirty.entry(page).or_default().push(version);
        }
    }

    /// Does to the dirty pages what a truncation or a hole does to the file.
    fn zero_dirty(&mut self, span: Span) {
        self.dirty.retain(|&page, versions| {
            let part = within(page, &span);
            for version in versions.iter_mut().filter(|_| !part.is_empty()) {
                version.edit()[part.clone()].fill(0);
            }
            part.len() < BLOCK_SIZE
        });
    }

    fn shift(&mut self, from: u64, to: u64, now: Time) {
        self.write_back_all();
        let (from, to) = (Page::holding(from), Page::holding(to));
        self.change(now, |content| content.shift(from, to));
    }

    fn write_back(&mut self, pages: &[Page]) {
        for page in pages {
            if let Some(mut versions) = self.dirty.remove(page) {
                self.node.content.pages.insert(*page, versions.pop());
                self.publish();
            }
        }
    }

    pub(super) fn write_back_all(&mut self) {
        self.write_back(&Vec::from_iter(self.dirty.keys().copied()));
    }

    pub(super) fn commit(&mut self) {
        self.write_back_all();
        self.end_section();
    }

    fn abort(&mut self, now: Time) {
        self.dirty.clear();
        self.node.content = self.committed.take().unwrap();
        self.node.content.ctime = now;
        self.end_section();
    }

    pub(super) fn close(&mut self, now: Time) {
        if self.section.take().is_some() {
            self.abort(now);
        }
    }

    /// Takes the content as committed. A repeating section starts again from there.
    fn end_section(&mut self) {
        self.section.take_if(|section| *section == Section::Once);
        self.committed = self.section.map(|_| self.node.content.clone());
    }
}
