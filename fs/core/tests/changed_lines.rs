// SPDX-License-Identifier: GPL-2.0

//! A commit writes a page that has changed little through the journal, and leaves it in its block.

mod support;

use std::ops::Range;

use amfs_core::{
    Addr, DirtyPages, Error, Inode, Line, Media, Member, Page, Result, Volume, BLOCK_SIZE,
    COMPARED_PAGES,
};
use amfs_host::{Host, Image};
use support::{regular_file, smallest_volume, NOW};
use zerocopy::FromBytes;

const PAGES: usize = 2 * COMPARED_PAGES;

/// A page that starts with this many ones, or one that cannot be read.
#[derive(Clone, Copy)]
struct Ones(Option<usize>);

impl Ones {
    fn bytes(self) -> Result<Vec<u8>> {
        let ones = self.0.ok_or(Error::Fault)?;
        Ok((0..BLOCK_SIZE).map(|at| u8::from(at < ones)).collect())
    }
}

/// The first pages of a file.
struct Cache<'a> {
    pages: &'a [Ones],
    has_started: bool,
    was_taken_back: bool,
}

impl DirtyPages<Image> for Cache<'_> {
    fn next_run(&mut self) -> Result<Option<Range<Page>>> {
        let is_first = !std::mem::replace(&mut self.has_started, true);
        Ok(is_first.then_some(Page(0)..Page(self.pages.len() as u64)))
    }

    fn line(&self, page: Page, offset: usize) -> Result<Line> {
        let bytes = self.pages[page.0 as usize].bytes()?;
        Ok(Line::read_from_prefix(&bytes[offset..]).unwrap().0)
    }

    fn copy_to_media(&self, page: Page, media: &Image, at: Addr) -> Result {
        let bytes = self.pages[page.0 as usize].bytes()?;
        media.stream(at, &bytes);
        Ok(())
    }

    fn take_back(&mut self) {
        self.was_taken_back = true;
    }

    fn settle(&mut self, _: bool) -> u64 {
        0
    }
}

/// A file of zeros with a section.
fn sample() -> (Volume<Host>, Inode) {
    let (volume, new) = (smallest_volume(), regular_file());
    let mut file = volume
        .create_orphan(&volume.reservation(), &new, NOW)
        .unwrap();
    let zeros = vec![0; PAGES * BLOCK_SIZE];
    volume
        .write(
            &volume.reservation(),
            &mut file,
            0,
            zeros.len(),
            &mut &zeros[..],
            NOW,
        )
        .unwrap();
    volume.begin_section(&mut file).unwrap();
    (volume, file)
}

fn commit(volume: &Volume<Host>, file: &mut Inode, pages: &[Ones]) -> (Result, bool) {
    for page in 0..pages.len() {
        volume
            .reserve_page(&volume.reservation(), file, Page(page as u64))
            .unwrap();
    }
    let mut cache = Cache {
        pages,
        has_started: false,
        was_taken_back: false,
    };
    let outcome = volume.commit(&mut [Member::new(file, &mut cache)]);
    (outcome, cache.was_taken_back)
}

/// Commits changes of these lengths to the first pages, and tells which pages moved.
fn moved_by(lengths: &[usize]) -> Vec<bool> {
    let (volume, mut file) = sample();
    let places = |file: &Inode| -> Vec<_> {
        let pages = (0..lengths.len() as u64).map(Page);
        pages
            .map(|page| volume.map_blocks(file, page, 1).unwrap().storage)
            .collect()
    };
    let (before, change) = (places(&file), file.attributes().change);
    let pages: Vec<_> = lengths.iter().map(|&len| Ones(Some(len))).collect();
    assert_eq!(commit(&volume, &mut file, &pages), (Ok(()), false));

    let stored = volume.load(file.ino()).unwrap();
    let mut content = vec![9; pages.len() * BLOCK_SIZE];
    volume.read(&stored, 0, &mut content).unwrap();
    let expected = pages.iter().flat_map(|page| page.bytes().unwrap());
    assert!(content.into_iter().eq(expected));
    let has_changed = lengths.iter().any(|&len| len > 0);
    assert_eq!(stored.attributes().change > change, has_changed);
    let after = places(&stored);
    before.iter().zip(after).map(|(a, b)| *a != b).collect()
}

#[test]
fn pages_stay_while_their_lines_fit() {
    assert_eq!(moved_by(&[0]), [false]);
    assert_eq!(moved_by(&[1024]), [false]);
    assert_eq!(moved_by(&[1025]), [true]);
    assert_eq!(moved_by(&[960, 65, 64, 1]), [false, true, false, true]);
}

#[test]
fn only_the_first_pages_are_compared() {
    let moved = moved_by(&[1; PAGES]);
    assert_eq!(
        moved,
        [[false; COMPARED_PAGES], [true; COMPARED_PAGES]].concat()
    );
}

#[test]
fn a_failed_commit_hands_back_the_pages_whose_lines_it_took() {
    let (volume, mut file) = sample();
    let outcome = commit(&volume, &mut file, &[Ones(Some(1)), Ones(None)]);
    assert_eq!(outcome, (Err(Error::Fault), true));
    let mut first = [9];
    volume.read(&file, 0, &mut first).unwrap();
    assert_eq!(first, [0]);
}
