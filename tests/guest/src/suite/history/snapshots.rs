//! `AMFS_IOC_SNAPSHOT`.

use std::io::{Read, Seek, SeekFrom};
use std::os::unix::fs::fchown;

use amfs_abi::{snapshot, Direction, Move, SNAPSHOT_MAX};

use crate::support::prelude::*;
use crate::support::process::{alongside, as_user, USER};
use crate::tiers::cold_file;

pub const TESTS: &[Test] = &[
    amfs!(shows_the_last_commit_of_a_section),
    amfs!(outlasts_every_change_and_then_frees_its_blocks),
    amfs!(is_one_version_of_a_file_that_commits_constantly),
    amfs!(seeks_to_data_and_holes),
    amfs!(keeps_the_mount_but_not_the_description),
    amfs!(outlasts_moves).tiered(),
    amfs!(leaks_nothing_in_a_crash),
    amfs!(is_for_the_owner_and_limited),
];

#[track_caller]
fn shows(mut view: &File, expected: &[u8]) -> Outcome {
    let mut found = Vec::new();
    view.rewind()?;
    view.read_to_end(&mut found)?;
    same(&found, expected);
    Ok(())
}

fn shows_the_last_commit_of_a_section(_: &Volume) -> Outcome {
    let (file, content) = sample(3)?;
    let (map, before) = (Mapping::shared(&file, PAGE)?, file.metadata()?);
    tick();
    fbegin_repeat(&file)?;
    map.write(0, b"store");
    put(&file, 3 * PAGE, b"append")?;
    let (view, state) = snapshot(File::open(FILE)?)?;
    assert_eq!(
        (state.size, state.mtime_sec),
        (before.len(), before.mtime())
    );
    assert_eq!(state.mtime_nsec as i64, before.mtime_nsec());
    shows(&view, &content)?;
    // So small a commit would otherwise patch its block.
    file.sync_all()?;
    shows(&view, &content)?;
    shows(&snapshot(&file)?.0, &fs::read(FILE)?)
}

fn outlasts_every_change_and_then_frees_its_blocks(volume: &Volume) -> Outcome {
    create("first", b"")?;
    let free = volume.free_bytes()?;
    let (file, content) = sample(40)?;
    let (view, _) = snapshot(&file)?;
    put(&file, 5, b"small")?;
    allocate(&file, FallocateFlags::ZERO_RANGE, 4 * PAGE, 4 * PAGE)?;
    put(&file, 4 * PAGE, &[1; 4 * PAGE])?;
    resize(&file, 30 * PAGE + 1)?;
    put(&file, 30 * PAGE + 1, b"append")?;
    allocate(&file, FallocateFlags::COLLAPSE_RANGE, 10 * PAGE, PAGE)?;
    drop(file);
    fs::remove_file(FILE)?;
    let filler = create("filler", b"")?;
    fill(&filler, FILLER)?;
    shows(&view, &content)?;
    drop((view, filler));
    fs::remove_file("filler")?;
    volume.regains(free)
}

fn is_one_version_of_a_file_that_commits_constantly(_: &Volume) -> Outcome {
    let file = create(FILE, &[0; 8 * PAGE])?;
    let (map, mut version) = (Mapping::shared(&file, 8 * PAGE)?, 0);
    fbegin_repeat(&file)?;
    let commit = || {
        version += 1;
        (0..8).for_each(|page| map.store(page * PAGE, version));
        Ok(file.sync_all()?)
    };
    alongside(commit, || {
        let mut versions = std::collections::BTreeSet::new();
        while versions.len() < 100 {
            let (view, _) = snapshot(File::open(FILE)?)?;
            let first = get(&view, 0, 8)?;
            for page in 1..8 {
                same(&get(&view, page * PAGE, 8)?, &first);
            }
            versions.insert(first);
        }
        Ok(())
    })
}

fn seeks_to_data_and_holes(_: &Volume) -> Outcome {
    let (file, _) = sample(8)?;
    allocate(&file, PUNCH_HOLE, PAGE, 2 * PAGE)?;
    resize(&file, 20 * PAGE + 1)?;
    let (mut view, _) = snapshot(&file)?;
    let seek = |to| rustix::fs::seek(&view, to).map(|at| at as usize / PAGE);
    assert_eq!(seek(rustix::fs::SeekFrom::Hole(0))?, 1);
    assert_eq!(seek(rustix::fs::SeekFrom::Data(PAGE as u64))?, 3);
    fails(
        seek(rustix::fs::SeekFrom::Data(8 * PAGE as u64)),
        Errno::NXIO,
    );
    assert_eq!(view.seek(SeekFrom::End(0))? as usize, 20 * PAGE + 1);
    fails(put(&view, 0, b"x"), Errno::SPIPE);
    shows(&view, &fs::read(FILE)?)
}

fn keeps_the_mount_but_not_the_description(volume: &Volume) -> Outcome {
    let (file, content) = sample(1)?;
    fbegin(&file)?;
    put(&file, 0, b"discarded")?;
    let (view, _) = snapshot(&file)?;
    drop(file);
    holds(FILE, &content)?;
    fails(volume.unmount(), Errno::BUSY);
    shows(&view, &content)
}

fn outlasts_moves(_: &Volume) -> Outcome {
    let (file, content) = cold_file(FILE, MIB)?;
    let (view, _) = snapshot(&file)?;
    Move::of(&file, 0..u64::MAX, Direction::ToFast)?.finish(&file)?;
    fill_volume()?;
    same(&get(&view, 5, 3 * PAGE)?, &content[5..][..3 * PAGE]);
    shows(&view, &content)
}

fn leaks_nothing_in_a_crash(volume: &Volume) -> Outcome {
    let (file, _) = sample(100)?;
    let free = volume.free_bytes()?;
    let (view, _) = snapshot(&file)?;
    put(&file, 0, &[1; 100 * PAGE])?;
    assert!(volume.free_bytes()? < free - 90 * PAGE);
    volume.cut_power((file, view))?;
    volume.regains(free)
}

fn is_for_the_owner_and_limited(_: &Volume) -> Outcome {
    let (file, _) = sample(1)?;
    fails(snapshot(open_with(FILE, OFlags::WRONLY)?), Errno::BADF);
    fails(snapshot(File::open(".")?), Errno::NOTTY);
    as_user(USER, || {
        fails(snapshot(&file), Errno::PERM);
        Ok(())
    })?;
    fchown(&file, Some(USER), None)?;
    as_user(USER, || {
        let views: Result<Vec<_>, _> = (0..SNAPSHOT_MAX).map(|_| snapshot(&file)).collect();
        fails(snapshot(&file), Errno::BUSY);
        drop(views?);
        Ok(snapshot(&file).map(drop)?)
    })
}
