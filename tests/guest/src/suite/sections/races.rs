//! Commits and aborts while other threads use the file.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::thread;

use super::*;
use crate::support::process::alongside;

pub const TESTS: &[Test] = &[
    amfs!(commit_is_one_instant),
    amfs!(commit_is_one_instant_on_media),
    amfs!(commit_loses_no_store),
    amfs!(commit_holds_all_or_none_of_a_write),
    amfs!(readers_never_see_freed_blocks),
    amfs!(one_of_many_begins),
];

const PAGES: u64 = 16;

/// Where step number `step` of a counting thread stores its number. The pages are visited out of
/// order, so that no direction of copying keeps up with the thread by luck.
fn place(step: u64) -> usize {
    (step * 7 % PAGES) as usize * PAGE
}

/// Asserts that a file holds every step up to some step and none after, and returns that step.
#[track_caller]
fn instant(file: &File) -> Outcome<u64> {
    let map = Mapping::read_only(file, size(file)?)?;
    let found: Vec<_> = (0..PAGES).map(|step| map.load(place(step))).collect();
    let last = *found.iter().max().unwrap();
    for step in last.saturating_sub(PAGES - 1)..=last {
        assert_eq!(map.load(place(step)), step, "torn: {found:?}");
    }
    Ok(last)
}

/// Commits a few times while a thread counts on from `first`. Returns the last step before the last
/// commit began, and the last step of all.
fn commit_while_counting(owner: &File, first: u64) -> Outcome<(u64, u64)> {
    let map = Mapping::shared(owner, PAGES as usize * PAGE)?;
    let done = AtomicU64::new(first);
    let count = || {
        let step = done.load(SeqCst) + 1;
        map.store(place(step), step);
        done.store(step, SeqCst);
        Ok(())
    };
    let floor = alongside(count, || {
        let mut floor = first;
        for _ in 0..4 {
            while done.load(SeqCst) < floor + PAGES + PAGES / 2 {
                thread::yield_now();
            }
            floor = done.load(SeqCst);
            owner.sync_all()?;
        }
        Ok(floor)
    })?;
    Ok((floor, done.into_inner()))
}

fn counting_file() -> io::Result<File> {
    create(FILE, &[0; PAGES as usize * PAGE])
}

fn commit_is_one_instant(_: &Volume) -> Outcome {
    let owner = counting_file()?;
    fbegin_repeat(&owner)?;
    for _ in 0..30 {
        let (floor, _) = commit_while_counting(&owner, instant(&owner)?)?;
        fabort(&owner)?;
        assert!(instant(&owner)? >= floor);
    }
    Ok(())
}

fn commit_is_one_instant_on_media(volume: &Volume) -> Outcome {
    counting_file()?;
    for _ in 0..8 {
        let owner = open(FILE)?;
        fbegin_repeat(&owner)?;
        let (floor, _) = commit_while_counting(&owner, instant(&owner)?)?;
        volume.cut_power(owner)?;
        assert!(instant(&open(FILE)?)? >= floor);
    }
    Ok(())
}

/// Each word is stored once, so no later store can cover up the loss of an earlier one.
fn commit_loses_no_store(volume: &Volume) -> Outcome {
    const WORDS: u64 = PAGES * PAGE as u64 / 8;
    let offset = |word: u64| place(word) + (word / PAGES) as usize * 8;
    let owner = counting_file()?;
    let map = Mapping::shared(&owner, size(&owner)?)?;
    fbegin_repeat(&owner)?;
    let commits = AtomicU64::new(0);
    let commit = || {
        owner.sync_all()?;
        commits.fetch_add(1, SeqCst);
        Ok(())
    };
    alongside(commit, || {
        for word in 0..WORDS {
            map.store(offset(word), word + 1);
            while commits.load(SeqCst) < word / 128 {
                thread::yield_now();
            }
        }
        Ok(())
    })?;
    owner.sync_all()?;
    volume.cut_power((owner, map))?;
    let map = Mapping::read_only(open(FILE)?, 8 * WORDS as usize)?;
    for word in 0..WORDS {
        assert_eq!(map.load(offset(word)), word + 1);
    }
    Ok(())
}

fn commit_holds_all_or_none_of_a_write(_: &Volume) -> Outcome {
    const LEN: usize = 5 * PAGE + 123;
    let (owner, other) = (create(FILE, &[0; LEN])?, open(FILE)?);
    let mut version = 0u8;
    fbegin_repeat(&owner)?;
    for _ in 0..20 {
        let write = || {
            version = version.wrapping_add(1);
            Ok(put(&other, 0, &[version; LEN])?)
        };
        alongside(write, || Ok((0..5).try_for_each(|_| owner.sync_all())?))?;
        fabort(&owner)?;
        let content = get(&owner, 0, LEN)?;
        same(&content, &[content[0]; LEN]);
    }
    Ok(())
}

/// The file only ever holds small bytes, while another file takes over the blocks that it frees.
fn readers_never_see_freed_blocks(_: &Volume) -> Outcome {
    const LEN: usize = 16 * PAGE;
    let (owner, other) = (create(FILE, &[1; LEN])?, create("other", b"")?);
    let (map, reader) = (Mapping::shared(&owner, LEN)?, File::open(FILE)?);
    let read = || {
        let fresh = Mapping::read_only(&reader, LEN)?.bytes(0, LEN);
        for view in [fresh, map.bytes(0, LEN), get(&reader, 0, LEN)?] {
            let stray = view
                .iter()
                .step_by(64)
                .find(|byte| !(1..=3).contains(*byte));
            assert_eq!(stray, None);
        }
        Ok(())
    };
    fbegin_repeat(&owner)?;
    alongside(read, || {
        for round in 0..150 {
            put(&owner, 0, &[2; LEN / 2])?;
            map.fill(LEN / 2 - PAGE, 3 * PAGE, 3);
            match round % 3 {
                0 => fabort(&owner)?,
                _ => owner.sync_all()?,
            }
            put(&other, 0, &[FILLER; LEN])?;
        }
        Ok(())
    })
}

fn one_of_many_begins(_: &Volume) -> Outcome {
    old_file()?;
    let taken = AtomicBool::new(false);
    let contend = || {
        let file = open(FILE)?;
        match fbegin(&file) {
            Ok(()) => {
                assert!(!taken.swap(true, SeqCst), "two sections at once");
                put(&file, 0, b"mine")?;
                taken.store(false, SeqCst);
            }
            refusal => fails(refusal, Errno::BUSY),
        }
        Ok(())
    };
    alongside(contend, || (0..500).try_for_each(|_| contend()))?;
    holds(FILE, &old())
}
