// SPDX-License-Identifier: GPL-2.0

//! Where the allocator puts blocks.

use amfs_core::format::GROUP_BLOCKS;
use amfs_core::{
    mkfs, Block, Error, Extent, Inode, Kind, Mapping, MkfsOptions, NewInode, Page, Prealloc,
    Storage, Time, Volume, BLOCK_BYTES, BLOCK_SIZE,
};
use amfs_host::{Host, Image};
use std::ops::Range;
use std::thread;

const NOW: Time = Time {
    seconds: 1,
    nanoseconds: 0,
};
const CHUNK: u64 = 512;

struct Bench(Volume<Host>);

impl Bench {
    fn new(blocks: u64, prealloc: &str) -> Self {
        let image = Image::in_memory(blocks * BLOCK_BYTES);
        mkfs::<Host>(&image, &MkfsOptions::default()).unwrap();
        let volume = Volume::<Host>::open(image, true).unwrap();
        volume.make_writable(1).unwrap();
        volume.set_prealloc(Prealloc::parse(prealloc.as_bytes()).unwrap());
        Self(volume)
    }

    fn files(&self, count: usize) -> Vec<Inode> {
        let new = NewInode {
            mode: Kind::Regular.mode(),
            ..NewInode::default()
        };
        let file = |_| {
            self.0
                .create_orphan(&self.0.reservation(), &new, NOW)
                .unwrap()
        };
        (0..count).map(file).collect()
    }

    /// Grows a file as an append does, but touches no data block.
    fn grow(&self, file: &mut Inode, pages: u64) -> Result<(), Error> {
        let bytes = file.size()..file.size() + pages * BLOCK_BYTES;
        self.0
            .allocate(&self.0.reservation(), file, bytes, false, NOW)
    }

    fn write(&self, file: &mut Inode, pages: Range<u64>) {
        let bytes = vec![1; (pages.end - pages.start) as usize * BLOCK_SIZE];
        let at = Page(pages.start).start();
        let written = self.0.write(
            &self.0.reservation(),
            file,
            at,
            bytes.len(),
            &mut &bytes[..],
            NOW,
        );
        assert_eq!(written, Ok(bytes.len()));
    }

    fn extents(&self, file: &Inode) -> Vec<Extent> {
        let (mut found, mut page) = (Vec::<Extent>::new(), 0);
        while page < Page::after(file.size()).0 {
            let run = self.0.map_blocks(file, Page(page), CHUNK).unwrap();
            if let Storage::Written(start) | Storage::Unwritten(start) = run.storage {
                match found.last_mut() {
                    Some(last) if last.start + last.len == start => last.len += run.pages,
                    _ => found.push(Extent {
                        start,
                        len: run.pages,
                    }),
                }
            }
            page += run.pages;
        }
        found
    }

    /// How many whole chunks of a file no huge page could map.
    fn misplaced_chunks(&self, file: &Inode) -> usize {
        let chunks = (0..file.size() / BLOCK_BYTES / CHUNK).map(|chunk| Page(chunk * CHUNK));
        let runs = chunks.map(|page| self.0.map_blocks(file, page, CHUNK).unwrap());
        let is_huge = |run: &Mapping| {
            matches!(run.storage, Storage::Written(block) | Storage::Unwritten(block) if block.0 % CHUNK == 0)
                && run.pages == CHUNK
        };
        runs.filter(|run| !is_huge(run)).count()
    }

    /// As `amfs-age`: eight files of up to 2 to the `orders` pages grow at a time and are partly rewritten, and others are
    /// deleted to keep the volume 75% full. Returns the files that are left.
    fn age(&self, seed: u64, blocks: u64, orders: u32) -> Vec<Inode> {
        let mut rng = fastrand::Rng::with_seed(seed);
        let (mut growing, mut finished, mut written) = (Vec::new(), Vec::new(), 0);
        while written < 10 * blocks {
            while self.0.usage().free_blocks < blocks / 4 {
                self.0
                    .evict(&mut finished.swap_remove(rng.usize(..finished.len())))
                    .unwrap();
            }
            while growing.len() < 8 {
                let order = rng.u32(..orders);
                growing.push((self.files(1).remove(0), rng.u64(1 << order..2 << order)));
            }
            let index = rng.usize(..growing.len());
            let (file, left) = &mut growing[index];
            let count = rng.u64(1..=32).min(*left);
            self.grow(file, count).unwrap();
            if rng.u32(..4) == 0 {
                // The first write fills the allocated block, and the second replaces it.
                let page = rng.u64(..file.size() / BLOCK_BYTES);
                (0..2).for_each(|_| self.write(file, page..page + 1));
            }
            (*left, written) = (*left - count, written + count);
            if *left == 0 {
                self.0.release_window(file);
                finished.push(growing.swap_remove(index).0);
            }
        }
        growing
            .iter_mut()
            .for_each(|(file, _)| self.0.evict(file).unwrap());
        finished
    }

    /// Defragments a file, and returns how many blocks have moved.
    fn repack(&self, file: &mut Inode) -> u64 {
        let (mut next, end, mut moved) = (Page(0), Page::after(file.size()), 0);
        while next < end {
            let step = self
                .0
                .defrag(&self.0.reservation(), file, next..end, drop)
                .unwrap();
            (next, moved) = (step.next, moved + step.moved);
        }
        moved
    }

    fn in_windows(&self) -> u64 {
        self.0.free_space().window_blocks
    }

    /// The free blocks that lie in extents of two chunks or more.
    fn in_large_extents(&self) -> u64 {
        self.0.free_space().blocks[10..].iter().sum()
    }
}

#[test]
fn files_that_grow_in_turns_get_an_extent_for_each_window() {
    for (prealloc, expected) in [
        ("off", 2900..3001),
        ("fixed:64K", 150..189),
        ("linear", 1..7),
    ] {
        let bench = Bench::new(2 * GROUP_BLOCKS, prealloc);
        let mut files = bench.files(3);
        for _ in 0..3000 {
            files
                .iter_mut()
                .for_each(|file| bench.grow(file, 1).unwrap());
        }
        let count = bench.extents(&files[0]).len();
        assert!(expected.contains(&count), "{prealloc}: {count} extents");
    }
}

#[test]
fn a_file_that_grows_alone_stays_next_to_its_last_block() {
    let bench = Bench::new(GROUP_BLOCKS, "fixed:64K");
    let file = &mut bench.files(1)[0];
    (0..20_000).for_each(|_| bench.grow(file, 1).unwrap());
    // It has to step over its own first nodes, and then over one chunk of them at most.
    assert!(bench.extents(file).len() <= 45, "{:?}", bench.extents(file));
}

#[test]
fn a_large_window_starts_at_a_chunk() {
    let bench = Bench::new(GROUP_BLOCKS, "fixed:3M");
    for file in &mut bench.files(5) {
        bench.grow(file, 1).unwrap();
        assert_eq!(bench.extents(file)[0].start.0 % CHUNK, 0);
    }
    assert_eq!(bench.in_windows(), 5 * 767);
}

#[test]
fn a_large_file_lies_so_that_huge_pages_can_map_it() {
    let bench = Bench::new(2 * GROUP_BLOCKS, "linear");
    let mut files = bench.files(4);
    for (step, file) in [1, 77, 300, 4000].into_iter().zip(&mut files) {
        // A small start puts the file into a gap.
        bench.write(file, 0..3);
        for start in (3..4 * CHUNK + 4000).step_by(step) {
            bench.write(file, start..start + step as u64);
        }
        assert!(
            bench.misplaced_chunks(file) <= 2,
            "in steps of {step} pages"
        );

        // An overwrite of whole chunks puts them right, wherever it starts.
        bench.write(file, 5..6);
        bench.write(file, CHUNK + 5..CHUNK + 6);
        bench.write(file, CHUNK - 9..3 * CHUNK);
        bench.write(file, 0..CHUNK);
        assert_eq!(bench.misplaced_chunks(file), 0, "in steps of {step} pages");
    }
}

#[test]
fn so_does_one_that_takes_half_the_free_space_of_an_aged_volume() {
    let cases = [
        (1, 4, 10, 256),
        (2, 4, 10, 1),
        (3, 2, 10, 4096),
        (4, 8, 7, 32),
        (5, 16, 14, 256),
    ];
    for (seed, groups, orders, step) in cases {
        let (blocks, chunks) = (groups * GROUP_BLOCKS, groups * GROUP_BLOCKS / 8 / CHUNK);
        let bench = Bench::new(blocks, "linear");
        let _old = bench.age(seed, blocks, orders);
        let file = &mut bench.files(1)[0];
        (0..chunks * CHUNK / step).for_each(|_| bench.grow(file, step).unwrap());
        let misplaced = bench.misplaced_chunks(file) as u64;
        assert!(
            10 * misplaced <= chunks,
            "seed {seed}: {misplaced} of {chunks}"
        );
    }
}

#[test]
fn rewrites_and_nodes_stay_out_of_the_window() {
    let bench = Bench::new(GROUP_BLOCKS, "fixed:8M");
    let file = &mut bench.files(1)[0];
    bench.write(file, 0..600);
    let Extent { start, .. } = bench.extents(file)[0];
    bench.write(file, 10..90);
    bench.write(file, 599..600);
    assert_eq!(bench.in_windows(), 2048 - 600);
    bench.write(file, 600..610);
    let (start, len) = (start + 600, 10);
    assert_eq!(bench.extents(file).pop(), Some(Extent { start, len }));
}

#[test]
fn growth_after_an_abort_or_a_truncation_leaves_no_gap() {
    let bench = Bench::new(GROUP_BLOCKS, "fixed:4M");
    let file = &mut bench.files(1)[0];
    bench.write(file, 0..10);
    bench.0.begin_section(file).unwrap();
    bench.write(file, 10..20);
    bench.0.abort_section(file, NOW).unwrap();
    bench.0.end_section(file);
    bench.write(file, 10..15);
    bench
        .0
        .truncate(&bench.0.reservation(), file, 12 * BLOCK_BYTES, NOW)
        .unwrap();
    bench.write(file, 12..30);
    assert_eq!(bench.extents(file).len(), 1);
}

#[test]
fn filling_holes_in_no_order_opens_no_window() {
    let bench = Bench::new(GROUP_BLOCKS, "fixed:4M");
    let file = &mut bench.files(1)[0];
    bench.write(file, 999..1000);
    bench.0.release_window(file);
    let mut pages: Vec<u64> = (0..999).collect();
    fastrand::Rng::with_seed(1).shuffle(&mut pages);
    for page in pages {
        bench.write(file, page..page + 1);
        assert_eq!(bench.in_windows(), 0);
    }
}

#[test]
fn small_files_leave_chunks_whole() {
    let bench = Bench::new(2 * GROUP_BLOCKS, "linear");
    let (free, large) = (bench.0.usage().free_blocks, bench.in_large_extents());
    let mut files = bench.files(3000);
    for (pages, file) in (1..8).cycle().zip(&mut files) {
        bench.grow(file, pages).unwrap();
        bench.0.release_window(file);
    }
    let used = free - bench.0.usage().free_blocks;
    let large_left = bench.in_large_extents();
    assert!(large - large_left < used + used / 20 + CHUNK);

    // Gaps are filled before another chunk is broken, whichever group they are in.
    let gone = files.iter_mut().step_by(2);
    gone.for_each(|file| bench.0.evict(file).unwrap());
    <Host>::set_cpu(1);
    bench.0.set_prealloc(Prealloc::parse(b"off").unwrap());
    for file in &mut bench.files(2000) {
        bench.grow(file, 1).unwrap();
    }
    assert!(bench.in_large_extents() + CHUNK >= large_left);
}

#[test]
fn windows_give_way_when_space_runs_short() {
    let filled = |prealloc| {
        let bench = Bench::new(GROUP_BLOCKS + 3000, prealloc);
        let mut files = bench.files(50);
        let free = bench.0.usage().free_blocks;
        files
            .iter_mut()
            .for_each(|file| bench.grow(file, 1).unwrap());
        assert_eq!(bench.0.usage().free_blocks, free - 50);
        // Most files never use their windows.
        while files[..5]
            .iter_mut()
            .all(|file| bench.grow(file, 1).is_ok())
        {}
        assert_eq!(bench.0.usage().free_blocks, 0);
        let size: u64 = files.iter().map(Inode::size).sum();
        files
            .iter_mut()
            .for_each(|file| bench.0.evict(file).unwrap());
        assert_eq!(bench.in_windows(), 0);
        size
    };
    assert_eq!(filled("fixed:16M"), filled("off"));
}

/// More groups than one word of a set has bits, and threads that race for the last blocks.
#[test]
fn threads_fill_a_volume_and_share_no_block() {
    let bench = &Bench::new(70 * GROUP_BLOCKS, "linear");
    let free = bench.0.free_space();
    let fill = |cpu: usize| {
        <Host>::set_cpu(cpu * 17);
        let (mut files, mut rng) = (bench.files(8), fastrand::Rng::with_seed(cpu as u64));
        for most in [4000, 100, 1] {
            while bench
                .grow(&mut files[rng.usize(..8)], rng.u64(1..=most))
                .is_ok()
            {}
        }
        files
    };
    let mut files: Vec<Inode> = thread::scope(|scope| {
        let threads: Vec<_> = (0..4).map(|cpu| scope.spawn(move || fill(cpu))).collect();
        threads
            .into_iter()
            .flat_map(|t| t.join().unwrap())
            .collect()
    });
    while bench.grow(&mut files[0], 1).is_ok() {}
    assert_eq!(bench.0.usage().free_blocks, 0);

    let mut all: Vec<Extent> = files.iter().flat_map(|file| bench.extents(file)).collect();
    all.sort_by_key(|extent| extent.start);
    assert!(all.is_sorted_by(|a, b| a.start + a.len <= b.start));
    files
        .iter_mut()
        .for_each(|file| bench.0.evict(file).unwrap());
    let after = bench.0.free_space();
    assert_eq!((after.extents, after.blocks), (free.extents, free.blocks));
}

#[test]
fn two_cpus_work_in_different_groups() {
    let bench = Bench::new(4 * GROUP_BLOCKS, "linear");
    let mut files = bench.files(2);
    for _ in 0..1000 {
        for (cpu, file) in files.iter_mut().enumerate() {
            <Host>::set_cpu(cpu);
            bench.grow(file, 1).unwrap();
        }
    }
    for (cpu, file) in (0..).zip(&files) {
        let group = |Block(block)| block / GROUP_BLOCKS;
        assert!(bench.extents(file).iter().all(|e| group(e.start) == cpu));
    }
}

#[test]
fn repacking_joins_extents_and_then_moves_nothing() {
    let bench = Bench::new(GROUP_BLOCKS, "linear");
    let file = &mut bench.files(1)[0];
    bench.write(file, 0..4000);
    bench.write(file, 4000..6000);
    bench.grow(file, 100).unwrap();
    (0..6000)
        .step_by(7)
        .for_each(|page| bench.write(file, page..page + 1));
    bench.0.release_window(file);
    assert_eq!((bench.repack(file), bench.repack(file)), (6100, 0));
    assert_eq!(bench.extents(file).len(), 1);
}

#[test]
fn repacking_aligns_a_file_that_is_one_extent() {
    let bench = Bench::new(GROUP_BLOCKS, "linear");
    let file = &mut bench.files(1)[0];
    bench.write(file, 0..4 * CHUNK + 1);
    bench
        .0
        .collapse_range(&bench.0.reservation(), file, 0..BLOCK_BYTES, NOW)
        .unwrap();
    assert_eq!(
        (bench.extents(file).len(), bench.misplaced_chunks(file)),
        (1, 4)
    );
    assert_eq!((bench.repack(file), bench.repack(file)), (4 * CHUNK, 0));
    assert_eq!(bench.misplaced_chunks(file), 0);
}
