//! `read`, `write` and every mapping see the same bytes.

use std::thread;

use crate::support::prelude::*;
use crate::support::process::alongside;

pub const TESTS: &[Test] = &[
    portable!(write_shows_in_every_mapping),
    portable!(store_shows_in_every_mapping),
    portable!(write_to_a_cached_page),
    portable!(private_stores_stay_private),
    portable!(holes_read_as_zeros_until_filled),
    portable!(punching_clears_mappings),
    portable!(growth_shows_in_an_earlier_mapping),
    portable!(truncation_takes_pages_from_mappings),
    portable!(stores_past_the_end_are_not_kept),
    portable!(truncated_tail_reads_as_zeros),
    portable!(threads_share_pages),
    portable!(new_mappings_race_with_truncation),
];

const LEN: usize = 8 * PAGE;

/// A file of [`LEN`] bytes, a mapping of each kind, and what all of them must show.
struct Views {
    file: File,
    shared: Mapping,
    read_only: Mapping,
    private: Mapping,
    expected: Vec<u8>,
}

impl Views {
    /// The first `pages` pages are written, and the others are a hole.
    fn new(pages: usize) -> Outcome<Self> {
        let (file, mut expected) = sample(pages)?;
        resize(&file, LEN)?;
        expected.resize(LEN, 0);
        let views = Self {
            shared: Mapping::shared(&file, LEN)?,
            read_only: Mapping::read_only(File::open(FILE)?, LEN)?,
            private: Mapping::private(&file, LEN)?,
            file,
            expected,
        };
        views.agree()?;
        Ok(views)
    }

    #[track_caller]
    fn agree(&self) -> Outcome {
        for map in [&self.shared, &self.read_only, &self.private] {
            same(&map.bytes(0, LEN), &self.expected);
        }
        holds(FILE, &self.expected)
    }

    #[track_caller]
    fn write(&mut self, offset: usize, len: usize) -> Outcome {
        let bytes = noise(len as u64, len);
        put(&self.file, offset, &bytes)?;
        self.expect(offset, &bytes)
    }

    #[track_caller]
    fn store(&mut self, offset: usize, len: usize) -> Outcome {
        let bytes = noise(!len as u64, len);
        self.shared.write(offset, &bytes);
        self.expect(offset, &bytes)
    }

    #[track_caller]
    fn expect(&mut self, offset: usize, bytes: &[u8]) -> Outcome {
        overlay(&mut self.expected, offset, bytes);
        self.agree()
    }
}

fn write_shows_in_every_mapping(_: &Volume) -> Outcome {
    let mut views = Views::new(8)?;
    views.write(3, 1)?;
    views.write(PAGE, PAGE)?;
    views.write(2 * PAGE + 1, 3 * PAGE)
}

fn store_shows_in_every_mapping(_: &Volume) -> Outcome {
    let mut views = Views::new(8)?;
    views.store(3, 1)?;
    views.store(2 * PAGE + 1, 3 * PAGE)?;
    views.file.sync_all()?;
    views.store(3, 2)
}

fn write_to_a_cached_page(_: &Volume) -> Outcome {
    let mut views = Views::new(8)?;
    views.store(PAGE, 100)?;
    views.write(PAGE + 50, 101)?;
    views.store(PAGE + 200, 102)?;
    views.write(10, 3 * PAGE)?;
    views.store(PAGE, 103)?;
    views.file.sync_all()?;
    views.write(PAGE + 1, 104)
}

fn private_stores_stay_private(_: &Volume) -> Outcome {
    let (file, mut content) = sample(2)?;
    let private = Mapping::private(&file, 2 * PAGE)?;
    let mut own = content[..PAGE].to_vec();
    private.write(0, b"private");
    overlay(&mut own, 0, b"private");
    put(&file, 100, b"written")?;
    overlay(&mut content, 100, b"written");
    private.sync()?;
    same(&private.bytes(0, PAGE), &own);
    holds(FILE, &content)
}

fn holes_read_as_zeros_until_filled(_: &Volume) -> Outcome {
    let mut views = Views::new(1)?;
    views.write(2 * PAGE + 9, 20)?;
    views.store(4 * PAGE + 9, 21)?;
    allocate(&views.file, FallocateFlags::empty(), 5 * PAGE, 3 * PAGE)?;
    views.agree()?;
    views.write(5 * PAGE + 9, 22)?;
    views.store(6 * PAGE + 9, 23)
}

fn punching_clears_mappings(_: &Volume) -> Outcome {
    let mut views = Views::new(8)?;
    for mode in [PUNCH_HOLE, FallocateFlags::ZERO_RANGE] {
        views.write(0, LEN)?;
        views.store(PAGE, 2 * PAGE)?;
        allocate(&views.file, mode, PAGE + 10, 4 * PAGE)?;
        views.expect(PAGE + 10, &[0; 4 * PAGE])?;
    }
    Ok(())
}

fn growth_shows_in_an_earlier_mapping(_: &Volume) -> Outcome {
    let file = create(FILE, b"start")?;
    let map = Mapping::shared(&file, 3 * PAGE)?;
    assert_eq!(map.bytes(0, 8), b"start\0\0\0");
    assert_eq!(fatal_signal(|| map.load(PAGE))?, Some(libc::SIGBUS));
    let more = noise(1, 2 * PAGE);
    put(&file, 5, &more)?;
    same(&map.bytes(5, 2 * PAGE), &more);
    same(&map.bytes(2 * PAGE + 5, PAGE - 5), &[0; PAGE - 5]);
    Ok(())
}

fn truncation_takes_pages_from_mappings(_: &Volume) -> Outcome {
    let mut views = Views::new(8)?;
    views.store(2 * PAGE, 8)?;
    resize(&views.file, PAGE)?;
    for map in [&views.shared, &views.read_only, &views.private] {
        for offset in [PAGE, 2 * PAGE] {
            assert_eq!(fatal_signal(|| map.load(offset))?, Some(libc::SIGBUS));
        }
    }
    let signal = fatal_signal(|| views.shared.store(PAGE, 1))?;
    assert_eq!(signal, Some(libc::SIGBUS));
    resize(&views.file, LEN)?;
    views.expect(PAGE, &[0; LEN - PAGE])
}

fn stores_past_the_end_are_not_kept(volume: &Volume) -> Outcome {
    for synced in [false, true] {
        let file = create(synced.to_string(), b"data")?;
        let map = Mapping::shared(&file, PAGE)?;
        map.fill(4, 100, 0xdd);
        if synced {
            map.sync()?;
        }
        assert_eq!(size(&file)?, 4);
        resize(&file, 8)?;
        assert_eq!(map.bytes(0, 8), b"data\0\0\0\0");
    }
    volume.remount()?;
    holds("false", b"data\0\0\0\0")?;
    holds("true", b"data\0\0\0\0")
}

fn truncated_tail_reads_as_zeros(volume: &Volume) -> Outcome {
    let file = create(FILE, b"0123456789")?;
    let map = Mapping::read_only(&file, PAGE)?;
    assert_eq!(map.bytes(0, 10), b"0123456789");
    resize(&file, 4)?;
    assert_eq!(map.bytes(0, 10), b"0123\0\0\0\0\0\0");
    drop((file, map));
    volume.remount()?;
    resize(&open(FILE)?, 10)?;
    holds(FILE, b"0123\0\0\0\0\0\0")
}

/// Each thread has a word of its own in every page, so all of them race for each first fault.
fn threads_share_pages(_: &Volume) -> Outcome {
    const PAGES: usize = 200;
    let (file, mut expected) = sample(PAGES)?;
    let (first, second) = (Mapping::shared(&file, PAGES * PAGE)?, open(FILE)?);
    let second = Mapping::shared(second, PAGES * PAGE)?;
    let pages = || (0..PAGES).map(|page| page * PAGE);
    thread::scope(|scope| {
        scope.spawn(|| pages().for_each(|page| first.store(page, u64::MAX)));
        scope.spawn(|| pages().for_each(|page| second.store(page + 8, u64::MAX)));
        scope.spawn(|| pages().for_each(|page| put(&file, page + 16, &[0xff; 8]).unwrap()));
        scope.spawn(|| pages().for_each(|page| write_back(&file, page, PAGE).unwrap()));
    });
    pages().for_each(|page| overlay(&mut expected, page, &[0xff; 24]));
    same(&first.bytes(0, PAGES * PAGE), &expected);
    holds(FILE, &expected)
}

/// Tables built while blocks are being freed must not lead to the next owner of those blocks.
fn new_mappings_race_with_truncation(_: &Volume) -> Outcome {
    const SIZE: usize = 64 * PAGE;
    let (file, other) = (create(FILE, b"")?, create("other", b"")?);
    let (ones, filler) = (vec![1; SIZE], vec![FILLER; SIZE]);
    for _ in 0..40 {
        put(&file, 0, &ones)?;
        let mut maps = Vec::new();
        let map = || {
            maps.truncate(200);
            maps.push(Mapping::read_only(&file, SIZE)?);
            Ok(())
        };
        alongside(map, || Ok(resize(&file, 0)?))?;
        put(&other, 0, &filler)?;
        resize(&file, SIZE)?;
        for map in maps.iter().rev().take(4) {
            assert_eq!((map.load(0), map.load(SIZE - PAGE)), (0, 0));
        }
    }
    Ok(())
}
