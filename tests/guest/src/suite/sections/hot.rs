//! The contract on hot pages, which stay writable from one commit to the next.

use std::os::fd::AsFd;
use std::sync::atomic::{fence, Ordering::SeqCst};
use std::thread;

use rustix::mm::{Advice, MprotectFlags};

use super::*;
use crate::support::calls::{page_faults, read_into, touch, write_to_process};
use crate::support::kernel::{drop_all_caches, slowdown, tune_vm};
use crate::support::process::{alongside, eventually};
use crate::support::transfers::{aligned, TRANSFERS};
use crate::support::volume::DEVICE;

pub const TESTS: &[Test] = &[
    amfs!(take_no_faults),
    amfs!(every_change_is_part_of_the_section).seconds(300),
    amfs!(a_store_before_the_section_is_not),
    amfs!(a_store_outlives_its_entry).seconds(300),
    amfs!(every_flush_finds_a_store),
    amfs!(a_store_changes_the_time),
    amfs!(another_owner_commits_and_aborts_a_store),
    amfs!(commit_on_a_full_volume),
    amfs!(idle_ones_change_nothing),
    amfs!(idle_ones_go_to_a_daemon),
    amfs!(a_time_that_is_set_after_a_store_stays),
    amfs!(the_time_of_a_store_that_changes_nothing_is_saved),
    amfs!(one_that_had_a_block_of_the_section_gets_space_again),
    amfs!(locked_ones_stay_mapped),
    amfs!(no_commit_is_torn_by_another_process).seconds(300),
    amfs!(no_commit_is_torn).seconds(300),
    amfs!(no_commit_of_two_files_is_torn).seconds(300),
];

const PAGES: usize = 4;
const LEN: usize = PAGES * PAGE;

/// The word that the tests change, what it holds at first, and what they change it to.
pub const AT: usize = PAGE + 64;
const BEFORE: u64 = 3;
const AFTER: u64 = 0x4141_4141_4141_4141;

pub struct Hot {
    pub file: File,
    pub map: Mapping,
}

impl Hot {
    fn cold() -> Outcome<Self> {
        let file = create(FILE, &[0; LEN])?;
        let map = Mapping::shared(&file, LEN)?;
        Ok(Self { file, map })
    }

    /// Makes [`FILE`] afresh, and commits each of its pages until it is hot.
    fn new() -> Outcome<Self> {
        let hot = Self::cold()?;
        for value in 1..=BEFORE {
            fbegin(&hot.file)?;
            hot.commit_everywhere(value)?;
        }
        Ok(hot)
    }

    /// The same, with a new section.
    fn begun() -> Outcome<Self> {
        let hot = Self::new()?;
        fbegin(&hot.file)?;
        Ok(hot)
    }

    /// The same in a repeating section, whose commits leave even the dirty bits of the entries.
    fn repeating() -> Outcome<Self> {
        let hot = Self::cold()?;
        fbegin_repeat(&hot.file)?;
        hot.heat()?;
        Ok(hot)
    }

    fn heat(&self) -> Outcome {
        [1, 2, 1, BEFORE]
            .into_iter()
            .try_for_each(|value| self.commit_everywhere(value))
    }

    /// Pages that are cached and write-protected, in a new section. The fault of the first store keeps one.
    fn cached() -> Outcome<Self> {
        let hot = Self::cold()?;
        hot.commit_everywhere(BEFORE)?;
        fbegin(&hot.file)?;
        Ok(hot)
    }

    fn commit_everywhere(&self, value: u64) -> Outcome {
        (0..PAGES).for_each(|page| self.map.store(page * PAGE + AT % PAGE, value));
        Ok(self.file.sync_all()?)
    }

    /// Cuts the power, and returns the word that has survived.
    fn survivor(self, volume: &Volume) -> Outcome<u64> {
        volume.cut_power(self)?;
        let word = Mapping::read_only(open(FILE)?, LEN)?.load(AT);
        fs::remove_file(FILE)?;
        Ok(word)
    }
}

/// Each way in which a page of an empty section can be, or become, open without being dirty.
pub const IN_SECTIONS: [fn() -> Outcome<Hot>; 3] = [Hot::begun, Hot::repeating, Hot::cached];

type Step = fn(&mut Hot) -> Outcome;

fn store(hot: &mut Hot) -> Outcome {
    hot.map.store(AT, AFTER);
    Ok(())
}

fn take_no_faults(volume: &Volume) -> Outcome {
    let _no_flusher = tune_vm("dirty_writeback_centisecs", 0)?;
    let hot = Hot::new()?;
    let before = page_faults();
    for value in 10..=50 {
        fbegin(&hot.file)?;
        hot.commit_everywhere(value)?;
    }
    assert_eq!(page_faults() - before, 0);
    assert_eq!(hot.survivor(volume)?, 50);
    Ok(())
}

/// The ways to change the word through a mapping.
const STORES: &[Step] = &[
    store,
    |hot| thread::scope(|scope| scope.spawn(|| store(hot)).join().unwrap()),
    |hot| fork(|| store(hot))?.join(),
    |hot| {
        Mapping::shared(&hot.file, LEN)?.store(AT, AFTER);
        Ok(())
    },
    |hot| {
        let address = hot.map.pointer(AT, 8) as usize;
        Ok(put(
            &open("/proc/self/mem")?,
            address,
            &AFTER.to_ne_bytes(),
        )?)
    },
    |hot| {
        let parent = rustix::process::getpid();
        fork(|| {
            Ok(write_to_process(
                parent,
                &hot.map,
                AT,
                &AFTER.to_ne_bytes(),
            )?)
        })?
        .join()
    },
    |hot| {
        create("source", &[AFTER as u8; PAGE])?;
        let source = open_with("source", OFlags::RDONLY | OFlags::DIRECT)?;
        assert_eq!(read_into(&source, 0, &hot.map, PAGE..2 * PAGE)?, PAGE);
        Ok(fs::remove_file("source")?)
    },
];

fn is_part_of_the_section(volume: &Volume, change: &dyn Fn(&mut Hot) -> Outcome) -> Outcome {
    let endings: [(Step, u64, u64); 3] = [
        (|hot| Ok(hot.file.sync_all()?), AFTER, AFTER),
        (|hot| Ok(fabort(&hot.file)?), BEFORE, BEFORE),
        (|hot| Ok(rustix::fs::syncfs(&hot.file)?), AFTER, BEFORE),
    ];
    for (start, (end, seen, durable)) in IN_SECTIONS
        .into_iter()
        .flat_map(|start| endings.map(|it| (start, it)))
    {
        let mut hot = start()?;
        change(&mut hot)?;
        end(&mut hot)?;
        assert_eq!(hot.map.load(AT), seen);
        assert_eq!(get(&hot.file, AT, 8)?, seen.to_ne_bytes());
        assert_eq!(hot.survivor(volume)?, durable);
    }
    Ok(())
}

fn every_change_is_part_of_the_section(volume: &Volume) -> Outcome {
    for change in STORES {
        is_part_of_the_section(volume, change)?;
    }
    for transfer in TRANSFERS {
        is_part_of_the_section(volume, &|hot| {
            assert_eq!(
                (transfer.write)(&hot.file, PAGE, &[AFTER as u8; PAGE])?,
                PAGE
            );
            Ok(())
        })?;
    }
    Ok(())
}

fn a_store_before_the_section_is_not(volume: &Volume) -> Outcome {
    for change in STORES {
        let mut hot = Hot::new()?;
        change(&mut hot)?;
        fbegin(&hot.file)?;
        hot.map.store(AT, 0);
        fabort(&hot.file)?;
        assert_eq!(hot.map.load(AT), AFTER);
        assert_eq!(hot.survivor(volume)?, AFTER);
    }
    Ok(())
}

/// At first only the dirty bit of the entry tells of the store.
fn a_store_outlives_its_entry(volume: &Volume) -> Outcome {
    let losses: [Step; 8] = [
        |hot| Ok(Mapping::shared(&hot.file, LEN).map(|map| hot.map = map)?),
        |hot| Ok(hot.map.advise(Advice::LinuxDontNeed)?),
        |hot| Ok(hot.map.advise(Advice::LinuxPageOut)?),
        |hot| Ok(hot.map.protect(MprotectFlags::READ)?),
        |hot| Ok(hot.map.resize(1024 * MIB)?),
        |_| fork(|| Ok(()))?.join(),
        |_| drop_all_caches(),
        |_| Ok(fs::write("/proc/sys/vm/compact_memory", "1")?),
    ];
    for loss in losses {
        is_part_of_the_section(volume, &|hot| store(hot).and_then(|()| loss(hot)))?;
    }
    Ok(())
}

fn every_flush_finds_a_store(volume: &Volume) -> Outcome {
    let flushes: [Step; 6] = [
        |hot| Ok(hot.file.sync_data()?),
        |hot| Ok(hot.map.sync()?),
        |hot| Ok(rustix::fs::syncfs(&hot.file)?),
        |_| Ok(File::open(FILE)?.sync_all()?),
        |hot| fork(|| Ok(hot.file.sync_all()?))?.join(),
        |hot| {
            let before = counters(&hot.file)?;
            let _age = tune_vm("dirty_expire_centisecs", 1)?;
            let _period = tune_vm("dirty_writeback_centisecs", 1)?;
            assert!(eventually(|| Ok(counters(&hot.file)?
                .since(&before)
                .fences
                >= 3))?);
            Ok(())
        },
    ];
    for flush in flushes {
        let mut hot = Hot::new()?;
        store(&mut hot)?;
        flush(&mut hot)?;
        assert_eq!(hot.survivor(volume)?, AFTER);
    }
    store(&mut Hot::new()?)?;
    volume.remount()?;
    assert_eq!(get(&open(FILE)?, AT, 8)?, AFTER.to_ne_bytes());
    Ok(())
}

fn a_store_changes_the_time(_: &Volume) -> Outcome {
    let mut hot = Hot::new()?;
    let before = times(FILE)?.modified;
    tick();
    fbegin(&hot.file)?;
    hot.file.sync_all()?;
    assert_eq!(times(FILE)?.modified, before);
    store(&mut hot)?;
    hot.map.sync()?;
    assert!(times(FILE)?.modified > before);
    Ok(())
}

fn another_owner_commits_and_aborts_a_store(volume: &Volume) -> Outcome {
    let mut hot = Hot::new()?;
    let other = open(FILE)?;
    fbegin(&other)?;
    store(&mut hot)?;
    fabort(&other)?;
    assert_eq!(hot.map.load(AT), BEFORE);
    fails(hot.file.sync_all(), Errno::IO);
    fbegin(&other)?;
    store(&mut hot)?;
    other.sync_all()?;
    drop(other);
    assert_eq!(hot.survivor(volume)?, AFTER);
    Ok(())
}

/// A store that takes no fault cannot be refused, so its page must have space already.
fn commit_on_a_full_volume(volume: &Volume) -> Outcome {
    let _no_flusher = tune_vm("dirty_writeback_centisecs", 0)?;
    for start in IN_SECTIONS {
        let hot = start()?;
        hot.map.fill(0, LEN, AFTER as u8);
        fill_volume()?;
        hot.file.sync_all()?;
        assert_eq!(hot.survivor(volume)?, AFTER);
        fs::remove_file("filler")?;
    }
    Ok(())
}

/// Their entries are dirty, so only a comparison shows that they have not changed.
fn idle_ones_change_nothing(_: &Volume) -> Outcome {
    let endings: [Step; 5] = [
        |hot| Ok(hot.file.sync_all()?),
        |hot| Ok(rustix::fs::syncfs(&hot.file)?),
        |hot| Ok(hot.map.advise(Advice::LinuxDontNeed)?),
        |hot| Ok(amfs_abi::snapshot(&hot.file).map(drop)?),
        |hot| Ok(fabort(&hot.file)?),
    ];
    for end in endings {
        let mut hot = Hot::repeating()?;
        let before = times(FILE)?.modified;
        tick();
        end(&mut hot)?;
        hot.file.sync_all()?;
        assert_eq!(times(FILE)?.modified, before);
        store(&mut hot)?;
        hot.file.sync_all()?;
        assert!(times(FILE)?.modified > before);
        fs::remove_file(FILE)?;
    }
    Ok(())
}

/// This process plays the child of a beginner that exits. The section goes on unless the beginner has
/// changed a page since its last commit.
fn idle_ones_go_to_a_daemon(volume: &Volume) -> Outcome {
    for (stores, flushes) in [(false, false), (false, true), (true, false), (true, true)] {
        let mut hot = Hot::cold()?;
        fork(|| {
            fbegin_repeat(&hot.file)?;
            hot.heat()?;
            stores.then(|| hot.map.store(AT, 0));
            if flushes {
                rustix::fs::syncfs(&hot.file)?;
            }
            Ok(())
        })?
        .join()?;
        assert_eq!(hot.map.load(AT), BEFORE);
        if stores {
            fails(hot.file.sync_all(), Errno::IO);
            fbegin(&hot.file)?;
        }
        store(&mut hot)?;
        hot.file.sync_all()?;
        assert_eq!(hot.survivor(volume)?, AFTER);
    }
    Ok(())
}

fn a_time_that_is_set_after_a_store_stays(_: &Volume) -> Outcome {
    for start in IN_SECTIONS.into_iter().chain([Hot::new as fn() -> _]) {
        let mut hot = start()?;
        store(&mut hot)?;
        hot.file.set_modified(std::time::UNIX_EPOCH)?;
        hot.file.sync_all()?;
        drop(hot);
        assert_eq!(times(FILE)?.modified, (0, 0));
        assert_eq!(get(&open(FILE)?, AT, 8)?, AFTER.to_ne_bytes());
        fs::remove_file(FILE)?;
    }
    Ok(())
}

fn the_time_of_a_store_that_changes_nothing_is_saved(volume: &Volume) -> Outcome {
    let file = create(FILE, &[1; PAGE])?;
    let map = Mapping::shared(&file, PAGE)?;
    map.fill(0, PAGE, 1);
    map.sync()?;
    file.set_modified(std::time::UNIX_EPOCH)?;
    map.fill(0, PAGE, 1);
    let shown = times(FILE)?.modified;
    drop((map, file));
    volume.remount()?;
    assert_eq!(times(FILE)?.modified, shown);
    Ok(())
}

/// Such a page needs no reservation until the commit. Staying open afterwards takes one.
fn one_that_had_a_block_of_the_section_gets_space_again(volume: &Volume) -> Outcome {
    let _no_flusher = tune_vm("dirty_writeback_centisecs", 0)?;
    let hot = Hot::cached()?;
    put(&hot.file, PAGE, &[1; PAGE])?;
    hot.map.store(AT, hot.map.load(AT));
    hot.file.sync_all()?;
    let (free, faults) = (volume.free_bytes()?, page_faults());
    hot.map.store(AT, hot.map.load(AT));
    assert_eq!(page_faults(), faults);
    rustix::fs::syncfs(&hot.file)?;
    assert!(
        volume.free_bytes()? > free,
        "the open page had no reservation"
    );
    Ok(())
}

fn locked_ones_stay_mapped(volume: &Volume) -> Outcome {
    for start in IN_SECTIONS {
        let mut hot = start()?;
        // SAFETY: The range is mapped.
        unsafe { rustix::mm::mlock(hot.map.pointer(0, LEN).cast(), LEN)? };
        store(&mut hot)?;
        rustix::fs::syncfs(&hot.file)?;
        assert_eq!(touch(&hot.map).1, 0);
        hot.file.sync_all()?;
        assert_eq!(hot.survivor(volume)?, AFTER);
    }
    Ok(())
}

fn no_commit_is_torn(_: &Volume) -> Outcome {
    commit_while_counting(1, 10_000, Counter::Thread, |files| files[0].sync_all())
}

fn no_commit_of_two_files_is_torn(_: &Volume) -> Outcome {
    commit_while_counting(2, 3000, Counter::Thread, |files| {
        amfs_abi::commit(&[files[0].as_fd(), files[1].as_fd()])
    })
}

/// A process with one thread protects no page for a commit, and must keep a debugger out instead.
fn no_commit_is_torn_by_another_process(_: &Volume) -> Outcome {
    commit_while_counting(1, 3000, Counter::Debugger, |files| files[0].sync_all())
}

#[derive(Clone, Copy, PartialEq)]
enum Counter {
    Thread,
    /// Another process, which writes to the memory of this one.
    Debugger,
}

/// A `counter` stores each next number to the next page of `count` files, at a pace that leaves some pages
/// unchanged in most commits. Such small commits keep the blocks, so each can be read back from the device.
fn commit_while_counting(
    count: usize,
    commits: u32,
    counter: Counter,
    commit: fn(&[File]) -> io::Result<()>,
) -> Outcome {
    let _no_flusher = tune_vm("dirty_writeback_centisecs", 0)?;
    let (mut files, mut maps, mut blocks, len) = (Vec::new(), Vec::new(), Vec::new(), LEN / count);
    for name in 0..count {
        let file = create(name.to_string(), &vec![0; len])?;
        let [extent] = &extents(&file)?[..] else {
            panic!("a new file of a few pages is one extent");
        };
        blocks.push(extent.physical);
        maps.push(Mapping::shared(&file, len)?);
        fbegin_repeat(&file)?;
        files.push(file);
    }
    let place = |step: u64| (step * 3) as usize % PAGES * PAGE;
    let device = open_with(DEVICE, OFlags::RDONLY | OFlags::DIRECT)?;
    let (committed, pauses, pid) = (
        aligned(&[0; LEN])?,
        noise(1, 1000),
        rustix::process::getpid(),
    );
    let done = Mapping::shared(create("done", &[0; 8])?, 8)?;
    let step = || {
        let step = done.load(0) + 1;
        let (map, at) = (&maps[place(step) / len], place(step) % len);
        match counter {
            Counter::Thread => map.store(at, step),
            Counter::Debugger => write_to_process(pid, map, at, &step.to_ne_bytes())?,
        }
        fence(SeqCst);
        done.store(0, step);
        for _ in 0..1u32 << (pauses[step as usize % pauses.len()] % 16) {
            std::hint::black_box(());
        }
        Outcome::Ok(())
    };
    let check = || {
        let (mut left, mut last) = (commits / slowdown(), 0);
        while left > 0 {
            let floor = done.load(0);
            if counter == Counter::Debugger {
                (0..PAGES).for_each(|page| maps[0].store(page * PAGE + AT % PAGE, left.into()));
            }
            commit(&files)?;
            for (rank, &at) in blocks.iter().enumerate() {
                read_into(&device, at, &committed, rank * len..(rank + 1) * len)?;
            }
            let found: [u64; PAGES] = std::array::from_fn(|page| committed.load(page * PAGE));
            let newest = found.into_iter().max().unwrap();
            assert!(newest >= floor, "{found:?} lacks {floor}");
            for step in newest.saturating_sub(PAGES as u64 - 1)..=newest {
                assert_eq!(found[place(step) / PAGE], step, "torn: {found:?}");
            }
            left -= u32::from(std::mem::replace(&mut last, newest) != newest);
        }
        Ok(())
    };
    if counter == Counter::Thread {
        return alongside(step, check);
    }
    let debugger = fork(|| loop {
        step()?;
    })?;
    check()?;
    debugger.kill()
}
