//! A full volume fails the change, never the commit or the abort.

use super::*;

pub const TESTS: &[Test] = &[
    amfs!(write_fails_and_the_section_commits),
    amfs!(write_fails_and_the_section_aborts),
    amfs!(store_faults_and_the_section_commits),
    amfs!(scattered_stores_commit_until_the_last_block),
    amfs!(section_that_fills_the_volume_commits),
    amfs!(section_that_fills_the_volume_aborts),
    amfs!(section_can_begin_and_truncate),
    amfs!(small_writes_to_preallocated_blocks_need_no_space),
];

/// A changed section on a volume that then ran out of space.
fn starved_section() -> Outcome<File> {
    let owner = changed_section()?;
    // Otherwise the write would get what the dirty pages have claimed and do not need.
    rustix::fs::syncfs(&owner)?;
    fill_volume()?;
    fails(put(&owner, 1 << 40, &[1; PAGE]), Errno::NOSPC);
    let mode = FallocateFlags::KEEP_SIZE;
    fails(allocate(&owner, mode, 1 << 40, MIB), Errno::NOSPC);
    Ok(owner)
}

fn write_fails_and_the_section_commits(volume: &Volume) -> Outcome {
    let owner = starved_section()?;
    owner.sync_all()?;
    is_committed(volume, owner)
}

fn write_fails_and_the_section_aborts(_: &Volume) -> Outcome {
    fabort(starved_section()?)?;
    holds(FILE, &old())
}

/// Stores to one page in each `stride` until a fault fails, commits, and looks for every store.
#[track_caller]
fn store_until_refused(volume: &Volume, owner: File, stride: usize) -> Outcome {
    let len = size(&owner)?;
    let map = Mapping::shared(&owner, len)?;
    let progress = crate::support::transfers::aligned(&[0; 8])?;
    fbegin(&owner)?;
    let signal = fatal_signal(|| {
        for (count, offset) in (1..).zip((0..len).step_by(stride)) {
            map.store(offset, count);
            progress.store(0, count);
        }
    })?;
    assert_eq!(signal, Some(libc::SIGBUS));
    let stored = progress.load(0);
    assert!(stored > 100, "only {stored} pages found room");
    owner.sync_all()?;
    volume.cut_power((owner, map))?;

    let file = open(FILE)?;
    for (count, offset) in (1..=stored).zip((0..len).step_by(stride)) {
        assert_eq!(get(&file, offset, 8)?, count.to_ne_bytes());
    }
    assert_eq!(get(&file, stored as usize * stride, 8)?, [0; 8]);
    Ok(())
}

fn store_faults_and_the_section_commits(volume: &Volume) -> Outcome {
    let owner = create(FILE, &vec![0; volume.free_bytes()? * 7 / 8])?;
    store_until_refused(volume, owner, PAGE)
}

/// Each page needs two new nodes of the tree, which the fault must have reserved too.
fn scattered_stores_commit_until_the_last_block(volume: &Volume) -> Outcome {
    create("ballast", &vec![0; volume.free_bytes()? * 3 / 4])?;
    let owner = create(FILE, b"")?;
    resize(&owner, 1 << 42)?;
    store_until_refused(volume, owner, 1 << 30)
}

fn section_that_fills_the_volume_commits(volume: &Volume) -> Outcome {
    let owner = changed_section()?;
    let end = fill(&owner, 7)?;
    owner.sync_all()?;
    volume.cut_power(owner)?;
    let mut expected = new();
    expected.resize(end, 7);
    holds(FILE, &expected)
}

fn section_that_fills_the_volume_aborts(volume: &Volume) -> Outcome {
    let owner = old_file()?;
    let free = volume.free_bytes()?;
    begin_and_change(&owner)?;
    fill(&owner, 7)?;
    fabort(&owner)?;
    holds(FILE, &old())?;
    volume.regains(free)
}

fn section_can_begin_and_truncate(volume: &Volume) -> Outcome {
    let owner = old_file()?;
    fill(&owner, 7)?;
    fbegin(&owner)?;
    resize(&owner, OLD_SIZE)?;
    owner.sync_all()?;
    volume.cut_power(owner)?;
    holds(FILE, &old())
}

fn small_writes_to_preallocated_blocks_need_no_space(volume: &Volume) -> Outcome {
    // More pages than the emergency reserve has blocks.
    let mut content = noise(1, 2048 * PAGE);
    let owner = create(FILE, b"")?;
    allocate(&owner, FallocateFlags::empty(), 0, content.len())?;
    fill_volume()?;
    fbegin(&owner)?;
    for (at, page) in (0..).step_by(PAGE).zip(content.chunks_mut(PAGE)) {
        put(&owner, at, page)?;
        put(&owner, at, b"patched")?;
        page[..7].copy_from_slice(b"patched");
    }
    assert_eq!(counters(&owner)?.pages_copied, 0);
    owner.sync_all()?;
    volume.cut_power(owner)?;
    holds(FILE, &content)
}
