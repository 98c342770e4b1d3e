//! `AMFS_IOC_COMMIT`: the sections of several files in one step.

use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::time::Duration;

use amfs_abi::{commit, request, Commit, COMMIT_MAX};

use super::*;
use crate::support::process::alongside;
use crate::support::transfers::pipe;

pub const TESTS: &[Test] = &[
    amfs!(commits_the_most_files_with_every_kind_of_change),
    amfs!(commits_the_most_files_on_a_full_volume),
    amfs!(takes_one_journal_record),
    amfs!(leaves_a_repeating_section_open),
    amfs!(leaves_other_sections_alone),
    amfs!(commits_nothing_unless_each_descriptor_owns_a_section),
    amfs!(commits_nothing_after_an_abort_that_nobody_asked_for),
    amfs!(refuses_a_malformed_request),
    amfs!(callers_that_disagree_on_the_order_do_not_deadlock),
    amfs!(is_one_instant_across_the_files),
];

fn name(index: usize) -> String {
    format!("file{index}")
}

fn changed_sections(count: usize) -> io::Result<Vec<File>> {
    let changed = |index| {
        let file = create(name(index), &old())?;
        begin_and_change(&file).map(|()| file)
    };
    (0..count).map(changed).collect()
}

fn commit_all<'a>(files: impl IntoIterator<Item = &'a File>) -> io::Result<()> {
    commit(&files.into_iter().map(File::as_fd).collect::<Vec<_>>())
}

#[track_caller]
fn survive(volume: &Volume, files: Vec<File>, content: &[u8]) -> Outcome {
    let count = files.len();
    volume.cut_power(files)?;
    (0..count).try_for_each(|index| holds(name(index), content))
}

fn commits_the_most_files_with_every_kind_of_change(volume: &Volume) -> Outcome {
    let files = changed_sections(COMMIT_MAX)?;
    commit_all(files.iter().rev())?;
    files
        .iter()
        .for_each(|file| fails(fabort(file), Errno::INVAL));
    survive(volume, files, &new())
}

fn commits_the_most_files_on_a_full_volume(volume: &Volume) -> Outcome {
    let files = changed_sections(COMMIT_MAX)?;
    fill_volume()?;
    commit_all(&files)?;
    survive(volume, files, &new())
}

/// With their data in place, eight files take the fences of one.
fn takes_one_journal_record(_: &Volume) -> Outcome {
    let files = changed_sections(9)?;
    files.iter().try_for_each(|file| write_back(file, 0, 0))?;
    let cost = |files: &[File]| -> io::Result<_> {
        let before = counters(&files[0])?;
        commit_all(files)?;
        Ok(counters(&files[0])?.since(&before))
    };
    let (one, eight) = (cost(&files[..1])?, cost(&files[1..])?);
    assert_eq!((one.commits, eight.commits), (1, 8));
    assert_eq!(one.fences, eight.fences);
    Ok(())
}

fn leaves_a_repeating_section_open(volume: &Volume) -> Outcome {
    let files = vec![create(name(0), &old())?, create(name(1), &old())?];
    for file in &files {
        fbegin_repeat(file)?;
        change(file)?;
    }
    commit_all(&files)?;
    files.iter().try_for_each(|file| resize(file, 1))?;
    survive(volume, files, &new())
}

fn leaves_other_sections_alone(volume: &Volume) -> Outcome {
    let (files, other) = (changed_sections(2)?, changed_section()?);
    commit_all(&files)?;
    drop(files);
    is_uncommitted(volume, other)
}

fn commits_nothing_unless_each_descriptor_owns_a_section(volume: &Volume) -> Outcome {
    let files = changed_sections(2)?;
    let strangers = [
        (create("plain", b"")?, Errno::INVAL),
        (open(name(1))?, Errno::BUSY),
        (File::open(name(1))?, Errno::BADF),
        (files[0].try_clone()?, Errno::INVAL),
        (File::open(".")?, Errno::INVAL),
        (pipe()?.1, Errno::XDEV),
    ];
    for (stranger, error) in strangers {
        fails(commit_all([&files[0], &stranger]), error);
    }
    holds(name(0), &new())?;
    survive(volume, files, &old())
}

fn commits_nothing_after_an_abort_that_nobody_asked_for(volume: &Volume) -> Outcome {
    let (kept, abandoned) = (changed_section()?, create("abandoned", &old())?);
    fork(|| Ok(begin_and_change(&abandoned)?))?.join()?;
    fbegin(&abandoned)?;
    fails(commit_all([&kept, &abandoned]), Errno::IO);
    drop(abandoned);
    is_uncommitted(volume, kept)
}

fn refuses_a_malformed_request(volume: &Volume) -> Outcome {
    let file = changed_section()?;
    let numbers = [file.as_raw_fd(), -1];
    let good = Commit {
        fds: numbers.as_ptr() as u64,
        count: 1,
        ..Commit::default()
    };
    let requests = [
        (Commit { flags: 1, ..good }, Errno::INVAL),
        (
            Commit {
                reserved: [0, 0, 0, 0, 1],
                ..good
            },
            Errno::INVAL,
        ),
        (Commit { count: 0, ..good }, Errno::INVAL),
        (Commit { count: 2, ..good }, Errno::BADF),
        (
            Commit {
                count: COMMIT_MAX as u64 + 1,
                ..good
            },
            Errno::TOOBIG,
        ),
        (
            Commit {
                count: 1 << 32 | 1,
                ..good
            },
            Errno::TOOBIG,
        ),
        (Commit { fds: 8, ..good }, Errno::FAULT),
    ];
    for (mut argument, error) in requests {
        // SAFETY: The request only reads.
        fails(
            unsafe { amfs_abi::ioctl(&file, request::COMMIT, &mut argument) },
            error,
        );
    }
    is_uncommitted(volume, file)
}

fn callers_that_disagree_on_the_order_do_not_deadlock(_: &Volume) -> Outcome {
    let files: Vec<File> = (0..8)
        .map(|index| create(name(index), &old()))
        .collect::<Result<_, _>>()?;
    files.iter().try_for_each(fbegin_repeat)?;
    let caller = |seed| {
        let files = &files;
        fork(move || {
            let mut random = fastrand::Rng::with_seed(seed);
            let mut order: Vec<BorrowedFd> = files.iter().map(File::as_fd).collect();
            for round in 0..200 {
                random.shuffle(&mut order);
                put(&files[round % 8], round, b"x")?;
                // A rename locks several inodes too.
                let _ = fs::rename(name(round % 8), name(8 + seed as usize));
                let _ = fs::rename(name(8 + seed as usize), name(round % 8));
                commit(&order[..random.usize(2..=8)])?;
            }
            Ok(())
        })
    };
    for child in [caller(0)?, caller(1)?, caller(2)?] {
        assert!(child.ends_within(Duration::from_secs(50) * crate::support::kernel::slowdown())?);
        child.join()?;
    }
    Ok(())
}

/// A thread counts in one file and then in the other. The aborts show what was committed.
fn is_one_instant_across_the_files(_: &Volume) -> Outcome {
    let files = [create(name(0), &[0; PAGE])?, create(name(1), &[0; PAGE])?];
    files.iter().try_for_each(fbegin_repeat)?;
    let maps = [
        Mapping::shared(&files[0], PAGE)?,
        Mapping::shared(&files[1], PAGE)?,
    ];
    for round in 0..40 {
        let [early, late] = [&maps[round % 2], &maps[1 - round % 2]];
        let mut count = 0;
        maps.iter().for_each(|map| map.store(0, 0));
        let step = || {
            count += 1;
            early.store(0, count);
            late.store(0, count);
            Ok(())
        };
        alongside(step, || (0..3).try_for_each(|_| Ok(commit_all(&files)?)))?;
        files.iter().try_for_each(fabort)?;
        let (early, late) = (early.load(0), late.load(0));
        assert!(
            early == late || early == late + 1,
            "committed {early} and then {late}"
        );
    }
    Ok(())
}
