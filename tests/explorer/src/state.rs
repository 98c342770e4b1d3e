//! The inodes of a volume as plain maps, which is the form of both the model and what a mount finds.

use std::collections::BTreeMap;
use std::fmt;
use std::ops::Range;
use std::sync::{Arc, LazyLock};

use amfs_core::format::MAX_PAGES;
use amfs_core::{Ino, Kind, Namespace, NewInode, Page, Time, BLOCK_BYTES, BLOCK_SIZE};

pub type Nodes = BTreeMap<Ino, Node>;

/// Bytes that print briefly.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Bytes(pub Arc<[u8]>);

impl Bytes {
    /// No byte is zero, so they never pass for a hole.
    pub fn random(seed: u64, len: usize) -> Self {
        let mut bytes = vec![0; len];
        fastrand::Rng::with_seed(seed).fill(&mut bytes);
        bytes.iter_mut().for_each(|byte| *byte |= 1);
        Self(bytes.into())
    }

    pub fn zero_page() -> Self {
        static ZEROS: LazyLock<Bytes> = LazyLock::new(|| Bytes([0; BLOCK_SIZE].into()));
        ZEROS.clone()
    }

    pub fn edit(&mut self) -> &mut [u8] {
        Arc::make_mut(&mut self.0)
    }
}

impl fmt::Debug for Bytes {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let start = self.0[..self.0.len().min(12)].escape_ascii();
        let zeros = self.0.iter().filter(|&&byte| byte == 0).count();
        write!(f, "\"{start}\" ({} bytes, {zeros} zeros)", self.0.len())
    }
}

/// The part of `bytes` that lies in `page`, counted from the page's start.
pub fn within(page: Page, bytes: &Range<u64>) -> Range<usize> {
    let clamp = |position: u64| position.saturating_sub(page.start()).min(BLOCK_BYTES) as usize;
    clamp(bytes.start)..clamp(bytes.end)
}

/// Copies into `bytes`, which are those of `page`, their part of `data` at `position`.
pub fn overlay(page: Page, bytes: &mut Bytes, position: u64, data: &[u8]) {
    let place = within(page, &(position..position + data.len() as u64));
    let piece = &data[page.start().saturating_sub(position) as usize..][..place.len()];
    if piece.len() == BLOCK_SIZE {
        *bytes = Bytes(piece.into());
    } else {
        bytes.edit()[place].copy_from_slice(piece);
    }
}

/// The part of an inode that a write section covers.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Content {
    pub size: u64,
    pub mtime: Time,
    pub ctime: Time,
    /// The pages that have a block: `None` if it is unwritten. Bytes past the size are zero.
    pub pages: BTreeMap<Page, Option<Bytes>>,
}

impl Content {
    pub fn touch(&mut self, now: Time) {
        (self.mtime, self.ctime) = (now, now);
    }

    /// The bytes of a page, which are zeros unless it has been written.
    pub fn page(&self, page: Page) -> Bytes {
        let written = self.pages.get(&page).cloned().flatten();
        written.unwrap_or_else(Bytes::zero_page)
    }

    pub fn write(&mut self, position: u64, data: &[u8]) {
        let bytes = position..position + data.len() as u64;
        for page in each(Page::covering(&bytes)) {
            let block = self.pages.entry(page).or_default();
            overlay(
                page,
                block.get_or_insert_with(Bytes::zero_page),
                position,
                data,
            );
        }
        self.size = self.size.max(bytes.end);
    }

    pub fn truncate(&mut self, size: u64) {
        if size <= self.size {
            self.punch(size..u64::MAX);
        }
        self.size = size;
    }

    pub fn allocate(&mut self, bytes: Range<u64>, keep_size: bool) {
        for page in each(Page::covering(&bytes)) {
            self.pages.entry(page).or_default();
        }
        if !keep_size {
            self.size = self.size.max(bytes.end);
        }
    }

    pub fn punch(&mut self, bytes: Range<u64>) {
        self.pages.retain(|&page, block| {
            let place = within(page, &bytes);
            if let Some(block) = block.as_mut().filter(|_| !place.is_empty()) {
                block.edit()[place.clone()].fill(0);
            }
            place.len() < BLOCK_SIZE
        });
    }

    /// Moves the pages from `from` on so that they start at `to`, over any that were there.
    pub fn shift(&mut self, from: Page, to: Page) {
        let moved = self.pages.split_off(&from);
        self.pages.retain(|&page, _| page < to);
        self.pages.extend(
            moved
                .into_iter()
                .map(|(page, block)| (to + (page.0 - from.0), block)),
        );
        self.pages.retain(|page, _| page.0 < MAX_PAGES);
        self.size = self.size + to.start() - from.start();
    }
}

pub fn each(pages: Range<Page>) -> impl Iterator<Item = Page> {
    (pages.start.0..pages.end.0).map(Page)
}

#[derive(Clone, Debug, PartialEq)]
pub struct Stat {
    pub mode: u32,
    pub uid: u32,
    pub gid: u32,
    pub flags: u32,
    pub device: u32,
    pub links: u32,
    /// Only a directory has one.
    pub parent: Option<Ino>,
    pub atime: Time,
    pub btime: Time,
}

/// All that can be seen of one inode.
#[derive(Clone, Debug, PartialEq)]
pub struct Node {
    pub stat: Stat,
    /// Of a directory, only the times.
    pub content: Content,
    pub entries: BTreeMap<Bytes, (Ino, Kind)>,
    pub xattrs: BTreeMap<(Namespace, Bytes), Bytes>,
}

impl Node {
    /// A new inode, with no name and no extended attribute yet.
    pub fn new(new: &NewInode, now: Time) -> Self {
        let NewInode {
            mode,
            uid,
            gid,
            flags,
            device,
            ..
        } = *new;
        let mut content = Content::default();
        content.write(0, new.target);
        content.touch(now);
        let stat = Stat {
            mode,
            uid,
            gid,
            flags,
            device,
            links: 0,
            parent: None,
            atime: now,
            btime: now,
        };
        Self {
            stat,
            content,
            entries: BTreeMap::new(),
            xattrs: BTreeMap::new(),
        }
    }

    pub fn kind(&self) -> Kind {
        Kind::of_mode(self.stat.mode).unwrap()
    }

    /// Says how this differs from what was `expected`, if it does.
    pub fn difference(&self, expected: &Self) -> Option<String> {
        let summary = |node: &Self| {
            let Content {
                size, mtime, ctime, ..
            } = node.content;
            BTreeMap::from([("attributes", (node.stat.clone(), size, mtime, ctime))])
        };
        first_difference(&self.content.pages, &expected.content.pages)
            .or_else(|| first_difference(&self.entries, &expected.entries))
            .or_else(|| first_difference(&self.xattrs, &expected.xattrs))
            .or_else(|| first_difference(&summary(self), &summary(expected)))
    }
}

fn first_difference<K, V>(found: &BTreeMap<K, V>, expected: &BTreeMap<K, V>) -> Option<String>
where
    K: Ord + fmt::Debug,
    V: PartialEq + fmt::Debug,
{
    if found == expected {
        return None;
    }
    let key = found
        .keys()
        .chain(expected.keys())
        .find(|key| found.get(key) != expected.get(key))?;
    Some(format!(
        "{key:?}: found {:?}, expected {:?}",
        found.get(key),
        expected.get(key)
    ))
}

/// Says how two volumes differ, if they do.
pub fn difference(found: &Nodes, expected: &Nodes) -> Option<String> {
    let of_inode = |(ino, node): (&Ino, &Node)| {
        Some(format!("{ino:?}, {}", node.difference(expected.get(ino)?)?))
    };
    found
        .iter()
        .find_map(of_inode)
        .or_else(|| first_difference(found, expected))
}
