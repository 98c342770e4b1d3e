//! Dirty pages and write sections, and their model. The test plays the part of the page cache.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::mem::take;
use std::ops::Range;

use amfs_core::format::MAX_LEVEL;
use amfs_core::{
    Addr, DirtyPage, DirtyPages, Error, Ino, Inode, Media, Member, Page, PageCopier, Result,
    BLOCK_SIZE, MAX_COMMIT_FILES,
};
use amfs_explorer::state::{within, Bytes};
use amfs_explorer::{Device, Volume};

use crate::world::World;

/// How many pages the module writes back at a time.
const BATCH: usize = 128;

struct Cached<'a>(&'a [u8]);

impl DirtyPage<Device> for Cached<'_> {
    fn read(&self, offset: usize, buffer: &mut [u8]) -> Result {
        buffer.copy_from_slice(&self.0[offset..][..buffer.len()]);
        Ok(())
    }

    fn copy_to_media(&self, media: &Device, at: Addr) -> Result {
        media.stream(at, self.0);
        Ok(())
    }
}

/// Dirty pages on their way to media.
struct Batch {
    pages: BTreeMap<Page, Bytes>,
    /// How many other pages of the file are dirty.
    others: u64,
    settled: bool,
}

impl DirtyPages<Device> for Batch {
    fn copy_each(&mut self, copy: &mut PageCopier<'_, Device>) -> Result {
        self.pages
            .iter()
            .try_for_each(|(&page, bytes)| copy(page, &Cached(&bytes.0)))
    }

    /// The batch still has them all.
    fn take_back(&mut self) {}

    fn settle(&mut self, copied: bool) -> u64 {
        self.settled = true;
        self.others + if copied { 0 } else { self.pages.len() as u64 }
    }
}

impl World {
    /// A store through a mapping.
    pub fn store(&mut self, ino: Ino, page: Page) {
        let (size, now) = (self.nodes[&ino].content.size, self.now);
        if page >= Page::after(size) {
            return;
        }
        if !self.open[&ino].dirty.contains_key(&page) {
            // Once the dirty pages lie far apart, each is promised nodes of its own.
            let need = Some(1 + u64::from(MAX_LEVEL) * self.open[&ino].dirty.len() as u64);
            if self
                .attempt(None, need, |world| {
                    world.volume.claim(&mut world.inode(ino), page)
                })
                .is_none()
            {
                return;
            }
            self.volume.touch(&mut self.inode(ino), now);
            self.node(ino).content.touch(now);
        }
        let seed = now.seconds as u64 ^ page.start();
        let mut bytes = Bytes::random(seed, BLOCK_SIZE);
        // Most stores leave much of the page as it was, and some leave all of it.
        let stored = self.nodes[&ino].content.pages.get(&page);
        if let Some(old) = (self.open[&ino].dirty.get(&page)).or(stored.and_then(Option::as_ref)) {
            let mut rng = fastrand::Rng::with_seed(seed);
            let len = [0, 1, 100, 100, 500, 1000, BLOCK_SIZE, BLOCK_SIZE][rng.usize(..8)];
            let start = rng.usize(..=BLOCK_SIZE - len);
            for kept in [0..start, start + len..BLOCK_SIZE] {
                bytes.edit()[kept.clone()].copy_from_slice(&old.0[kept]);
            }
        }
        bytes.edit()[within(page, &(size..u64::MAX))].fill(0);
        self.open_mut(ino).dirty.insert(page, bytes);
    }

    /// Copies `bytes`, which have just been written to the file, to its dirty pages.
    pub fn update_cache(&mut self, ino: Ino, bytes: Range<u64>) {
        let (stored, open) = (
            &self.nodes[&ino].content.pages,
            self.open.get_mut(&ino).unwrap(),
        );
        for (page, cached) in open.dirty.range_mut(Page::covering(&bytes)) {
            let (part, written) = (within(*page, &bytes), stored[page].as_ref().unwrap());
            cached.edit()[part.clone()].copy_from_slice(&written.0[part]);
        }
    }

    /// Does to the dirty pages what a truncation or a hole has done to the file.
    pub fn zero_in_cache(&mut self, ino: Ino, bytes: Range<u64>) {
        let dirty = &mut self.open_mut(ino).dirty;
        dirty.retain(|&page, block| {
            block.edit()[within(page, &bytes)].fill(0);
            within(page, &bytes).len() < BLOCK_SIZE
        });
        let remaining = dirty.len() as u64;
        self.volume.keep_claims(&mut self.inode(ino), remaining);
    }

    /// Writes back the dirty pages that `chosen` accepts by their rank and number, if any.
    pub fn write_back(&mut self, ino: Ino, chosen: impl Fn(usize, Page) -> bool) {
        let dirty = self.open[&ino].dirty.keys().copied().enumerate();
        let pages: Vec<Page> = dirty
            .filter(|&(rank, page)| chosen(rank, page))
            .map(|(_, page)| page)
            .collect();
        for batch in pages.chunks(BATCH) {
            self.clean(ino, batch, Volume::write_back);
            self.publish(ino);
            self.note("write-back");
        }
    }

    /// Moves dirty pages to media, which never fails for lack of space.
    fn clean(
        &mut self,
        ino: Ino,
        pages: &[Page],
        call: fn(&Volume, &mut Inode, &mut dyn DirtyPages<Device>) -> Result,
    ) {
        let dirty = &mut self.open_mut(ino).dirty;
        let pages = pages
            .iter()
            .map(|page| dirty.remove_entry(page).unwrap())
            .collect();
        let batch = RefCell::new(Batch {
            pages,
            others: dirty.len() as u64,
            settled: false,
        });
        self.must(|world| {
            call(
                &world.volume,
                &mut world.inode(ino),
                &mut *batch.borrow_mut(),
            )
        });
        self.adopt_batch(ino, batch.into_inner());
    }

    fn adopt_batch(&mut self, ino: Ino, batch: Batch) {
        assert!(batch.settled);
        self.node(ino).content.pages.extend(
            batch
                .pages
                .into_iter()
                .map(|(page, bytes)| (page, Some(bytes))),
        );
    }

    pub fn begin(&mut self, ino: Ino) {
        let in_section = self.open[&ino].in_section;
        if !in_section {
            self.commit(ino, false);
        }
        self.attempt(in_section.then_some(Error::Busy), None, |world| {
            world.volume.begin_section(&mut world.inode(ino))
        });
        self.open_mut(ino).in_section = true;
    }

    /// `fsync`, in a section or not.
    pub fn commit(&mut self, ino: Ino, repeat: bool) {
        if !self.open[&ino].in_section {
            self.write_back(ino, |_, _| true);
        }
        let pages: Vec<Page> = self.open[&ino].dirty.keys().copied().collect();
        if self.open[&ino].in_section {
            let is_full = self.volume.usage().free_blocks == 0 && !pages.is_empty();
            self.note(if is_full {
                "commit on a full volume"
            } else {
                "commit"
            });
        }
        self.clean(ino, &pages, Volume::commit);
        self.open_mut(ino).committed = self.node(ino).content.clone();
        self.leave_section(ino, repeat);
    }

    pub fn commit_together(&mut self) {
        let in_section = self.open.iter().filter(|(_, open)| open.in_section);
        let files: Vec<Ino> = in_section
            .map(|(&ino, _)| ino)
            .take(MAX_COMMIT_FILES)
            .collect();
        let batch = |&ino: &Ino| Batch {
            pages: take(&mut self.open_mut(ino).dirty),
            others: 0,
            settled: false,
        };
        let mut batches: Vec<Batch> = files.iter().map(batch).collect();
        self.must(|world| {
            let mut inodes: Vec<_> = files.iter().map(|&ino| world.inode(ino)).collect();
            let pairs = inodes.iter_mut().zip(&mut batches);
            let mut members: Vec<_> = pairs
                .map(|(inode, dirty)| Member { inode, dirty })
                .collect();
            world.volume.commit_together(&mut members)
        });
        for (&ino, batch) in files.iter().zip(batches) {
            self.adopt_batch(ino, batch);
            self.open_mut(ino).committed = self.node(ino).content.clone();
            self.leave_section(ino, false);
        }
    }

    pub fn abort(&mut self, ino: Ino, repeat: bool) {
        let refusal = (!self.open[&ino].in_section).then_some(Error::Invalid);
        let change = self.inode(ino).attributes().change;
        if self
            .attempt(refusal, None, |world| {
                world.volume.abort_section(&mut world.inode(ino), world.now)
            })
            .is_some()
        {
            assert!(self.inode(ino).attributes().change > change);
            let now = self.now;
            let open = self.open_mut(ino);
            open.dirty.clear();
            open.committed.ctime = now;
            self.node(ino).content = open.committed.clone();
            self.leave_section(ino, repeat);
            self.note("abort");
        }
    }

    fn leave_section(&mut self, ino: Ino, repeat: bool) {
        if self.open[&ino].in_section && !repeat {
            self.volume.end_section(&mut self.inode(ino));
            self.open_mut(ino).in_section = false;
        }
    }

    /// The kernel unmaps only [`Inode::section`] at an abort, so that must hold every page that a
    /// mapping could show otherwise than the committed file does.
    pub fn check_section(&self, ino: Ino) {
        let (open, visible) = (&self.open[&ino], &self.nodes[&ino].content);
        let section = self.inode(ino).section();
        assert_eq!(section.is_some(), open.in_section);
        let Some(section) = section else {
            return;
        };
        let [new, old] = [visible, &open.committed].map(|content| {
            |page: &Page| {
                (*page < Page::after(content.size))
                    .then(|| content.pages.get(page).and_then(Option::as_ref))
            }
        });
        let changed = visible
            .pages
            .keys()
            .chain(open.committed.pages.keys())
            .filter(|page| new(page) != old(page));
        for page in changed.chain(open.dirty.keys()) {
            assert!(
                section.contains(page),
                "{page:?} has changed outside {section:?}"
            );
        }
    }
}
